"""A quadratic loss through its Gram matrix in float32.

A product then reads n² float32 numbers instead of 2 m n in the working precision. The matrix
multiplies only the distance from an anchor, at which the value and the gradient are exact. The
outer loop keeps moving that anchor to x, so the matrix's rounding shrinks with the steps.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._operators.dense import sum_over_rows
from jacgm._support.arrays import PyTree, is_x64, widened
from jacgm.losses._base import Expansion, Loss, Point

# Rows are converted to float32 this many at a time, so that the matrix is never copied whole.
_BLOCK_ROWS = 1024


class Gram(Loss):
    """A quadratic f with a dense matrix. The image of x is the change of gradient from the anchor.

    The matrix is that of the centred columns over their lengths, which are in range of float32. An
    intercept counts as a last column of ones.
    """

    _static = ("intercept",)
    _quadratic = True
    _product_error = 1e-4  # float32's rounding, times a condition number of a thousand

    def __init__(self, f: Any, p: Point, centre: bool) -> None:
        self.f, self.intercept = f, f.intercept
        weights = jax.jvp(f._slope, (p.image,), (jnp.ones_like(p.image),))[1]  # of either sign
        sizes = widened(abs(weights)) if is_x64() else abs(weights)
        mass, mean, spread = f._columns.moments(sizes, centre)
        self.diagonal = f._columns.lay_out(mass * spread, mass, p.x)
        self.mean = None if mean is None else mean.astype(weights.dtype)
        self.lengths = jnp.sqrt(vectors.ravel(self.diagonal)).astype(weights.dtype)
        self.matrix = self._formed(weights)
        self.unit = vectors.positive_or(jnp.sqrt(jnp.abs(f._value(p))))  # of lengths times x
        self.anchor = self.gradient = None
        self.value: Any = None

    def _formed(self, weights: Array) -> Array:
        """B^T diag(weights) B, where B holds the scaled columns."""
        A, scale = self.f.A.values, jnp.where(self.lengths > 0, 1 / self.lengths, 0)

        def block(A: Array, weights: Array) -> Array:
            B = A if self.mean is None else A - self.mean
            B = jnp.pad(B, ((0, 0), (0, int(self.intercept))), constant_values=1)
            B = (B * scale * jnp.sqrt(jnp.abs(weights))[:, None]).astype(jnp.float32)
            return sum_over_rows(B, B if self.f._convex else jnp.where(weights[:, None] < 0, -B, B))

        def add_block(i: Array, matrix: Array) -> Array:
            rows = (lax.dynamic_slice_in_dim(a, i * _BLOCK_ROWS, _BLOCK_ROWS) for a in (A, weights))
            return matrix + block(*rows)

        # Slicing rows that may be sharded would gather them.
        blocks = (len(A) - 1) // _BLOCK_ROWS if jax.device_count() == 1 else 0
        matrix = block(A[blocks * _BLOCK_ROWS :], weights[blocks * _BLOCK_ROWS :])
        return lax.fori_loop(0, blocks, add_block, matrix) if blocks else matrix

    def times(self, v: Array) -> Array:
        """The Hessian times a flat vector, in centred variables."""
        w = (v * (self.lengths / self.unit)).astype(jnp.float32)
        product = vectors.matmul(self.matrix, w) * (self.unit * self.lengths)
        return product.astype(v.dtype)

    @property
    def _exact(self) -> Loss:
        return self.f

    @property
    def _inexactness(self) -> float:
        return self.f._inexactness

    def _anchored(self, p: Point, value: Array, gradient: PyTree) -> tuple[Self, Point]:
        value, gradient = value.astype(self.lengths.dtype), vectors.cast_like(gradient, p.x)
        anchored = self._replace(anchor=p.x, value=value, gradient=gradient)
        return anchored, Point(p.x, vectors.zeros_like(p.x))

    def _product(self, at: Expansion, mean: Array | None) -> vectors.Map:
        return self.times

    def _diagonal(self, at: Expansion, centre: bool) -> tuple[PyTree, Array | None]:
        return self.diagonal, self.mean

    def _image(self, x: PyTree) -> PyTree:
        frame = Metric(None, self.mean)
        change = self.times(vectors.ravel(frame.centred(vectors.sub(x, self.anchor))))
        return frame.centred_gradient(vectors.unravel(change, x), -1)

    def _value(self, p: Point) -> Array:
        middle = vectors.add_scaled(self.gradient, 0.5, p.image)
        return self.value + vectors.dots((vectors.sub(p.x, self.anchor), middle))[0]

    def _gradient(self, p: Point) -> PyTree:
        return vectors.add_scaled(p.image, 1, self.gradient)

    def _secant(self, y: Point, z: Point) -> Array:
        return vectors.dots((vectors.sub(z.image, y.image), vectors.sub(z.x, y.x)))[0]
