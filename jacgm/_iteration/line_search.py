"""The two-way search for L, and the monotone rule, both made safe from rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.measure import Measure
from jacgm._support import vectors
from jacgm.methods._base import Method

# Enough doublings to cross the whole range of float64. It bounds an iteration whatever r_u is.
MAX_BACKTRACKS = 2500
# A step shorter than this many rounding errors says nothing about L.
QUIET = 4
# Below this many, noise in the gradient can fail a step at any L.
_MURKY = 256
# F(z) may exceed F(x) by this many rounding errors and still count as no worse.
_SLACK = 4


class Search(NamedTuple):
    """What the search remembers.

    Attributes:
        L: the estimate to try next.
        backtracks: rejected trials since the last accepted one.
        steepest: the largest curvature that was measured clear of rounding; 0 if none was.
    """

    L: Array
    backtracks: Array
    steepest: Array


def admissible(method: Method, L: Array) -> Array:
    """L, held off 0 and off mu_f: the formulas divide by L - mu_f, and square 1 / L."""
    info = jnp.finfo(L.dtype)
    margin = float(info.eps) ** 0.5
    return jnp.maximum(L, jnp.maximum(method.mu_f * (1 + margin), float(info.tiny) ** 0.5))


def begin(method: Method, L: Array, steepest: Array) -> Search:
    """The search before the first trial from an estimate L."""
    first = admissible(method, method.r_d * L) if method.line_search else L
    return Search(first, jnp.zeros((), jnp.int32), steepest)


def is_quiet(m: Measure) -> Array:
    """Whether the step is within rounding of y."""
    return m.length <= QUIET * m.noise


def _is_murky(m: Measure, L: Array, eps: float) -> Array:
    # The second term is the rounding in a gradient whose terms, of size sqrt(L f), cancel.
    return m.length <= _MURKY * (m.noise + eps * jnp.sqrt(jnp.abs(m.f_z) / L))


def descends(search: Search, m: Measure, eps: float) -> Array:
    """The descent test. Noise may not push L far past every curvature that was really seen."""
    ample = (search.steepest > 0) & (2 * search.steepest <= search.L)
    excused = is_quiet(m) | (ample & _is_murky(m, search.L, eps))
    return (m.curvature <= search.L * (1 + QUIET * eps)) | (excused & ~jnp.isnan(m.curvature))


def is_too_high(search: Search, m: Measure) -> Array:
    """Whether L is above anything that f or psi accounts for, so that it may hide a real step."""
    return (
        (m.size > 0)
        & (m.work + search.steepest > 0)
        & ((search.L - search.steepest) * m.size**2 > m.work)
    )


def update(search: Search, method: Method, m: Measure, accepted: Array, eps: float) -> Search:
    """Lower L after a success and raise it after a failure."""
    L = search.L
    seen = jnp.where(accepted & ~_is_murky(m, L, eps), jnp.minimum(m.curvature, L), 0)
    if method.line_search:
        hold = is_quiet(m) & ~is_too_high(search, m)
        lowered = jnp.where(hold, L, admissible(method, method.r_d * L))
        L = jnp.where(accepted, lowered, method.r_u * L)
    backtracks = jnp.where(accepted, 0, search.backtracks + 1)
    return Search(L, backtracks, jnp.maximum(search.steepest, seen))


def must_improve(m: Measure) -> Array:
    """Whether the descent test and convexity alone prove that F(z) <= F(x).

    They give F(z) - F(x) <= (L + mu_psi) (‖s‖² / 2 - <s, z - x>).
    """
    return m.along >= m.length**2 / 2


def improves(m: Measure, value: Array, L: Array, eps: float) -> Array:
    """The monotone test F(z) <= F(x) = `value`, with an allowance for rounding.

    Where descent is proved, the allowance also covers cancellation inside f and an inexact prox,
    which would otherwise pin x to one luckily low value.
    """
    slack = _SLACK * min(eps, vectors.epsilon(value)) * (jnp.abs(m.f_z) + jnp.abs(m.psi_z))
    hidden = _SLACK * eps * (jnp.abs(m.f_z) + m.work + L * m.size**2)
    slack += jnp.where(must_improve(m), hidden, 0)
    return jnp.isinf(value) | (m.f_z + m.psi_z - value <= jnp.where(jnp.isfinite(slack), slack, 0))
