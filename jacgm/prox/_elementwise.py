"""Penalties that are sums over the entries of any pytree."""

from collections.abc import Iterable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_real_tree
from jacgm._support.module import Condition
from jacgm.prox._base import (
    Kinks,
    Penalty,
    Sparsifier,
    indicator,
    match,
    non_negative,
    require_real,
    weighted,
)
from jacgm.prox._shrink import phase, reach_of_zero, scaled, soft_threshold


class Elementwise(Penalty):
    """A sum over entries. Subclasses give the formulas for one array and its parameters."""

    _parameters: ClassVar[tuple[str, ...]] = ()

    @property
    def elementwise(self) -> bool:
        return True

    def _leaf_value(self, x: Array, *parameters: Numeric) -> Array:
        raise NotImplementedError

    def _leaf_prox(self, x: Array, step: Numeric, *parameters: Numeric) -> Array:
        raise NotImplementedError

    def _matched(self, x: PyTree) -> list[PyTree]:
        owner = type(self).__name__
        return [match(getattr(self, name), x, f"{owner}: {name}") for name in self._parameters]

    def _of_leaves(self, x: PyTree) -> list[Penalty]:
        columns = [jax.tree.leaves(parameter) for parameter in self._matched(x)]
        return [
            self._replace(**{name: c[i] for name, c in zip(self._parameters, columns, strict=True)})
            for i in range(len(jax.tree.leaves(x)))
        ]

    def _restrict(self, rows: Array, x: Array) -> Self:
        parts = (v if jnp.shape(v)[:1] in ((), (1,)) else v[rows] for v in self._matched(x))
        return self._replace(**dict(zip(self._parameters, parts, strict=True)))

    def _value(self, x: PyTree) -> Array:
        return vectors.total(jax.tree.leaves(jax.tree.map(self._leaf_value, x, *self._matched(x))))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return jax.tree.map(self._leaf_prox, x, match(step, x, "step"), *self._matched(x))


class Shrinkage(Elementwise, Sparsifier):
    """The family l1 |x| + l2/2 |x|², optionally on x >= 0. A weight of None is absent."""

    _static = ("positive",)
    positive: bool

    def _set(self, positive: bool, **weights: PyTree) -> None:
        vars(self).update({name: as_real_tree(w, name) for name, w in weights.items()})
        self.positive = bool(positive)
        self._seal()

    def _roles(self, *parameters: PyTree) -> tuple[PyTree, PyTree]:
        """The parameters as the pair (l1, l2)."""
        raise NotImplementedError

    def _weights(self) -> tuple[PyTree, PyTree]:
        return self._roles(*(getattr(self, name) for name in self._parameters))

    def _conditions(self) -> Iterable[Condition]:
        for name in self._parameters:
            for leaf in jax.tree.leaves(getattr(self, name)):
                yield non_negative(leaf, name)

    @property
    def mu(self) -> Numeric:
        l2 = jax.tree.leaves(self._weights()[1])
        if not l2:
            return 0.0
        least = jnp.min(jnp.asarray([jnp.min(leaf) for leaf in l2]))
        return jnp.where(jnp.isinf(least), 0, least)

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        return self.positive or self._weights()[0] is not None

    def _excess(self, pull: Array) -> Array:
        return _of_largest(pull) if self._weights()[0] is None else super()._excess(pull)

    def _pressure(self, pull: Array) -> Array:
        l1, _ = self._roles(*self._matched(pull))
        return vectors.ratio(
            jnp.maximum(pull, 0) if self.positive else jnp.abs(pull), 0 if l1 is None else l1
        )

    def _conjugate(self, pull: Array) -> tuple[Array, Array]:
        l1, l2 = (0 if w is None else w for w in self._roles(*self._matched(pull)))
        size = jnp.maximum(pull, 0) if self.positive else jnp.abs(pull)
        smooth = l2 > 0
        excess = jnp.where(smooth, jnp.maximum(size - l1, 0), 0)
        overload = jnp.max(jnp.where(smooth, 0, self._pressure(pull)))
        return jnp.sum(excess**2 / jnp.where(smooth, 2 * l2, 1)), overload

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        def reach(z: Array, d: Array, *parameters: Numeric) -> Array:
            l1, _ = self._roles(*parameters)
            kinked = self.positive or (l1 is not None and l1 > 0)
            return jnp.where(kinked, reach_of_zero(jnp.abs(z), vectors.times(phase(z), d)), jnp.inf)

        return Kinks(jax.tree.map(reach, z, d, *self._matched(z)), vectors.zeros_like(z))

    def _leaf_value(self, x: Array, *parameters: Numeric) -> Array:
        l1, l2 = self._roles(*parameters)
        terms = []
        if l1 is not None:
            terms.append(vectors.add_up(weighted(l1, jnp.abs(x))))
        if l2 is not None:
            terms.append(vectors.add_up(weighted(l2, vectors.times(x, x))) / 2)
        if self.positive:
            require_real(self, x)
            terms.append(indicator(~(x < 0)))
        return vectors.total(terms)

    def _leaf_prox(self, x: Array, step: Numeric, *parameters: Numeric) -> Array:
        l1, l2 = self._roles(*parameters)
        if self.positive:
            require_real(self, x)
            x = x if l1 is None else x - scaled(step, l1)
            x = jnp.where(x <= 0, 0, x)
        elif l1 is not None:
            x = soft_threshold(x, scaled(step, l1))
        return x if l2 is None else x * (1 / (1 + scaled(step, l2)))


