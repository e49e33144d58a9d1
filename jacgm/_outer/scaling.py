"""The choice of the metric in which the method runs."""

import jax
import jax.numpy as jnp

from jacgm._iteration import guarantee
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._linalg.vectors import positive_or
from jacgm._metric import Metric
from jacgm._newton import scales
from jacgm._newton.model import Model
from jacgm._problem import Problem
from jacgm._support.arrays import Numeric, PyTree, with_precision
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
    # A constant column's centred gradient is only the rounding of its mean. A step that is long
    # beside 1 / mean² would let that grow, until x is too large to hold the intercept's digits.
    constant = jnp.zeros_like(spread) if mean is None else (spread == 0) * mean**2
    if by_columns:
        steps = typical / positive_or(spread + constant, typical)
        return Metric(columns.lay_out(steps, typical, x), mean)
    steps = typical / jnp.maximum(typical, vectors.epsilon(x) * constant)
    ones = jax.tree.map(lambda v: jnp.ones(v.shape, dtype), x)
    steps = vectors.multiply(columns.lay_out(steps, typical, x), ones)
    return Metric(problem.psi._steps(steps), mean)


def in_metric(problem: Problem, method: Method, metric: Metric) -> tuple[Problem, Method]:
    """The problem and the method, for a run in this metric."""
    if metric.steps is not None:
        method = method._rescaled(metric.least_step)
    return problem._replace(metric=metric), method


def adapted_metric(model: Model) -> Metric:
    """The metric that gives the Hessian at the model's point a unit diagonal.

    A smooth convex f that stays positive has a curvature of gradient² / (2 f) somewhere, which has
    the right units for any f. An entry with neither gets the shortest step of the others, unless it
    would then outweigh them all in ‖x‖, beside which every step would pass for rounding.
    """
    at, x, dtype = model.at, model.user_x, vectors.scalar_dtype(model.user_x)
    diagonal = model.measured_diagonal
    if at.f._columns is None and not at.f._quadratic:
        implied = vectors.ravel(at.gradient) ** 2 / jnp.abs(2 * at.value)
        diagonal = jnp.maximum(diagonal, positive_or(implied, 0))
    diagonal = jnp.minimum(diagonal, 1 / scales.least_in_range(dtype)).astype(dtype)
    diagonal = scales.usable(diagonal, x)
    no_larger = positive_or(model.largest_term / model.x**2, jnp.inf).astype(dtype)
    borrowed = jnp.minimum(vectors.reduce(peaks=[diagonal])[0], no_larger)
    diagonal = positive_or(diagonal, positive_or(scales.usable(borrowed, x)))
    return Metric(scales.steps_for(model.psi, diagonal, x), with_precision(model.mean, dtype))


def compare(metric: Metric, model: Model) -> tuple[Numeric, Numeric]:
    """The Hessian's largest diagonal entry in a metric, and what turns its L into the model's."""
    steps = vectors.ravel_factors(metric.times(1), model.user_x)
    stiffest, factor = vectors.reduce(
        peaks=[steps * model.diagonal, model.with_steps(1).steps / steps]
    )
    return stiffest, factor


def rescaled(run: Run) -> Run:
    """The run in a new metric. The proof covers the first alone, and the trace now bounds L."""
    most = 2 * vectors.real_size(run.state.x.x)
    return run._replace(
        state=run.state._replace(L=jnp.minimum(run.state.L, most)),
        search=run.search._replace(L=jnp.minimum(run.search.L, most)),
        guarantee=guarantee.frozen(run.guarantee),
    )
