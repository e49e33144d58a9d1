"""Losses for numeric targets."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._support import vectors
from jacgm._support.arrays import Numeric, as_inexact, as_real, as_scalar
from jacgm._support.module import Condition
from jacgm.losses._base import Point
from jacgm.losses._linear import LinearModel


class LeastSquares(LinearModel):
    """f(x) = 1/2 sum_i w_i |(A x)_i - b_i|².

    Args:
        A: a dense or sparse matrix, or a linear JAX function; real or complex.
        b: the targets, in the shape of A x. For several targets, b and x have one column each.
        weights: w, one for each row or for each entry of b.
        intercept: make x the pair (coefficients, intercept), and add the intercept to A x.

    >>> float(LeastSquares([[2.0]], [6.0])(jnp.array([1.0])))
    8.0
    """

    _target_name = "b"
    _quadratic = True
    _takes_complex = True
    b: Array

    def __init__(self, A: Any, b: Any, weights: Any = None, intercept: bool = False) -> None:
        self._set(A, as_inexact(b, "b"), weights, intercept)

    def _terms(self, u: Array) -> Array:
        return vectors.times(u - self.b, u - self.b) / 2

    def _slopes(self, u: Array) -> Array:
        return u - self.b

    def _conjugates(self, slope: Array) -> Array:
        """The convex conjugate of each term."""
        return vectors.times(slope, slope / 2 + self.b)

    def _balanced(self, slope: Array, shape: tuple[int, ...]) -> Array:
        """Nearby slopes that leave an intercept of this shape no gradient."""
        mass = self._row_sums(self._weigh(jnp.ones_like(slope)), shape)
        return slope - vectors.ratio(self._row_sums(self._weigh(slope), shape), mass)


class Huber(LinearModel):
    """f(x) = sum_i w_i h((A x)_i - b_i), with h(r) = r²/2 up to |r| = delta, and linear beyond.

    Beyond delta, h(r) = delta (|r| - delta/2). The other arguments are those of `LeastSquares`.

    >>> float(Huber([[2.0]], [6.0], delta=1.0)(jnp.array([1.0])))
    3.5
    """

    _target_name = "b"
    _takes_complex = True
    b: Array

    def __init__(
        self, A: Any, b: Any, delta: Numeric, weights: Any = None, intercept: bool = False
    ) -> None:
        self.delta = as_scalar(delta, "delta")
        self._set(A, as_inexact(b, "b"), weights, intercept)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield self.delta > 0, "delta must be positive"

    def _terms(self, u: Array) -> Array:
        slope = self._slopes(u)
        return vectors.times(slope, u - self.b - slope / 2)

    def _stiffness(self, p: Point) -> Array:
        # That of the parabola which touches the term from above, as an outlier has none itself.
        return self._weigh(jnp.minimum(self.delta / jnp.abs(p.image - self.b), 1))

    def _slopes(self, u: Array) -> Array:
        r = u - self.b
        far = jnp.abs(r) > self.delta
        outer = jnp.where(far, r, 1)
        return jnp.where(far, jnp.where(far, self.delta, 0) * (outer / jnp.abs(outer)), r)


class Poisson(LinearModel):
    """Poisson regression with a log link: f(x) = sum_i w_i (exp(u_i) - y_i u_i), u = A x.

    y holds counts, or any non-negative numbers. The constant log(y!) is left out. The other
    arguments are those of `LeastSquares`.

    >>> float(Poisson([[1.0]], [3])(jnp.array([0.0])))
    1.0
    """

    y: Array

    def __init__(self, A: Any, y: Any, weights: Any = None, intercept: bool = False) -> None:
        self._set(A, as_real(y, "y"), weights, intercept)

    def _conditions(self) -> Iterable[Condition]:
        yield (self.y >= 0) & (self.y < np.inf), "the counts y must be finite, not negative or NaN"
        yield from super()._conditions()

    def _terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.y * u

    def _slopes(self, u: Array) -> Array:
        return jnp.exp(u) - self.y
