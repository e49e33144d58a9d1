"""The quadratic, its units, and the Newton system H + damping / T + K^T W K."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import cholesky, vectors
from jacgm._linalg.conjugate_gradients import Iterate, System, conjugate_gradients
from jacgm._linalg.vectors import Map, positive_or, reduce
from jacgm._support.arrays import Numeric
from jacgm.prox._dual import feasibility
from jacgm.prox._dual.task import Task
from jacgm.prox._dual.terms import Plan, Stack, Units

# Rounding errors added to the diagonal, so that it factors.
_SHIFT = 8
# The next step refines this one, so the factor alone serves while the shift is under this share of
# the quadratic. Beyond that, conjugate gradients take the shift out, in at most so many products.
_TOLERABLE_SHIFT, _MOST_PRODUCTS = 1e-3, 200


class Quadratic(NamedTuple):
    """<gradient, d> + <d, (H + damping / T) d> / 2, for d = z - x.

    Attributes:
        times, matrix: the product with H; and H itself, if the system is dense.
        T: about the inverse of H's diagonal. An entry without curvature borrows another's.
        curved: the share of the entries that have their own.
        damping: if positive, it is raised until the system can be factored.
    """

    x: Array
    gradient: Array
    times: Map
    matrix: Numeric
    T: Array
    curved: Numeric = 1
    damping: Numeric = 0


def of_prox(task: Task, plan: Plan) -> Quadratic:
    """‖z - v‖² / (2 T)."""
    v, T = task.v, task.T
    matrix = jnp.diag(1 / T) if plan.factored and not plan.band else None
    return Quadratic(v, jnp.zeros_like(v), lambda d: d / T, matrix, T)


def natural_units(stack: Stack, q: Quadratic, p: Array) -> Units:
    """Those in which the curvature, plus the forces over the size of the problem, is 1.

    The forces are the gradient and the multipliers p. The size is that of x and of its distance
    from the constraints. So a linear program has units too.
    """
    units = stack.units(q.T)
    gap = feasibility.gap(stack, units, stack.apply(q.x)) if stack.constrains else 0 * p
    away, forces = reduce([gap**2, (units.rows * p) ** 2])
    size, slope = reduce([q.x**2 / q.T, q.T * q.gradient**2])
    stiffness = q.curved + positive_or(jnp.sqrt((slope + forces) / (size + away)), 0)
    return units.times(1 / positive_or(stiffness))


def _shift(stack: Stack, like: Array) -> float:
    return _SHIFT * vectors.epsilon(like) * (stack.plan.band or len(like)) ** 0.5


def _product(stack: Stack, q: Quadratic, W: Map, d: Array) -> Array:
    return q.times(d) + q.damping / q.T * d + stack.adjoint(W(stack.apply(d)))


def inverse(stack: Stack, q: Quadratic, W: Map) -> Map:
    """The product with the system's inverse, which is NaN unless that is positive definite."""
    shift = _shift(stack, q.T)
    if stack.plan.band:
        return cholesky.inverse_of_band(
            lambda d: _product(stack, q, W, d), q.T, stack.plan.band, shift
        )
    M = q.matrix + jax.vmap(lambda column: stack.adjoint(W(column)))(stack.columns)
    diagonal = (1 + shift) * M + q.damping / q.T
    return cholesky.inverse(jnp.where(jnp.eye(len(M), dtype=bool), diagonal, M))


def direction(
    stack: Stack, q: Quadratic, W: Map, gradient: Array, sigma: tuple[Array, float]
) -> Array:
    """The Newton step. `sigma` holds the size of W, and the largest that this can become."""
    by_factor, eps = inverse(stack, q, W), vectors.epsilon(gradient)
    is_stiff, may_be_stiff = (v * _shift(stack, q.T) > _TOLERABLE_SHIFT for v in sigma)
    if not may_be_stiff:
        return by_factor(-gradient)

    def is_unfinished(it: Iterate) -> Array:
        return is_stiff & (it.square > eps * it.first_square) & (it.products < _MOST_PRODUCTS)

    system = System(lambda d: (_product(stack, q, W, d), d, None), 1 / q.T, eps, by_factor)
    found = conjugate_gradients(system, -gradient, is_unfinished)
    return jnp.where(found.products == 0, found.direction, found.step)
