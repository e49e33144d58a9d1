"""The line search along a Newton step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee, loop
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._newton.model import AGREEMENT, Model
from jacgm._newton.records import Step
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox._base import Penalty

# Each trial halves the step. A model that fails over a thousandth of it is of no use.
_MOST_TRIALS = 10
# A step that fails is cut at once to this many times the size of x, within which its kinks lie.
FARTHEST = 4


class Trial(NamedTuple):
    """A share of the step, and its end in the user's precision, with f and Psi there."""

    share: Array
    point: Point
    f: Array
    penalty: Array
    is_accepted: Array
    number: Array


def search(
    problem: Problem, run: Run, model: Model, step: Step, reach: Array, least_gain: Array
) -> Trial:
    """Halve the step until F does not rise beyond rounding. Entries stop on their kinks.

    `reach` is the share of the step that is as long as x. If it is negative, there is no trial. Nor
    is there another once the step would gain less than `least_gain`.
    """
    at, (to_kinks, inputs) = model.at, model.kinks(step.start, step.move)
    # A step in the null space lowers f + boost Psi, so f may rise by up to boost Psi.
    ceiling = at.value + run.penalty + model.value_error(run.penalty)
    ceiling += (model.boost - 1) * vectors.finite_or_zero(abs(run.penalty))
    # ACGM can use the image of the model's f, if its own f has the same linear map.
    shares_map = problem.f is at.f or (type(problem.f) is type(at.f) and bool(at.f._columns))

    def attempt(
        trial: Trial, step: Step, reach: Array, _: Array, ceiling: Array, psi: Penalty
    ) -> Trial:
        # A proximal gradient step on the model returns to an active set that is curved.
        gradient = step.gradient + trial.share * step.change
        v = step.start + trial.share * step.move - model.steps * gradient
        v = jnp.where(step.crosses_kinks & (to_kinks < trial.share), inputs, v)
        z = model.replace(psi=psi).prox(v)
        x, point, f, secant = evaluate(model, z)
        penalty = problem._replace(psi=psi).penalty(x)
        value = f.astype(reach.dtype) + penalty
        if not psi._has_value:  # the subgradient at z bounds the rise of a convex penalty
            value += vectors.reduce([(v - z) / model.steps * (z - model.x)])[0]
        is_accepted = (value <= ceiling) & jnp.isfinite(value)
        if model.trusts_slopes:
            (curvature,) = vectors.reduce([step.change * (step.start + step.move - model.x)])
            is_accepted |= (trial.share == 1) & is_quadratic(model, curvature, secant(), f)
        shorter = jnp.minimum(trial.share / 2, vectors.positive_or(FARTHEST * reach))
        image = vectors.cast_like(point.image, trial.point.image) if shares_map else None
        share = jnp.where(is_accepted, trial.share, shorter)
        return Trial(share, Point(x, image), f, penalty, is_accepted, trial.number + 1)

    def continues(trial: Trial, step: Step, reach: Array, least_gain: Array, *_: PyTree) -> Array:
        is_worth = (trial.number == 0) | (trial.share * step.gain >= least_gain)
        return (reach >= 0) & ~trial.is_accepted & is_worth & (trial.number < _MOST_TRIALS)

    start, no = Point(model.user_x, run.state.x.image if shares_map else None), jnp.asarray(False)
    first = Trial(jnp.ones_like(reach), start, at.value, run.penalty, no, jnp.int32(0))
    return packed_loop(continues, attempt, first, step, reach, least_gain, ceiling, model.psi)


def evaluate(model: Model, z: Array) -> tuple[PyTree, Point, Array, Callable[[], Array]]:
    """A flat, centred vector as the user's x and as a point of the model's f; f and its secant."""
    x, at = vectors.cast_like(model.tree(z.astype(model.x.dtype)), model.user_x), model.at
    point = model.precision.lift(x)
    f, secant = at.f._value_and_secant(at.point, at.gradient, point)
    secant = functools.cache(secant)
    if model.f._traits.has_edges:  # where f is finite and its slope is not, this makes it NaN
        f += (0 * secant()).astype(f.dtype)
    return x, point, f, secant


def is_quadratic(model: Model, curvature: Array, secant: Array, f: Array) -> Array:
    """Whether the secant of a step d is the model's <d, H d>, so that F must have fallen.

    A value that says otherwise is rounding, as in 1 - cos(x) near 0, unless it is far off.
    """
    is_near = abs(f - model.at.value) <= 2 * (model.f_size + curvature) + model.x_square
    return is_near & (abs(secant - curvature) < AGREEMENT * curvature)


def moved(problem: Problem, method: Method, run: Run, end: Trial) -> Run:
    """The run after a search. A step that was accepted is an iteration, outside the proof."""
    point = problem.f._lift(end.point.x) if end.point.image is None else end.point
    new = run._replace(
        state=loop.without_momentum(method, run.state._replace(x=point)),
        value=(end.f + end.penalty).astype(run.value.dtype),
        penalty=end.penalty,
        search=run.search._replace(at_rest=jnp.asarray(True)),
        guarantee=guarantee.frozen(run.guarantee),
    )
    gradients = end.number * (problem.f._traits.has_edges and problem.f._costly_secant)
    calls = dict.fromkeys(("f", "psi", "prox"), end.number)
    return vectors.where(end.is_accepted, new, run).spend(end.is_accepted, grad=gradients, **calls)
