"""What the termination test remembers: whether the solve makes progress, and whether x runs off."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, ceiling
from jacgm._linalg import vectors
from jacgm._newton.model import MARGIN, Model
from jacgm._outer.error import Error, Evidence
from jacgm._outer.settings import Settings, default_tolerance
from jacgm.prox._base import tolerance

# On an exponential tail, each Newton step is as long as the last and gains 1 / e as much. Near a
# minimum, a step that keeps 0.8 of its length keeps 0.64 of its gain. Five in a row are no chance.
_LENGTH_KEPT, _GAIN_KEPT, TAIL_STEPS = 0.8, 0.6, 5


class History(NamedTuple):
    """The evidence from the outer iterations so far.

    Attributes:
        checks: how many there were.
        ceiling: the highest F that is no worse than the start's.
        floor: F counts as unbounded below this: F - |F| - its first fall / sqrt(eps), at first.
        lowest, records: the lowest F; and the lowest residual, gradient mapping and L.
        stalls: outer iterations in a row that lowered none of those, nor worked in the null space.
        residual, penalty, step_square, gain: at the last one.
        tail_steps: Newton steps in a row that ran outwards along a tail of F.
        was_unbounded: whether a step has followed a slope along a null direction.
        has_open_slope: whether no step has gained more than rounding since the last such one.
        valley: the least curvature in the valley that x follows; infinite if there is none.
    """

    checks: Array
    ceiling: Array
    floor: Array
    lowest: Array
    records: tuple[Array, ...]
    stalls: Array
    residual: Array
    penalty: Array
    step_square: Array
    gain: Array
    tail_steps: Array
    was_unbounded: Array
    has_open_slope: Array
    valley: Array


def begin(zero: Array) -> History:
    """The history before any check."""
    inf, none, no = zero + jnp.inf, jnp.int32(0), jnp.asarray(False)
    last = inf, inf, inf, inf
    return History(none, inf, -inf, inf, (inf, inf, inf), none, *last, none, no, no, inf)


def at_start(old: History, model: Model, run: Run, settings: Settings) -> History:
    """The history after the first check, which only notes F.

    The ceiling allows for rounding, and for a start that only rounding makes feasible. Without
    Newton steps, x may also end anywhere within `tol` of the start.
    """
    x, value, tol = model.user_x, model.at.value + run.penalty, settings.tol
    allowed = MARGIN * (model.value_error(run.penalty) + tolerance(x) * model.sensitivity)
    if not settings.newton:
        allowed += tol * (model.sensitivity + tol * model.x_square)
    highest = ceiling(model.psi, value, vectors.epsilon(x)) + allowed
    return old._replace(checks=old.checks + 1, lowest=value, ceiling=highest.astype(value.dtype))


def update(old: History, run: Run, found: Evidence, settings: Settings) -> History:
    """The history after a later check."""
    model, error = found.model, found.error
    value, rounding = model.at.value + run.penalty, model.value_error(run.penalty)
    gain, is_unbounded = found.newton.step.gain, found.newton.report.is_unbounded
    # Progress is to halve a measure's lowest value, which one backtrack that doubles L cannot do.
    # An L that comes down from too high is progress too, until it suits a unit diagonal.
    L = run.state.L
    measures = error.residual, L * run.last_step.length, jnp.maximum(L, settings.rescale)
    are_records = [new < record / 2 for new, record in zip(measures, old.records, strict=True)]
    has_progressed = functools.reduce(jnp.logical_or, are_records, value < old.lowest - rounding)
    if settings.newton:  # every step is meant to descend, so none that ends above the start counts
        has_progressed &= value <= old.ceiling
    fall = vectors.positive_or(jnp.abs(vectors.finite_or_zero(old.lowest) - value), abs(value))
    floor = jnp.minimum(value - jnp.abs(value) - fall / vectors.epsilon(run.value) ** 0.5, 0)
    return History(
        old.checks + 1,
        old.ceiling,
        floor=jnp.where(old.checks == 1, floor, old.floor),
        lowest=jnp.minimum(old.lowest, value),
        records=tuple(map(jnp.where, are_records, measures, old.records)),
        stalls=jnp.where(has_progressed | found.is_in_null_space, 0, old.stalls + 1),
        residual=error.residual,
        penalty=run.penalty,
        step_square=error.centred_square,
        gain=gain,
        tail_steps=_tail_steps(old, run.penalty, error, gain, rounding),
        was_unbounded=old.was_unbounded | is_unbounded,
        has_open_slope=is_unbounded | (old.has_open_slope & (gain <= rounding)),
        valley=old.valley,
    )


def after_step(seen: History, model: Model, rise: Array) -> History:
    """The history after a line search. Where slopes decide that, a rise in F is its rounding."""
    return seen._replace(ceiling=seen.ceiling + jnp.fmax(rise, 0)) if model.trusts_slopes else seen


def _tail_steps(old: History, penalty: Array, error: Error, gain: Array, rounding: Array) -> Array:
    """Count a step that leads outwards, keeps its length and loses its gain."""
    # A penalty that grows along the way will end it.
    is_penalty_steady = penalty <= old.penalty * (1 + default_tolerance(vectors.epsilon(penalty)))
    on_tail = error.is_outward & is_penalty_steady & (gain < _GAIN_KEPT * old.gain)
    on_tail &= error.centred_square > _LENGTH_KEPT**2 * old.step_square
    # Once there are enough, each other step takes one back, unless rounding hides its gain.
    kept = jnp.where(old.tail_steps >= TAIL_STEPS, old.tail_steps - (gain > rounding), 0)
    return jnp.where(on_tail, jnp.minimum(old.tail_steps + 1, 2 * TAIL_STEPS), kept)
