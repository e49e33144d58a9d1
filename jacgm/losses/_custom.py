"""A linear model with the user's own term."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._jaxpr.tracing import Staged
from jacgm._jaxpr.traits import Traits
from jacgm._support.arrays import PyTree, as_real
from jacgm._support.function import Function
from jacgm.losses._linear import LinearModel


class Custom(LinearModel):
    """f(x) = sum_i w_i term(u_i, y_i), for u = A x + intercept + offset.

    Args:
        term: an elementwise JAX function of the predictions and the targets, smooth in the first.
        A, y, weights, intercept, offset: as in `LeastSquares`, but real.

    >>> gamma = Custom(lambda u, y: u + y * jnp.exp(-u), [[1.0]], [3.0])
    >>> float(gamma(jnp.array([0.0])))
    3.0
    """

    _convex = False
    y: Array

    def __init__(
        self,
        term: Callable[[Array, Array], Array],
        A: Any,
        y: Any,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._set(A, as_real(y, "y"), weights, intercept, offset)
        self.term: Any = Function(term, "term")

    def _bind(self, x: PyTree) -> Self:
        loss = super()._bind(x)
        u = loss.A.image_type(self._coefficients(x))
        term = Staged(Function.__call__, self.term, u, u)
        if getattr(term.output, "shape", None) != u.shape or term.output.dtype.kind != "f":
            raise ValueError(
                f"term must return one real number for each entry of y, in the shape {u.shape}, "
                f"but it returned {term.output}"
            )
        return loss._replace(term=term)

    @property
    def _traits(self) -> Traits:
        return self.term.traits

    def _terms(self, u: Array) -> Array:
        return self.term(u, self.y.astype(u.dtype)).astype(u.dtype)

    def _slopes(self, u: Array) -> Array:
        return jax.grad(lambda u: jnp.sum(self._terms(u)))(u)
