"""Sums of the Euclidean norms of groups of entries."""

import functools
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_real, is_traced
from jacgm._support.module import Condition
from jacgm.prox._base import Kinks, Sparsifier, non_negative, require_array, weighted
from jacgm.prox._elementwise import L1
from jacgm.prox._shrink import reach_of_zero, scaled, shrink_factor, survives

# Newton's method takes a handful. This only bounds the loop, at more than float64 has bits.
_MOST_NEWTON_STEPS = 64


def _number(groups: Any) -> tuple[Numeric, Numeric]:
    """The labels renumbered from 0 in their order, and the first entry of each group."""
    if is_traced(groups):
        _, first, labels = jnp.unique(groups.ravel(), True, True, size=groups.size)
    else:
        _, first, labels = np.unique(np.ravel(groups), True, True)
    return labels.reshape(groups.shape).astype(np.int32), first.astype(np.int32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shrunk_norms(count: int, labels: Array, squares: Array, give: Array) -> Array:
    """For each group, the r > 0 at which its squares / (r + give)² sum to 1.

    That sum to the power -1/2 is concave in r, so Newton's method climbs to r from below.
    """
    sums = functools.partial(jax.ops.segment_sum, segment_ids=labels, num_segments=count)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, r, steps = carry
        width = r[labels] + give
        square, rate = sums(squares / width**2), sums(squares / width**2 / width)
        step = square * (jnp.sqrt(square) - 1) / vectors.positive_or(rate)
        return r, r + jnp.maximum(step, 0), steps + 1

    def is_climbing(carry: tuple[Array, Array, Array]) -> Array:
        # The error after a step is about the square of that step.
        before, r, steps = carry
        (climbing,) = vectors.reduce([r > before * (1 + vectors.epsilon(r) ** 0.5)])
        return (climbing > 0) & (steps < _MOST_NEWTON_STEPS)

    total = sums(squares)  # by Jensen's inequality, an average of `give` leaves r too low
    low = vectors.positive_or(jnp.sqrt(total) - sums(squares * give) / total, 0)
    return lax.while_loop(is_climbing, improve, (jnp.full_like(low, -1), low, jnp.int32(0)))[1]


@_shrunk_norms.defjvp
def _shrunk_norms_jvp(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (labels, squares, give), (_, d_squares, d_give) = primals, tangents
    r = _shrunk_norms(count, *primals)
    width = r[labels] + give
    rates = 2 * squares / width**2 / width
    change, rate = (
        jax.ops.segment_sum(v, labels, count)
        for v in (d_squares / width**2 - rates * d_give, rates)
    )
    return r, change / vectors.positive_or(rate)


class GroupL1(Sparsifier):
    """The group lasso, Psi(x) = sum_g lam_g ‖x_g‖₂.

    Args:
        lam: a non-negative scalar; or an array like x that is constant within each group; or one
            weight for each group, in the order of their labels.
        groups: an integer label for each entry of x, in any order.

    >>> GroupL1(2.5, [7, 2, 7]).prox(jnp.array([3.0, 1.0, 4.0]), 1.0).tolist()
    [1.5, 0.0, 2.0]
    """

    _static = ("_per_entry",)

    def __init__(self, lam: Numeric, groups: Any) -> None:
        groups = groups if is_traced(groups) else np.asarray(groups)
        whole = groups.dtype.kind == "f" and not is_traced(groups) and np.all(groups % 1 == 0)
        if groups.dtype.kind not in "iub" and not whole:
            raise TypeError(f"groups must hold integer labels, but its dtype is {groups.dtype}")
        self.lam = as_real(lam, "lam")
        self._labels, self._first = _number(groups)
        shape = np.shape(self.lam)
        self._per_entry = shape == groups.shape
        if len(shape) == 1 and is_traced(groups):  # the number of groups is known from lam alone
            self._first = self._first[: shape[0]]
        if shape not in ((), groups.shape, self._first.shape):
            raise ValueError(
                f"lam has shape {shape}, but groups has shape {groups.shape} and "
                f"{len(self._first)} labels"
            )
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.lam, "lam")
        if self._per_entry:
            xp = jnp if is_traced(self) else np
            first = xp.ravel(self.lam)[xp.asarray(self._first)[self._labels]]
            yield self.lam == first, "lam must be constant within each group"
        if np.ndim(self.lam) and not self._per_entry:
            yield self._labels < len(self._first), "lam must have one weight for each group"

    def _sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries.ravel(), self._labels.ravel(), len(self._first))

    @property
    def _weights(self) -> Array:
        if not self._per_entry:
            return self.lam
        return self._sums(self.lam) / jnp.maximum(self._sums(jnp.ones_like(self.lam)), 1)

    def _norms(self, x: PyTree) -> Array:
        if require_array(self, x, complex_ok=True).shape != self._labels.shape:
            raise ValueError(f"groups has shape {self._labels.shape}, but x has shape {x.shape}")
        return vectors.safe_sqrt(self._sums(vectors.times(x, x)))

    def _value(self, x: PyTree) -> Array:
        return jnp.sum(weighted(self._weights, self._norms(x)))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        if not jnp.ndim(step):
            return shrink_factor(self._norms(x), scaled(step, self._weights))[self._labels] * x
        weights = jnp.broadcast_to(self._weights, self._first.shape)
        kept = survives(self._norms(x / step), weights)
        live = kept & (weights > 0)
        give = step * jnp.where(live, weights, 0)[self._labels]
        squares = jnp.where(live[self._labels], vectors.times(x, x), 1)
        flat = (v.ravel() for v in (self._labels, squares, give))
        norms = _shrunk_norms(len(self._first), *flat)[self._labels]
        return jnp.where(kept[self._labels], x * (norms / (norms + give)), 0)

    def _steps(self, wanted: PyTree) -> PyTree:
        return wanted

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        reach = reach_of_zero(self._sums(vectors.times(z, z)), self._sums(vectors.times(z, d)))
        return Kinks(jnp.where(self._weights > 0, reach, jnp.inf)[self._labels], jnp.zeros_like(z))

    def _pressure(self, pull: Array) -> Array:
        return vectors.ratio(self._norms(pull), self._weights)[self._labels]

    @property
    def _group_size(self) -> int:
        return -(-len(self._labels) // len(self._first))

    def _restrict(self, rows: Array, x: Array) -> Self:
        kept = self._labels[rows]
        labels, first = _number(kept)
        lam = self._weights[kept.ravel()[first]] if self.lam.ndim else self.lam
        return self._replace(lam=lam, _labels=labels, _first=first, _per_entry=False)


class SparseGroupL1(Sparsifier):
    """The sparse group lasso, `L1(l1)` plus `GroupL1(lam, groups)`.

    Psi(x) = sum_i l1_i |x_i| + sum_g lam_g ‖x_g‖₂. Its prox is the group prox of the L1 prox.

    >>> SparseGroupL1(1.0, 2.5, [0, 0]).prox(jnp.array([4.0, 5.0]), 1.0).tolist()
    [1.5, 2.0]
    """

    def __init__(self, l1: Numeric, lam: Numeric, groups: Any) -> None:
        self.entries = L1(0.0)._replace(lam=as_real(l1, "l1"))
        self.groups = GroupL1(lam, groups)
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.entries.lam, "l1")

    def _value(self, x: PyTree) -> Array:
        return self.groups(x) + self.entries(x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self.groups.prox(self.entries.prox(x, step), step)

    def _steps(self, wanted: PyTree) -> PyTree:
        return wanted

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        reach, zero = self.entries._kinks(z, d)
        return Kinks(jnp.minimum(reach, self.groups._kinks(z, d).reach), zero)

    def _pressure(self, pull: Array) -> Array:
        # Bisect, for each group, on the t at which ‖soft_threshold(pull, t l1)‖ = t lam.
        groups, size = self.groups, jnp.abs(pull)
        (l1,) = self.entries._matched(pull)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            t = (low + high) / 2
            left = groups._norms(jnp.maximum(size - t[groups._labels] * l1, 0))
            return vectors.where(left > t * groups._weights, (t, high), (low, t))

        by_entries = jax.ops.segment_max(
            self.entries._pressure(pull).ravel(), groups._labels.ravel(), len(groups._first)
        )
        high = jnp.minimum(vectors.ratio(groups._norms(pull), groups._weights), by_entries)
        halvings = jnp.finfo(high.dtype).nmant + 8
        return jax.lax.fori_loop(0, halvings, halve, (jnp.zeros_like(high), high))[1][
            groups._labels
        ]

    @property
    def _group_size(self) -> int:
        return self.groups._group_size

    def _restrict(self, rows: Array, x: Array) -> Self:
        return self._replace(
            entries=self.entries._restrict(rows, x), groups=self.groups._restrict(rows, x)
        )


class L21(Sparsifier):
    """The sum of the Euclidean norms taken along one axis, times lam.

    With `axis=1` on a matrix, Psi(x) = sum_i lam_i ‖x[i, :]‖₂, which makes whole rows zero. `lam`
    is a non-negative scalar, or has the shape of the norms.

    >>> L21(2.5, axis=1).prox(jnp.array([[3.0, 4.0], [1.0, 0.0]]), 1.0).tolist()
    [[1.5, 2.0], [0.0, 0.0]]
    """

    _static = ("axis",)

    def __init__(self, lam: Numeric, axis: int) -> None:
        self.lam = as_real(lam, "lam")
        self.axis = int(axis)
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.lam, "lam")

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        return x.ndim == 2 and self.axis in (1, -1)

    def _restrict(self, rows: Array, x: Array) -> Self:
        return self._replace(lam=self.lam[rows]) if self.lam.ndim else self

    def _norms(self, x: PyTree) -> tuple[Array, Array]:
        """The norms and their weights, with the axis kept."""
        require_array(self, x, complex_ok=True, axis=self.axis)
        norms = vectors.safe_sqrt(jnp.sum(vectors.times(x, x), self.axis, keepdims=True))
        shape = norms.squeeze(self.axis).shape
        if self.lam.shape not in ((), shape, norms.shape):
            raise ValueError(f"L21: lam has shape {self.lam.shape}, but the norms have {shape}")
        return norms, self.lam.reshape(norms.shape) if self.lam.ndim else self.lam

    def _value(self, x: PyTree) -> Array:
        norms, lam = self._norms(x)
        return jnp.sum(weighted(lam, norms))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        norms, lam = self._norms(x)
        return shrink_factor(norms, scaled(step, lam)) * x

    def _steps(self, wanted: PyTree) -> PyTree:
        return jnp.min(wanted, self.axis, keepdims=True) if jnp.ndim(wanted) else wanted

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        norms, lam = self._norms(z)
        reach = reach_of_zero(norms**2, jnp.sum(vectors.times(z, d), self.axis, keepdims=True))
        return Kinks(jnp.broadcast_to(jnp.where(lam > 0, reach, jnp.inf), z.shape), 0 * z)

    def _pressure(self, pull: Array) -> Array:
        return jnp.broadcast_to(vectors.ratio(*self._norms(pull)), pull.shape)
