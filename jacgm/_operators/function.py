"""Linear maps given as JAX functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from jacgm._jaxpr.tracing import Staged
from jacgm._linalg import vectors
from jacgm._operators.base import Operator
from jacgm._support.arrays import PyTree
from jacgm._support.function import Function


class LinearFunction(Operator):
    """A linear JAX function, whose adjoint is derived by transposing its program."""

    _static = ("_name",)

    def __init__(self, fn: Callable[[PyTree], Array], name: str) -> None:
        self.fn: Any = Function(fn, name)
        self._name = name

    @classmethod
    def holding(cls, fn: Callable[[PyTree], PyTree]) -> Self:
        """A map that is linear by construction, and lives within one trace."""
        return cls._unflatten((("fn",), ()), [jax.tree_util.Partial(fn)])

    def apply(self, x: PyTree) -> Array:
        return self.fn(x)

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        image, pull_back = jax.vjp(self.fn, vectors.zeros_like(like))
        (result,) = pull_back(vectors.cast_like(vectors.conj(r), image))
        return vectors.conj(result)

    def bind(self, x: PyTree) -> Self:
        return self._replace(fn=Staged(Function.__call__, self.fn, x))

    def image_type(self, x: PyTree) -> PyTree:
        return self.fn.output

    def is_linear(self, like: PyTree) -> Array:
        # An affine or curved map would make the cached images wrong without a trace.
        probe = jax.tree.map(_irregular, like)
        image = self.fn(probe)
        slope = jax.jvp(self.fn, (vectors.zeros_like(like),), (probe,))[1]
        return vectors.norm(vectors.sub(image, slope)) <= vectors.epsilon(
            image
        ) ** 0.5 * vectors.norm(slope)


def _irregular(leaf: Array) -> Array:
    return vectors.irregular(leaf.shape, leaf.dtype)
