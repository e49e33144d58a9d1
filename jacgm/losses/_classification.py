"""Losses for class labels."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jacgm._linalg import vectors
from jacgm._support.arrays import PyTree, as_real
from jacgm._support.module import Condition
from jacgm.losses._base import Expansion
from jacgm.losses._linear import LinearModel


class Binary(LinearModel):
    """A loss for two classes, whose labels are 1 and either 0 or -1."""

    y: Array
    _allowed = "0/1, -1/1 or Boolean"
    _known_shares: Array | None = None

    def __init__(
        self, A: Any, y: Any, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        self._set(A, as_real(y, "y"), weights, intercept, offset)

    def _is_share(self, y: Array) -> Array:
        return (y == 1) | (y == 0)

    def _conditions(self) -> Iterable[Condition]:
        y: Any = np.asarray(self.y) if isinstance(self.y, float) else self.y
        yield (
            self._is_share(y).all() | ((y == 1) | (y == -1)).all(),
            f"the labels y must be {self._allowed}, and not NaN",
        )
        yield from super()._conditions()

    @property
    def _shares(self) -> Array:
        return (
            jnp.where(self.y < 0, 0, self.y) if self._known_shares is None else self._known_shares
        )

    def _unpack(self) -> Self:
        return self._replace(_known_shares=self._shares)


class Logistic(Binary):
    """f(x) = sum_i w_i (log(1 + exp(u_i)) - y_i u_i), for u = A x. A label of -1 counts as 0.

    Args:
        A: a dense or sparse matrix, or a linear JAX function.
        y: labels that are 0/1, -1/1 or Boolean, or proportions between 0 and 1.
        weights: w, one for each row.
        intercept: make x the pair (coefficients, intercept), and add the intercept to A x.
        offset: a known term to add to A x, for each row.

    >>> round(float(Logistic([[1.0]], [True])(jnp.array([0.0]))), 4)
    0.6931
    """

    _allowed = "0/1, -1/1, Boolean or proportions between 0 and 1"

    def _is_share(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def _sides(self, u: Array) -> tuple[Array, Array]:
        """The sign of u, and the share of the other class. In those, nothing cancels."""
        sign = jnp.where(u > 0, 1, -1).astype(u.dtype)
        return sign, (u > 0) - sign * self._shares

    def _terms(self, u: Array) -> Array:
        sign, wrong = self._sides(u)
        return jnp.log1p(jnp.exp(-sign * u)) + wrong * sign * u

    def _slopes(self, u: Array) -> Array:
        sign, wrong = self._sides(u)
        return sign * (wrong - jax.nn.sigmoid(-sign * u))

    def _stiffness(self, at: Expansion) -> Array:
        chance = jax.nn.sigmoid(-jnp.abs(self._shifted(at.point.image)))
        return self._weigh(chance * (1 - chance))

    def _conjugates(self, slope: Array) -> Array:
        """The convex conjugate of each term."""
        chances = (jnp.maximum(v, 0) for v in (self._shares + slope, 1 - self._shares - slope))
        return vectors.total(xlogy(chance, chance) for chance in chances)

    def _balanced(self, slope: Array, shape: tuple[int, ...]) -> Array:
        """Nearby slopes that leave an intercept no gradient. Shrinking keeps them in range."""
        up, down = (self._row_sums(self._weigh(jax.nn.relu(s)), shape) for s in (slope, -slope))
        return slope * vectors.ratio(jnp.minimum(up, down), jnp.where(slope > 0, up, down))


class SquaredHinge(Binary):
    """f(x) = sum_i w_i max(0, 1 - s_i (A x)_i)², with s_i = 1 for the label 1, else -1.

    The arguments are those of `Logistic`, but for proportions.

    >>> float(SquaredHinge([[1.0]], [0])(jnp.array([1.0])))
    4.0
    """

    @property
    def _signs(self) -> Array:
        return 2 * self._shares - 1

    def _terms(self, u: Array) -> Array:
        return jax.nn.relu(1 - self._signs * u) ** 2

    def _slopes(self, u: Array) -> Array:
        return -2 * self._signs * jax.nn.relu(1 - self._signs * u)

    def _stiffness(self, at: Expansion) -> Array:
        return 2 * self._row_weights(at.point.x)  # any row may cross the margin


class Multinomial(LinearModel):
    """Softmax regression: f(x) = sum_i w_i (log sum_k exp(U_ik) - U_{i, y_i}), U = A x.

    x is features by classes. y has one label for each row, from 0 to the number of classes less
    one. The other arguments are those of `Logistic`; an intercept has one entry for each class.

    >>> round(float(Multinomial([[1.0]], [2])(jnp.zeros((1, 3)))), 4)
    1.0986
    """

    _static = (*LinearModel._static, "_classes")
    y: Array

    def __init__(
        self, A: Any, y: Any, weights: Any = None, intercept: bool = False, offset: Any = None
    ) -> None:
        y = as_real(y, "y")
        if np.ndim(y) != 1:
            raise ValueError(f"y must have one label for each row, but it has shape {np.shape(y)}")
        self._classes = np.inf  # until x says
        self._set(A, y, weights, intercept, offset)

    def _conditions(self) -> Iterable[Condition]:
        yield (self.y >= 0) & (self.y % 1 == 0), "the labels y must be integers from 0, and not NaN"
        yield (
            self.y < self._classes,
            f"the labels y must be below {self._classes}, the number of columns in x0",
        )
        yield from super()._conditions()

    def _check_prediction(self, u: jax.ShapeDtypeStruct) -> None:
        if len(u.shape) != 2 or u.shape[0] != len(self.y):
            raise ValueError(
                f"x0 must be features by classes, so that A x0 has shape ({len(self.y)}, classes), "
                f"but A x0 has shape {u.shape}"
            )

    def _bind(self, x: PyTree) -> Self:
        loss = super()._bind(x)
        loss = loss._replace(_classes=loss.A.image_type(self._coefficients(x)).shape[1])
        loss._seal()
        return loss

    def _is_label(self, u: Array) -> Array:
        return self.y[:, None] == jnp.arange(u.shape[1])

    def _terms(self, u: Array) -> Array:
        # As softplus of the rivals' margin, which keeps its digits when the label is near certain.
        label = self._is_label(u)
        own = jnp.sum(jnp.where(label, u, 0), axis=1, keepdims=True)
        return jax.nn.softplus(jax.nn.logsumexp(u - own, axis=1, where=~label))

    def _slopes(self, u: Array) -> Array:
        label = self._is_label(u)
        rivals = jnp.where(label, 0, jax.nn.softmax(u, axis=1))
        return jnp.where(label, -jnp.sum(rivals, axis=1, keepdims=True), rivals)
