"""The curvature of f at a point: Hessian-vector products, the diagonal, and a block of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, positive_or, ravel, unravel
from jacgm._metric import Metric
from jacgm._operators.base import IN_BOUNDS
from jacgm._operators.dense import sum_over_rows
from jacgm._support.arrays import BLOCK
from jacgm._transforms.control import packed_loop
from jacgm.losses._base import Expansion, Loss

# With this many products, the logarithm of a row's estimated size has a deviation of 0.27. Rows
# count as balanced until they deviate by twice that, or one of them by a factor of 10.
_SAMPLES, _TYPICAL_IMBALANCE, _WORST_IMBALANCE = 8, 0.55, 2.3


class Scales(NamedTuple):
    """The scale of each entry of `ravel(x)`.

    Attributes:
        diagonal: about that of the Hessian after centring; 0 where f has no curvature.
        mean: as in `Metric`, with each row weighted by its curvature.
    """

    diagonal: Array
    mean: Array | None = None


def times(at: Expansion, v: Array, mean: Array | None = None) -> Array:
    """The Hessian times a flat vector, in the variables that `mean` centres."""
    frame = Metric(None, mean)
    change = at.product(frame.centred(unravel(v, at.point.x), -1))
    return vectors.finite_or_zero(ravel(frame.centred_gradient(change)))


def hessian(at: Expansion, entries: Array | None = None, mean: Array | None = None) -> Array:
    """Its rows and columns for some entries, or for all."""
    columns, x, n = at.f._columns, at.point.x, vectors.real_size(at.point.x)
    if columns and at.bend:  # which takes half the work, and loses no digits to the means
        w = columns.coefficients(x)
        whole = entries is None and (len(w) + columns.intercept) * w.shape[-1] == n
        B = columns.gathered(x, entries, mean) if w.ndim == 1 or whole else None
        if B is not None and at.f._sums_rows:
            return vectors.finite_or_zero(_weighted(B, at.bend, at.point.image))
        if B is not None and w.ndim == 1:
            fits = at.widest * B.shape[1] <= BLOCK
            bent = jax.vmap(at.bend, 1, 1)(B) if fits else _each(at, at.bend, B.T).T
            return vectors.finite_or_zero(sum_over_rows(B, bent))

    def row(i: Array) -> Array:
        product = times(at, (jnp.arange(n) == i).astype(at.value.dtype), mean)
        return product if entries is None else product.at[entries].get(**IN_BOUNDS)

    return _each(at, row, jnp.arange(n) if entries is None else entries)


def _weighted(B: Array, bend: Map, image: Array) -> Array:
    """The Hessian of a sum over the rows of B. Each pair of targets has its own weights on them."""

    def block(weights: Array) -> Array:
        return sum_over_rows(B, weights[:, None] * B)

    if image.ndim == 1:
        return block(bend(jnp.ones_like(image)))
    q = image.shape[1]
    weights = jax.vmap(lambda unit: bend(unit + jnp.zeros_like(image)))(jnp.eye(q, dtype=B.dtype))
    first, second = np.triu_indices(q)
    places = np.zeros((q, q), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    blocks = lax.map(block, weights[first, :, second])[places]
    return blocks.transpose(2, 0, 3, 1).reshape(B.shape[1] * q, -1)


def _each(at: Expansion, product: Map, inputs: Array) -> Array:
    """A product for each input, as many at once as fit in a block."""
    return vectors.in_batches(product, inputs, BLOCK // at.widest)


def known_scales(f: Loss, at: Expansion, centre: bool) -> Scales | None:
    """The scales, if the loss can read them off its matrix."""
    known = f._diagonal(at, centre)
    return Scales(vectors.ravel_factors(known[0], at.point.x), known[1]) if known else None


def balance(at: Expansion, diagonal: Array, wanted: Array) -> tuple[Array, Array]:
    """A diagonal that gives every row of the Hessian one size, and the products that it took.

    A row's size is judged by products with signs, starting from the given `diagonal`. If the rows
    are balanced as they are, their differences are mostly chance, and are ignored.
    """

    def one_pass(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        diagonal, top, passes, left = carry
        scale = lax.rsqrt(positive_or(diagonal, top))
        signs = jnp.sign(vectors.irregular((_SAMPLES, len(scale)), scale.dtype, passes))
        rows = jnp.abs(_each(at, lambda v: times(at, v), scale * signs))
        sizes = scale * vectors.total(rows[k] for k in range(_SAMPLES)) / _SAMPLES
        curved, logs = sizes > 0, jnp.log(positive_or(sizes))
        count, total, square, high, low, top = vectors.reduce(
            [curved, logs, logs**2],
            [jnp.where(curved, v, -jnp.inf) for v in (logs, -logs, sizes / scale**2)],
        )
        centre = total / jnp.maximum(count, 1)
        balanced = square - total * centre <= _TYPICAL_IMBALANCE**2 * count
        balanced &= jnp.maximum(high - centre, low + centre) <= _WORST_IMBALANCE
        # The last passes after an imbalance take half steps, which average out the chance.
        share = jnp.where(balanced, jnp.where(passes > 0, 0.5, 0), 1)
        diagonal = jnp.where(curved, jnp.exp(centre + share * (logs - centre)) / scale**2, 0)
        return diagonal, positive_or(top), passes + 1, jnp.where(balanced, left - 1, 3)

    # A pass at least halves the logarithm of the imbalance, so 14 cross the range of float64.
    first = diagonal, jnp.ones((), diagonal.dtype), jnp.int32(0), wanted.astype(jnp.int32)
    diagonal, _, passes, _ = packed_loop(lambda c: (c[3] > 0) & (c[2] < 14), one_pass, first)
    return diagonal, _SAMPLES * passes