class L1(Shrinkage):
    """The lasso penalty, Psi(x) = sum_i lam_i |x_i|.

    Args:
        lam: a non-negative scalar, or weights that match x.
        positive: also require x >= 0.

    >>> L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """

    _parameters = ("lam",)
    lam: PyTree

    def __init__(self, lam: PyTree, positive: bool = False) -> None:
        self._set(positive, lam=lam)

    def _roles(self, *parameters: PyTree) -> tuple[PyTree, PyTree]:
        return parameters[0], None


class Ridge(Shrinkage):
    """The squared norm, Psi(x) = sum_i lam_i/2 |x_i|², with mu = min(lam).

    Args:
        lam: a non-negative scalar, or weights that match x.
        positive: also require x >= 0.

    >>> Ridge(1.0).prox(jnp.array([3.0, -1.0]), 1.0).tolist()
    [1.5, -0.5]
    """

    _parameters = ("lam",)
    lam: PyTree

    def __init__(self, lam: PyTree, positive: bool = False) -> None:
        self._set(positive, lam=lam)

    def _roles(self, *parameters: PyTree) -> tuple[PyTree, PyTree]:
        return None, parameters[0]


class ElasticNet(Shrinkage):
    """`L1(l1)` plus `Ridge(l2)`: Psi(x) = sum_i l1_i |x_i| + l2_i/2 |x_i|², with mu = min(l2).

    Args:
        l1, l2: non-negative scalars, or weights that match x.
        positive: also require x >= 0.

    >>> ElasticNet(1.0, 1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
    [1.0, 0.0]
    """

    _parameters = ("l1", "l2")
    l1: PyTree
    l2: PyTree

    def __init__(self, l1: PyTree, l2: PyTree, positive: bool = False) -> None:
        self._set(positive, l1=l1, l2=l2)

    def _roles(self, *parameters: PyTree) -> tuple[PyTree, PyTree]:
        return parameters[0], parameters[1]


class Box(Elementwise):
    """The constraint lower <= x <= upper.

    Args:
        lower, upper: scalars, or bounds that match x. Either may be infinite.

    >>> Box(0.0, 1.0).prox(jnp.array([3.0, 0.5, -1.0]), 1.0).tolist()
    [1.0, 0.5, 0.0]
    """

    _parameters = ("lower", "upper")

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        self.lower = as_real_tree(lower, "lower")
        self.upper = as_real_tree(upper, "upper")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        for lower, upper in _bound_pairs(self.lower, self.upper):
            yield lower <= upper, "lower must not be above upper, and neither may be NaN"
            yield (lower < np.inf) & (upper > -np.inf), "lower and upper leave no finite point"

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        return insist  # only if 0 is a bound, which its shapes do not show

    def _excess(self, pull: Array) -> Array:
        (lower, upper), pull = self._matched(pull), _of_largest(pull)
        up, down = jnp.where(upper > 0, pull, -1), jnp.where(lower < 0, -pull, -1)
        return jnp.where((lower == 0) | (upper == 0), jnp.maximum(up, down), jnp.inf)

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        bound = jax.tree.map(lambda d, low, high: jnp.where(d < 0, low, high), d, *self._matched(z))
        reach = jax.tree.map(lambda z, d, b: jnp.where(d == 0, jnp.inf, (b - z) / d), z, d, bound)
        return Kinks(reach, bound)

    def _leaf_value(self, x: Array, *parameters: Numeric) -> Array:
        lower, upper = parameters
        require_real(self, x)
        # A leaf less precise than the bounds is held to the bounds as it would store them.
        return indicator((x >= lower.astype(x.dtype)) & (x <= upper.astype(x.dtype)))

    def _leaf_prox(self, x: Array, step: Numeric, *parameters: Numeric) -> Array:
        lower, upper = parameters
        require_real(self, x)
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def _of_largest(pull: Array) -> Array:
    """A bound resists nothing that pulls away from it, so the pulls are their own measure."""
    return vectors.ratio(pull, vectors.reduce(peaks=[jnp.abs(pull)])[0])


def _children(tree: PyTree) -> list[PyTree]:
    return jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)


def _bound_pairs(lower: PyTree, upper: PyTree) -> Iterable[tuple[Numeric, Numeric]]:
    """The leaves of two bounds side by side, where either may be coarser than the other."""
    is_leaf = jax.tree_util.treedef_is_leaf
    if is_leaf(jax.tree.structure(lower)) or is_leaf(jax.tree.structure(upper)):
        for low in jax.tree.leaves(lower):
            for high in jax.tree.leaves(upper):
                try:
                    np.broadcast_shapes(np.shape(low), np.shape(high))
                except ValueError:
                    raise ValueError(
                        f"Box: lower has shape {np.shape(low)}, but upper has {np.shape(high)}"
                    ) from None
                yield low, high
        return
    lows, highs = _children(lower), _children(upper)
    if len(lows) != len(highs):
        raise ValueError("Box: lower and upper have different structures")
    for low, high in zip(lows, highs, strict=True):
        yield from _bound_pairs(low, high)


class NonNegative(Box):
    """The constraint x >= 0.

    >>> NonNegative().prox(jnp.array([3.0, -1.0]), 1.0).tolist()
    [3.0, 0.0]
    """

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        return True


class Zero(Elementwise):
    """No penalty, Psi = 0: what `None` stands for."""

    def _leaf_value(self, x: Array, *parameters: Numeric) -> Array:
        return jnp.zeros((), x.real.dtype)

    def _leaf_prox(self, x: Array, step: Numeric, *parameters: Numeric) -> Array:
        return x
