"""Sets cut out by linear equations and inequalities."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._jaxpr.lifting import guarded
from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_inexact, as_inexact_tree, as_scalar, is_traced
from jacgm._support.module import Condition
from jacgm.prox._base import (
    Kinks,
    Penalty,
    finite,
    indicator,
    match,
    require_array,
    require_real,
    tolerance,
)
from jacgm.prox._elementwise import Box
from jacgm.prox._shrink import flatten


def _refined(project: Callable[[Array], Array], x: Array, through_origin: Array) -> Array:
    """Project twice: from far away, the first result is off by the rounding of x, not its own.

    What is left of an x that projects to 0 is all rounding, and no tolerance relative to it holds.
    """
    z = project(x)
    z = z + lax.stop_gradient(project(z) - z)
    vanished = through_origin & (vectors.norm(z) <= vectors.epsilon(x) * vectors.norm(x))
    return z - lax.stop_gradient(jnp.where(vanished, z, 0))


def _spread(parameter: PyTree, x: PyTree, name: str) -> Array:
    """A parameter with one entry for each of x, as one vector."""
    matched = match(parameter, x, name)
    return flatten(jax.tree.map(lambda p, v: jnp.broadcast_to(p, v.shape), matched, x))[0]


class _Linear(Penalty):
    """A constraint on <a, x> - b. For complex numbers, <a, x> is the real part of Σ conj(a) x."""

    def __init__(self, a: PyTree, b: Numeric) -> None:
        self.a = as_inexact_tree(a, "a")
        self.b = as_scalar(b, "b")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield from finite(self.a, "a")
        sizes = (abs(a).max() if np.ndim(a) else abs(a) for a in jax.tree.leaves(self.a))
        yield vectors.total(sizes) > 0, "a must not be 0"
        yield self.b > -np.inf, "b must not be NaN or minus infinity"

    def _normal(self, x: PyTree) -> Array:
        if vectors.is_complex(self.a) and not vectors.is_complex(x):
            raise TypeError(f"{type(self).__name__}: a complex a needs a complex x")
        return _spread(self.a, x, f"{type(self).__name__}: a")

    def _overshoot(self, x: PyTree) -> tuple[Array, Array]:
        """<a, x> - b, and how much of that rounding explains."""
        a, v = self._normal(x), flatten(x)[0]
        return vectors.dot(a, v) - self.b, tolerance(x) * vectors.norm(a) * vectors.norm(v)

    def _project(self, x: PyTree, one_sided: bool) -> PyTree:
        a, (v, restore) = self._normal(x), flatten(x)

        def project(v: Array) -> Array:
            excess = vectors.dot(a, v) - self.b
            return v - jnp.where(one_sided & (excess <= 0), 0, excess) / vectors.dot(a, a) * a

        return restore(_refined(project, v, self.b == 0))


class Halfspace(_Linear):
    """The constraint <a, x> <= b, where a is a scalar or matches x, and is not 0.

    >>> Halfspace([1.0, 1.0], 1.0).prox(jnp.array([2.0, 1.0]), 1.0).tolist()
    [1.0, 0.0]
    """

    def _value(self, x: PyTree) -> Array:
        excess, rounding = self._overshoot(x)
        return indicator(excess <= rounding)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self._project(x, one_sided=True)


class Hyperplane(_Linear):
    """The constraint <a, x> = b, where a is a scalar or matches x, and is not 0.

    >>> Hyperplane([1.0, 1.0], 1.0).prox(jnp.zeros(2), 1.0).tolist()
    [0.5, 0.5]
    """

    def _conditions(self) -> Iterable[Condition]:
        yield from finite(self.b, "b")
        yield from super()._conditions()

    def _value(self, x: PyTree) -> Array:
        excess, rounding = self._overshoot(x)
        return indicator(jnp.abs(excess) <= rounding)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self._project(x, one_sided=False)


class BoxSection(Hyperplane):
    """The constraints lower <= x <= upper and <a, x> = b. One sort and a binary search.

    The projection is clip(x - theta a), for the theta that meets the equation. The bounds and a
    are scalars or match x. Bounds may be infinite, and entries of a may have any sign.

    >>> BoxSection(0.0, 0.75, 1.0, 1.0).prox(jnp.array([2.0, 0.0]), 1.0).tolist()
    [0.75, 0.25]
    """

    def __init__(self, lower: PyTree, upper: PyTree, a: PyTree, b: Numeric) -> None:
        self.box = Box(lower, upper)
        super().__init__(a, b)
        parts = (self.box.lower, self.box.upper, self.a)
        shapes = {getattr(part, "shape", None) for part in parts if not isinstance(part, float)}
        if len(shapes - {()}) == 1 and None not in shapes and not is_traced(self):
            lower, upper, a = np.broadcast_arrays(*parts)  # which fix the size of x
            ends = np.sort([a * np.where(a == 0, 0, bound) for bound in (lower, upper)], axis=0)
            slack = 1e-6 * np.sum(abs(ends[np.isfinite(ends)]))
            if not ends[0].sum() - slack <= self.b <= ends[1].sum() + slack:
                raise ValueError("BoxSection: no x between lower and upper has <a, x> = b")

    def _value(self, x: PyTree) -> Array:
        return self.box(x) + super()._value(x)

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        # An input so far beyond the bound that no multiplier of the equation brings it back.
        reach, bound = self.box._kinks(z, d)
        far = vectors.largest(z) / vectors.epsilon(z) ** 0.5
        return Kinks(reach, jax.tree.map(lambda b, d: b + far * jnp.sign(d), bound, d))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_real(self, x)
        a, (v, restore) = self._normal(x), flatten(x)
        lower = _spread(self.box.lower, x, "BoxSection: lower")
        upper = _spread(self.box.upper, x, "BoxSection: upper")

        def project(v: Array) -> Array:
            guess = v - _between_kinks(*lax.stop_gradient((v, lower, upper, a, self.b))) * a
            free = (guess > lower) & (guess < upper)
            z = jnp.where(free, v, jnp.where(guess <= lower, lower, upper))
            slope = jnp.where(free, a, 0)
            steepness = vectors.dot(slope, slope)
            z -= (vectors.dot(a, z) - self.b) / jnp.where(steepness == 0, 1, steepness) * slope
            return z

        z = _refined(project, v, self.b == 0)
        return restore(lax.stop_gradient(jnp.clip(z, lower, upper)) + (z - lax.stop_gradient(z)))


def _between_kinks(x: Array, lower: Array, upper: Array, a: Array, b: Array) -> Array:
    """A theta inside the linear piece of <a, clip(x - theta a)> that passes through b."""
    kinks = jnp.concatenate([(x - lower) / a, (x - upper) / a])
    kinks = jnp.where(jnp.isfinite(kinks), kinks, 0)
    reach = 2 * jnp.max(jnp.abs(kinks)) + 1
    kinks = jnp.sort(jnp.concatenate([kinks, jnp.stack([-reach, reach])]))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        above = vectors.dot(a, jnp.clip(x - kinks[middle] * a, lower, upper)) > b
        return vectors.where(above | (middle == low), (middle, high), (low, middle))

    low, high = lax.fori_loop(0, len(kinks).bit_length(), halve, (0, len(kinks) - 1))
    return (kinks[low] + kinks[high]) / 2


class Affine(Penalty):
    """The constraint A x = b, for a dense matrix A whose rows may be dependent.

    The projection is x - pinv(A) (A x - b). A solve computes the pseudo-inverse once.

    >>> Affine([[2.0, 0.0]], [1.0]).prox(jnp.array([3.0, 4.0]), 1.0).tolist()
    [0.5, 4.0]
    """

    _static = ("_eps",)
    _eps = 0.0  # the precision of the pseudo-inverse, once there is one

    def __init__(self, A: Any, b: Any) -> None:
        self.A, self.b = as_inexact(A, "A"), as_inexact(b, "b")
        self._inverse: Array | None = None
        if np.ndim(self.A) != 2 or np.shape(self.b)[:1] != self.A.shape[:1]:
            raise ValueError(
                f"A must be a matrix with a row for each of b, but A has shape {np.shape(self.A)} "
                f"and b has shape {np.shape(self.b)}"
            )
        A, b = self.A, self.b
        self._seal()
        if not is_traced((A, b)):
            A, b = np.asarray(A), np.asarray(b)
            missed = np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)
            if missed > vectors.epsilon((self.A, self.b)) ** 0.5 * np.linalg.norm(b):
                raise ValueError("Affine: A x = b has no solution")

    def _conditions(self) -> Iterable[Condition]:
        yield from finite(self.A, "A")
        yield from finite(self.b, "b")

    def _unpack(self) -> Self:
        eps = vectors.epsilon(self.A)
        if 0 < self._eps <= eps:
            return self
        # Rows of one length, so that a short one is not mistaken for a dependent one.
        lengths = lax.stop_gradient(jnp.linalg.norm(self.A, axis=1))
        lengths = jnp.where(lengths == 0, 1, lengths)
        rtol = 4 * max(eps, self._eps) * max(self.A.shape) ** 0.5
        inverse = guarded(lambda A: jnp.linalg.pinv(A, rtol))(self.A / lengths[:, None])
        return self._replace(_inverse=inverse / lengths, _eps=eps)

    def _overshoot(self, x: PyTree) -> Array:
        require_array(self, x, complex_ok=True)
        if jnp.iscomplexobj(self.A) and not jnp.iscomplexobj(x):
            raise TypeError("Affine: a complex A needs a complex x")
        if x.shape != (self.A.shape[1], *self.b.shape[1:]):
            raise ValueError(
                f"Affine: A has shape {self.A.shape} and b {self.b.shape}, but x has {x.shape}"
            )
        return vectors.matmul(self.A, x) - self.b

    def _value(self, x: PyTree) -> Array:
        rounding = tolerance(x) * jnp.linalg.norm(self.A, axis=1) * vectors.norm(x)
        return indicator(rounding >= jnp.abs(self._overshoot(x)).T)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        inverse = (self if self._eps else self._unpack())._inverse

        def project(v: Array) -> Array:
            return v - vectors.matmul(jnp.asarray(inverse), self._overshoot(v))

        return _refined(project, x, jnp.all(self.b == 0))
