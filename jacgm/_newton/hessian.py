"""The Hessian of f as a matrix, whole or on some entries of x."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map
from jacgm._operators.base import IN_BOUNDS
from jacgm._operators.dense import sum_over_rows
from jacgm._support.arrays import BLOCK
from jacgm.losses._base import Expansion


def hessian(at: Expansion, entries: Array | None = None, mean: Array | None = None) -> Array:
    """Its rows and columns for some entries, or for all, in the variables that `mean` centres."""
    columns, x, n = at.f._columns, at.point.x, vectors.real_size(at.point.x)
    if columns and at.curvature:  # B^T g'' B takes half the work, and loses no digits to the means
        w = columns.coefficients(x)
        is_whole = entries is None and (len(w) + columns.intercept) * w.shape[-1] == n
        B = columns.gathered(x, entries, mean) if w.ndim == 1 or is_whole else None
        if B is not None and at.f._sums_rows:
            return vectors.finite_or_zero(_of_row_sum(B, at.curvature, at.point.image))
        if B is not None and w.ndim == 1:
            fits = at.widest * B.shape[1] <= BLOCK
            curved = jax.vmap(at.curvature, 1, 1)(B) if fits else each(at, at.curvature, B.T).T
            return vectors.finite_or_zero(sum_over_rows(B, curved))

    def row(i: Array) -> Array:
        product = at.times((jnp.arange(n) == i).astype(at.value.dtype), mean)
        return product if entries is None else product.at[entries].get(**IN_BOUNDS)

    return each(at, row, jnp.arange(n) if entries is None else entries)


def _of_row_sum(B: Array, curvature: Map, image: Array) -> Array:
    """B^T diag(w) B for a sum over rows. Each pair of targets has a block, with its own w."""

    def block(weights: Array) -> Array:
        return sum_over_rows(B, weights[:, None] * B)

    if image.ndim == 1:
        return block(curvature(jnp.ones_like(image)))
    q = image.shape[1]
    weights = jax.vmap(lambda e: curvature(e + jnp.zeros_like(image)))(jnp.eye(q, dtype=B.dtype))
    first, second = np.triu_indices(q)
    places = np.zeros((q, q), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    blocks = lax.map(block, weights[first, :, second])[places]
    return blocks.transpose(2, 0, 3, 1).reshape(B.shape[1] * q, -1)


def each(at: Expansion, product: Map, inputs: Array) -> Array:
    """A product for each input, as many at once as fit in a block."""
    return vectors.in_batches(product, inputs, BLOCK // at.widest)
