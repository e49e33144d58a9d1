"""A plain function as g(A x), so that it gets what the built-in losses get."""

import jax
from jax import Array

from jacgm._jaxpr.dissection import Dissection
from jacgm._jaxpr.traits import Traits
from jacgm._linalg import vectors
from jacgm._operators import Dense, Operator
from jacgm._operators.function import LinearFunction
from jacgm._support.arrays import Numeric, PyTree, widened
from jacgm.losses._base import Loss, Point
from jacgm.losses._black_box import BlackBox
from jacgm.losses._linear import Outer


class Dissected(Outer):
    """A function behind its linear map. It lives within one trace, whose values it holds."""

    _static = ("intercept", "parts", "_quadratic", "_source")

    def __init__(self, parts: Dissection, A: Operator, intercept: bool, source: BlackBox) -> None:
        self.parts, self.A, self.intercept, self._source = parts, A, intercept, source
        self._quadratic = parts.is_separable_quadratic()

    def _widened(self) -> Loss | None:
        spared = self.A.values.size if isinstance(self.A, Dense) else 0
        if not self._source.f.widens_but_for(spared):
            return None
        like = jax.eval_shape(widened, self.parts.like)
        wide = dissected(self._source, like, self.intercept)[0]
        if not spared:
            return wide
        return (
            wide._replace(A=self.A) if wide._columns and wide.intercept == self.intercept else None
        )

    @property
    def _inexactness(self) -> float:
        return vectors.epsilon(self.parts.output.aval)

    def _is_sound(self, x: PyTree) -> Numeric:
        return True

    @property
    def _traits(self) -> Traits:
        traits = self._source._traits
        return traits._replace(has_rules=False, has_edges=False) if self._quadratic else traits

    def _value(self, p: Point) -> Array:
        return self.parts.outer(p.image)

    def _slope(self, u: PyTree) -> PyTree:
        return vectors.conj(jax.grad(self.parts.outer)(u))


def dissected(f: Loss, x: PyTree, pair: bool) -> tuple[Loss, int | None]:
    """A plain function with its linear map found. Any other loss stays as it is.

    If a `pair` is welcome, the loss may take x as (coefficients, intercept). The coefficients'
    place among the leaves of x is then returned too.
    """
    # Devices that sum f each hold a part of the image, and would each judge a step by that.
    if not isinstance(f, BlackBox) or f._traits.axes or not (parts := Dissection(f._scalar, x)).cut:
        return f, None
    if found := parts.matrix():
        A, place = Dense.holding(found[0]), found[1]
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(x)):
            return Dissected(parts, A, False, f), None
        if pair and parts.absorb_intercept():
            return Dissected(parts, A, True, f), place
    return Dissected(parts, LinearFunction.holding(parts.image), False, f), None
