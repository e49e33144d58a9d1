"""Factor a positive definite map that is known by its products, in O(n) if it is banded."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jacgm._jaxpr.lifting import guarded
from jacgm._linalg.vectors import Map


class Factor(NamedTuple):
    """The products with the inverses of L and of its transpose."""

    forward: Map
    backward: Map


def factor(apply: Map, like: Array, band: int | None, shift: float = 0) -> Factor:
    """L with L L^T = A + shift diag(A), where A is 0 beyond `band` places from its diagonal."""
    n = len(like)
    if band is None:
        identity = jnp.eye(n, dtype=like.dtype)
        matrix = jax.vmap(apply)(identity) * (1 + shift * identity)
        L = guarded(partial(lax.linalg.cholesky, symmetrize_input=False))(matrix)
        return Factor(
            guarded(partial(solve_triangular, L, lower=True)),
            guarded(partial(solve_triangular, L, lower=True, trans=1)),
        )

    # Columns a whole band apart share no row, so one product reads them all.
    period, rows = 2 * band + 1, jnp.arange(n)[:, None]
    products = jax.vmap(apply)((rows.T % period == jnp.arange(period)[:, None]).astype(like.dtype))
    offsets = np.arange(band + 1)
    upper = products[(rows + offsets) % period, rows] * (1 + shift * (offsets == 0)).astype(
        like.dtype
    )
    pivots, columns = _eliminate(upper)

    def forward(b: Array) -> Array:
        def substitute(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = row[0] - owed[0]
            return jnp.pad(owed[1:], (0, 1)) + entry * row[1], entry

        return lax.scan(substitute, 0 * columns[0], (b, columns))[1] * lax.rsqrt(pivots)

    def backward(b: Array) -> Array:
        def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = row[0] - jnp.sum(row[1] * later)
            return jnp.concatenate([entry[None], later[:-1]]), entry

        scaled = b * lax.rsqrt(pivots)
        return lax.scan(substitute, 0 * columns[0], (scaled, columns), reverse=True)[1]

    return Factor(forward, backward)


def _eliminate(upper: Array) -> tuple[Array, Array]:
    """The pivots, and the multipliers below each, from each row's entries from the diagonal on."""
    band = upper.shape[1] - 1

    def eliminate(owed: Array, row: Array) -> tuple[Array, Array]:
        row = row - jnp.pad(owed[0], (0, 1))
        return jnp.pad(owed[1:, 1:], (0, 1)) + row[1:, None] * (row[1:] / row[0]), row

    rows = lax.scan(eliminate, jnp.zeros((band, band), upper.dtype), upper)[1]
    return rows[:, 0], rows[:, 1:] / rows[:, :1]
