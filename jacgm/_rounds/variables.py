"""The choice of the metric in which the method runs."""

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee
from jacgm._iteration.run import Run
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._rounds.curvature import Curvature, is_invertible
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, with_precision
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


def choose(
    problem: Problem,
    rescale: Numeric,
    fixed: Metric,
    found: Curvature,
    gradient: PyTree,
    value: Array,
) -> Metric:
    """The metric for a round: adapted to the curvature if `rescale`, which may be traced."""
    if rescale is False:
        return fixed
    adapted = adapted_metric(problem, _stiffness(problem, found, gradient, value), found.mean)
    if rescale is True:
        return adapted
    steps = vectors.multiply(fixed.times(1), jax.tree.map(jnp.ones_like, found.diagonal))
    return vectors.where(rescale, adapted, Metric(problem.psi._steps(steps), fixed.mean))


def rescaled(run: Run) -> Run:
    """The run in a new metric. The proof covers the first alone, and the trace now bounds L."""
    most = 2 * vectors.real_size(run.state.x.x)
    return run._replace(
        state=run.state._replace(L=jnp.minimum(run.state.L, most)),
        search=run.search._replace(L=jnp.minimum(run.search.L, most)),
        ledger=guarantee.seal(run.ledger),
    )


def _stiffness(problem: Problem, found: Curvature, gradient: PyTree, value: Array) -> PyTree:
    """The diagonal for the method's steps, also where f has little or no curvature at this point.

    A smooth convex f that stays positive has a curvature of gradient² / (2 f) somewhere, which has
    the right units for any f. An entry with neither gets the shortest step of the others.
    """

    def fill(diagonal: Array, curved: Array, g: Array) -> Array:
        implied = positive_or(jnp.abs(g) ** 2 / jnp.abs(2 * value), 0).astype(value.dtype)
        if problem.f._columns is not None:
            return jnp.where(curved, diagonal, found.steepest)
        steeper = diagonal if problem.f._quadratic else jnp.maximum(diagonal, implied)
        return jnp.where(
            curved, steeper, jnp.where(is_invertible(implied), implied, found.steepest)
        )

    return jax.tree.map(fill, found.diagonal, found.curved, gradient)


def adapted_metric(problem: Problem, diagonal: PyTree, mean: Array | None) -> Metric:
    """The metric in which the Hessian has a unit diagonal, as far as the penalty allows."""
    return Metric(problem.psi._steps(jax.tree.map(jnp.reciprocal, diagonal)), mean)
