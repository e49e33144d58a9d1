"""Least squares through a float32 Gram matrix, refined to full precision.

A trial then reads n² float32 numbers instead of 2 m n in the working precision. The Gram matrix
multiplies only the distance from an anchor whose gradient is exact, so its rounding shrinks with
that distance, and each new anchor gains several digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._coordinates import Coordinates, row_weights
from jacgm._operators.dense import sum_over_rows
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm.losses._base import Loss, Point

# Rows are converted to float32 this many at a time, so that the matrix is never copied whole.
_BLOCK_ROWS = 1024


class Gram(NamedTuple):
    """The Hessian in `coordinates`: `matrix` for the coefficients, `mass` for an intercept."""

    coordinates: Coordinates
    matrix: Array
    mass: Array | None

    def times(self, u: PyTree) -> PyTree:
        """The Hessian times u."""
        v = u if self.mass is None else u[0]
        product = jnp.matmul(self.matrix, v.astype(jnp.float32), precision="highest").astype(
            v.dtype
        )
        return product if self.mass is None else (product, self.mass * u[1])


def build(f: Any, rescale: bool) -> Gram:
    """The Gram matrix of dense least squares: centred for an intercept, with a flat diagonal."""
    A = f.A.values
    weights = row_weights(f, A.dtype)
    mass = jnp.sum(weights)
    mean = (
        f.A.adjoint(vectors.ratio(weights, mass), jnp.zeros(A.shape[1], A.dtype))
        if f.intercept
        else None
    )

    def block(A: Array, weights: Array) -> Array:
        A = A if mean is None else A - mean
        B = (A if f.weights is None else A * jnp.sqrt(weights)[:, None]).astype(jnp.float32)
        return sum_over_rows(B, B)

    def add_block(i: Array, matrix: Array) -> Array:
        rows = (lax.dynamic_slice_in_dim(a, i * _BLOCK_ROWS, _BLOCK_ROWS) for a in (A, weights))
        return matrix + block(*rows)

    # Slicing rows that may be sharded would gather them.
    blocks = (len(A) - 1) // _BLOCK_ROWS if jax.device_count() == 1 else 0
    matrix = block(A[blocks * _BLOCK_ROWS :], weights[blocks * _BLOCK_ROWS :])
    if blocks:
        matrix = lax.fori_loop(0, blocks, add_block, matrix)

    diagonal = jnp.diagonal(matrix).astype(A.dtype)
    if mean is not None:  # a constant column keeps only rounding, which must not be magnified
        diagonal = jnp.where(diagonal > mass * (64 * vectors.epsilon(A) * mean) ** 2, diagonal, 0)
    typical = jnp.max(diagonal) if rescale else jnp.mean(diagonal)
    scale = None
    if rescale:
        scale = jnp.where(diagonal > 0, jnp.sqrt(typical / diagonal), 1)
        matrix = (matrix * scale * scale[:, None]).astype(matrix.dtype)
    if mean is None:
        return Gram(Coordinates(scale), matrix, None)
    unit = jnp.where(typical > 0, jnp.sqrt(typical / mass), 1)
    scales = (jnp.ones((), A.dtype) if scale is None else scale, unit)
    return Gram(Coordinates(scales, mean), matrix, mass * unit**2)


class Model(Loss):
    """The quadratic with the Gram matrix's Hessian and, at `anchor`, the given gradient."""

    _quadratic = True

    def __init__(self, gram: Gram, anchor: PyTree, gradient: PyTree) -> None:
        self.gram, self.anchor = gram, anchor
        self.anchor_image = gram.times(anchor)
        self.linear = vectors.sub(gradient, self.anchor_image)

    def _image(self, x: PyTree) -> PyTree:
        return vectors.add_scaled(
            self.anchor_image, 1, self.gram.times(vectors.sub(x, self.anchor))
        )

    def _value(self, p: Point) -> Array:
        return vectors.dot(p.x, vectors.add_scaled(self.linear, 0.5, p.image))

    def _gradient(self, p: Point) -> PyTree:
        return vectors.add_scaled(p.image, 1, self.linear)

    def _secant(self, y: Point, z: Point) -> Array:
        return vectors.dot(vectors.sub(z.image, y.image), vectors.sub(z.x, y.x))
