"""Dense matrices."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._operators.base import Matrix, require_finite
from jacgm._support.arrays import BLOCK, WIDER, PyTree, as_inexact, is_x64
from jacgm._support.casting import warn_of_erased_columns
from jacgm._support.module import on_host

# Accelerators would otherwise round float32 products to about three digits.
_PRECISION = lax.Precision.HIGHEST
# With many more entries, XLA would copy A for every product in which one vector comes first.
_SMALL = 2**15
# A copy of so many numbers stays in the cache until it is used.
_CACHED = 2**17


class Dense(Matrix):
    """A matrix stored whole."""

    def __init__(self, A: object, name: str) -> None:
        self.values = as_inexact(A, name)
        if np.ndim(self.values) != 2 or 0 in self.values.shape:
            raise ValueError(f"{name} must be a matrix, but it has shape {np.shape(self.values)}")
        require_finite(self.values, name)
        if not is_x64():
            warn_of_erased_columns(self.values, name, getattr(A, "columns", None))
        self._seal()

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x)
        if x.dtype in WIDER and self.dtype not in WIDER:
            warn_of_erased_columns(on_host(self.values), "the matrix")
        return bound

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
        if self._is_too_narrow(x):
            return _in_blocks(self.values, x, 1)
        if self.values.size > _SMALL and x.ndim == 1:
            return jnp.matmul(self.values, x, precision=_PRECISION)
        # With x first, `vmap` leaves the batch in front, and XLA has nothing to transpose.
        return _turned(jnp.inner(_turned(x), self.values, precision=_PRECISION), back=True)

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        if self._is_too_narrow(r):
            product = _in_blocks(self.values, jnp.conj(r), 0)
        else:  # r A, not A.T r: inside a loop, XLA's CPU backend may transpose A on every pass
            product = _turned(sum_over_rows(_turned(jnp.conj(r)).T, self.values), back=True)
        return vectors.cast_like(jnp.conj(product), like)

    def _is_too_narrow(self, v: Array) -> bool:
        """Whether a product with v would make a large copy in float64."""
        return self.dtype in WIDER and v.dtype in WIDER.values() and self.values.size > BLOCK // 4

    def column_spread(self, weights: Array, centre: Array) -> Array:
        def squares(block: Array, centre: Array) -> Array:
            return vectors.times(block - centre, block - centre)

        if self.values.size > BLOCK // 4:  # XLA would store all the squares
            return _in_blocks(self.values, weights, 0, squares, centre).real
        return jnp.sum(weights[:, None] * squares(self.values, centre), axis=0)

    @property
    def selectable(self) -> int:
        return self.values.size

    def take_columns(self, ranks: Array, columns: int, share: float) -> tuple[Matrix, Array]:
        _, chosen = lax.top_k(ranks, columns)
        return self._replace(values=self.dense_columns(chosen)), chosen

    def dense_columns(self, chosen: Array | None) -> Array:
        if chosen is None:
            return self.values
        # Indices for each row, because XLA would gather whole columns into a transposed copy.
        m, n = self.shape
        places = jnp.broadcast_to(jnp.minimum(chosen, n - 1), (m, len(chosen)))
        places = vectors.placed(places, self.values)
        return jnp.take_along_axis(
            self.values, places, 1, mode="promise_in_bounds", wrap_negative_indices=False
        )


def _turned(v: Array, back: bool = False) -> Array:
    """v.T, which XLA may not fold into a product: that is twice as fast with few rows in front."""
    if v.ndim < 2:
        return v
    return lax.optimization_barrier(v).T if back else lax.optimization_barrier(v.T)


def sum_over_rows(P: Array, Q: Array) -> Array:
    """P^T Q. If the rows are sharded, every device gets the whole result."""
    whole = vectors.whole(Q) or vectors.whole(P)
    return jnp.tensordot(P, Q, ((0,), (0,)), precision=_PRECISION, out_sharding=whole)


def _in_blocks(A: Array, v: Array, axis: int, change: Any = None, row: Any = None) -> Array:
    """Contract an axis of A with the first of v, a block at a time; or of `change(A, row)`."""
    cut = int(jax.device_count() > 1)  # slicing rows that may be sharded would gather them
    length = A.shape[cut]
    width = min(max(_CACHED * length // A.size, math.prod(v.shape[1:])), length)

    def product(block: Array, v: Array) -> Array:
        return sum_over_rows(v, block).T if axis == 0 else jnp.matmul(block, v)

    def add(i: Array, result: Array) -> Array:
        start = jnp.minimum(i * width, length - width)  # so the last block may overlap
        block = lax.dynamic_slice_in_dim(A, start, width, cut)
        if change:
            block = change(block, lax.dynamic_slice_in_dim(row, start, width) if cut else row)
        if cut != axis:
            return lax.dynamic_update_slice_in_dim(result, product(block, v), start, 0)
        is_new = jnp.expand_dims(start + jnp.arange(width) >= i * width, range(1, v.ndim))
        part = jnp.where(is_new, lax.dynamic_slice_in_dim(v, start, width), 0)
        return result + product(block, part)

    first = jnp.zeros_like(like := product(A, v))
    if vectors.layout(A):  # `zeros_like` forgets the mesh of a result that is not sharded
        first = jax.sharding.reshard(first, jax.typeof(like).sharding)
    return lax.fori_loop(0, -(-length // width), add, first)
