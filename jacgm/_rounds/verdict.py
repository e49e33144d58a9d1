"""The one place that says whether a solve has converged, and if it cannot, why.

The error in x is estimated by the Newton step from x, plus what rounding may hide. So that no entry
can hide another, it is also measured in effects: an entry's effect on f is its size times the root
of its curvature, which no choice of units changes. `residual` is the largest of these ratios:

- the norm of the error over that of x: in the user's units, in effects, and in effects without the
  intercept, or without the largest if f is not known to have one;
- the error that more work can remove in each entry, over the entry's own effect. That effect counts
  as at least a typical one, and at most as those others together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import SLACK
from jacgm._iteration.run import Run
from jacgm._results import RUNNING, Status
from jacgm._rounds.model import Estimate, Model
from jacgm._rounds.rules import Rules
from jacgm._support import vectors
from jacgm._support.vectors import ratio

# An entry, or its error, counts as real at this many times its rounding.
_DISTINCT = 4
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
    records: Array
    strikes: Array
    length: Array
    gain: Array
    receding: Array
    abyss: Array
    drifted: Array


def begin(value: Array) -> Review:
    """The review before the first look."""
    inf, none = jnp.full_like(value, jnp.inf), jnp.int32(0)
    return Review(inf, inf, jnp.full(3, inf), none, inf, inf, none, -inf, jnp.asarray(False))


class Sizes(NamedTuple):
    """What errors are measured against: the size of each entry, and the weight of its effect.

    `intercept` marks the entries of one, if f is known to have it.
    """

    entries: Array
    weights: Array
    intercept: Array | None

    @property
    def effects(self) -> Array:
        """The effect of each entry on f."""
        return self.entries * self.weights

    def typical(self, counted: Array) -> Array:
        """The harmonic mean of some effects: at most their number times the smallest."""
        counted &= self.effects > 0
        return ratio(jnp.sum(counted), jnp.sum(jnp.where(counted, 1 / self.effects, 0)))

    def allowance(self, tol: Array) -> Array:
        """The effect of an error that tol allows in every entry at once."""
        counted = self.entries > 0
        spread = vectors.norm(jnp.where(counted, 1 / self.weights, 0))
        return tol * jnp.minimum(self.typical(counted), ratio(vectors.norm(self.entries), spread))


def residuals(sizes: Sizes, estimate: Estimate, eps: float) -> tuple[Array, Array]:
    """The residual, and what it comes to once rounding has ended all progress."""
    rounding = estimate.rounding + eps / 2 * sizes.entries
    error, effects = jnp.hypot(estimate.error, rounding), sizes.effects
    # Each is brought near 1, since its squares may be out of range.
    unit, top = (vectors.positive_or(jnp.max(v)) for v in (sizes.entries, effects))
    lesser = effects < top if sizes.intercept is None else ~sizes.intercept
    parts = [error / unit, sizes.entries / unit, error * sizes.weights / top, effects / top]
    parts += [jnp.where(lesser, part, 0) for part in parts[2:]]
    norms = jnp.sqrt(jnp.stack(vectors.dots(*((v, v) for v in parts))))
    # If the others are 0 but for their error, they have no size to compare with.
    rest = jnp.where(norms[5] > _DISTINCT * norms[4], norms[5], norms[3])
    settled = jnp.max(ratio(norms[::2], norms[1::2].at[2].set(rest)))
    removable = jnp.maximum(estimate.error - _DISTINCT * rounding, 0) * sizes.weights
    own = jnp.clip(effects, sizes.typical(sizes.entries > _DISTINCT * rounding), top * rest)
    residual = jnp.maximum(settled, jnp.max(ratio(removable, own)))
    return vectors.where(jnp.isnan(residual), (jnp.inf, jnp.inf), (residual, settled))


def value_noise(model: Model, run: Run) -> Array:
    """The rounding in a value of F, with the cancellation inside f."""
    terms = vectors.dot(
        model.x, model.diagonal * model.x + jnp.abs(model.gradient) * jnp.sign(model.x)
    )
    return vectors.finite_or_zero(SLACK * model.eps * (jnp.abs(run.value) + terms))


def review(
    old: Review, model: Model, sizes: Sizes, estimate: Estimate, run: Run, rules: Rules
) -> tuple[Review, Array]:
    """The review after a look at x, and the status."""
    residual, settled = residuals(sizes, estimate, model.eps)
    # An x that is 0 but for rounding has no size to compare with.
    lost = vectors.norm(sizes.effects + estimate.error * sizes.weights)
    settled = jnp.where(lost <= SLACK * model.eps * jnp.abs(run.value) ** 0.5, model.eps, settled)
    new = _progress(old, model, estimate, run, residual)

    unexplained = _UNEXPLAINED * len(model.x) * model.stiffest < run.state.L
    rounded = run.stride.murky & ~unexplained
    stalled = new.strikes >= jnp.where(rounded, _STRIKES_NEAR_ROUNDING, _STRIKES)
    residual = jnp.where(stalled, settled, residual)
    spent, tol = run.iterations >= rules.max_iter, jnp.where(stalled, rules.last_tol, rules.tol)
    converged = estimate.sure & ~estimate.adrift & (residual <= tol) & jnp.isfinite(run.value)
    status = jnp.select(
        [converged, stalled & rounded, stalled, spent],
        [Status.CONVERGED, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.MAX_ITER],
        RUNNING,
    )
    # If psi calls its own prox infeasible, its set is empty or its two functions disagree.
    status = jnp.where((run.iterations > 0) & jnp.isinf(run.value), Status.NON_FINITE, status)
    new = new._replace(residual=residual)
    return new, final_status(new, run.value, status, clean=converged & ~estimate.singular)


def final_status(review: Review, value: Array, status: Array, clean: Array | bool = False) -> Array:
    """The status, or `NO_MINIMUM` if x has run off, and did not end at a `clean` minimum.

    Far enough out, rounding hides the slope of F, and a direction with no curvature passes for one
    in which x is merely not unique.
    """
    ran_off = (review.receding >= _RECEDING) | (review.drifted & (value < review.abyss))
    ran_off |= value < -(float(jnp.finfo(value.dtype).max) ** 0.75)
    ended = (status != RUNNING) & ~jnp.asarray(clean)
    return jnp.where(ended & ran_off, Status.NO_MINIMUM, status).astype(jnp.int32)


def _progress(old: Review, model: Model, estimate: Estimate, run: Run, residual: Array) -> Review:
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
    measures = jnp.stack([residual, run.state.L * run.stride.length, run.state.L])
    record = measures < _RECORD * old.records
    progress = record.any() | (run.value < old.value - value_noise(model, run))
    # A penalty that grows along the step will end it.
    receding = (outward > 0) & (growth <= default_tolerance(model.eps) * penalty)
    receding &= (length > _LENGTH_KEPT * old.length) & (gain < _GAIN_KEPT * old.gain)
    fall = jnp.abs(old.value - run.value)
    abyss = jnp.minimum(run.value - jnp.abs(run.value) - fall / model.eps**0.5, 0)
    return Review(
        residual,
        value=jnp.minimum(old.value, run.value),
        records=jnp.where(record, measures, old.records),
        strikes=jnp.where(progress, 0, old.strikes + 1),
        length=length,
        gain=gain,
        receding=jnp.where(receding | (old.receding >= _RECEDING), old.receding + 1, 0),
        abyss=jnp.where(old.abyss == -jnp.inf, abyss, old.abyss),
        drifted=old.drifted | estimate.adrift,
    )
