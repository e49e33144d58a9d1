"""Norms of the whole of x."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_real, as_scalar
from jacgm._support.module import Condition
from jacgm.prox._base import Penalty, non_negative, weighted
from jacgm.prox._shrink import flatten, l1_ball_level, phase, scaled, shrink_factor


class Norm(Penalty):
    """A norm times one non-negative weight, `lam`."""

    def __init__(self, lam: Numeric) -> None:
        self.lam = as_scalar(lam, "lam")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.lam, "lam")


class L2(Norm):
    """Psi(x) = lam ‖x‖₂, not squared, over all entries of any pytree.

    >>> L2(2.5).prox(jnp.array([3.0, 4.0]), 1.0).tolist()
    [1.5, 2.0]
    """

    def _value(self, x: PyTree) -> Array:
        return weighted(self.lam, vectors.norm(x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return vectors.scale(shrink_factor(vectors.norm(x), scaled(step, self.lam)), x)


class LInf(Norm):
    """Psi(x) = lam max_i |x_i|, over all entries of any pytree. The prox takes one sort.

    >>> LInf(1.0).prox(jnp.array([3.0, -1.0]), 1.0).tolist()
    [2.0, -1.0]
    """

    def _value(self, x: PyTree) -> Array:
        return weighted(self.lam, vectors.largest(x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        v, restore = flatten(x)
        radius = scaled(step, self.lam)
        level = l1_ball_level(jnp.abs(v), radius)
        spared = (jnp.abs(v) < level) | ((radius == 0) & (level == 0))
        return restore(jnp.where(spared, v, level * phase(v)))


class SLOPE(Penalty):
    """The sorted L1 norm, Psi(x) = sum_i weights_i |x|_(i), with |x|_(1) the largest magnitude.

    `weights` is non-negative and non-increasing, with one entry for each of x. The prox takes a
    sort and one pass of pooling.

    >>> SLOPE([2.0, 1.0]).prox(jnp.array([3.0, -3.5]), 1.0).tolist()
    [1.75, -1.75]
    """

    def __init__(self, weights: Numeric) -> None:
        self.weights = as_real(weights, "weights")
        if np.ndim(self.weights) > 1:
            raise ValueError(f"weights must be a vector, but it has shape {self.weights.shape}")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.weights, "weights")
        if np.ndim(self.weights):
            yield self.weights[:-1] >= self.weights[1:], "weights must not increase"

    def _order(self, v: Array) -> Array:
        if self.weights.shape not in ((), v.shape):
            raise ValueError(f"SLOPE: weights has {len(self.weights)} entries, but x has {len(v)}")
        return jnp.argsort(-jnp.abs(lax.stop_gradient(v)))

    def _value(self, x: PyTree) -> Array:
        v = flatten(x)[0]
        return jnp.sum(weighted(self.weights, jnp.abs(v)[self._order(v)]))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        v, restore = flatten(x)
        order = self._order(v)
        sizes = vectors.times(phase(v), v)[order]
        # Any weight beyond the sum of the sizes gives 0, and a finite one keeps the sums finite.
        cap = lax.stop_gradient(2 * jnp.sum(sizes) + 1)
        thresholds = jnp.minimum(scaled(step, self.weights), cap)
        excess = sizes - thresholds
        pool = _pools(lax.stop_gradient(excess))
        sums = jax.ops.segment_sum(jnp.stack([excess, jnp.ones_like(excess)], 1), pool, len(v))
        mean = sums[pool, 0] / sums[pool, 1]
        shrunk = jnp.where((mean < 0) | ((mean == 0) & (thresholds > 0)), 0, mean)
        return restore(phase(v) * jnp.zeros_like(shrunk).at[order].set(shrunk))


@sequential_vmap  # a batched loop would copy the stack at every pass
def _pools(values: Array) -> Array:
    """Pool adjacent violators: label the blocks of the nearest non-increasing sequence."""
    n = len(values)

    def push(stack: tuple[Array, Array, Array], item: tuple[Array, Array]) -> tuple:
        starts, means, depth = stack
        end, value = item

        def violates(block: tuple[Array, Array, Array]) -> Array:
            depth, _, mean = block
            return (depth > 0) & (means[depth - 1] < mean)

        def merge(block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            depth, start, mean = block
            earlier = starts[depth - 1]
            share = (start - earlier).astype(mean.dtype) / (end + 1 - earlier)
            return depth - 1, earlier, mean + share * (means[depth - 1] - mean)

        depth, start, mean = lax.while_loop(violates, merge, (depth, end, value))
        return (starts.at[depth].set(start), means.at[depth].set(mean), depth + 1), None

    places = jnp.arange(n, dtype=jnp.int32)
    (starts, _, depth), _ = lax.scan(push, (places, values, jnp.int32(0)), (places, values))
    opens = jnp.zeros(n, jnp.int32).at[starts].add((places < depth).astype(jnp.int32))
    return jnp.cumsum(opens) - 1
