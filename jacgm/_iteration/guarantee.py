"""The convergence guarantee A_k, with F(x_k) - F* <= Delta_0 / A_k, kept true across restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import Ruling
from jacgm._linalg.vectors import where
from jacgm.methods._base import Method, Weights


class Ledger(NamedTuple):
    """The guarantee so far. All zeros claim nothing, and stay zero.

    Attributes:
        A: the guarantee of the current x.
        gamma: the curvature of the estimate function.
        base: gamma at the last restart, with ‖x - x*‖² / 2 <= Delta_0 / base ever since.
    """

    A: Array
    gamma: Array
    base: Array


def open_ledger(method: Method, value: Array, fresh: bool) -> Ledger:
    """The ledger at a start with F(x0) = `value`.

    A resumed state does not say which problem or which x0 it came from, so it claims nothing.
    """
    holds = fresh & ((method.A0 == 0) | jnp.isfinite(value))
    return Ledger(*(jnp.where(holds, v, 0) for v in (method.A0, method.gamma0, method.gamma0)))


def update(ledger: Ledger, method: Method, w: Weights, ruling: Ruling, convex: Array) -> Ledger:
    """After a trial. The proof needs a `convex` problem, and a step that descended enough."""
    recorded = _record(ledger, method, w, ruling.descended & convex)
    ledger = where(ruling.accepted, recorded, ledger)
    return where(ruling.halted, _restart(ledger, method), ledger)


def seal(ledger: Ledger) -> Ledger:
    """Earn no more, after a move that the proof does not cover. A monotone run keeps its A."""
    return Ledger(ledger.A, 0 * ledger.gamma, 0 * ledger.base)


def _record(ledger: Ledger, method: Method, w: Weights, holds: Array) -> Ledger:
    # A = gamma t² / (L + mu_psi) subtracts nothing. Saturating keeps it a lower bound.
    most = jnp.finfo(w.L.dtype).max
    gamma = jnp.minimum(ledger.gamma * jnp.clip(w.growth, 1, most), most)
    A = jnp.minimum(gamma * (w.t**2 / (w.L + method.mu_psi)), most)
    if method.monotone:
        A = jnp.maximum(A, ledger.A)
    return Ledger(*(jnp.where(holds, v, 0) for v in (A, gamma, ledger.base)))


def _restart(ledger: Ledger, method: Method) -> Ledger:
    """Start afresh from x, with A0 and gamma0 scaled so that the new gap is at most Delta_0.

    F(x) - F* <= Delta_0 / A. And ‖x - x*‖² / 2 is at most Delta_0 / base, because x is a convex
    combination of vertices, and at most Delta_0 / (mu A), by strong convexity.
    """
    value_share = jnp.where(method.A0 == 0, 0, method.A0 / method.gamma0 / ledger.A)
    distance_share = 1 / jnp.maximum(ledger.base, method.mu * ledger.A)
    gamma = jnp.minimum(1 / (value_share + distance_share), jnp.finfo(ledger.A.dtype).max)
    gamma = jnp.where(ledger.gamma > 0, gamma, 0)
    return Ledger(ledger.A, gamma, gamma)
