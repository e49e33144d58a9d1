"""The one place that says whether a solve has converged, and if it cannot, why.

The error in x is estimated by the Newton step from x, plus what rounding may hide. So that no entry
can hide another, it is also measured in effects: an entry's effect on f is its size times the root
of its curvature, which no choice of units changes. `residual` is the largest of these ratios:

- the norm of the error over that of x: in the user's units, in effects, and in effects without the
  intercept, or without the largest if f is not known to have one;
- the error that more work can remove in each entry, over the entry's own effect. That effect counts
  as at least a typical one, and at most as those others together.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import SLACK
from jacgm._iteration.run import Run
from jacgm._results import RUNNING, Status
from jacgm._rounds.model import Estimate, Model
from jacgm._rounds.rules import Rules
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.vectors import ratio

# An entry, or its error, counts as real at this many times its rounding.
_DISTINCT = 4
# A derivative is off by a few times the error in x. With few unknowns, one more round mends it.
_MARGIN = 16
# Rounds in a row without progress that end a solve: once steps are near rounding, and otherwise.
_STRIKES_NEAR_ROUNDING, _STRIKES = 3, 8
# Progress is a new record by this factor. L swings by a factor of r_u for no reason, but not twice.
_RECORD = 0.5
# An L this far above any curvature of f has been driven up by steps that failed to lower F.
_UNEXPLAINED = 1e3
# On an exponential tail, each Newton step is as long as the last and gains 1 / e as much. Near a
# minimum, a step that keeps 0.8 of its length keeps 0.64 of its gain. Five in a row are no chance.
_LENGTH_KEPT, _GAIN_KEPT, _RECEDING = 0.8, 0.6, 5
# Where rounding ends all progress, a solve with no `tol` of its own may be this many times as far.
GRACE = 10


def default_tolerance(eps: float) -> float:
    """About the relative error in x that a default solve should leave, in each precision."""
    return 1e-6 if eps < 1e-10 else 1e-3


class Review(NamedTuple):
    """What the verdict remembers from round to round.

    Attributes:
        residual: at the last look.
        value: the lowest F so far.
        records: the lowest residual, gradient and L so far.
        strikes: rounds in a row that lowered none of those.
        length, gain: of the last Newton step.
        receding: Newton steps in a row that ran outwards along a tail of F.
        abyss: an F that is lower than the first round can account for, by half the digits.
        drifted: whether a step has followed a slope along which nothing curves.
    """

    residual: Array
    value: Array
    records: tuple[Array, ...]
    strikes: Array
    length: Array
    gain: Array
    receding: Array
    abyss: Array
    drifted: Array


def begin(value: Array) -> Review:
    """The review at a start with F = `value`."""
    inf, none = jnp.full_like(value, jnp.inf), jnp.int32(0)
    return Review(inf, value, (inf, inf, inf), none, inf, inf, none, -inf, jnp.asarray(False))


class Sizes(NamedTuple):
    """What errors are measured against.

    Attributes:
        entries, weights: the size of each entry, and the factor that makes it an effect.
        lesser: all entries but the intercept, or but the one of largest effect.
        norm, effect: the norms of the entries and of their effects.
        allowance: the effect of an error that a tol of 1 allows in every entry at once.
        noise: the rounding in a value of F, with the cancellation inside f.
    """

    entries: Array
    weights: Array
    lesser: Array
    norm: Array
    effect: Array
    allowance: Array
    noise: Array


def measure(model: Model, diagonal: PyTree, origin: Array) -> Sizes:
    """The sizes at the model's point. `origin` is added to those of the entries."""
    x = model.point.x
    entries, weights = (
        jnp.abs(vectors.ravel(x)) + origin,
        jnp.sqrt(vectors.ravel_factors(diagonal, x)),
    )
    effects, used = entries * weights, entries > 0
    pulls = jnp.abs(model.gradient) * (jnp.abs(model.x) + model.fuzz / model.eps)
    terms = model.diagonal * model.x**2 + pulls
    give = jnp.where(used, 1 / weights**2, 0)
    sums = [entries**2, effects**2, used, _to_average(model, effects, used), give]
    square, effect, count, total, give, terms, top = vectors.reduce([*sums, terms], [effects])
    return Sizes(
        entries,
        weights,
        vectors.ravel_factors((1, 0), x) > 0 if model.problem.f.intercept else effects < top,
        jnp.sqrt(square),
        jnp.sqrt(effect),
        allowance=jnp.minimum(_typical(model, total, count), jnp.sqrt(ratio(square, give))),
        noise=vectors.finite_or_zero(SLACK * model.eps * (jnp.abs(model.value) + terms)),
    )


