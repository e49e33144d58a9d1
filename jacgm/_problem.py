"""The problem as an iteration sees it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._support.arrays import Numeric, PyTree
from jacgm.losses._base import Loss, Point
from jacgm.prox._base import Penalty
from jacgm.prox._combinators import Separable
from jacgm.prox._elementwise import Zero


class Step(NamedTuple):
    """One proximal gradient step z = T_L(y), with f and its gradient at y, and the prox's hints."""

    y: Point
    f_y: Array
    gradient: PyTree
    z: Point
    hints: PyTree


class Problem(NamedTuple):
    """F = f + psi, and the norm in which steps are taken."""

    f: Loss
    psi: Penalty
    metric: Metric = Metric()

    def penalty(self, x: PyTree, landed: bool = True) -> Array:
        """Psi(x), or 0 if that is not known. `landed` says that the prox returned x."""
        value = (self.psi._landed(x) if landed else self.psi(x)) if self.psi._has_value else 0
        return jnp.asarray(value, vectors.scalar_dtype(x))

    def value(self, p: Point, landed: bool = False) -> Array:
        """F at a point."""
        return (self.f._value(p) + self.penalty(p.x, landed)).astype(vectors.scalar_dtype(p.x))

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of f at a point whose image is not at hand."""
        return self.f._gradient(self.f._lift(x))

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        """The prox in the metric. psi ignores an intercept that is centred."""
        z = self.psi.prox(v, self.metric.times(step))
        if self.metric.mean is None:
            return z
        return z[0], self.metric.centred((v[0] - z[0], v[1]))[1]

    def descend(self, x: PyTree, gradient: PyTree, L: Numeric) -> PyTree:
        """T_L(x) = prox(x - gradient / L, 1 / L)."""
        return self.descend_with_hints(x, gradient, L)[0]

    def descend_with_hints(self, x: PyTree, gradient: PyTree, L: Numeric) -> tuple[PyTree, PyTree]:
        """That, and the hints for the next prox."""
        steps, centred = self.metric.times(1 / L), self.metric.centred_gradient(gradient)
        z, hints = self.psi._prox_and_hints(vectors.sub(x, vectors.multiply(steps, centred)), steps)
        if self.metric.mean is None:
            return z, hints
        return (z[0], self.metric.centred((x[0] - z[0], z[1]))[1]), hints

    def step(self, y: Point, L: Array) -> Step:
        """The proximal gradient step from y."""
        f_y, gradient = self.f._value_and_gradient(y)
        z, hints = self.descend_with_hints(y.x, gradient, L)
        return Step(y, f_y, gradient, self.f._lift(z), hints)

    def warmed(self, hints: PyTree) -> "Problem":
        """The problem whose prox starts from the hints of an earlier one."""
        return self._replace(psi=self.psi._warmed(hints))

    def epsilon(self, x: PyTree) -> float:
        """The machine epsilon of x, or the error of f or of the prox if that is larger."""
        eps = vectors.epsilon(x)
        return max(eps, self.f._inexactness, self.psi._inexactness(eps))

    def can_centre(self, x: PyTree) -> bool:
        """Whether f has a matrix, and a free intercept that can absorb the columns' means."""
        columns = self.f._columns
        return bool(columns and columns.can_centre(x)) and self.coefficient_penalty is not None

    @property
    def coefficient_penalty(self) -> Penalty | None:
        """The penalty on all of x but a loss's intercept; None if it touches the intercept too."""
        if not self.f.intercept or isinstance(self.psi, Zero):
            return self.psi
        spares = isinstance(self.psi, Separable) and isinstance(self.psi.tree[1], Zero)
        return self.psi.tree[0] if isinstance(self.psi, Separable) and spares else None
