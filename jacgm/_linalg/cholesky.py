"""Solves with a positive definite matrix by its Cholesky factor, in O(n) if it is banded."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._jaxpr.lifting import guarded
from jacgm._linalg.vectors import Map, epsilon, irregular


def inverse(matrix: Array) -> Map:
    """The product with the inverse, which is NaN unless the matrix is positive definite."""
    # LAPACK goes by columns, and reads one triangle, so the other needs no clearing.
    L = guarded(lax.linalg.cholesky_p.bind)(matrix.T)
    return guarded(lambda b: jax.scipy.linalg.cho_solve((L, True), b))


def _upper_band(apply: Map, like: Array, band: int) -> Array:
    """Each row's entries from the diagonal on, for a matrix that is 0 beyond `band` places."""
    # Columns a whole band apart share no row, so one product reads them all.
    period, rows = 2 * band + 1, jnp.arange(len(like))[:, None]
    products = jax.vmap(apply)((rows.T % period == jnp.arange(period)[:, None]).astype(like.dtype))
    return products[(rows + np.arange(band + 1)) % period, rows]


def is_banded(apply: Map, like: Array, band: int) -> Array:
    """Whether a symmetric matrix lies within a band: if so, that gives <v, A v> for any v."""
    v, upper = irregular(like.shape, like.dtype), _upper_band(apply, like, band)
    later = jnp.stack([(1 + (k > 0)) * jnp.pad(v[k:], (0, k)) for k in range(band + 1)], axis=1)
    terms = v[:, None] * upper * later
    return abs(jnp.sum(terms) - jnp.sum(v * apply(v))) <= 8 * epsilon(v) * jnp.sum(abs(terms))


def inverse_of_band(apply: Map, like: Array, band: int, shift: float) -> Map:
    """`inverse` for A + shift diag(A), where A is 0 beyond `band` places from its diagonal."""
    upper = _upper_band(apply, like, band)
    pivots, columns = _eliminate(jnp.where(np.arange(band + 1) == 0, (1 + shift) * upper, upper))
    pivots = jnp.where(pivots > 0, pivots, jnp.nan)

    def forward(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[0] - owed[0]
        return jnp.pad(owed[1:], (0, 1)) + entry * row[1], entry

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[0] - jnp.sum(row[1] * later)
        return jnp.concatenate([entry[None], later[:-1]]), entry

    def solve(b: Array) -> Array:
        middle = lax.scan(forward, 0 * columns[0], (b, columns))[1] / pivots
        return lax.scan(backward, 0 * columns[0], (middle, columns), reverse=True)[1]

    return solve


def _eliminate(upper: Array) -> tuple[Array, Array]:
    """The pivots, and the multipliers below each, from each row's entries from the diagonal on."""
    band = upper.shape[1] - 1

    def eliminate(owed: Array, row: Array) -> tuple[Array, Array]:
        row = row - jnp.pad(owed[0], (0, 1))
        return jnp.pad(owed[1:, 1:], (0, 1)) + row[1:, None] * (row[1:] / row[0]), row

    rows = lax.scan(eliminate, jnp.zeros((band, band), upper.dtype), upper)[1]
    return rows[:, 0], rows[:, 1:] / rows[:, :1]
