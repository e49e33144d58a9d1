"""Sparse matrices, in memory proportional to their non-zeros.

XLA gathers about three times faster than it scatters. So each row is cut into chunks of one
width; a product gathers within the chunks and scatters only their sums. A long row takes more
chunks and pads no other. The adjoint does the same with the columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse as jax_sparse

from jacgm._operators.base import IN_BOUNDS, Matrix, require_finite
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, as_inexact, is_traced

_WIDTHS = (1, 2, 4, 8, 16)  # wider chunks compile slower and run no faster
_BLOCK = 512  # chunks in one pass of a loop, which then costs little beside them
_CHUNK_OVERHEAD = 4  # the cost of scattering one chunk's sum, in gathered entries


class Chunks(NamedTuple):
    """Chunk c holds `values[c]`, at the positions `places[c]` of line `owner[c]`. 0 pads."""

    values: Array
    places: Array
    owner: Array

    def gather(self, x: Array, result: Array) -> Array:
        """`result`, plus the product of each line with x."""
        # Unrolled by hand: XLA fuses this into one pass, which it does not for a reduction.
        sums = vectors.total(
            _column(self.values[:, k], x) * x.at[self.places[:, k]].get(**IN_BOUNDS)
            for k in range(self.values.shape[1])
        )
        return result.at[self.owner].add(sums, **IN_BOUNDS)

    def scatter(self, x: Array, result: Array) -> Array:
        """`result`, plus the combination of the lines with coefficients x."""
        terms = _column(self.values, x) * x.at[self.owner].get(**IN_BOUNDS)[:, None]
        return result.at[self.places].add(terms, **IN_BOUNDS)


def _column(values: Array, x: Array) -> Array:
    return values if x.ndim == 1 else values[..., None]


class Sparse(Matrix):
    """A matrix chunked by columns, and by rows too where its pattern is known.

    The values are stored once, with the columns, so that a derivative has one place to go.
    `_row_plan` has, in their stead, where to find them. A working set has a static size, but its
    products stop after the chunks that are `_used`.
    """

    _static = ("_shape",)

    def __init__(self, shape: tuple[int, int], by_column: Chunks, row_plan: Chunks | None) -> None:
        self._shape = shape
        self.by_column = by_column
        self._row_plan = row_plan
        self._by_row: Chunks | None = None
        self._used: Array | None = None
        self._seal()

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return self.by_column.values.dtype

    def _unpack(self) -> Self:
        if self._row_plan is None or self._by_row is not None:
            return self
        values = self.by_column.values.ravel()
        found = values.at[self._row_plan.values].get(mode="fill", fill_value=0)
        return self._replace(_by_row=self._row_plan._replace(values=found))

    def _product(self, how: Callable[..., Array], chunks: Chunks, x: Array, length: int) -> Array:
        origin = jnp.zeros((length, *x.shape[1:]), jnp.result_type(chunks.values, x))
        if self._used is None:
            return how(chunks, x, origin)

        def add_block(i: Array, result: Array) -> Array:
            block = (lax.dynamic_slice_in_dim(part, i * _BLOCK, _BLOCK) for part in chunks)
            return how(Chunks(*block), x, result)

        return lax.fori_loop(0, -(-self._used // _BLOCK), add_block, origin)

    def apply(self, x: PyTree) -> Array:
        if self._by_row is None:
            return self._product(Chunks.scatter, self.by_column, x, self.shape[0])
        return self._product(Chunks.gather, self._by_row, x, self.shape[0])

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        product = self._product(Chunks.gather, self.by_column, jnp.conj(r), self.shape[1])
        return vectors.cast_like(jnp.conj(product), like)

    def column_spread(self, weights: Array, centre: Array) -> Array:
        # Every entry counts |centre|², as if it were 0, and the stored ones correct that.
        def corrections(chunks: Chunks, weights: Array, result: Array) -> Array:
            values = chunks.values
            values = vectors.times(values, values - 2 * centre[chunks.owner][:, None])
            return chunks._replace(values=values).gather(weights, result.real).astype(result.dtype)

        stored = self._product(corrections, self.by_column, weights, self.shape[1]).real
        return jnp.maximum(stored + jnp.sum(weights) * vectors.times(centre, centre), 0)

    @property
    def selectable(self) -> int:
        # Only a known pattern has its chunks in the order of their columns.
        return 0 if self._row_plan is None else self.by_column.values.size

    def _budget(self, share: float) -> int:
        return _BLOCK * -(-max(int(share * len(self.by_column.owner)), 1) // _BLOCK)

    def load(self, wanted: Array, columns: int, share: float) -> Array:
        chunks = jnp.sum(wanted.at[self.by_column.owner].get(**IN_BOUNDS))
        return jnp.maximum(super().load(wanted, columns, share), chunks / self._budget(share))

    def take_columns(self, columns: Array, likely: Array, share: float) -> tuple[Self, Array]:
        values, index, owner = self.by_column
        budget = self._budget(share)
        first, end = jnp.searchsorted(owner, jnp.stack([columns, columns + 1]))
        filled = jnp.cumsum(end - first)
        held = (filled <= budget) & likely
        # Slot s belongs to the first column whose chunks reach past s.
        slots = jnp.arange(budget, dtype=owner.dtype)
        place = jnp.cumsum(jnp.zeros_like(slots).at[filled].add(1, mode="drop"))
        used = place < jnp.sum(held)
        place = jnp.where(used, place, 0)
        source = jnp.where(used, (end - filled)[place] + slots, 0)
        chunks = Chunks(jnp.where(used[:, None], values[source], 0), index[source], place)
        part = self._replace(_shape=(self.shape[0], len(columns)), by_column=chunks)
        return part._replace(_row_plan=None, _by_row=None, _used=jnp.sum(used)), held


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
        return Sparse(shape, Chunks(values[:, None], rows[:, None], columns), None)

    entries = np.flatnonzero(real)
    rows, columns = rows[entries], columns[entries]
    by_column, slots = _chunk(entries, columns, rows, n, padding=len(values))
    row_plan, _ = _chunk(slots, rows, columns, m, padding=by_column.values.size)
    xp = jnp if is_traced(values) else np
    padded = xp.concatenate([xp.asarray(values), xp.zeros(1, values.dtype)])
    return Sparse(shape, by_column._replace(values=padded[by_column.values]), row_plan)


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


def _chunk(
    labels: np.ndarray, line: np.ndarray, position: np.ndarray, lines: int, padding: int
) -> tuple[Any, np.ndarray]:
    """Chunks that hold each entry's label in place of its value, and the slot each entry got."""
    lengths = np.bincount(line, minlength=lines)
    width = min(_WIDTHS, key=lambda w: np.sum(-(-lengths // w)) * (w + _CHUNK_OVERHEAD))
    counts = -(-lengths // width)
    counts[0] = max(counts[0], 1)  # XLA cannot gather from an empty array
    first_slot = (np.cumsum(counts) - counts) * width
    first_entry = np.cumsum(lengths) - lengths
    order = np.argsort(line, kind="stable")
    slots = np.empty(len(line), np.int64)
    slots[order] = np.arange(len(line)) + np.repeat(first_slot - first_entry, lengths)

    size = int(counts.sum()) * width
    if max(size, padding) > np.iinfo(np.int32).max:
        raise ValueError("a sparse matrix may have at most 2**31 stored entries")
    held: Any = np.full(size, padding, np.int32)
    index: Any = np.zeros(size, np.int32)
    owner: Any = np.repeat(np.arange(lines, dtype=np.int32), counts)
    held[slots], index[slots] = labels, position
    return Chunks(held.reshape(-1, width), index.reshape(-1, width), owner), slots
