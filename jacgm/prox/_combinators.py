"""Penalties made from other penalties."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import (
    Numeric,
    PyTree,
    as_inexact,
    as_inexact_tree,
    as_scalar,
    is_numeric,
    is_zero,
)
from jacgm._support.function import Function
from jacgm._support.module import Condition
from jacgm.prox._base import Kinks, Penalty, finite, match, require_array, tolerance
from jacgm.prox._elementwise import Zero


def as_penalty(psi: Any, name: str = "psi") -> Penalty:
    """`psi` itself, or no penalty for None."""
    if psi is None:
        return Zero()
    if not isinstance(psi, Penalty):
        raise TypeError(
            f"{name} must be a penalty from jacgm.prox or None, not a {type(psi).__name__}. Wrap "
            "your own functions in prox.Custom or prox.Projection, and a tree in prox.Separable"
        )
    return psi


def _is_branch(node: object) -> bool:
    return node is None or isinstance(node, Penalty)


class Separable(Penalty):
    """A penalty for each branch of x: Psi(x) = sum_b Psi_b(x_b), with mu = min_b mu_b.

    Args:
        tree: the structure of x, or its top levels, holding penalties and None for no penalty.

    >>> from jacgm.prox import L1
    >>> jax.tree.map(float, Separable({"w": L1(1.0), "b": None}).prox({"w": 3.0, "b": 2.0}, 1.0))
    {'b': 2.0, 'w': 2.0}
    """

    def __init__(self, tree: PyTree) -> None:
        self.tree = jax.tree.map(lambda p: as_penalty(p, "each leaf"), tree, is_leaf=_is_branch)

    @property
    def _members(self) -> list[Penalty]:
        return jax.tree.leaves(self.tree, is_leaf=_is_branch)

    @property
    def mu(self) -> Numeric:
        each = [part.mu for part in self._members]
        return 0.0 if any(map(is_zero, each)) else functools.reduce(jnp.minimum, each)

    def _landed(self, z: PyTree) -> Array:
        return vectors.total(part._landed(v) for part, v in self._pairs(z))

    def _has_jacobian(self, x: PyTree) -> bool:
        return all(part._has_jacobian(v) for part, v in self._pairs(x))

    def _has_slope(self, x: PyTree) -> bool:
        return all(part._has_slope(v) for part, v in self._pairs(x))

    def _of_leaves(self, x: PyTree) -> list[Penalty] | None:
        pairs = self._pairs(x)
        return [part for part, _ in pairs] if all(isinstance(v, Array) for _, v in pairs) else None

    def _steps(self, wanted: PyTree) -> PyTree:
        return self._joined(wanted, [part._steps(steps) for part, steps in self._pairs(wanted)])

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        found = [part._kinks(*branches) for part, *branches in self._pairs(z, d)]
        return Kinks(*(self._joined(z, field) for field in zip(*found, strict=True)))

    def _pairs(self, x: PyTree, *others: PyTree) -> list[tuple[Any, ...]]:
        """Each part with its branch of x and of the others, unless that holds no array."""
        rows = zip(self._members, *map(self._branches, (x, *others)), strict=True)
        return [row for row in rows if jax.tree.leaves(row[1])]

    def _bind(self, x: PyTree) -> Self:
        pairs = zip(self._members, self._branches(x), strict=True)
        return self._with_parts(p._bind(v) if jax.tree.leaves(v) else p for p, v in pairs)

    def _first_hint(self, x: PyTree, tol: Numeric) -> PyTree:
        return self._joined(x, [part._first_hint(v, tol) for part, v in self._pairs(x)])

    def _warmed(self, hints: PyTree) -> Self:
        pairs = zip(self._members, self._branches(hints), strict=True)
        return self._with_parts(part._warmed(hint) for part, hint in pairs)

    def _with_parts(self, parts: Iterable[Penalty]) -> Self:
        structure = jax.tree.structure(self.tree, is_leaf=_is_branch)
        return self._replace(tree=jax.tree.unflatten(structure, parts))

    def _joined(self, x: PyTree, results: Iterable[PyTree]) -> PyTree:
        """x, with the results for its `_pairs` in their places."""
        found = iter(results)
        branches = [next(found) if jax.tree.leaves(v) else v for v in self._branches(x)]
        return jax.tree.unflatten(jax.tree.structure(self.tree, is_leaf=_is_branch), branches)

    def _branches(self, x: PyTree) -> list[PyTree]:
        structure = jax.tree.structure(self.tree, is_leaf=_is_branch)
        try:
            return vectors.branches(structure, x)
        except (ValueError, TypeError):
            raise ValueError(
                f"Separable: tree has structure {structure}, which does not match x's "
                f"{jax.tree.structure(x)}"
            ) from None

    def _value(self, x: PyTree) -> Array:
        return vectors.total(part(v) for part, v in self._pairs(x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self._prox_and_hints(x, step)[0]

    def _prox_and_hints(self, x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
        if is_numeric(step):
            step = jax.tree.map(lambda _: step, self.tree, is_leaf=_is_branch)
        found = [part._prox_and_hints(v, s) for part, v, s in self._pairs(x, step)]
        z, hints = (self._joined(x, field) for field in zip(*found, strict=True))
        return z, hints


class Wrapper(Penalty):
    """A penalty built on one other, whose properties it inherits unless it says otherwise."""

    psi: Penalty

    @property
    def mu(self) -> Numeric:
        return self.psi.mu

    @property
    def _members(self) -> list[Penalty]:
        return [self.psi]

    def _steps(self, wanted: PyTree) -> PyTree:
        return self.psi._steps(wanted)

    def _value_near(self, u: PyTree, x: PyTree) -> Array:
        """psi(u), where u came from x with rounding that may have pushed it out of psi's domain."""
        value, inside = self.psi(u), self.psi._projected(u)
        rounding = tolerance(x) * (vectors.norm(x) + vectors.norm(u))
        excused = jnp.isinf(value) & (vectors.norm(vectors.sub(inside, u)) <= rounding)
        return self.psi(vectors.where(excused, inside, u))


