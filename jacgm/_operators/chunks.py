"""The rows or the columns of a sparse matrix, cut into chunks of one width.

XLA gathers faster than it scatters, and on several threads. So a product gathers within the chunks
and scatters only their sums. A long line takes more chunks and pads no other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators.base import IN_BOUNDS

_WIDTHS = (1, 2, 4, 8, 16)  # wider chunks compile slower and run no faster
_CHUNK_OVERHEAD = 4  # the cost of scattering one chunk's sum, in gathered entries


class Chunks(NamedTuple):
    """Chunk c holds `values[c]`, at the positions `places[c]` of line `owner[c]`. 0 pads."""

    values: Array
    places: Array
    owner: Array

    def gather(self, x: Array, result: Array) -> Array:
        """`result`, plus the product of each line with x."""
        return result.at[self.owner].add(self._sums(x), **IN_BOUNDS)

    def _sums(self, x: Array) -> Array:
        # Unrolled by hand: XLA fuses this into one pass, which it does not for a large reduction.
        return vectors.total(self._terms(x, k) for k in range(self.values.shape[1]))

    def _terms(self, x: Array, k: int | slice) -> Array:
        return _column(self.values[:, k], x) * x.at[self.places[:, k]].get(**IN_BOUNDS)

    def scatter(self, x: Array, result: Array) -> Array:
        """`result`, plus the combination of the lines with coefficients x."""
        terms = _column(self.values, x) * x.at[self.owner].get(**IN_BOUNDS)[:, None]
        return result.at[self.places].add(terms, **IN_BOUNDS)


class Block(Chunks):
    """So few chunks that XLA fuses their sums, which then compile and run faster."""

    ENTRIES = 2048

    def _sums(self, x: Array) -> Array:
        return jnp.sum(self._terms(x, slice(None)), 1)


def _column(values: Array, x: Array) -> Array:
    return values if x.ndim == 1 else values[..., None]


def chunked(
    labels: np.ndarray, line: np.ndarray, position: np.ndarray, shape: tuple[int, int], padding: int
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Chunks that hold each entry's label in place of its value, for `shape[0]` lines.

    Also the slot that each entry got, and the number of chunks in each line.
    """
    lengths = np.bincount(line, minlength=shape[0])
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
    # Additions to one place wait for each other, so the padding takes several in turn.
    index: Any = np.arange(size, dtype=np.int32) % min(shape[1], _WIDTHS[-1])
    owner: Any = np.repeat(np.arange(shape[0], dtype=np.int32), counts)
    held[slots], index[slots] = labels, position
    chunks = Chunks(held.reshape(-1, width), index.reshape(-1, width), owner)
    return chunks, slots, counts.astype(np.int32)


def interleaved(chunks: Any) -> Chunks:
    """Every line's first chunk, then every second one, and so on.

    Neighbours then read nearby places, which stay in the cache, and add to different lines.
    """
    rank = np.arange(len(chunks.owner)) - np.searchsorted(chunks.owner, chunks.owner)
    order = np.argsort(rank, kind="stable")
    return Chunks(*(part[order] for part in chunks))
