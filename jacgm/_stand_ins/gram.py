"""A quadratic loss through its Gram matrix in float32, anchored in full precision.

A trial then reads n² float32 numbers instead of 2 m n in the working precision. The matrix
multiplies only the distance from an anchor whose gradient is exact, so its rounding shrinks with
that distance, and each round's new anchor gains several digits. Where that is too coarse, the same
loss can multiply by f's own Hessian, which spares compiling the rounds once more.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._metric import Metric
from jacgm._operators.columns import Columns
from jacgm._operators.dense import sum_over_rows
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import choose, once
from jacgm.losses._base import Loss, Point

# Rows are converted to float32 this many at a time, so that the matrix is never copied whole.
_BLOCK_ROWS = 1024
# A thousand rounding errors of float32, so that a step has three digits.
_RESOLUTION = 1e-4


class _Anchor(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree


class Gram(Loss):
    """A quadratic f with a dense matrix. x's image is the change of gradient from the anchor."""

    _quadratic = True
    exact: Numeric = False  # whether products bypass the matrix

    def __init__(self, f: Any, p: Point, centre: bool) -> None:
        self.f, A = f, f.A.values
        self.image, weights = p.image, f._stiffness(p)
        self.mass = jnp.sum(weights)
        # The matrix is a square, so it cannot stand for a row that curves downwards.
        self.holds = f._convex or jnp.all(f._image_curvature(p)(jnp.ones_like(p.image)) >= 0)
        self.mean = None
        if centre:
            self.mean = f.A.adjoint(vectors.ratio(weights, self.mass), jnp.zeros_like(p.x[0]))
        self.matrix = _gram(A, weights, self.mean)
        self.diagonal = jnp.diagonal(self.matrix).astype(self.mass.dtype)
        if self.mean is not None:
            self.diagonal = self.mass * Columns.varying(self.diagonal / self.mass, self.mean)

    def made_exact(self, exact: Numeric, p: Point) -> Self:
        """The loss that is `exact` or not. A batch must share that flag, or it pays for both."""

        def measured(_: Array) -> Array:  # the squares may lie beyond the range of float32
            return self._columns.coefficients(self.f._diagonal(p, self.mean is not None)[0])

        return self._replace(exact=exact, diagonal=once(exact, measured, self.diagonal))

    def _is_sound(self, x: PyTree) -> Numeric:
        return self.holds | self.exact

    @property
    def _convex(self) -> Numeric:
        return self.holds

    @property
    def _resolution(self) -> Numeric:
        return choose(self.exact, lambda: 0.0, lambda: _RESOLUTION)

    @property
    def _inexactness(self) -> float:
        return self.f._inexactness

    @property
    def intercept(self) -> bool:  # type: ignore[override]
        return self.f.intercept

    @property
    def _columns(self) -> Columns:
        return self.f._columns

    def _row_weights(self, x: PyTree) -> Array:
        return self.f._row_weights(x)

    def _rank(self, p: Point) -> float:
        return self._columns.A.shape[0]

    def _diagonal(self, p: Point, centre: bool) -> tuple[PyTree, Array | None]:
        return self._columns.lay_out(self.diagonal, self.mass, p.x), self.mean

    def _anchored(self, p: Point) -> tuple[Self, Point]:
        exact = self.f._lift(p.x)
        return self.anchored_at(exact, self.f._gradient(exact))

    def anchored_at(self, p: Point, gradient: PyTree) -> tuple[Self, Point]:
        """`_anchored`, at a point of the true f whose gradient is known."""
        if self.mean is not None:  # a constant column has the intercept's slope, but for rounding
            slope = jnp.where(self.diagonal > 0, gradient[0], self.mean * gradient[1])
            gradient = slope, gradient[1]
        anchor = _Anchor(p.x, self.f._value(p), gradient)
        return self._at(anchor), Point(p.x, vectors.sub(p.x, p.x))

    def _at(self, anchor: PyTree) -> Self:
        return self._replace(_anchor=anchor)

    def _either(self, exactly: vectors.Map, cheaply: vectors.Map, v: PyTree) -> PyTree:
        return cheaply(v) if self.exact is False else lax.cond(self.exact, exactly, cheaply, v)

    def _tangent(self, v: PyTree) -> Point:
        return Point(v, self._either(self._by_loss, self._by_matrix, v))

    def _by_loss(self, v: PyTree) -> PyTree:
        return self.f._linearized(Point(v, self.image))[1](self.f._tangent(v))

    def _by_matrix(self, v: PyTree) -> PyTree:
        centred = Metric(None, self.mean).centred(v)
        w = self._columns.coefficients(centred)
        product = jnp.matmul(self.matrix, w.astype(jnp.float32), precision="highest")
        if self.mean is None:
            return product.astype(w.dtype)
        pull = self.mass * centred[1]
        return product.astype(w.dtype) + self.mean * pull, pull

    def _image(self, x: PyTree) -> PyTree:
        return self._tangent(vectors.sub(x, self._anchor.x)).image

    def _value(self, p: Point) -> Array:
        # Only f itself shows the rounding that a long step along a flat direction brings.
        return self._either(lambda p: self.f._value(self.f._lift(p.x)), self._modelled, p)

    def _modelled(self, p: Point) -> Array:
        middle = vectors.add_scaled(self._anchor.gradient, 0.5, p.image)
        return self._anchor.value + vectors.dots((vectors.sub(p.x, self._anchor.x), middle))[0]

    def _gradient(self, p: Point) -> PyTree:
        return vectors.add_scaled(p.image, 1, self._anchor.gradient)

    def _secant(self, y: Point, z: Point) -> Array:
        return vectors.dots((vectors.sub(z.image, y.image), vectors.sub(z.x, y.x)))[0]


def _gram(A: Array, weights: Array, mean: Array | None) -> Array:
    def block(A: Array, weights: Array) -> Array:
        B = ((A if mean is None else A - mean) * jnp.sqrt(weights)[:, None]).astype(jnp.float32)
        return sum_over_rows(B, B)

    def add_block(i: Array, matrix: Array) -> Array:
        rows = (lax.dynamic_slice_in_dim(a, i * _BLOCK_ROWS, _BLOCK_ROWS) for a in (A, weights))
        return matrix + block(*rows)

    # Slicing rows that may be sharded would gather them.
    blocks = (len(A) - 1) // _BLOCK_ROWS if jax.device_count() == 1 else 0
    matrix = block(A[blocks * _BLOCK_ROWS :], weights[blocks * _BLOCK_ROWS :])
    return lax.fori_loop(0, blocks, add_block, matrix) if blocks else matrix
