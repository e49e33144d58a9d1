"""The general quadratic."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators import Dense, Matrix, as_operator
from jacgm._operators.base import require_finite
from jacgm._support.arrays import PyTree, as_inexact
from jacgm.losses._base import Expansion, Point
from jacgm.losses._linear import Linear


class Quadratic(Linear):
    """f(x) = 1/2 <x, Q x> + <c, x>, for a positive semidefinite Q.

    Args:
        Q: a dense or sparse square matrix, or a linear JAX function. Only its symmetric
            (Hermitian) part matters.
        c: the linear term, in the shape of x.

    >>> float(Quadratic([[2.0]], [-1.0])([3.0]))
    6.0
    """

    _static = ("_symmetric",)
    _quadratic = True

    def __init__(self, Q: Any, c: Any) -> None:
        self.A = as_operator(Q, "Q")
        self.c = as_inexact(c, "c")
        require_finite(self.c, "c")
        self._symmetric = False
        if isinstance(self.A, Matrix) and self.A.shape[0] != self.A.shape[1]:
            raise ValueError(f"Q must be square, but it has shape {self.A.shape}")
        self._seal()

    def _bind(self, x: PyTree) -> Self:
        loss = super()._bind(x)
        shapes = [jax.tree.map(np.shape, v) for v in (x, self.c, loss.A.image_type(x))]
        if shapes.count(shapes[0]) != 3:
            raise ValueError(f"x0, c and Q x0 must have one shape, but they have {shapes}")
        return loss._replace(c=vectors.gathered(loss.c))

    def _unpack(self) -> Self:
        if self._symmetric or not isinstance(self.A, Dense):
            return self
        Q = self.A.values
        symmetric = (Q + vectors.placed(Q.conj().T, Q)) / 2
        return self._replace(A=self.A._replace(values=symmetric), _symmetric=True)

    def _image(self, x: PyTree) -> PyTree:
        by_rows = self.A.apply(x)
        image = jax.tree.map(vectors.gathered, by_rows)  # it lies in the space of x
        if self._symmetric:
            return image
        return (image + self.A.adjoint(jax.tree.map(vectors.placed, x, by_rows), x)) / 2

    def _expand(self, p: Point, eps: float) -> Expansion:
        def product(v: PyTree) -> PyTree:
            return vectors.cast_like(self._image(v), v)

        widest = max(vectors.real_size(p.x), self.A.workspace)
        return Expansion(self, p, self._value(p), self._gradient(p), product, True, widest)

    def _diagonal(self, at: Expansion, centre: bool) -> tuple[PyTree, None] | None:
        if not isinstance(self.A, Dense):
            return None
        Q = self.A.values  # `jnp.diagonal` would gather one that is sharded
        diagonal = jnp.abs(
            jnp.sum(jnp.where(vectors.placed(jnp.eye(len(Q), dtype=bool), Q), Q, 0), axis=0)
        )
        return jnp.expand_dims(diagonal, range(1, at.point.x.ndim)), None

    def _value(self, p: Point) -> Array:
        return vectors.dot(p.x, p.image / 2 + self.c)

    def _gradient(self, p: Point) -> PyTree:
        return vectors.cast_like(p.image + self.c, p.x)

    def _secant(self, y: Point, z: Point) -> Array:
        return vectors.dot(z.image - y.image, z.x - y.x)
