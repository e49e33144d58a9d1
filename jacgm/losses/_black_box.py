"""Any JAX function as a loss."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._jaxpr.linearization import linearize
from jacgm._jaxpr.tracing import Staged
from jacgm._jaxpr.traits import Traits
from jacgm._linalg import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.function import Function
from jacgm._transforms import manual
from jacgm.losses._base import Expansion, Loss, Point, require_real_scalar


class BlackBox(Loss):
    """`f(x, *args)`, of which only values and gradients are known."""

    _static = ("has_aux", "_copied_along")
    _costly_secant = True

    def __init__(self, f: Callable[..., Any], args: tuple[Any, ...], has_aux: bool) -> None:
        self.f: Any = Function(f, "f", args)
        self.has_aux = has_aux

    def _bind(self, x: PyTree) -> Self:
        f = Staged(Function.__call__, self.f, x)
        if not self.has_aux:
            require_real_scalar(f.output, "f", "; for a pair (value, aux), pass has_aux=True")
        elif isinstance(f.output, tuple | list) and len(f.output) == 2:
            require_real_scalar(f.output[0], "f")
        else:
            raise TypeError("with has_aux=True, f must return a pair (value, aux)")
        return self._replace(f=f, _copied_along=manual.unchecked(f.traits.bare_axes))

    @property
    def _inexactness(self) -> float:
        return vectors.epsilon(self.f.output[0] if self.has_aux else self.f.output)

    @property
    def _traits(self) -> Traits:
        return self.f.traits

    def _scalar(self, x: PyTree) -> Array:
        found = self.f(manual.as_copies(x, self._copied_along))
        value = found[0] if self.has_aux else found
        if not self._copied_along:
            return value
        return value + jnp.where(manual.are_copies(value, self._copied_along), 0, jnp.nan)

    def _aux(self, x: PyTree) -> PyTree:
        return self.f(x)[1] if self.has_aux else None

    def _value(self, p: Point) -> Array:
        return self._scalar(p.x)

    def _gradient(self, p: Point) -> PyTree:
        return self._value_and_gradient(p)[1]

    def _value_and_gradient(self, p: Point) -> tuple[Array, PyTree]:
        value, gradient = jax.value_and_grad(self._scalar)(p.x)
        return value, vectors.conj(gradient)

    def _expand(self, p: Point, eps: float) -> Expansion:
        def both(x: PyTree) -> tuple[PyTree, Array]:
            value, gradient = self._value_and_gradient(self._lift(x))
            return gradient, value.astype(vectors.scalar_dtype(x))

        return Expansion(self, p, *linearize(both, p.x, self._traits.has_rules, eps))

    def _value_and_secant(
        self, y: Point, gradient: PyTree, z: Point
    ) -> tuple[Array, Callable[[], Array]]:
        value, pull_back = jax.vjp(self._scalar, z.x)

        def secant() -> Array:
            change = vectors.sub(vectors.conj(pull_back(jnp.ones_like(value))[0]), gradient)
            return vectors.dot(change, vectors.sub(z.x, y.x))

        return value, secant
