"""Dense matrices."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._operators.base import Matrix, require_finite
from jacgm._support import vectors
from jacgm._support.arrays import PyTree, as_inexact

# Accelerators would otherwise round float32 products to about three digits.
_PRECISION = lax.Precision.HIGHEST
# With many more entries, XLA would copy A for every product in which one vector comes first.
_SMALL = 2**15


class Dense(Matrix):
    """A matrix stored whole."""

    def __init__(self, A: object, name: str) -> None:
        self.values = as_inexact(A, name)
        if np.ndim(self.values) != 2 or 0 in self.values.shape:
            raise ValueError(f"{name} must be a matrix, but it has shape {np.shape(self.values)}")
        require_finite(self.values, name)
        self._seal()

    @classmethod
    def holding(cls, values: Array) -> Self:
        """A matrix that needs no checks."""
        return cls._unflatten((("values",), ()), [values])

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def apply(self, x: PyTree) -> Array:
        if self.values.size > _SMALL:
            return jnp.matmul(self.values, x, precision=_PRECISION)
        # With x first, `vmap` leaves the batch in front, and XLA has nothing to transpose.
        return jnp.tensordot(x, self.values, ((0,), (1,)), precision=_PRECISION).T

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        # r A, not A.T r: inside a loop, XLA's CPU backend may transpose A on every pass.
        product = sum_over_rows(jnp.conj(r), self.values)
        return vectors.cast_like(jnp.conj(product).T, like)

    def with_ones(self, intercept: bool) -> Array:
        """The values, and a last column of ones if there is an intercept."""
        return jnp.pad(self.values, ((0, 0), (0, int(intercept))), constant_values=1)

    def centred(self, mean: Array) -> Self:
        """The columns less their means. A constant one is 0, however its mean was rounded."""
        constant = jnp.max(self.values, 0) == jnp.min(self.values, 0)
        return self._replace(values=jnp.where(constant, 0, self.values - mean))

    def column_spread(self, weights: Array, centre: Array) -> Array:
        offset = self.values - centre
        return jnp.sum(weights[:, None] * vectors.times(offset, offset), axis=0)

    @property
    def selectable(self) -> int:
        return self.values.size

    def take_columns(self, ranks: Array, columns: int, share: float) -> tuple[Matrix, Array]:
        _, chosen = lax.top_k(ranks, columns)
        # Indices for each row, because XLA would gather whole columns into a transposed copy.
        places = jnp.broadcast_to(chosen, (self.shape[0], columns))
        if layout := vectors.layout(self.values):
            places = jax.sharding.reshard(places, layout)
        values = jnp.take_along_axis(
            self.values, places, 1, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return self._replace(values=values), chosen


def sum_over_rows(P: Array, Q: Array) -> Array:
    """P^T Q. If the rows are sharded, every device gets the whole result."""
    whole = vectors.whole(Q) or vectors.whole(P)
    return jnp.tensordot(P, Q, ((0,), (0,)), precision=_PRECISION, out_sharding=whole)
