"""A plain function as g(A x), so that it gets what the built-in losses get."""

import jax
from jax import Array

from jacgm._operators import Dense, Operator
from jacgm._operators.function import LinearFunction
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import has_derivative
from jacgm._support.dissection import Dissection
from jacgm.losses._base import Loss, Point
from jacgm.losses._black_box import BlackBox
from jacgm.losses._linear import Outer


class Dissected(Outer):
    """A function behind its linear map. It lives within one trace, whose values it holds."""

    _static = ("intercept", "parts", "_is_quadratic")

    def __init__(self, parts: Dissection, A: Operator, intercept: bool) -> None:
        self.parts, self.A, self.intercept = parts, A, intercept
        self._is_quadratic = parts.is_separable_quadratic()

    @property
    def _quadratic(self) -> bool:
        return self._is_quadratic

    @property
    def _given_hessian(self) -> bool:
        return self.parts.has_quadratic_form()

    @property
    def _inexactness(self) -> float:
        return vectors.epsilon(self.parts.output.aval)

    def _is_sound(self, x: PyTree) -> Numeric:
        return True

    def _is_smooth(self, p: Point) -> bool:
        return has_derivative(self._slope, p.image)

    def _value(self, p: Point) -> Array:
        return self.parts.outer(p.image)

    def _slope(self, u: PyTree) -> PyTree:
        return vectors.conj(jax.grad(self.parts.outer)(u))


def dissected(f: Loss, x: PyTree, pair: bool) -> tuple[Loss, int | None]:
    """A plain function with its linear map found. Any other loss stays as it is.

    If a `pair` is welcome, the loss may take x as (coefficients, intercept). The coefficients'
    place among the leaves of x is then returned too.
    """
    if not isinstance(f, BlackBox) or not (parts := Dissection(f._scalar, x)).cut:
        return f, None
    if found := parts.matrix():
        A, place = Dense.holding(found[0]), found[1]
        if isinstance(x, Array):
            return Dissected(parts, A, False), None
        if pair and parts.absorb_intercept():
            return Dissected(parts, A, True), place
    return Dissected(parts, LinearFunction.holding(parts.image), False), None
