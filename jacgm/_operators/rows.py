"""Sparse matrices stored row by row, which can be sharded as dense ones are."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators.base import IN_BOUNDS, Matrix, require_finite
from jacgm._support.arrays import PyTree, as_inexact


class Rows(Matrix):
    """A `BCOO` matrix with `n_batch=1`: each row has as many values and columns as the longest."""

    _static = ("_shape",)

    def __init__(self, A: Any, name: str) -> None:
        m, n = self._shape = (int(A.shape[0]), int(A.shape[1]))
        values, columns = as_inexact(A.data, name), A.indices[..., 0].astype(np.int32)
        require_finite(values, name)
        if columns.shape != values.shape or len(values) != m:
            raise ValueError(f"{name} must store values and indices for each of its {m} rows")
        # As in JAX, a negative index counts from the end, and one that is out of range pads.
        columns += n * (columns < 0)
        real = (columns >= 0) & (columns < n)
        self.values, self.columns = jnp.where(real, values, 0), jnp.where(real, columns, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _at_columns(self, x: Array) -> Array:
        return x.at[self.columns].get(out_sharding=vectors.layout(self.columns), **IN_BOUNDS)

    def _column_sums(self, terms: Array) -> Array:
        origin = jnp.zeros((self.shape[1], *terms.shape[2:]), terms.dtype)
        return origin.at[self.columns].add(terms, out_sharding=vectors.whole(terms), **IN_BOUNDS)

    def apply(self, x: PyTree) -> Array:
        return jnp.sum(jnp.expand_dims(self.values, range(2, x.ndim + 1)) * self._at_columns(x), 1)

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        terms = jnp.expand_dims(self.values.conj(), range(2, r.ndim + 1)) * r[:, None]
        return vectors.cast_like(self._column_sums(terms), like)

    def column_spread(self, weights: Array, centre: Array) -> Array:
        # Every entry counts |centre|², as if it were 0, and the stored ones correct that.
        correction = vectors.times(self.values, self.values - 2 * self._at_columns(centre))
        stored = self._column_sums(weights[:, None] * correction)
        return jnp.maximum(stored + jnp.sum(weights) * vectors.times(centre, centre), 0)
