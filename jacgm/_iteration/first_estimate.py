"""The first estimate of L, for a run whose metric says nothing about the curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, begin
from jacgm._linalg import vectors
from jacgm._linalg.vectors import positive_or
from jacgm._problem import Problem
from jacgm._results import State
from jacgm.losses._base import Point
from jacgm.methods._base import Method

# The probe's length, relative to x0: short enough to be local, long enough for float32.
_PROBE = 1e-2


class Estimate(NamedTuple):
    """The first estimate L0, and the curvature of f at x0 behind it (0 if none shows)."""

    L0: Array
    curvature: Array


def begin_with_estimate(problem: Problem, method: Method, start: State | Point) -> Run:
    """The run before its first trial."""
    x = problem.f._lift(start.x) if isinstance(start, State) else start
    extra = int(problem.f._costly_secant)
    run = begin(problem, method, start, *estimate(problem, x))
    return run.spend(f=1 + extra, grad=1 + extra, psi=1)


def estimate(problem: Problem, x: Point) -> Estimate:
    """Measure the curvature along the gradient. Differentiable, for the sake of unrolled solves."""
    f, _, metric = problem
    dtype, eps = vectors.scalar_dtype(x.x), problem.epsilon(x.x)
    value, gradient = f._value_and_gradient(x)
    slope, size = metric.gradient_norm(gradient), metric.norm(x.x)
    direction = jax.tree.map(lambda v: jnp.where(slope > 0, v, 1), metric.direction(gradient))
    # Without a size of its own, x0 borrows the distance over which f would fall to 0.
    reach = jnp.abs(value).astype(dtype) / positive_or(slope)
    length = _PROBE * jnp.where(size > 0, size, positive_or(reach))

    factor = -length / metric.norm(direction)
    probe = f._lift(vectors.add_scaled(x.x, factor, direction))
    secant = f._value_and_secant(x, gradient, probe)[1]().astype(dtype) / length
    curvature = jnp.where(jnp.isfinite(secant) & (secant > 16 * eps * slope), secant, 0) / length
    # A borrowed length may be far too long, and an overestimate of L is slow to undo.
    capped = jnp.minimum(curvature, slope / length)
    curvature = jnp.where((size == 0) & (slope > 0), capped, curvature)

    # Without curvature, L0 is the slope of F over the size of x.
    penalty = vectors.finite_or_zero(jnp.abs(problem.penalty(x.x, landed=False)))
    pull = slope + penalty / positive_or(size)
    flat = pull / positive_or(jnp.maximum(size, jnp.where(slope > 0, reach, 0)))
    return Estimate(jnp.where(curvature > 0, curvature, positive_or(flat)), curvature)
