"""A look at the problem before the first iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._oracle import Problem
from jacgm._support import vectors
from jacgm.losses._base import Point

# The probe's length, relative to x0: short enough to be local, long enough for float32.
_PROBE = 1e-2
# If 0 is a minimiser, errors are measured against this share of ‖x0‖.
_ORIGIN_SHARE = 1e-3


class Survey(NamedTuple):
    """The curvature of f at x0 (0 if none shows), and the first estimate L0 that follows."""

    curvature: Array
    L0: Array


def survey(problem: Problem, x: Point, eps: float) -> Survey:
    """Measure the curvature along the gradient. Differentiable, for the sake of unrolled solves."""
    dtype = vectors.scalar_dtype(x.x)
    value, gradient = problem.f._value_and_gradient(x)
    slope, size = map(vectors.safe_sqrt, vectors.dots((gradient, gradient), (x.x, x.x)))
    direction = jax.tree.map(lambda g: jnp.where(slope > 0, g, 1), gradient)
    extent = jnp.where(slope > 0, slope, sum(g.size for g in jax.tree.leaves(gradient)) ** 0.5)
    # Without a size of its own, x0 borrows the distance over which f would fall to 0.
    reach = jnp.abs(value).astype(dtype) / _positive(slope)
    length = _PROBE * jnp.where(size > 0, size, _positive(reach))

    probe = problem.f._lift(vectors.add_scaled(x.x, -length / extent, direction))
    bend = problem.f._value_and_secant(x, gradient, probe)[1]().astype(dtype) / length
    curvature = jnp.where(jnp.isfinite(bend) & (bend > 16 * eps * slope), bend, 0) / length
    # A borrowed length may be far too long, and an overestimate of L is slow to undo.
    capped = jnp.minimum(curvature, slope / length)
    curvature = jnp.where((size == 0) & (slope > 0), capped, curvature)

    pull = slope + _finite(jnp.abs(problem.psi(x.x))) / _positive(size)
    flat = pull / _positive(jnp.maximum(size, jnp.where(slope > 0, reach, 0)))
    return Survey(curvature, jnp.where(curvature > 0, curvature, _positive(flat)))


def origin_size(problem: Problem, x: Point, L: Array) -> Array:
    """A size for relative errors if 0 is a minimiser, where ‖z‖ offers none; otherwise 0.

    Only a test at 0 tells a solution at 0 from a small one that is approached from afar.
    """
    origin = vectors.zeros_like(x)
    moved = problem.descend(origin.x, problem.f._gradient(origin), L)
    moved, size = vectors.dots((moved, moved), (x.x, x.x))
    return jnp.where(moved == 0, _ORIGIN_SHARE * jnp.sqrt(size), 0)


def _positive(a: Array) -> Array:
    return jnp.where((a > 0) & jnp.isfinite(a), a, 1)


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)
