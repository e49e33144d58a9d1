"""Losses for numeric targets."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators.base import require_finite
from jacgm._support.arrays import Numeric, as_inexact, as_real, as_scalar
from jacgm._support.module import Condition
from jacgm.losses._base import Expansion
from jacgm.losses._linear import LinearModel


class LeastSquares(LinearModel):
    """f(x) = 1/2 sum_i w_i |(A x)_i - b_i|².

    Args:
        A: a dense or sparse matrix, or a linear JAX function; real or complex.
        b: the targets, in the shape of A x. For several targets, b and x have one column each.
        weights: w, one for each row or for each entry of b.
        intercept: make x the pair (coefficients, intercept), and add the intercept to A x.
        offset: a known term to add to A x, for each row.

    >>> float(LeastSquares([[2.0]], [6.0])(jnp.array([1.0])))
    8.0
    """

    _target_name = "b"
    _quadratic = True
    _takes_complex = True
    b: Array

    def __init__(
        self, A: Any, b: Any, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._set(A, as_inexact(b, "b"), weights, intercept, offset)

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
        self,
        A: Any,
        b: Any,
        delta: Numeric,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self.delta = as_scalar(delta, "delta")
        self._set(A, as_inexact(b, "b"), weights, intercept, offset)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield self.delta > 0, "delta must be positive"

    def _terms(self, u: Array) -> Array:
        slope = self._slopes(u)
        return vectors.times(slope, u - self.b - slope / 2)

    def _stiffness(self, at: Expansion) -> Array:
        # That of the parabola which touches the term from above, as an outlier has none itself.
        return self._weigh(
            jnp.minimum(self.delta / jnp.abs(self._shifted(at.point.image) - self.b), 1)
        )

    def _slopes(self, u: Array) -> Array:
        r = u - self.b
        far = jnp.abs(r) > self.delta
        outer = jnp.where(far, r, 1)
        return jnp.where(far, jnp.where(far, self.delta, 0) * (outer / jnp.abs(outer)), r)


class Poisson(LinearModel):
    """Poisson regression with a log link: f(x) = sum_i w_i (exp(u_i) - y_i u_i), u = A x.

    y holds counts, or any non-negative numbers. The constant log(y!) is left out. The other
    arguments are those of `LeastSquares`; the offset of an exposure is its logarithm.

    >>> float(Poisson([[1.0]], [3])(jnp.array([0.0])))
    1.0
    """

    y: Array

    def __init__(
        self, A: Any, y: Any, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._set(A, as_real(y, "y"), weights, intercept, offset)

    def _conditions(self) -> Iterable[Condition]:
        yield _counts(self.y)
        yield from super()._conditions()

    def _terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.y * u

    def _slopes(self, u: Array) -> Array:
        return jnp.exp(u) - self.y


class KL(LinearModel):
    """Poisson counts with mean u = A x + background: f(x) = sum_i (u_i - y_i log u_i).

    Up to a constant, that is the Kullback-Leibler divergence of u from y. 0 log 0 is 0. f is
    infinite where a u_i with y_i > 0 is not positive, so start where all of those are.

    >>> float(KL([[1.0], [0.0]], [3, 0])(jnp.array([1.0])))
    1.0
    """

    y: Array

    def __init__(self, A: Any, y: Any, background: Any = 0) -> None:
        background, y = as_real(background, "background"), as_real(y, "y")
        if np.shape(background) not in ((), np.shape(y)):
            raise ValueError(
                f"background has shape {np.shape(background)}, but y has {np.shape(y)}"
            )
        require_finite(background, "background")
        self._set(A, y, None, False, background)

    def _conditions(self) -> Iterable[Condition]:
        yield _counts(self.y)
        yield self.offset >= 0, "background must not be negative"

    def _means(self, u: Array) -> Array:
        """u where its logarithm is taken, and 1 elsewhere."""
        return jnp.where((self.y == 0) & (u <= 0), 1, u)

    def _terms(self, u: Array) -> Array:
        return jnp.where(self._means(u) < 0, jnp.inf, u - self.y * jnp.log(self._means(u)))

    def _slopes(self, u: Array) -> Array:
        return 1 - self.y / self._means(u)


def _counts(y: Numeric) -> Condition:
    return (y >= 0) & (y < np.inf), "the counts y must be finite, not negative or NaN"
