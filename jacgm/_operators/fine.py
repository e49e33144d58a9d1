"""Products with a dense matrix that lose next to nothing where their terms cancel.

Both factors are cut into slices of a few bits. Products of the leading slices add up without any
rounding, and the rest is a hundred thousand times smaller. It takes ordinary products alone, so it
needs no float64, and sharded rows stay where they are.
"""

import jax.numpy as jnp
from jax import Array, lax

from jacgm._operators.dense import sum_over_rows
from jacgm._support import vectors

_ROOM = 5  # bits for partial sums, which grow with the root of the number of terms


class Sliced:
    """A real matrix, cut for fine products."""

    def __init__(self, A: Array) -> None:
        self.peaks = _peaks(A)
        self.slices = _slices(A / self.peaks)

    def apply(self, x: Array) -> Array:
        """A x."""
        v = (self.peaks * x.T).T
        parts = jnp.stack(_slices(v / _peaks(v)), -1)
        products = [jnp.tensordot(S, parts, 1, precision="highest") for S in self.slices]
        return _peaks(v) * _combine(products)

    def adjoint(self, r: Array) -> Array:
        """A^T r."""
        parts = jnp.stack(_slices(r / _peaks(r)), -1)
        return (self.peaks * (_peaks(r) * _combine([sum_over_rows(S, parts) for S in self.slices])).T).T


def _peaks(a: Array) -> Array:
    """For each column, a power of two near its largest entry."""
    peaks = vectors.positive_or(jnp.max(jnp.abs(a), axis=0))
    return lax.reduce_precision(peaks, jnp.finfo(a.dtype).nexp, 0)


def _slices(a: Array) -> list[Array]:
    grid = 2.0 ** ((jnp.finfo(a.dtype).nmant - _ROOM) // 2)
    high = jnp.round(a * grid) / grid
    middle = jnp.round((a - high) * grid**2) / grid**2
    return [high, middle, a - high - middle]


def _combine(products: list[Array]) -> Array:
    """The sum of the products of slice i and slice j, at `products[i][..., j]`, largest first."""
    order = sorted(((i, j) for i in range(3) for j in range(3)), key=sum)
    return vectors.total(products[i][..., j] for i, j in order)
