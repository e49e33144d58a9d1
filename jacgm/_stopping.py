"""When to stop, and what may then be claimed.

The residual is the composite gradient (L + mu_psi)(y - z) over `flattest curvature * ‖z‖`, which
estimates the relative error of z. A short step alone proves nothing: L may be huge, or the
problem ill-conditioned. The flattest curvature is the lower of two estimates: the curvature along
the last step, and L / kappa, where momentum that builds for k iterations before it overshoots
reveals a condition number kappa of about (k / pi)².
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import line_search as _line_search
from jacgm._iteration.measure import Measure
from jacgm._results import Status
from jacgm._support.arrays import Numeric
from jacgm._support.vectors import ratio
from jacgm.methods._base import Weights

RUNNING = -1

# The residual is an estimate, and a flat direction can hide behind steep ones. So, until rounding
# forbids, beat tol by a margin, and carry on as if the condition number were at least this.
_MARGIN = 2
_ASSUMED_CONDITION = 200
# The gradient of f is a fair scale for the residual, but may be mostly an offset that a
# constraint absorbs. So, until rounding forbids, count only this share of it.
_DRAG_SHARE = 1e-4
# Entries grow notably if their relative steps add up to this.
_NOTABLE_GROWTH = 1e-4
# A fall of the composite gradient by this factor is a milestone.
_MILESTONE = 100
# The curvature along a step is believed if the step is this many rounding errors long.
_MEASURABLE = 32
# This many steps must pass in a row, which lets the steep directions settle and a flat one show.
_STREAK = 5
# Unless one would meet tol even at this condition number.
_HIDDEN_CONDITION = 1e8
# Iterations without a milestone before a stall can be declared, at the least.
_PATIENCE = 10
# Steps in a row that provably lower F, yet raise it, before the oracles are blamed.
_MAX_CONTRADICTIONS = 30


def default_tolerance(eps: float) -> float:
    """About the relative error in x that a default solve should leave, in each precision."""
    return 1e-6 if eps < 1e-10 else 1e-3


class Monitor(NamedTuple):
    """What the stopping rule remembers.

    Attributes:
        residual: of the current x.
        yardstick: the composite gradient that would make a residual of 1.
        curvature: along the last step that was long enough to measure.
        origin: a size that stands in for ‖z‖ if 0 is a minimiser, and else 0.
        age: iterations since the step last opposed the motion.
        horizon: the longest recent age.
        mark, span: the composite gradient at the last milestone, and the iterations since.
        growing: iterations in a row in which entries moved away from 0 at a notable rate.
        streak: iterations in a row that met the tolerance.
        contradictions: see `_MAX_CONTRADICTIONS`.
    """

    residual: Array
    yardstick: Array
    curvature: Array
    origin: Array
    age: Array
    horizon: Array
    mark: Array
    span: Array
    growing: Array
    streak: Array
    contradictions: Array


def begin(curvature: Array, origin: Array, t: Array, horizon: Numeric) -> Monitor:
    """The monitor at a start. A resumed t is evidence of the momentum's age."""
    zero = jnp.zeros_like(curvature)
    return Monitor(
        residual=zero + jnp.inf,
        yardstick=zero,
        curvature=curvature,
        origin=origin,
        age=2 * t,
        horizon=jnp.maximum(2 * t, horizon),
        mark=zero + jnp.inf,
        span=zero,
        growing=zero,
        streak=zero,
        contradictions=zero,
    )


