"""The local model of f in the form that the method of multipliers takes."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._newton import scales
from jacgm._newton.hessian import hessian
from jacgm._newton.model import Model, Precision
from jacgm._newton.scales import Scales
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import once
from jacgm.prox._dual.system import Quadratic
from jacgm.prox._dual.terms import Stack
from jacgm.prox._elementwise import Zero

# A pass about halves the logarithm of an imbalance, so these leave a factor of 10 at most.
_PASSES = 6


def expand(
    problem: Problem, precision: Precision, x: PyTree, stack: Stack
) -> tuple[Model, Quadratic]:
    """The model of f alone at x, and the same in the precision of the stack."""
    at, dtype = precision.f._expand(precision.lift(x), precision.eps), vectors.scalar_dtype(stack.x)
    measured, H = scales.from_loss(problem, at), None
    if stack.columns is not None:
        H = hessian(at, None, measured and measured.mean)
        measured, H = measured or Scales(jnp.abs(jnp.diagonal(H))), H.astype(dtype)
    measured = measured or scales.measure(problem, at)[0]
    model = Model(problem._replace(psi=Zero()), precision, x, at, measured)
    if H is not None:
        fill = functools.partial(_filled, stack.columns, model.measured_diagonal > 0)
        model = model.replace(diagonal=once(model.uncurved > 0, fill, model.diagonal))

    def by_model(d: Array) -> Array:
        return model.times(d.astype(model.x.dtype)).astype(dtype)

    times = by_model if H is None else functools.partial(vectors.matmul, H)
    z, gradient, diagonal = (v.astype(dtype) for v in (model.x, model.gradient, model.diagonal))
    curved = (len(z) - model.uncurved) / len(z)
    return model, Quadratic(z, gradient, times, H, 1 / diagonal, curved)


def _filled(columns: Array, is_curved: Array, diagonal: Array) -> Array:
    """Scales for the entries without curvature, from their columns of K.

    They bring the logarithms of K's scaled entries near 0, by rows and by columns in turn.
    """
    is_entry = (columns != 0).astype(columns.dtype)
    logs = jnp.log(vectors.positive_or(columns**2))
    in_rows, in_columns = jnp.sum(is_entry, 0), jnp.sum(is_entry, 1)

    def balance(_: Array, scales: Array) -> Array:
        rows = jnp.sum(logs - is_entry * scales[:, None], 0) / jnp.maximum(in_rows, 1)
        new = jnp.sum(logs - is_entry * rows, 1) / in_columns
        return jnp.where(is_curved | (in_columns == 0), scales, new)

    first = jnp.log(diagonal).astype(columns.dtype)
    return jnp.exp(lax.fori_loop(0, _PASSES, balance, first)).astype(diagonal.dtype)
