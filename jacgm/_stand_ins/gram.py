"""A quadratic loss through its Gram matrix in float32, anchored at the last look.

A trial then reads n² float32 numbers instead of 2 m n in the working precision. The matrix
multiplies only the distance from an anchor whose gradient is exact, so its rounding shrinks with
that distance. A face that it is too coarse for is ill-conditioned, and gets factored from f itself.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._operators.columns import Columns
from jacgm._operators.dense import sum_over_rows
from jacgm._support.arrays import PyTree, is_x64, widened
from jacgm.losses._base import Expansion, Loss, Point

# Rows are converted to float32 this many at a time, so that the matrix is never copied whole.
_BLOCK_ROWS = 1024


class Gram(Loss):
    """A quadratic f with a dense matrix. x's image is the change of gradient from the anchor.

    The matrix is that of the centred columns over their lengths, which are in range of float32.
    """

    _quadratic = True

    def __init__(self, f: Any, p: Point, centre: bool) -> None:
        self.f, columns = f, f._columns
        weights = jax.jvp(f._slope, (p.image,), (jnp.ones_like(p.image),))[1]  # of either sign
        size, mean, spread = columns.moments(
            widened(abs(weights)) if is_x64() else abs(weights), centre
        )
        self.mass, self.diagonal = jnp.sum(weights), columns.lay_out(size * spread, size, p.x)
        self.mean = None if mean is None else mean.astype(weights.dtype)
        self.lengths = jnp.sqrt(size * spread).astype(weights.dtype)
        scale = jnp.where(self.lengths > 0, 1 / self.lengths, 0)
        self.matrix = _gram(f.A.values, weights, self.mean, scale, f._convex)
        # Rows of both signs leave the centred columns some pull on the intercept.
        self.cross = None
        if self.mean is not None and not f._convex:
            self.cross = f.A.adjoint(weights, p.x[0]) - self.mass * self.mean
        self.anchor = self.gradient = None
        self.value: Any = None
        self.unit = vectors.positive_or(jnp.sqrt(jnp.abs(f._value(p))))  # of an effect

    def anchored(self, x: PyTree, value: Array, gradient: PyTree) -> Self:
        """The model that is exact at x, where f has this value and gradient."""
        value, gradient = value.astype(self.mass.dtype), vectors.cast_like(gradient, x)
        return self._replace(anchor=x, value=value, gradient=gradient)

    def times(self, v: Array) -> Array:
        """The Hessian times a flat vector, in centred variables."""
        w = (v[: len(self.matrix)] * (self.lengths / self.unit)).astype(jnp.float32)
        product = jnp.matmul(self.matrix, w, precision="highest") * (self.unit * self.lengths)
        product = product.astype(v.dtype)
        if self.mean is None:
            return product
        if self.cross is None:
            return vectors.ravel((product, self.mass * v[-1]))
        return vectors.ravel(
            (product + self.cross * v[-1], self.mass * v[-1] + self.cross @ v[:-1])
        )

    @property
    def _inexactness(self) -> float:
        return self.f._inexactness

    @property
    def intercept(self) -> bool:  # type: ignore[override]
        return self.f.intercept

    @property
    def _columns(self) -> Columns:
        return self.f._columns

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


def _gram(A: Array, weights: Array, mean: Array | None, scale: Array, convex: bool) -> Array:
    def block(A: Array, weights: Array) -> Array:
        B = (A if mean is None else A - mean) * scale * jnp.sqrt(jnp.abs(weights))[:, None]
        B = B.astype(jnp.float32)
        return sum_over_rows(B, B if convex else jnp.where(weights[:, None] < 0, -B, B))

    def add_block(i: Array, matrix: Array) -> Array:
        rows = (lax.dynamic_slice_in_dim(a, i * _BLOCK_ROWS, _BLOCK_ROWS) for a in (A, weights))
        return matrix + block(*rows)

    # Slicing rows that may be sharded would gather them.
    blocks = (len(A) - 1) // _BLOCK_ROWS if jax.device_count() == 1 else 0
    matrix = block(A[blocks * _BLOCK_ROWS :], weights[blocks * _BLOCK_ROWS :])
    return lax.fori_loop(0, blocks, add_block, matrix) if blocks else matrix
