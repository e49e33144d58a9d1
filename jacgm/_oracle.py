"""The problem as an iteration sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm.losses._base import Loss, Point
from jacgm.prox._base import Penalty


class Step(NamedTuple):
    """One proximal gradient step z = T_L(y), with f and its gradient at y."""

    y: Point
    f_y: Array
    gradient: PyTree
    z: Point


class Problem(NamedTuple):
    """F = f + psi."""

    f: Loss
    psi: Penalty

    def value(self, p: Point) -> Array:
        """F at a point."""
        return (self.f._value(p) + self.psi(p.x)).astype(vectors.scalar_dtype(p.x))

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of f at a point whose image is not at hand."""
        return self.f._gradient(self.f._lift(x))

    def descend(self, x: PyTree, gradient: PyTree, L: Numeric) -> PyTree:
        """T_L(x) = prox(x - gradient / L, 1 / L)."""
        return self.psi.prox(vectors.add_scaled(x, -1 / L, gradient), 1 / L)

    def step(self, y: Point, L: Array) -> Step:
        """The proximal gradient step from y."""
        f_y, gradient = self.f._value_and_gradient(y)
        return Step(y, f_y, gradient, self.f._lift(self.descend(y.x, gradient, L)))

    def epsilon(self, x: PyTree) -> float:
        """The machine epsilon of x, or the error of f or of the prox if that is larger."""
        value = jax.eval_shape(lambda f, x: f._value(f._lift(x)), self.f, x)
        eps = vectors.epsilon(x)
        return max(eps, float(jnp.finfo(value.dtype).eps), self.psi._inexactness(eps))
