"""The one place that says whether a solve has converged, and if it cannot, why.

The error in x is estimated by the Newton step from x. So that no entry can hide another, it is also
measured in effects: an entry's effect on f is its size times the root of its curvature, which no
choice of units changes. The residual is the largest relative error in three norms: in the user's
units, in effects, and in effects without the intercept, or without the largest if f shows none.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._linalg.vectors import ratio
from jacgm._results import RUNNING, Status
from jacgm._rounds.model import CLEAR, Model, Step
from jacgm._rounds.rules import Rules
from jacgm._rounds.variables import least_in_range
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import row
from jacgm.prox._base import tolerance

# Rounds in a row without progress that end a solve: once steps are near rounding, and otherwise.
_STALLS_NEAR_ROUNDING, STALLS = 4, 8
# An L this far above any curvature of f has been driven up by steps that failed to lower F.
_UNEXPLAINED = 1e3
# On an exponential tail, each Newton step is as long as the last and gains 1 / e as much. Near a
# minimum, a step that keeps 0.8 of its length keeps 0.64 of its gain. Five in a row are no chance.
_LENGTH_KEPT, _GAIN_KEPT, _RECEDING = 0.8, 0.6, 5
# Where rounding ends all progress, a solve with no `tol` of its own may be this many times as far.
GRACE = 10


def is_single(eps: float) -> bool:
    """Whether a relative error is more like float32's than like float64's."""
    return eps >= 1e-10


def default_tolerance(eps: float) -> float:
    """About the relative error in x that a default solve should leave, in each precision."""
    return 1e-3 if is_single(eps) else 1e-6


class Review(NamedTuple):
    """What the verdict remembers from round to round.

    Attributes:
        residual, penalty: at the last look.
        value: the lowest F so far.
        records: the lowest residual, gradient and L so far.
        stalls: rounds in a row that lowered none of those.
        length, gain: the last Newton step's square, and its gain.
        receding: Newton steps in a row that ran outwards along a tail of F.
        ceiling: the highest F that is no worse than the start's.
        bottom: an F that is lower than the first round can account for, by half the digits.
        unbounded: whether a step has followed a slope along which nothing curves.
        pending: whether none has made a gain beyond rounding since.
    """

    residual: Array
    penalty: Array
    value: Array
    records: tuple[Array, ...]
    stalls: Array
    length: Array
    gain: Array
    receding: Array
    ceiling: Array
    bottom: Array
    unbounded: Array
    pending: Array


def begin(dtype: jnp.dtype) -> Review:
    """The review before any look."""
    inf, none, no = jnp.full((), jnp.inf, dtype), jnp.int32(0), jnp.asarray(False)
    return Review(inf, inf, inf, (inf, inf, inf), none, inf, inf, none, inf, -inf, no, no)


def at_start(old: Review, model: Model, run: Run, rules: Rules) -> Review:
    """The review after the first look, which only notes F.

    The ceiling allows for half the digits of F, for rounding, and for a start that only rounding
    makes feasible. Without Newton steps, x may also end anywhere within `tol` of the start.
    """
    x, value = model.like, model.at.value + run.penalty
    allowed = vectors.epsilon(x) ** 0.5 * jnp.abs(value)
    allowed += CLEAR * (model.resolution(run.penalty) + tolerance(x) * model.work)
    allowed += jnp.where(rules.newton, 0, rules.tol * (model.work + rules.tol * model.effect))
    ceiling = value + allowed if model.psi._has_value else old.ceiling
    return old._replace(value=value, ceiling=ceiling.astype(old.ceiling.dtype))


class Norms:
    """The three norms at the model's point. `origin` is added to the sizes of the entries.

    Attributes:
        squares: those of x in each.
        count: how many entries have a size.
        is_zero_optimal: whether the test at 0 has found it a minimiser.
        least: the squared effect of an even error that is as large as x in one of them.
    """

    def __init__(self, model: Model, origin: Array) -> None:
        x, diagonal = vectors.ravel(model.at.point.x), model.diagonal
        lesser = diagonal * x**2 < model.largest
        if model.at.f.intercept:
            lesser = vectors.ravel_factors((1, 0), model.like) > 0
        self.weights, sizes = (1, diagonal, jnp.where(lesser, diagonal, 0)), jnp.abs(x) + origin
        used = [sizes > 0, (sizes > 0) / diagonal]
        *self.squares, self.count, even, origins = vectors.reduce(
            [*(w * sizes**2 for w in self.weights), *used, origin]
        )
        self.is_zero_optimal = origins > 0
        plain, effect, lesser = self.squares
        evenly = ratio(self.count * plain, even)
        self.least = jnp.minimum(vectors.positive_or(lesser, effect), evenly)


def review(
    old: Review,
    model: Model,
    norms: Norms,
    step: Step,
    stiffest: Numeric,
    run: Run,
    rules: Rules,
) -> tuple[Review, Array]:
    """The review after a look at x, and the status."""
    noise = model.resolution(run.penalty)
    eps, value = vectors.epsilon(model.like), model.at.value + run.penalty
    move = step.z + step.move - model.x
    error = jnp.abs(vectors.ravel(model.tree(move))) + model.fuzz
    is_pulled = (move != 0) & (model.gradient != 0)
    *misses, length, outward, pulled = vectors.reduce(
        [*(w * error**2 for w in norms.weights), move**2, move * model.x, is_pulled]
    )
    shares = jnp.sqrt(ratio(row(misses, value.dtype), row(norms.squares, value.dtype)))
    whole, lesser = jnp.maximum(shares[0], shares[1]) + step.doubt + eps / 2, shares[2]
    residual = jnp.where(jnp.isnan(whole), jnp.inf, jnp.maximum(whole, lesser))
    new = _progress(old, run, value, noise, residual, length, step.gain, outward > 0)
    pending = step.unbounded | (old.pending & (step.gain <= noise))
    new = new._replace(unbounded=old.unbounded | step.unbounded, pending=pending)
    unexplained = _UNEXPLAINED * len(model.x) * stiffest < run.state.L
    rounded = (run.stride.murky | (model.fuzz**2 > eps**2 * norms.squares[0])) & ~unexplained
    futile = step.sure & (step.gain <= noise) & (step.gain > 0)
    is_strict = (residual <= rules.tol) & (model.uncurved == 0) & ~step.singular
    size = jnp.maximum(abs(old.ceiling), abs(value))
    in_range = _is_in_range(model, norms, pulled, size, is_strict)
    rounded |= futile | ~in_range
    stalled = new.stalls >= jnp.where(rounded, _STALLS_NEAR_ROUNDING, STALLS)

    # In the end, what is 0 but for its error has no size to compare with. That may be all of x.
    settled = jnp.maximum(whole, jnp.where(CLEAR * lesser < 2, lesser, 0))
    lost = norms.squares[1] + misses[1] <= (CLEAR * eps) ** 2 * jnp.abs(value)
    settled = jnp.where(lost, eps, settled)
    # Nor has a direction without curvature a distance, if its slope is too faint to lower F,
    # even over a way as long as x.
    faint = step.gain <= shares[1] * (rules.last_tol * jnp.abs(value) + eps**2 * model.effect)
    level = futile & step.singular & step.unbounded & faint
    by_gain = jnp.sqrt(step.gain / norms.least) + step.doubt
    settled = jnp.where(level, by_gain, settled)
    settling = stalled | (rounded & (new.stalls >= _STALLS_NEAR_ROUNDING // 2))
    residual = jnp.where(settling & (settled <= rules.last_tol), settled, residual)
    converged = step.sure & (~step.unbounded | (level & settling)) & jnp.isfinite(value)
    converged &= residual <= jnp.where(settling, rules.last_tol, rules.tol)
    converged &= (value <= old.ceiling) & in_range
    if is_single(model.eps):  # a step along such a slope soon adds enough rounding to hide it
        converged &= ~(pending & step.singular)
    status = jnp.where(run.iterations >= rules.max_iter, Status.MAX_ITER, RUNNING)
    failure = jnp.where(rounded, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
    status = jnp.where(converged, Status.CONVERGED, jnp.where(stalled, failure, status))
    status = jnp.where(run.stays_infeasible, Status.NON_FINITE, status)
    status = jnp.where(run.status == RUNNING, status, run.status)
    status = jnp.where(jnp.isnan(run.value), Status.NON_FINITE, status)

    # Far enough out, rounding hides the slope of F, and a direction with no curvature passes for
    # one in which x is merely not unique. So only a strict minimum refutes that x has run off, and
    # only where the squares of slopes have not underflowed.
    limits = jnp.finfo(run.value.dtype)
    ran_off = (new.receding >= _RECEDING) | (new.unbounded & (value < new.bottom))
    ran_off |= value < -(float(limits.max) ** 0.75)
    underflow = jnp.abs(value) < float(limits.tiny) ** 0.5
    ended = (status != RUNNING) & ((status != Status.CONVERGED) | step.singular)
    status = jnp.where(ran_off & (ended | underflow), Status.NO_MINIMUM, status)
    return new._replace(residual=residual), status.astype(jnp.int32)


def _is_in_range(model: Model, norms: Norms, pulled: Array, size: Array, is_strict: Array) -> Array:
    """Whether the precision can judge x. `pulled` counts the entries that f's slope would move.

    The square of an error in x must neither underflow nor overflow. And if the `size` of F, here
    and at the start, is out of the user's range, x must be a strict minimum to within `tol`, as
    seen in a wider precision.
    """
    plain, effect, _ = norms.squares
    shows = (jnp.minimum(plain, effect) > least_in_range(plain.dtype)) & (plain + effect < jnp.inf)
    is_faint = size < CLEAR * least_in_range(vectors.scalar_dtype(model.like))
    is_faint &= (size > 0) | (pulled > 0)  # else x solves a problem whose F is 0
    shows &= ~is_faint | (is_strict & (size > CLEAR * least_in_range(size.dtype)))
    return shows | norms.is_zero_optimal | (norms.count + pulled == 0)


def _progress(
    old: Review,
    run: Run,
    value: Array,
    noise: Array,
    residual: Array,
    length: Array,
    gain: Array,
    outward: Array,
) -> Review:
    """Update the evidence on progress, and on whether F has a minimum."""
    eps = vectors.epsilon(run.value)
    # Progress is a record by half. L swings by a factor of r_u for no reason, but not twice.
    measures = residual, run.state.L * run.stride.length, run.state.L
    better = [new < record / 2 for new, record in zip(measures, old.records, strict=True)]
    progress = functools.reduce(jnp.logical_or, better, value < old.value - noise)
    # A penalty that grows along the way will end it.
    receding = outward & (run.penalty <= old.penalty * (1 + default_tolerance(eps)))
    receding &= (length > _LENGTH_KEPT**2 * old.length) & (gain < _GAIN_KEPT * old.gain)
    # Once there are enough, each other step takes one back, unless rounding hides its gain.
    kept = jnp.where(old.receding >= _RECEDING, old.receding - (gain > noise), 0)
    fall = jnp.abs(vectors.finite_or_zero(old.value) - value)
    bottom = jnp.minimum(value - jnp.abs(value) - fall / eps**0.5, 0)
    return Review(
        residual,
        run.penalty,
        value=jnp.minimum(old.value, value),
        records=tuple(map(jnp.where, better, measures, old.records)),
        stalls=jnp.where(progress, 0, old.stalls + 1),
        length=length,
        gain=gain,
        receding=jnp.where(receding, jnp.minimum(old.receding + 1, 2 * _RECEDING), kept),
        ceiling=old.ceiling,
        bottom=jnp.where(old.bottom == -jnp.inf, bottom, old.bottom),
        unbounded=old.unbounded,
        pending=old.pending,
    )