def _to_average(model: Model, effects: Array, counted: Array) -> Array:
    """The terms of the mean that gives a typical effect.

    Among few entries it is harmonic, and so at most their number times the smallest. Among many,
    one is always tiny by chance, and a few large ones cannot sway the geometric mean.
    """
    return jnp.where(counted, jnp.log(effects) if model.matrix is None else 1 / effects, 0)


def _typical(model: Model, total: Array, count: Array) -> Array:
    if model.matrix is None:
        return jnp.where(count > 0, jnp.exp(total / count), 0)
    return ratio(count, total)


def residuals(model: Model, sizes: Sizes, estimate: Estimate) -> tuple[Array, Array]:
    """The residual, and what it comes to once rounding has ended all progress."""
    rounding = estimate.rounding + model.eps / 2 * sizes.entries + model.fuzz
    error, effects = estimate.error + rounding, sizes.entries * sizes.weights
    misses, distinct = error * sizes.weights, sizes.entries > _DISTINCT * rounding
    lesser = [jnp.where(sizes.lesser, v**2, 0) for v in (misses, effects)]
    off, miss, lesser_miss, lesser_effect, count, total = vectors.reduce(
        [error**2, misses**2, *lesser, distinct, _to_average(model, effects, distinct)]
    )
    in_norm = jnp.maximum(ratio(off, sizes.norm**2), ratio(miss, sizes.effect**2))
    # Where x is not unique only F can be vouched for, and not if rounding x takes much of the fit.
    grain, fit = (model.eps * sizes.effect) ** 2, jnp.abs(model.value) + lesser_effect
    in_norm = jnp.maximum(in_norm, jnp.where(estimate.singular & (fit > grain), grain / fit, 0))
    among_lesser = ratio(lesser_miss, lesser_effect)
    rest = vectors.positive_or(jnp.sqrt(lesser_effect), sizes.effect)
    own = jnp.clip(effects, _typical(model, total, count), rest)
    removable = jnp.maximum(estimate.error - _DISTINCT * rounding, 0) * sizes.weights
    (by_entry,) = vectors.reduce(peaks=[ratio(removable, own)])
    residual = jnp.maximum(jnp.sqrt(jnp.maximum(in_norm, among_lesser)), by_entry)
    # In the end, what is 0 but for its error has no size to compare with. That may be all of x.
    among_lesser = jnp.where(among_lesser * _DISTINCT**2 < 1, among_lesser, 0)
    lost = sizes.effect**2 + miss <= (SLACK * model.eps) ** 2 * jnp.abs(model.value)
    settled = jnp.where(lost, model.eps, jnp.sqrt(jnp.maximum(in_norm, among_lesser)))
    return vectors.where(jnp.isnan(residual), (jnp.inf, jnp.inf), (residual, settled))


