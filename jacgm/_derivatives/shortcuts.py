"""A cheaper Hessian, which takes most of a derivative's Newton solve upon itself.

It gives up on an ill-conditioned active set. The Newton solve finishes what it leaves, so it
affects only the cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.conjugate_gradients import Iterate, conjugate_gradients
from jacgm._linalg.vectors import Map, cast_like, ravel, unravel, zeros_like
from jacgm._newton import iterative
from jacgm._newton.model import ActiveSet, Model
from jacgm._newton.records import ILL_CONDITIONED
from jacgm._problem import Problem
from jacgm._support.arrays import Numeric
from jacgm._working_sets import selection
from jacgm._working_sets.plan import Level, make_plan
from jacgm.losses._gram import Gram

# A cheaper solve is repeated on what it left, while that cuts the residual by this factor.
_WORTH_REPEATING = 0.1


class _Progress(NamedTuple):
    """A step, the force that it leaves and its squared length, and the products to spare."""

    step: Array
    force: Array
    square: Array
    products: Array


def head_start(
    problem: Problem, model: Model, force: Array, enough: Array, products: Array, working_set: bool
) -> tuple[Array, Array]:
    """A step, and the force that it leaves, whose squared length may be `enough` already."""
    if not (working_set and (plan := make_plan(problem, model.user_x, False))):
        return jnp.zeros_like(force), force
    active = model.active_set(model.prox_input)
    times, fits = _cheaper_hessian(problem, model, plan[-1])

    def square(force: Array) -> Array:
        b = iterative.right_side(model, active, force)
        return vectors.reduce([b**2 / iterative.system(model, active).diagonal])[0]

    def improve(at: _Progress) -> _Progress:
        change, left, spent = _step(model, active, times, enough / 4, at)
        new = _Progress(at.step + change, left, square(left), at.products - spent)
        is_worth = new.square < _WORTH_REPEATING**2 * at.square
        return vectors.where(is_worth, new, at._replace(products=0 * at.products))

    first = _Progress(0 * force, force, square(force), products * fits)
    end = lax.while_loop(lambda at: (at.square > enough) & (at.products > 0), improve, first)
    return end.step, end.force


def _cheaper_hessian(problem: Problem, model: Model, level: Level) -> tuple[Map, Numeric]:
    """The product through the Gram matrix, or on a working set; and whether x fits in that."""
    x, frame = model.user_x, model.frame
    point = problem.f._lift(x)
    if level.columns is None:
        return Gram(problem.f, point, problem.can_centre(x)).times, True
    excess = selection.excess(problem, problem.f._gradient(point))
    chosen = selection.select(problem, level, x, excess)
    on_set = chosen.problem.f._expand(point._replace(x=chosen.take(x)), problem.epsilon(x))

    def product(v: Array) -> Array:
        change = on_set.product(chosen.take(cast_like(frame.centred(unravel(v, x), -1), x)))
        return ravel(frame.centred_gradient(chosen.put(change, zeros_like(x)))).astype(v.dtype)

    return product, selection.has_room(problem, level, x, excess, 1)


def _step(
    model: Model, active: ActiveSet, times: Map, target: Array, at: _Progress
) -> tuple[Array, ...]:
    """The step for a cheaper Hessian, the force that the true one leaves, and its products."""

    def is_unfinished(it: Iterate) -> Array:
        return (
            (it.square > target) & (it.products < at.products) & (it.curvature >= ILL_CONDITIONED)
        )

    system = iterative.system(model.replace(times=times), active)
    it = conjugate_gradients(system, iterative.right_side(model, active, at.force), is_unfinished)
    left = jnp.where(it.square <= target, it.image - model.times(it.step), at.force)
    return it.step, left, it.products