def update(
    old: Monitor,
    search: _line_search.Search,
    m: Measure,
    w: Weights,
    mu_psi: Array,
    taken: Array,
    tol: Array,
    eps: float,
) -> tuple[Monitor, Array]:
    """The monitor after an accepted step, and the status that follows."""
    L, quiet = w.L + mu_psi, _line_search.is_quiet(m)
    new = _observe(old, search, m, w, L)
    flatness = jnp.maximum(jnp.minimum((math.pi / new.horizon) ** 2, 1), w.q)
    flatness = jnp.minimum(flatness, (new.curvature + mu_psi) / L)

    size = jnp.maximum(m.size, old.origin)
    reach = flatness * size + m.drag
    # A step may also be lost to rounding altogether, which bounds what can be claimed.
    stiffness = flatness * size**2 + m.work / L
    unseen = jnp.where(stiffness > 0, eps / 2 * m.size**2 / stiffness, 0)
    residual = ratio(m.length, reach) + unseen
    # An entry that outgrows every oscillation is still on its way, however small it is. That is
    # how a coefficient looks whose feature is in far smaller units than another.
    residual = jnp.where(new.growing > new.horizon + 2, jnp.maximum(residual, 1), residual)
    residual = jnp.where(taken, residual, old.residual)

    wary_reach = (
        jnp.minimum(flatness / _MARGIN, 1 / _ASSUMED_CONDITION) * size + _DRAG_SHARE * m.drag
    )
    passed = taken & (residual <= tol) & (quiet | (m.length <= tol * wary_reach))
    streak = jnp.where(passed, old.streak + 1, 0)
    # A step too short to show its curvature must at least not keep pushing the same way.
    believable = _is_measurable(m) | (new.age <= 2)
    certain = m.length * _HIDDEN_CONDITION <= tol * size
    converged = passed & believable & ((streak >= _STREAK) | certain)

    # The further a step is above rounding, the longer it takes to call its progress a stall.
    stalled = new.span > 2 * (_PATIENCE + new.horizon) * jnp.sqrt(1 + ratio(m.length, m.noise))
    contradictions = jnp.where(taken, 0, old.contradictions + _line_search.must_improve(m))

    status = jnp.where(
        contradictions > _MAX_CONTRADICTIONS, Status.LINE_SEARCH_FAILED.value, RUNNING
    )
    status = jnp.where(stalled, Status.PRECISION_LIMIT.value, status)
    status = jnp.where(converged | (stalled & (residual <= tol)), Status.CONVERGED.value, status)
    new = new._replace(
        residual=residual, yardstick=L * reach, streak=streak, contradictions=contradictions
    )
    return new, status.astype(jnp.int32)


def _observe(
    old: Monitor, search: _line_search.Search, m: Measure, w: Weights, L: Array
) -> Monitor:
    """Update the evidence on curvature, conditioning and progress."""
    uncertainty = search.steepest * (m.noise / m.length) ** 2
    measured = jnp.maximum(m.curvature, uncertainty)

    # Fast progress refutes an old estimate of the conditioning; by halves, because the gradient
    # also plunges when the flattest direction merely swings through its optimum.
    gradient = L * (m.length + m.noise)
    milestone = gradient * _MILESTONE < old.mark
    limit = jnp.maximum(old.span + 1, old.horizon / 2)
    limit = jnp.where(milestone & jnp.isfinite(old.mark), limit, jnp.inf)
    # Noise never opposes the motion that it causes, but neither does it build up speed.
    speed = jnp.where(_is_measurable(m), 0, 0.75 + jnp.minimum(old.age, 16) / 8)
    age = jnp.minimum(jnp.where(m.along > speed * m.length**2, old.age + 1, 0), limit)

    # Time stands still while an L that is far too large comes down.
    waiting = _line_search.is_quiet(m) & (search.L < w.L)
    return old._replace(
        curvature=jnp.where(_is_measurable(m), measured, old.curvature),
        age=age,
        growing=jnp.where(m.outward > _NOTABLE_GROWTH, old.growing + 1, 0),
        horizon=jnp.maximum(jnp.minimum(old.horizon, limit), age),
        mark=jnp.where(milestone, gradient, old.mark),
        span=jnp.where(milestone, 0, old.span + ~waiting),
    )


def _is_measurable(m: Measure) -> Array:
    return m.length > _MEASURABLE * m.noise
