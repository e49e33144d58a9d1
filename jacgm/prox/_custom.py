"""Penalties made from the user's own functions."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._arrays import Numeric, PyTree, as_scalar
from jacgm._function import Function
from jacgm._module import Condition
from jacgm.prox._base import Penalty


def checked_like(z: PyTree, x: PyTree, name: str) -> PyTree:
    """Return z, the output of the function `name`, if it has the structure and shapes of x."""
    got, expected = (jax.tree.map(np.shape, tree) for tree in (z, x))
    if got != expected:
        raise ValueError(f"{name} must return the shapes of x, {expected}, but returned {got}")
    return z


class Custom(Penalty):
    """A penalty given by its value Psi(x) and its proximal operator.

    Args:
        value: `value(x)`, a real scalar that is infinite outside the feasible set.
        prox: `prox(x, step)`, the minimiser of Psi(z) + ‖z - x‖² / (2 step).
        mu: a strong convexity parameter of Psi.

    Both functions may close over arrays and tracers.

    >>> psi = Custom(lambda x: x @ x / 2, lambda x, step: x / (1 + step), mu=1)
    >>> psi.prox(jnp.array([3.0]), 1.0).tolist()
    [1.5]
    """

    def __init__(
        self,
        value: Callable[[PyTree], Numeric],
        prox: Callable[[PyTree, Array], PyTree],
        mu: Numeric = 0,
    ) -> None:
        self._value_fn = Function(value, "value")
        self._prox_fn = Function(prox, "prox")
        self._mu = as_scalar(mu, "mu")
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield (self._mu >= 0) & (self._mu < np.inf), "mu must be finite and not negative"

    @property
    def mu(self) -> Numeric:
        return self._mu

    def _value(self, x: PyTree) -> Array:
        value = jnp.asarray(self._value_fn(x))
        if value.ndim or jnp.iscomplexobj(value):
            raise ValueError(f"Custom: value must return a real scalar, not {jax.typeof(value)}")
        return value

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return checked_like(self._prox_fn(x, step), x, "Custom: prox")
