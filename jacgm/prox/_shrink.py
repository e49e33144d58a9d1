"""The thresholding formulas that several penalties share, with finite derivatives throughout.

Where an answer rests on a sort or a search, that only picks the active entries. The answer is then
a closed form in those entries, and is differentiated as such.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jacgm._support.arrays import Numeric, PyTree


def scaled(step: Numeric, weight: Numeric) -> Array:
    """step * weight, whose derivatives stay finite where the weight is infinite."""
    infinite = jnp.isinf(weight)
    return jnp.where(infinite, jnp.inf, step * jnp.where(infinite, 0, weight))


def phase(x: Array) -> Array:
    """x / |x|, and 1 at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, -1, 1).astype(x.dtype)
    nonzero = jnp.where(x == 0, 1, x)
    return nonzero / jnp.abs(nonzero)


def survives(size: Array, threshold: Numeric) -> Array:
    """Whether something is left of `size`. A threshold of 0 spares even 0, and NaN passes on."""
    return ~(size <= threshold) | (threshold == 0)


def soft_threshold(x: Array, threshold: Numeric) -> Array:
    """Shrink magnitudes by `threshold`, keeping signs and phases."""
    keep = survives(jnp.abs(x), threshold)
    return jnp.where(keep, x - jnp.where(keep & (x != 0), threshold, 0) * phase(x), 0)


def shrink_factor(norm: Array, threshold: Numeric) -> Array:
    """max(0, 1 - threshold / norm), which shrinks a block's norm by `threshold`."""
    keep = survives(norm, threshold)
    live = keep & (norm != 0)
    return jnp.where(keep, 1 - jnp.where(live, threshold, 0) / jnp.where(live, norm, 1), 0)


def reach_of_zero(square: Array, rate: Array) -> Array:
    """The a at which z + a d has nothing left along z, from ‖z‖² and <z, d>."""
    return jnp.where(rate < 0, -square / rate, jnp.inf)


def simplex_level(x: Array, total: Numeric, steps: Numeric = 1) -> tuple[Array, Array]:
    """The theta with sum(steps max(x - theta, 0)) = total, and the entries above it. One sort."""
    keys, steps = -lax.stop_gradient(x), jnp.asarray(steps, x.dtype)
    if steps.ndim:
        keys, shares = lax.sort_key_val(keys, lax.stop_gradient(steps))
        masses = jnp.cumsum(shares)
    else:
        keys, masses = jnp.sort(keys), lax.stop_gradient(steps) * jnp.arange(1, len(x) + 1)
    # What the larger entries hold once the level is down at each one. Nothing cancels in the sum.
    held = jnp.cumsum(masses[:-1] * jnp.diff(keys))
    last, following = -lax.dynamic_slice_in_dim(jnp.append(keys, jnp.inf), jnp.sum(held < total), 2)
    # XLA may compute x twice, with different rounding, so the last entry must not be at the cut.
    active = (x >= last) | (x > (last + following) / 2)
    excess = jnp.sum(jnp.where(active, steps * (x - last), 0)) - total
    return last + excess / jnp.sum(jnp.where(active, steps, 0)), active


def project_simplex(x: Array, total: Numeric, steps: Numeric = 1) -> Array:
    """The nearest point with non-negative entries that sum to `total`, in the norm Σ v² / steps."""
    x = x / steps
    level, active = simplex_level(x, total, steps)
    # A second level, measured from the first, restores the digits that an offset of x costs.
    x, shares = x - lax.stop_gradient(level), jnp.where(active, steps, 0)
    level = (jnp.sum(shares * jnp.where(active, x, 0)) - total) / jnp.sum(shares)
    # 0 * |level| is 0, unless x holds a NaN.
    z = jnp.where(active & ~(x < level), steps * (x - level), 0 * jnp.abs(level))
    # Rounding in the level is repeated in every entry, so restore the sum.
    mass = jnp.sum(z)
    return z * lax.stop_gradient(jnp.where(mass > 0, total / mass, 1))


def l1_ball_level(sizes: Array, radius: Numeric) -> Array:
    """The threshold that brings non-negative `sizes` into the L1 ball: 0 if they are inside."""
    inside = jnp.sum(sizes) <= radius
    return jnp.where(inside, 0, simplex_level(sizes, jnp.where(inside, 1, radius))[0])


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries of x as one vector, and the way back."""
    dtype = jnp.result_type(*jax.tree.leaves(x))
    return ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), x))
