"""Sparse matrices, in memory proportional to their non-zeros."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse as jax_sparse

from jacgm._linalg import vectors
from jacgm._operators.base import IN_BOUNDS, Matrix, require_finite
from jacgm._operators.chunks import Block, Chunks, chunked, interleaved
from jacgm._support.arrays import Numeric, PyTree, as_inexact, is_traced
from jacgm._transforms.control import most, once

# A column is left out of a working set if its gradient is less than this share of what the penalty
# can resist. It seldom enters, and unlike a dense one it would take time in every product.
_LIKELY = 0.8


class _ByColumns(Matrix):
    """A matrix that is chunked by columns."""

    _static = ("_shape",)
    _shape: tuple[int, int]
    by_column: Chunks

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return self.by_column.values.dtype

    def _zeros(self, length: int, x: Array) -> Array:
        return jnp.zeros((length, *x.shape[1:]), jnp.result_type(self.dtype, x))

    def _add_up(self, how: Callable[..., Array], x: Array, length: int) -> Array:
        """The sum over all chunks of `how(chunks, x, result)`."""
        return how(self.by_column, x, self._zeros(length, x))

    def apply(self, x: PyTree) -> Array:
        return self._add_up(Chunks.scatter, x, self.shape[0])

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        product = self._add_up(Chunks.gather, jnp.conj(r), self.shape[1])
        return vectors.cast_like(jnp.conj(product), like)

    def dense_columns(self, chosen: Array | None) -> Array:
        m, n = self.shape
        chosen = jnp.arange(n) if chosen is None else chosen
        slots = jnp.full(n, len(chosen)).at[chosen].set(jnp.arange(len(chosen)), mode="drop")

        def spread(chunks: Chunks, _: Array, result: Array) -> Array:
            places = chunks.places, slots[chunks.owner][:, None]
            return result.at[places].add(chunks.values, mode="drop")

        return self._add_up(spread, jnp.zeros((0, len(chosen)), self.dtype), m)

    def column_spread(self, weights: Array, centre: Array) -> Array:
        # Every entry counts |centre|², as if it were 0, and the stored ones correct that.
        def corrections(chunks: Chunks, weights: Array, result: Array) -> Array:
            values = chunks.values
            values = vectors.times(values, values - 2 * centre[chunks.owner][:, None])
            return chunks._replace(values=values).gather(weights, result.real).astype(result.dtype)

        stored = self._add_up(corrections, weights, self.shape[1]).real
        return jnp.maximum(stored + jnp.sum(weights) * vectors.times(centre, centre), 0)


class Sparse(_ByColumns):
    """A matrix chunked by columns, and by rows too where its pattern is known.

    The values are stored once, with the columns, so that a derivative has one place to go.
    `_row_plan` has, in their stead, where to find them. `_counts` has each column's chunks.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        by_column: Chunks,
        row_plan: Chunks | None = None,
        counts: Numeric = None,
    ) -> None:
        self._shape = shape
        self.by_column = by_column
        self._row_plan = row_plan
        self._counts = counts
        self._ends: Numeric = None if counts is None else np.cumsum(counts, dtype=np.int32)
        self._by_row: Chunks | None = None
        self._seal()

    def _unpack(self) -> Self:
        if self._row_plan is None or self._by_row is not None:
            return self
        values = self.by_column.values.ravel()
        found = values.at[self._row_plan.values].get(mode="fill", fill_value=0)
        return self._replace(_by_row=self._row_plan._replace(values=found))

    def apply(self, x: PyTree) -> Array:
        if self._by_row is None:
            return super().apply(x)
        return self._by_row.gather(x, self._zeros(self.shape[0], x))

    @property
    def selectable(self) -> int:
        # Only a known pattern has its chunks in the order of their columns.
        return 0 if self._counts is None else self.by_column.values.size

    def _blocks(self, share: float) -> tuple[int, int]:
        """How many blocks hold this share of the chunks, and how many chunks a block has."""
        chunks, width = self.by_column.values.shape
        block = Block.ENTRIES // width
        return -(-max(int(share * chunks), 1) // block), block

    def fits(self, wanted: Array, columns: int, share: float, fill: float = 1) -> Array:
        room = int(fill * np.prod(self._blocks(share)))
        return super().fits(wanted, columns, share, fill) & (wanted @ self._counts <= room)

    def take_columns(self, ranks: Array, columns: int, share: float) -> tuple[Matrix, Array]:
        (blocks, block), n = self._blocks(share), self.shape[1]
        taken = self._highest(ranks, columns, share)
        places = jnp.where(taken, jnp.cumsum(taken, dtype=jnp.int32) - 1, columns)
        chosen = jnp.full(columns, n, jnp.int32)
        chosen = chosen.at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")

        filled = jnp.cumsum(self._counts.at[chosen].get(mode="fill", fill_value=0), dtype=jnp.int32)
        # Slot s belongs to the first column whose chunks reach past s.
        slots = jnp.arange(blocks * block, dtype=jnp.int32)
        owner = jnp.cumsum(jnp.zeros_like(slots).at[filled].add(1, mode="drop"), dtype=jnp.int32)
        used = slots < filled[-1]
        owner = jnp.where(used, owner, 0)
        shifts = self._ends.at[chosen].get(mode="clip") - filled
        source = jnp.where(used, shifts.at[owner].get(**IN_BOUNDS) + slots, 0)
        plan = [part.reshape(blocks, block) for part in (source, used, owner)]
        part = Selection((self.shape[0], columns), self.by_column, *plan)
        return part, chosen

    def _highest(self, ranks: Array, columns: int, share: float) -> Array:
        """Which columns to take: the likely ones, from the highest rank down, while they fit."""
        room, likely = int(np.prod(self._blocks(share))), ranks > _LIKELY
        # Positive floats are in the order of their bits. Bisecting those is faster than `top_k`.
        bits = jnp.where(likely, lax.bitcast_convert_type(ranks, jnp.int32), 0)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = low + (high - low) // 2
            return vectors.where(
                self.fits(bits > middle, columns, share), (low, middle), (middle, high)
            )

        def fitting(_: Array) -> Array:
            infinity = np.float32(np.inf).view(np.int32)
            _, high = lax.fori_loop(0, 31, halve, (np.int32(0), infinity))
            above, tied = bits > high, bits == high
            count = jnp.sum(above) + jnp.cumsum(tied)
            chunks = above @ self._counts + jnp.cumsum(tied * self._counts)
            return above | (tied & (count <= columns) & (chunks <= room))

        return once(~self.fits(likely, columns, share), fitting, likely)


class Selection(_ByColumns):
    """Some columns in a stack of blocks, of a static size. Products stop after those `used`."""

    def __init__(
        self, shape: tuple[int, int], chunks: Chunks, source: Array, used: Array, owner: Array
    ) -> None:
        """Copy the `chunks` at `source` into the slots that are `used`, which come first."""

        def copy_block(i: Array, blocks: list[Array]) -> list[Array]:
            values, places = (part.at[_block(source, i)].get(**IN_BOUNDS) for part in chunks[:2])
            values = jnp.where(_block(used, i)[:, None], values, 0)
            return [blocks[0].at[i].set(values), blocks[1].at[i].set(places)]

        self._shape, self.used = shape, most(jnp.sum(used[:, 0]))
        empty = [jnp.empty((*source.shape, part.shape[1]), part.dtype) for part in chunks[:2]]
        values, places = lax.fori_loop(0, self.used, copy_block, empty)
        self.by_column = Chunks(values, places, owner)

    def _add_up(self, how: Callable[..., Array], x: Array, length: int) -> Array:
        def add_block(i: Array, result: Array) -> Array:
            return how(Block(*(_block(part, i) for part in self.by_column)), x, result)

        return lax.fori_loop(0, self.used, add_block, self._zeros(length, x))


def _block(stack: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(stack, i, keepdims=False, allow_negative_indices=False)


def is_sparse(A: object) -> bool:
    """Whether A is a SciPy or JAX sparse matrix."""
    return isinstance(A, jax_sparse.JAXSparse) or hasattr(A, "tocoo") or _is_sparse_frame(A)


def _is_sparse_frame(A: object) -> bool:
    return hasattr(getattr(A, "sparse", None), "to_coo")


def as_sparse(A: Any, name: str) -> Sparse:
    """Chunk a sparse matrix. Duplicate entries add up, and their order does not matter."""
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"{name} must be a matrix, but it has shape {A.shape}")
    m, n = shape = (int(A.shape[0]), int(A.shape[1]))
    values, rows, columns = _triplets(A, name)
    values = as_inexact(values, name)
    require_finite(values, name)
    xp = jnp if is_traced((rows, columns)) else np
    rows, columns = (xp.asarray(index).astype(np.int32) for index in (rows, columns))
    # As in JAX, a negative index counts from the end, and one that is out of range pads.
    rows, columns = rows + m * (rows < 0), columns + n * (columns < 0)
    real = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    if xp is jnp:
        values, rows, columns = (jnp.where(real, part, 0) for part in (values, rows, columns))
        return Sparse(shape, Chunks(values[:, None], rows[:, None], columns))

    entries = np.flatnonzero(real)
    rows, columns = rows[entries], columns[entries]
    by_column, slots, counts = chunked(entries, columns, rows, (n, m), padding=len(values))
    row_plan, _, _ = chunked(slots, rows, columns, shape, padding=by_column.values.size)
    xp = jnp if is_traced(values) else np
    padded = xp.concatenate([xp.asarray(values), xp.zeros(1, values.dtype)])
    by_column = by_column._replace(values=padded[by_column.values])
    return Sparse(shape, by_column, interleaved(row_plan), counts)


def _triplets(A: Any, name: str) -> tuple[Numeric, Numeric, Numeric]:
    if not isinstance(A, jax_sparse.JAXSparse):
        A = (A.sparse.to_coo() if _is_sparse_frame(A) else A).tocoo(copy=True)
        A.sum_duplicates()
        return A.data, A.row, A.col
    if getattr(A, "n_batch", 0) or getattr(A, "n_dense", 0):
        raise ValueError(f"{name} must have no batch or dense dimensions; use vmap for a batch")
    if isinstance(A, jax_sparse.BCOO):
        indices = A.indices if is_traced(A.indices) else np.asarray(A.indices)
        return A.data, indices[:, 0], indices[:, 1]
    if isinstance(A, jax_sparse.COO):
        return A.data, A.row, A.col
    return _from_compressed(A)


def _from_compressed(A: Any) -> tuple[Numeric, Numeric, Numeric]:
    xp = jnp if is_traced(A.indptr) else np
    lines = (
        xp.searchsorted(xp.asarray(A.indptr).astype(np.int32), xp.arange(len(A.data)), side="right")
        - 1
    )
    return (
        (A.data, A.indices, lines) if isinstance(A, jax_sparse.CSC) else (A.data, lines, A.indices)
    )
