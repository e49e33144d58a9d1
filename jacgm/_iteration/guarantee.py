"""The convergence guarantee A_k, with F(x_k) - F* <= Delta_0 / A_k, kept true across restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import Decision
from jacgm._linalg.vectors import where
from jacgm._support.arrays import is_zero
from jacgm.methods._base import Method, Weights


class Guarantee(NamedTuple):
    """The guarantee so far. All zeros claim nothing, and stay zero.

    Attributes:
        A: the guarantee of the current x.
        gamma: the curvature of the estimate function.
        base: gamma at the last restart, with ‖x - x*‖² / 2 <= Delta_0 / base ever since.
    """

    A: Array
    gamma: Array
    base: Array


def begin(method: Method, value: Array, fresh: bool) -> Guarantee:
    """The guarantee at a start with F(x0) = `value`.

    A resumed state does not say which problem or which x0 it came from, so it claims nothing.
    """
    holds = fresh & ((method.A0 == 0) | jnp.isfinite(value))
    return Guarantee(*(jnp.where(holds, v, 0) for v in (method.A0, method.gamma0, method.gamma0)))


def update(
    old: Guarantee, method: Method, w: Weights, decision: Decision, convex: Array
) -> Guarantee:
    """After a trial. The proof needs a `convex` problem, and a step that descended enough."""
    new = where(decision.accepted, _record(old, method, w, decision.descended & convex), old)
    return where(decision.restarted, _restart(new, method), new)


def frozen(old: Guarantee) -> Guarantee:
    """Earn no more, after a move that the proof does not cover. A monotone run keeps its A."""
    return Guarantee(old.A, 0 * old.gamma, 0 * old.base)


def _record(old: Guarantee, method: Method, w: Weights, holds: Array) -> Guarantee:
    # A = gamma t² / (L + mu_psi) subtracts nothing. Saturating keeps it a lower bound.
    most = jnp.finfo(w.L.dtype).max
    growth = 1 if is_zero(method.mu) else jnp.clip(w.growth, 1, most)
    gamma = jnp.minimum(old.gamma * growth, most)
    A = jnp.minimum(gamma * (w.t**2 / (w.L + method.mu_psi)), most)
    if method.monotone:
        A = jnp.maximum(A, old.A)
    return Guarantee(*(jnp.where(holds, v, 0) for v in (A, gamma, old.base)))


def _restart(old: Guarantee, method: Method) -> Guarantee:
    """Start afresh from x, with A0 and gamma0 scaled so that the new gap is at most Delta_0.

    F(x) - F* <= Delta_0 / A. And ‖x - x*‖² / 2 is at most Delta_0 / base, because x is a convex
    combination of vertices, and at most Delta_0 / (mu A), by strong convexity.
    """
    value_share = jnp.where(method.A0 == 0, 0, method.A0 / (method.gamma0 * old.A))
    distance_share = 1 / jnp.maximum(old.base, method.mu * old.A)
    gamma = jnp.minimum(1 / (value_share + distance_share), jnp.finfo(old.A.dtype).max)
    gamma = jnp.where(old.gamma > 0, gamma, 0)
    return Guarantee(old.A, gamma, gamma)
