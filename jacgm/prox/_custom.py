"""Penalties made from the user's own functions."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._jaxpr.linearization import has_derivative
from jacgm._jaxpr.tracing import Staged
from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_scalar
from jacgm._support.function import Function
from jacgm._support.module import Condition, is_valid, modules
from jacgm._support.opaque import is_opaque
from jacgm.prox._base import Penalty, indicator, tolerance


def checked_like(z: PyTree, x: PyTree, name: str) -> PyTree:
    """Return z, the output of the function `name`, if it has the structure and shapes of x."""
    got, expected = (jax.tree.map(np.shape, tree) for tree in (z, x))
    if got != expected:
        raise ValueError(f"{name} must return the shapes of x, {expected}, but returned {got}")
    return z


class Custom(Penalty):
    """A penalty given by its value Psi(x) and its proximal operator.

    Args:
        value: `value(x)`, a real scalar that is infinite outside the feasible set. With None, the
            penalty is known by its prox alone, and a solve reports f in place of F.
        prox: `prox(x, step)`, the minimiser of Psi(z) + ‖z - x‖² / (2 step).
        mu: a strong convexity parameter of Psi.

    Both functions may close over arrays and tracers.

    >>> psi = Custom(lambda x: x @ x / 2, lambda x, step: x / (1 + step), mu=1)
    >>> psi.prox(jnp.array([3.0]), 1.0).tolist()
    [1.5]
    """

    def __init__(
        self,
        value: Callable[[PyTree], Numeric] | None = None,
        prox: Callable[[PyTree, Array], PyTree] | None = None,
        mu: Numeric = 0,
    ) -> None:
        if prox is None:
            raise TypeError("Custom needs prox; if you have no value, write Custom(prox=...)")
        self._value_fn = None if value is None else Function(value, "value")
        self._prox_fn = Function(prox, "prox")
        self._mu = as_scalar(mu, "mu")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield (self._mu >= 0) & (self._mu < np.inf), "mu must be finite and not negative"

    @property
    def mu(self) -> Numeric:
        return self._mu

    def _value(self, x: PyTree) -> Array:
        if self._value_fn is None:
            raise TypeError("Custom: this penalty was given no value, only a prox")
        value = jnp.asarray(self._value_fn(x))
        if value.ndim or jnp.iscomplexobj(value):
            raise ValueError(f"Custom: value must return a real scalar, not {jax.typeof(value)}")
        return value

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return checked_like(self._prox_fn(x, step), x, "Custom: prox")


class Projection(Penalty):
    """The constraint x in C, for a closed set C given by its Euclidean projection.

    Args:
        fn: `fn(x, *args)`, such as any of `optax.projections`. It may close over tracers.
        args: further arguments of `fn`.

    Psi(x) is 0 if `fn` leaves x in place, to rounding, and infinite otherwise. A solve takes
    what `fn` returns as feasible, so `fn` need only be accurate to well within the solve's `tol`.

    >>> import optax
    >>> Projection(optax.projections.projection_box, 0.0, 1.0).prox(jnp.array([2.0])).tolist()
    [1.0]
    """

    _static = ("_trusted",)
    _trusted = False

    def __init__(self, fn: Callable[..., PyTree], *args: Any) -> None:
        self.fn = Function(fn, "fn", args)

    def _value(self, x: PyTree) -> Array:
        if self._trusted:
            return jnp.zeros(())
        # Half the digits: a projection from far away may have lost the rest to cancellation.
        distance = vectors.norm(vectors.sub(self._prox(x, 1.0), x))
        return indicator(distance <= tolerance(x) ** 0.5 * vectors.norm(x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return checked_like(self.fn(x), x, "Projection: fn")


class Bound(Penalty):
    """A penalty that held Python functions, traced for one type of x so that it holds only data."""

    _static = ("_error", "_is_convex", "_projects")

    def __init__(self, psi: Penalty, x: PyTree) -> None:
        step, parts = jax.ShapeDtypeStruct((), vectors.scalar_dtype(x)), list(modules(psi))
        self._prox_fn = Staged(Penalty.prox, psi, x, step)
        self._value_fn = self._landed_fn = None
        self._projects = any(isinstance(part, Projection) for part in parts)
        if not any(isinstance(part, Custom) and part._value_fn is None for part in parts):
            self._value_fn = Staged(Penalty.__call__, psi, x)
            if self._projects:
                self._landed_fn = Staged(Penalty.__call__, _trusting(psi), x)
        self._mu = psi.mu
        self._error = psi._inexactness(vectors.epsilon(x))
        self._valid = is_valid(psi)
        self._is_convex = psi._convex

    def _conditions(self) -> Iterable[Condition]:
        yield self._valid, "the penalty is invalid"

    @property
    def mu(self) -> Numeric:
        return self._mu

    def _inexactness(self, eps: float) -> float:
        return self._error

    @property
    def _convex(self) -> bool:
        return self._is_convex

    @property
    def _has_value(self) -> bool:
        return self._value_fn is not None

    def _has_slope(self, x: PyTree) -> bool:
        return self._has_value and has_derivative(jax.grad(self._landed), x)

    def _has_jacobian(self, x: PyTree) -> bool:
        return super()._has_jacobian(x) and has_derivative(self.prox, x)

    def _value(self, x: PyTree) -> Array:
        return jnp.zeros(()) if self._value_fn is None else self._value_fn(x)

    def _landed(self, z: PyTree) -> Array:
        return self(z) if self._landed_fn is None else self._landed_fn(z)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self._prox_fn(x, step)


def _trusting(psi: Penalty) -> Penalty:
    """psi, with every projection taken at its word."""
    return jax.tree.map(
        lambda node: node._replace(_trusted=True) if isinstance(node, Projection) else node,
        psi,
        is_leaf=lambda node: isinstance(node, Projection),
    )


def users_parts(psi: Penalty) -> list[Bound]:
    """The parts of a bound penalty that the user wrote, and of which nothing is known for sure."""
    return [part for part in modules(psi) if isinstance(part, Bound)]


def projects(psi: Penalty) -> bool:
    """Whether a bound penalty holds a `Projection`, which may be inexact."""
    return any(part._projects for part in users_parts(psi))


def bind(psi: Penalty, x: PyTree) -> Penalty:
    """A penalty equal to psi on points like x, with no data hidden in closures."""
    psi = psi._bind(x)
    return Bound(psi, x) if any(map(is_opaque, modules(psi))) else psi
