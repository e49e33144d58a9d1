"""Products with a dense matrix that lose next to nothing where their terms cancel.

Both factors are cut into slices of a few bits. Products of the leading slices add up without any
rounding, and the rest is a hundred thousand times smaller. It takes ordinary products alone, so it
needs no float64, and sharded rows stay where they are.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from jacgm._operators.dense import sum_over_rows
from jacgm._support import vectors

_SLICES = 4
MOST_ENTRIES = 2**22  # the slices are copies, and more rows would leave them too few bits


class Sliced:
    """A real matrix, cut for fine products."""

    def __init__(self, A: Array) -> None:
        # Two slices' bits, and those of the number of terms, must fit in one number.
        self.grid = 2.0 ** max((jnp.finfo(A.dtype).nmant - max(A.shape).bit_length()) // 2, 3)
        self.peaks, self.slices = self._cut(A)

    def apply(self, x: Array) -> Array:
        """A x."""
        peaks, parts = self._cut((self.peaks * x.T).T)
        stacked = jnp.stack(parts, -1)
        return peaks * _combine(
            [jnp.tensordot(S, stacked, 1, precision="highest") for S in self.slices]
        )

    def adjoint(self, r: Array) -> Array:
        """A^T r."""
        peaks, parts = self._cut(r)
        stacked = jnp.stack(parts, -1)
        product = peaks * _combine([sum_over_rows(S, stacked) for S in self.slices])
        return (self.peaks * product.T).T

    def _cut(self, a: Array) -> tuple[Array, list[Array]]:
        """For each column a power of two near its largest entry, and the slices of a over that."""
        peaks = vectors.positive_or(jnp.max(jnp.abs(a), axis=0))
        peaks = lax.reduce_precision(peaks, jnp.finfo(a.dtype).nexp, 0)
        rounded = [jnp.round(a / peaks * self.grid**k) / self.grid**k for k in range(1, _SLICES)]
        return peaks, [
            v - u
            for u, v in zip([jnp.zeros_like(peaks), *rounded], [*rounded, a / peaks], strict=True)
        ]


def _combine(products: list[Array]) -> Array:
    """The sum of the products of slice i and slice j, at `products[i][..., j]`, largest first."""
    order = sorted(itertools.product(range(_SLICES), repeat=2), key=sum)
    return vectors.total(products[i][..., j] for i, j in order)