class Shifted(Wrapper):
    """Psi(x) = psi(x - shift), where `shift` is a scalar or matches x.

    >>> from jacgm.prox import L1
    >>> float(Shifted(L1(1.0), 2.0).prox(2.5, 1.0))
    2.0
    """

    def __init__(self, psi: Penalty, shift: PyTree) -> None:
        self.psi = as_penalty(psi)
        self.shift = as_inexact_tree(shift, "shift")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        return finite(self.shift, "shift")

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        shift = match(self.shift, z, "Shifted: shift")
        reach, prox_input = self.psi._kinks(vectors.sub(z, shift), d)
        return Kinks(reach, jax.tree.map(jnp.add, prox_input, shift))

    def _value(self, x: PyTree) -> Array:
        return self._value_near(vectors.sub(x, match(self.shift, x, "Shifted: shift")), x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        shift = match(self.shift, x, "Shifted: shift")
        return jax.tree.map(jnp.add, self.psi.prox(vectors.sub(x, shift), step), shift)


class Scaled(Wrapper):
    """Psi(x) = weight * psi(factor * x), with mu = weight * factor² * psi.mu.

    `weight` is a non-negative scalar, and `factor` a non-zero one. A weight of 0 keeps psi's
    constraints, as its limit does.

    >>> from jacgm.prox import L1
    >>> float(Scaled(L1(1.0), 2.0).prox(5.0, 1.0))
    3.0
    """

    def __init__(self, psi: Penalty, weight: Numeric = 1.0, *, factor: Numeric = 1.0) -> None:
        self.psi = as_penalty(psi)
        self.weight = as_scalar(weight, "weight")
        self.factor = as_scalar(factor, "factor")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield (self.weight >= 0) & (self.weight < np.inf), "weight must be finite and not negative"
        yield (abs(self.factor) > 0) & (abs(self.factor) < np.inf), "factor must be finite, not 0"

    @property
    def mu(self) -> Numeric:
        return self.weight * self.factor**2 * self.psi.mu

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        reach, prox_input = self.psi._kinks(*vectors.scale(self.factor, (z, d)))
        return Kinks(reach, vectors.scale(1 / self.factor, prox_input))

    def _value(self, x: PyTree) -> Array:
        u = vectors.scale(self.factor, x)
        value = self._value_near(u, u)
        infeasible = jnp.isinf(value)
        return jnp.where(infeasible, jnp.inf, self.weight * jnp.where(infeasible, 0, value))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        step = vectors.scale(self.weight * self.factor**2, step)
        return vectors.scale(1 / self.factor, self.psi.prox(vectors.scale(self.factor, x), step))


class AddQuadratic(Wrapper):
    """Psi(x) = psi(x) + lam/2 ‖x - center‖² + <linear, x>, with mu = psi.mu + lam.

    `lam` is a non-negative scalar. `center` and `linear` are scalars or match x.

    >>> from jacgm.prox import L1
    >>> float(AddQuadratic(L1(1.0), 1.0).prox(5.0, 1.0))
    2.0
    """

    def __init__(
        self, psi: Penalty, lam: Numeric, center: PyTree = 0.0, linear: PyTree = 0.0
    ) -> None:
        self.psi = as_penalty(psi)
        self.lam = as_scalar(lam, "lam")
        self.center = as_inexact_tree(center, "center")
        self.linear = as_inexact_tree(linear, "linear")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield (self.lam >= 0) & (self.lam < np.inf), "lam must be finite and not negative"
        yield from finite(self.center, "center")
        yield from finite(self.linear, "linear")

    @property
    def mu(self) -> Numeric:
        return self.psi.mu + self.lam

    def _offsets(self, x: PyTree) -> tuple[PyTree, PyTree]:
        center = match(self.center, x, "AddQuadratic: center")
        return center, match(self.linear, x, "AddQuadratic: linear")

    def _value(self, x: PyTree) -> Array:
        center, linear = self._offsets(x)
        offset = vectors.sub(x, center)
        return self.psi(x) + self.lam / 2 * vectors.dot(offset, offset) + vectors.dot(linear, x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        def pull(x: Array, step: Array, center: Array, linear: Array) -> Array:
            return (x + step * (self.lam * center - linear)) / (1 + step * self.lam)

        moved = jax.tree.map(pull, x, match(step, x, "step"), *self._offsets(x))
        return self.psi.prox(moved, jax.tree.map(lambda s: s / (1 + s * self.lam), step))


class _Mixing(Wrapper):
    """One whose psi sees the entries of x in another layout, so that they take one step."""

    elementwise = False
    _steps = Penalty._steps


class Orthogonal(_Mixing):
    """Psi(x) = psi(Q x), for an orthogonal or unitary Q; prox(x) = Q^H psi.prox(Q x).

    Q is a square matrix, or a linear JAX function such as a wavelet transform or an FFT with
    `norm="ortho"`. A matrix is checked for orthogonality; a function is taken at its word.

    >>> from jacgm.prox import NonNegative
    >>> Orthogonal(NonNegative(), jnp.negative).prox(jnp.array([1.0, -1.0]), 1.0).tolist()
    [-0.0, -1.0]
    """

    def __init__(self, psi: Penalty, Q: Array | Callable[[PyTree], PyTree]) -> None:
        self.psi = as_penalty(psi)
        self.Q: Any
        if callable(Q):
            self.Q = Function(Q, "Q")
        else:
            self.Q = matrix = as_inexact(Q, "Q")
            if np.ndim(matrix) != 2 or len(matrix) != len(matrix.T):
                raise ValueError(f"Q must be a square matrix, but it has shape {np.shape(matrix)}")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        if not callable(self.Q):
            probe = np.sin(1 + np.arange(len(self.Q), dtype=np.float32))
            error = abs((self.Q @ probe).conj() @ self.Q - probe)
            yield error < 1e-3, "Q must be orthogonal"

    def _rotate(self, x: PyTree) -> PyTree:
        if callable(self.Q):
            return self.Q(x)
        if require_array(self, x, complex_ok=True).shape[:1] != self.Q.shape[1:]:
            raise ValueError(f"Orthogonal: Q has shape {self.Q.shape}, but x has {x.shape}")
        return jnp.tensordot(self.Q, x, 1, precision="highest")

    def _value(self, x: PyTree) -> Array:
        return self._value_near(self._rotate(x), x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        u, pull_back = jax.vjp(self._rotate, x)
        if vectors.real_size(u) != vectors.real_size(x):
            raise ValueError(
                "Orthogonal: Q must map x onto a space of the same dimension; a complex Q needs "
                "a complex x"
            )
        return vectors.conj(pull_back(vectors.conj(self.psi.prox(u, step)))[0])


class AlongAxis(_Mixing):
    """The sum of psi over every vector along one axis of an array.

    With `axis=1`, psi applies to each row of a matrix.

    >>> from jacgm.prox import Simplex
    >>> AlongAxis(Simplex(), axis=1).prox(jnp.array([[3.0, 0.0], [0.0, 0.0]]), 1.0).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """

    _static = ("axis",)

    def __init__(self, psi: Penalty, axis: int) -> None:
        self.psi = as_penalty(psi)
        self.axis = int(axis)

    def _lines(self, x: PyTree) -> Array:
        return jnp.moveaxis(require_array(self, x, complex_ok=True, axis=self.axis), self.axis, -1)

    def _value(self, x: PyTree) -> Array:
        lines = self._lines(x)
        return jnp.sum(jax.vmap(self.psi)(lines.reshape(-1, lines.shape[-1])))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        lines = self._lines(x)
        result = jax.vmap(self.psi.prox, (0, None))(lines.reshape(-1, lines.shape[-1]), step)
        return jnp.moveaxis(result.reshape(lines.shape), -1, self.axis)
