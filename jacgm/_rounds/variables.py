"""The choice of the metric in which the method runs."""

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._support import vectors
from jacgm._support.arrays import PyTree, with_precision
from jacgm._support.vectors import positive_or
from jacgm.methods._base import Method
from jacgm.prox._base import match


def fixed_metric(
    problem: Problem, method: Method, x: PyTree, sizes: PyTree = None, by_columns: bool = False
) -> Metric:
    """The metric of a run with particular iterates, which does not depend on where x is.

    The user may give the `sizes` of the entries, or have them found `by_columns`. Columns are
    centred wherever the method leaves that free.
    """
    dtype = vectors.scalar_dtype(x)
    if sizes is not None:
        return Metric(jax.tree.map(jnp.square, match(with_precision(sizes, dtype), x, "scale")))
    columns, centre = problem.f._columns, method._is_free and problem.can_centre(x)
    if columns is None or not (centre or by_columns):
        return Metric()
    _, mean, spread = columns.moments(problem.f._row_weights(x), centre)
    typical = positive_or(jnp.max(spread) if by_columns else jnp.mean(spread))
    steps = typical / positive_or(spread, typical) if by_columns else jnp.ones((), dtype)
    return Metric(columns.lay_out(steps, typical, x), mean)


def in_metric(problem: Problem, method: Method, metric: Metric) -> tuple[Problem, Method]:
    """The problem and the method, for a run in this metric."""
    if metric.steps is not None:
        method = method._rescaled(metric.least_step)
    return problem._replace(metric=metric), method


def filled(problem: Problem, diagonal: PyTree, gradient: PyTree, value: Array) -> PyTree:
    """A positive diagonal, also where f has little or no curvature at this point.

    A smooth convex f that stays positive has a curvature of gradient² / (2 f) somewhere, which has
    the right units for any f. An entry with neither gets the shortest step of the others.
    """
    if problem.f._columns is None:
        root = jnp.sqrt(2 * jnp.abs(value))
        implied = jax.tree.map(lambda g: positive_or((jnp.abs(g) / root) ** 2, 0), gradient)
        choose = positive_or if problem.f._quadratic else jnp.maximum
        diagonal = vectors.cast_like(jax.tree.map(choose, diagonal, implied), diagonal)
    return positive(diagonal, steepest=True)


def positive(diagonal: PyTree, steepest: bool = False) -> PyTree:
    """The diagonal, with its flattest or `steepest` entry in place of those too small to invert."""
    info = jnp.finfo(vectors.scalar_dtype(diagonal))
    usable = jax.tree.map(lambda d: jnp.where(d > info.tiny / info.eps, d, jnp.inf), diagonal)
    known = jax.tree.map(vectors.finite_or_zero, usable)
    stand_in = positive_or(vectors.largest(known) if steepest else vectors.least(usable))
    return jax.tree.map(lambda d: positive_or(d, stand_in), usable)


def adapted_metric(problem: Problem, diagonal: PyTree, mean: Array | None) -> Metric:
    """The metric in which the Hessian has a unit diagonal, as far as the penalty allows."""
    return Metric(problem.psi._steps(jax.tree.map(jnp.reciprocal, diagonal)), mean)
