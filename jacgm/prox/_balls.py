"""The simplex, norm balls and the second-order cone."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_scalar
from jacgm._support.module import Condition
from jacgm.prox._base import (
    Kinks,
    Penalty,
    indicator,
    non_negative,
    require_array,
    require_real,
    tolerance,
)
from jacgm.prox._shrink import flatten, phase, project_simplex, reach_of_zero


class Simplex(Penalty):
    """The constraint x >= 0, sum(x) = total, over all entries of any pytree. One sort.

    For a simplex in each row, use `AlongAxis`.

    >>> Simplex().prox(jnp.array([0.75, 0.5, -1.0]), 1.0).tolist()
    [0.625, 0.375, 0.0]
    """

    def __init__(self, total: Numeric = 1) -> None:
        self.total = as_scalar(total, "total")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield (self.total >= 0) & (self.total < np.inf), "total must be finite and not negative"

    def _value(self, x: PyTree) -> Array:
        require_real(self, x)
        v = flatten(x)[0]
        return indicator((v >= 0) & (jnp.abs(jnp.sum(v) - self.total) <= tolerance(x) * self.total))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_real(self, x)
        v, restore = flatten(x)
        return restore(project_simplex(v, self.total, _shares(step, x)))

    def _steps(self, wanted: PyTree) -> PyTree:
        return wanted

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        reach = jax.tree.map(lambda z, d: reach_of_zero(z * z, z * d), z, d)
        far = -(float(jnp.finfo(vectors.scalar_dtype(z)).max) ** 0.5)
        return Kinks(reach, jax.tree.map(lambda v: jnp.full_like(v, far), z))


def _shares(step: PyTree, x: PyTree) -> Numeric:
    """The steps of a projection as one vector, whose size does not matter; 1 if all are alike."""
    if isinstance(step, Array) and step.ndim == 0:
        return 1
    steps = vectors.ravel_factors(step, x)
    return vectors.positive_or(steps / jnp.max(steps))


class Ball(Penalty):
    """The constraint that a norm of x is at most `radius`."""

    def __init__(self, radius: Numeric) -> None:
        self.radius = as_scalar(radius, "radius")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.radius, "radius")

    def _norm(self, x: PyTree) -> Array:
        raise NotImplementedError

    def _value(self, x: PyTree) -> Array:
        return indicator(self._norm(x) <= self.radius * (1 + tolerance(x)))

    def _is_inside(self, x: PyTree) -> Array:
        return (self._norm(x) <= self.radius) & (self.radius > 0)


class L1Ball(Ball):
    """The constraint sum_i |x_i| <= radius, over all entries of any pytree. One sort.

    >>> L1Ball(1.0).prox(jnp.array([3.0, -2.5]), 1.0).tolist()
    [0.75, -0.25]
    """

    def _norm(self, x: PyTree) -> Array:
        return jnp.sum(jnp.abs(flatten(x)[0]))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        v, restore = flatten(x)
        inside = self._is_inside(x)
        sizes = project_simplex(jnp.abs(v), jnp.where(inside, 1, self.radius))
        return restore(jnp.where(inside, v, sizes * phase(v)))


class L2Ball(Ball):
    """The constraint ‖x‖₂ <= radius, over all entries of any pytree.

    >>> L2Ball(2.5).prox(jnp.array([3.0, 4.0]), 1.0).tolist()
    [1.5, 2.0]
    """

    def _norm(self, x: PyTree) -> Array:
        return vectors.norm(x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        inside, norm = self._is_inside(x), self._norm(x)
        factor = jnp.where(inside, 1, self.radius) / jnp.where(inside | (norm == 0), 1, norm)
        return vectors.scale(factor, x)


class SecondOrderCone(Penalty):
    """The constraint ‖x[1:]‖₂ <= x[0], for a real vector x.

    >>> SecondOrderCone().prox(jnp.array([1.0, 0.0, 4.0]), 1.0).tolist()
    [2.5, 0.0, 2.5]
    """

    def _value(self, x: PyTree) -> Array:
        require_array(self, x, ndim=1)
        return indicator(vectors.norm(x[1:]) <= x[0] * (1 + tolerance(x)))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_array(self, x, ndim=1)
        height, width = x[0], vectors.norm(x[1:])
        middle = (height + width) / 2
        on_cone = middle * (x / jnp.where(width == 0, 1, width)).at[0].set(1)
        return jnp.where(width <= -height, 0, jnp.where(width <= height, x, on_cone))