def review(
    old: Review, model: Model, sizes: Sizes, estimate: Estimate, run: Run, rules: Rules
) -> tuple[Review, Array]:
    """The review after a look at x, and the status."""
    residual, settled = residuals(model, sizes, estimate)
    new = _progress(old, model, sizes, estimate, run, residual)
    unexplained = _UNEXPLAINED * len(model.x) * model.stiffest < run.state.L
    rounded = (run.stride.murky | (model.fuzz > model.eps * sizes.norm)) & ~unexplained
    stalled = new.strikes >= jnp.where(rounded, _STRIKES_NEAR_ROUNDING, _STRIKES)

    settling = stalled | (rounded & (new.strikes >= _STRIKES_NEAR_ROUNDING - 1))
    residual = jnp.where(settling & ((settled <= rules.last_tol) | stalled), settled, residual)
    converged = estimate.sure & ~estimate.adrift & jnp.isfinite(run.value)
    # The first look within tol also asks for a margin where that is cheap, for derivatives' sake.
    eager = rules.few & (old.residual > rules.tol) & (run.iterations < rules.max_iter)
    tol = jnp.where(eager, rules.tol / _MARGIN, rules.tol)
    converged &= residual <= jnp.where(settling, rules.last_tol, tol)
    status = jnp.where(run.iterations >= rules.max_iter, Status.MAX_ITER, RUNNING)
    status = jnp.where(estimate.coarse & (status == RUNNING), Status.PRECISION_LIMIT, status)
    failure = jnp.where(rounded, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
    status = jnp.where(converged, Status.CONVERGED, jnp.where(stalled, failure, status))
    # If psi calls its own prox infeasible, its set is empty or its two functions disagree.
    status = jnp.where((run.iterations > 0) & jnp.isinf(run.value), Status.NON_FINITE, status)
    status = jnp.where(run.status == RUNNING, status, run.status)

    # Far enough out, rounding hides the slope of F, and a direction with no curvature passes for
    # one in which x is merely not unique. So only a strict minimum refutes that x has run off, and
    # only where the squares of slopes have not underflowed.
    ran_off = (new.receding >= _RECEDING) | (new.drifted & (run.value < new.abyss))
    ran_off |= run.value < -(float(jnp.finfo(run.value.dtype).max) ** 0.75)
    underflow = jnp.abs(run.value) < float(jnp.finfo(run.value.dtype).tiny) ** 0.5
    ended = (status != RUNNING) & ((status != Status.CONVERGED) | estimate.singular | underflow)
    status = jnp.where(ended & ran_off, Status.NO_MINIMUM, status)
    return new._replace(residual=residual), status.astype(jnp.int32)


def _progress(
    old: Review, model: Model, sizes: Sizes, estimate: Estimate, run: Run, residual: Array
) -> Review:
    """Update the evidence on progress, and on whether F has a minimum."""
    step = estimate.start + estimate.step - model.x
    gain, square, outward, growth, penalty = vectors.dots(
        (estimate.step, estimate.push),
        (step, step),
        (step, model.x),
        (jnp.abs(step), jnp.abs(estimate.slope)),
        (jnp.abs(model.x), jnp.abs(estimate.slope)),
    )
    length = jnp.sqrt(square)
    measures = residual, run.state.L * run.stride.length, run.state.L
    better = [new < _RECORD * record for new, record in zip(measures, old.records, strict=True)]
    progress = functools.reduce(jnp.logical_or, better, run.value < old.value - sizes.noise)
    # A penalty that grows along the step will end it.
    receding = (outward > 0) & (growth <= default_tolerance(model.eps) * penalty)
    receding &= (length > _LENGTH_KEPT * old.length) & (gain < _GAIN_KEPT * old.gain)
    fall = jnp.abs(vectors.finite_or_zero(old.value) - run.value)
    abyss = jnp.minimum(run.value - jnp.abs(run.value) - fall / model.eps**0.5, 0)
    return Review(
        residual,
        value=jnp.minimum(old.value, run.value),
        records=tuple(map(jnp.where, better, measures, old.records)),
        strikes=jnp.where(progress, 0, old.strikes + 1),
        length=length,
        gain=gain,
        receding=jnp.where(receding | (old.receding >= _RECEDING), old.receding + 1, 0),
        abyss=jnp.where(old.abyss == -jnp.inf, abyss, old.abyss),
        drifted=old.drifted | estimate.adrift,
    )
