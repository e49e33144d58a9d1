"""Cheaper solves that take most of a derivative's Newton solve upon themselves.

Each gives a step, the force that the true system leaves after it, and its products. The Newton
solve then finishes what they leave, so they affect only its cost.
"""

import functools
from collections.abc import Callable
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
    active = model.active_set(model.prox_input)

    def square(force: Array) -> Array:
        b = iterative.right_side(model, active, force)
        return vectors.reduce([b**2 / iterative.system(model, active).diagonal])[0]

    def refine(at: _Progress, shortcut: Callable[..., tuple[Array, ...]]) -> _Progress:
        def improve(at: _Progress) -> _Progress:
            change, left, spent = shortcut(model, active, enough / 4, at)
            new = _Progress(at.step + change, left, square(left), at.products - spent)
            is_worth = new.square < _WORTH_REPEATING**2 * at.square
            return vectors.where(is_worth, new, at._replace(products=0 * at.products))

        return lax.while_loop(lambda at: (at.square > enough) & (at.products > 0), improve, at)

    at = _Progress(0 * force, force, square(force), products)
    if working_set and (plan := make_plan(problem, model.user_x, False)):
        times, fits = _cheaper_hessian(problem, model, plan[-1])
        at = refine(at._replace(products=products * fits), functools.partial(_by_hessian, times))
    return at.step, at.force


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


def _by_hessian(
    times: Map, model: Model, active: ActiveSet, target: Array, at: _Progress
) -> tuple[Array, ...]:
    """The step for a cheaper Hessian, unless the active set proves ill-conditioned."""

    def is_unfinished(it: Iterate) -> Array:
        return (
            (it.square > target) & (it.products < at.products) & (it.curvature >= ILL_CONDITIONED)
        )

    system = iterative.system(model.replace(times=times), active)
    it = conjugate_gradients(system, iterative.right_side(model, active, at.force), is_unfinished)
    left = jnp.where(it.square <= target, it.image - model.times(it.step), at.force)
    return it.step, left, it.products
