"""Sparsity penalties that level off, and so leave large entries unbiased. They are not convex."""

from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_real_tree, as_scalar
from jacgm._support.module import Condition
from jacgm.prox._base import Kinks
from jacgm.prox._elementwise import Elementwise
from jacgm.prox._shrink import phase, reach_of_zero, soft_threshold


class _Levelling(Elementwise):
    """The slope in |x| is lam up to `_knee` lam, and then falls linearly to 0 at gamma lam."""

    _parameters = ("lam",)
    _knee: ClassVar[int]

    def __init__(self, lam: PyTree, gamma: Numeric) -> None:
        self.lam = as_real_tree(lam, "lam")
        self.gamma = as_scalar(gamma, "gamma")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        for lam in jax.tree.leaves(self.lam):
            yield (lam >= 0) & (lam < np.inf), "lam must be finite and not negative"
        holds = (self.gamma > self._knee) & (self.gamma < np.inf)
        yield holds, f"gamma must be finite and above {self._knee}"

    @property
    def _convex(self) -> bool:
        return False

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        def reach(z: Array, d: Array, lam: Numeric) -> Array:
            return jnp.where(lam > 0, reach_of_zero(abs(z), vectors.times(phase(z), d)), jnp.inf)

        return Kinks(jax.tree.map(reach, z, d, *self._matched(z)), vectors.zeros_like(z))

    def _leaf_value(self, x: Array, *parameters: Numeric) -> Array:
        (lam,) = parameters
        size = jnp.where(abs(x) >= self.gamma * lam, self.gamma * lam, abs(x))
        bent = jnp.where(size > self._knee * lam, size - self._knee * lam, 0)
        return jnp.sum(lam * size - bent**2 / (2 * (self.gamma - self._knee)))

    def _leaf_prox(self, x: Array, step: Numeric, *parameters: Numeric) -> Array:
        (lam,) = parameters
        size, low = abs(x), soft_threshold(x, step * lam)
        short, room = self.gamma * lam - size, self.gamma - self._knee - step
        # With no room, the cost is concave where the penalty bends, so a minimum lies outside.
        bends = (room > 0) & (abs(low) > self._knee * lam)
        bent = x - phase(x) * step * short / jnp.where(room > 0, room, 1)
        cost_low = step * lam * abs(low) + jnp.minimum(size, step * lam) ** 2 / 2
        cost_flat = step * lam**2 * (self.gamma + self._knee) / 2
        flat = (short <= 0) & ((room > 0) | (cost_flat <= cost_low))
        return jnp.where(flat, x, jnp.where(bends, bent, low))


class MCP(_Levelling):
    """The minimax concave penalty: lam |x| - x² / (2 gamma) up to |x| = gamma lam, then flat.

    It is summed over entries. The prox is the global minimiser, for every step.

    Args:
        lam: a non-negative scalar, or weights that match x.
        gamma: a positive scalar. As it grows, the penalty nears `L1(lam)`.

    >>> MCP(1.0, 3.0).prox(jnp.array([0.5, 2.0, -4.0]), 1.0).tolist()
    [0.0, 1.5, -4.0]
    """

    _knee = 0


class SCAD(_Levelling):
    """Fan and Li's penalty: lam |x| up to |x| = lam, then a parabola, and flat from gamma lam.

    It is summed over entries. The prox is the global minimiser, for every step.

    Args:
        lam: a non-negative scalar, or weights that match x.
        gamma: their a, a scalar above 1. They suggest 3.7.

    >>> SCAD(1.0, 4.0).prox(jnp.array([1.5, 3.0, -5.0]), 1.0).tolist()
    [0.5, 2.5, -5.0]
    """

    _knee = 1
