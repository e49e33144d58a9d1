"""The choice of the metric in which the method runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._linalg.vectors import positive_or
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._rounds.curvature import Scales
from jacgm._support.arrays import Numeric, PyTree, with_precision
from jacgm.losses._base import Expansion
from jacgm.methods._base import Method
from jacgm.prox._base import Penalty, match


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


def choose(
    problem: Problem, rescale: Numeric, fixed: Metric, scales: Scales, at: Expansion, x: PyTree
) -> Metric:
    """The metric for a round: adapted to the curvature if `rescale`, which may be traced.

    A smooth convex f that stays positive has a curvature of gradient² / (2 f) somewhere, which has
    the right units for any f. An entry with neither gets the shortest step of the others.
    """
    if rescale is False:
        return fixed
    dtype = vectors.scalar_dtype(x)
    diagonal = positive_or(scales.diagonal, uncentred(problem, scales, x))
    if problem.f._columns is None and not problem.f._quadratic:
        implied = vectors.ravel(at.gradient) ** 2 / jnp.abs(2 * at.value)
        diagonal = jnp.maximum(diagonal, positive_or(implied, 0))
    diagonal = invertible_or(jnp.minimum(diagonal, 1 / least_in_range(dtype)).astype(dtype), 0)
    diagonal = for_entries(diagonal, x)
    diagonal = positive_or(diagonal, positive_or(vectors.reduce(peaks=[diagonal])[0]))
    adapted = Metric(
        steps_for(problem.psi, diagonal, x), jax.tree.map(lambda v: v.astype(dtype), scales.mean)
    )
    if rescale is True:
        return adapted
    ones = jax.tree.map(lambda v: jnp.ones_like(v.real), x)
    steps = problem.psi._steps(vectors.multiply(fixed.times(1), ones))
    return vectors.where(rescale, adapted, Metric(steps, fixed.mean))


def uncentred(problem: Problem, scales: Scales, x: PyTree) -> Array:
    """The Hessian's diagonal without centring.

    It is the scale of a constant column, whose centred gradient is only the rounding of its mean.
    """
    diagonal, mean = scales
    if mean is None or not (columns := problem.f._columns):
        return diagonal
    return diagonal + diagonal[-1] * vectors.ravel_factors(columns.lay_out(mean**2, 0, x), x)


def in_unit_diagonal(
    rescale: Numeric, metric: Metric, model: Any, L: Array
) -> tuple[Numeric, Array]:
    """The largest entry of a model's diagonal in the metric, and an L from there in the model's."""
    if rescale is True:
        return 1, L
    given = vectors.ravel_factors(metric.times(1), model.like)
    stiffest, bound = vectors.reduce(
        peaks=[given * model.diagonal, L * model.with_steps(1).steps / given]
    )
    return stiffest, bound


def rescaled(run: Run) -> Run:
    """The run in a new metric. The proof covers the first alone, and the trace now bounds L."""
    most = 2 * vectors.real_size(run.state.x.x)
    return run._replace(
        state=run.state._replace(L=jnp.minimum(run.state.L, most)),
        search=run.search._replace(L=jnp.minimum(run.search.L, most)),
        ledger=guarantee.seal(run.ledger),
    )


def least_in_range(dtype: Any) -> float:
    """The least curvature or square that can serve as a scale, with room for its digits."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def invertible_or(diagonal: Array, other: Numeric) -> Array:
    """A curvature where it can serve as a scale, and `other` elsewhere."""
    least = least_in_range(diagonal.dtype)
    return jnp.where((diagonal > least) & (diagonal < jnp.inf), diagonal, other)


def for_entries(diagonal: Array, x: PyTree) -> Array:
    """A flat diagonal in which the two parts of a complex entry agree, as they share a step."""
    if not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return diagonal
    parts = vectors.unravel(diagonal, x)
    means = jax.tree.map(lambda v: (v.real + v.imag) / (1 + jnp.iscomplexobj(v)), parts)
    return vectors.ravel_factors(means, x)


def steps_for(psi: Penalty, diagonal: Array, x: PyTree) -> PyTree:
    """The steps that give the Hessian a unit diagonal, as far as the penalty allows."""
    return psi._steps(jax.tree.map(jnp.real, vectors.unravel(1 / diagonal, x)))
