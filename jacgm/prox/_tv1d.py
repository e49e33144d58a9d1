"""Total variation of a vector."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jacgm._support.arrays import Numeric, PyTree, as_real
from jacgm._support.module import Condition
from jacgm.prox._base import Penalty, non_negative, require_array, weighted
from jacgm.prox._shrink import scaled


class TV1D(Penalty):
    """Psi(x) = sum_i lam_i |x_{i+1} - x_i|, for a real vector x.

    `lam` is a non-negative scalar, or has one entry for each difference. The prox is exact, by
    dynamic programming in O(n) steps at worst.

    >>> TV1D(1.0).prox(jnp.array([0.0, 0.0, 4.0]), 1.0).tolist()
    [0.5, 0.5, 3.0]
    """

    def __init__(self, lam: Numeric) -> None:
        self.lam = as_real(lam, "lam")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.lam, "lam")

    def _weights(self, x: PyTree) -> Array:
        edges = len(require_array(self, x, ndim=1)) - 1
        if np.shape(self.lam) not in ((), (edges,)):
            raise ValueError(f"TV1D: lam has shape {self.lam.shape}, but x has {edges} differences")
        return jnp.broadcast_to(self.lam, edges)

    def _value(self, x: PyTree) -> Array:
        return jnp.sum(weighted(self._weights(x), jnp.abs(jnp.diff(x))))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        lam = scaled(step, self._weights(x))
        # Given its jumps, each flat piece is the mean of x there, pulled by the jumps at its ends.
        jumps = _jump_signs(*lax.stop_gradient((x, lam)))
        piece = jnp.cumsum(jnp.pad((jumps != 0) | (lam == 0), (1, 0)))
        pull = jnp.diff(jnp.pad(jnp.where(jumps == 0, 0, lam) * jumps, 1))
        sums = jax.ops.segment_sum(jnp.stack([x + pull, jnp.ones_like(x)], 1), piece, len(x))
        return sums[piece, 0] / sums[piece, 1]


@sequential_vmap  # a batched loop would copy the knots at every pass
def _jump_signs(x: Array, lam: Array) -> Array:
    """The signs of the differences of the prox.

    The derivative of the least cost of entries 0 to k, in the value z of entry k, is piecewise
    linear: z - x_k, plus the previous one clipped to ±lam. Its knots sit in a double-ended queue,
    as rows (position, change of slope, change of offset). Each step pushes two, so pops are O(n).
    """
    n = len(x)
    x = x - jnp.mean(x)
    lam = jnp.pad(jnp.minimum(lam, 2 * jnp.sum(jnp.abs(x))), 1)  # no larger weight can bind

    def forward(queue: tuple[Array, Array, Array], item: tuple[Array, ...]) -> tuple:
        knots, left, right = queue
        value, before, after = item

        def crossing(end: Array, last: Array, side: int) -> tuple[Array, Array]:
            """Pop from one end to where the derivative is side * after; that end and its knot."""

            def beyond(line: tuple[Array, Array, Array]) -> Array:
                end, slope, offset = line
                return (side * (end - last) >= 0) & (
                    side * (slope * knots[end, 0] + offset) > after
                )

            def pop(line: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                end, slope, offset = line
                return end - side, slope - side * knots[end, 1], offset - side * knots[end, 2]

            line = (end, jnp.ones_like(value), side * before - value)
            end, slope, offset = lax.while_loop(beyond, pop, line)
            gap = side * after - offset
            return end, jnp.stack([gap / slope, -side * slope, side * gap])

        left, low = crossing(left, right, -1)
        right, high = crossing(right, left, 1)
        knots = lax.dynamic_update_index_in_dim(knots, low, left - 1, 0)
        knots = lax.dynamic_update_index_in_dim(knots, high, right + 1, 0)
        return (knots, left - 1, right + 1), (low[0], high[0])

    def backward(z: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        z = jnp.clip(z, *bounds)
        return z, z

    empty = (jnp.zeros((2 * n + 2, 3), x.dtype), jnp.int32(n + 1), jnp.int32(n))
    low: Array
    high: Array
    _, (low, high) = lax.scan(forward, empty, (x, lam[:-1], lam[1:]))
    return jnp.sign(jnp.diff(lax.scan(backward, low[-1], (low, high), reverse=True)[1]))
