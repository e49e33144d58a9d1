"""What the solver asks of the smooth part f."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._jaxpr.traits import Traits
from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._operators.columns import Columns
from jacgm._support.arrays import Numeric, PyTree, as_point, with_precision
from jacgm._support.module import Module, widens
from jacgm._support.opaque import hide


class Point(NamedTuple):
    """A point x beside its image under the loss's linear map.

    A linear combination of points combines their images, so extrapolation costs no product.
    """

    x: PyTree
    image: PyTree


class Loss(Module):
    """A smooth convex function that exposes its structure to the solver. Call it as `loss(x)`."""

    intercept = False  # whether x is the pair (coefficients, intercept)
    _convex = False  # whether f is convex for certain, which a user's function is not
    _sums_rows = False  # whether f is a sum over the rows of its image, for certain
    _costly_secant = False  # whether the secant needs a gradient of its own
    # The axes over which f sums where JAX does not track which values the devices share.
    _copied_along: tuple[Any, ...] = ()
    # The relative residual below which `_product` is too inexact to solve a Newton system.
    # It is above 0 only for a loss whose products are cheap approximations, as a Gram matrix's are.
    _product_error = 0.0
    # If f is quadratic, `_secant` is the exact curvature and the descent test needs no values.
    _quadratic = False

    @property
    def _exact(self) -> "Loss":
        """The loss itself, or the one of which it is a cheaper local model."""
        return self

    @property
    def _inexactness(self) -> float:
        """The relative error of f, if it computes in a precision of its own."""
        return 0.0

    @property
    def _traits(self) -> Traits:
        """Those of the function that the user wrote, if there is one."""
        return Traits()

    @property
    def _columns(self) -> Columns | None:
        """The matrix and the intercept, if f is a function of A x whose entries are known."""
        return None

    @property
    def mu(self) -> Numeric:
        """A strong convexity parameter: f - mu/2 ‖x‖² is convex."""
        return 0.0

    def __call__(self, x: PyTree) -> Array:
        """f(x), a real scalar."""
        x = as_point(self._arrange(hide(x)), "x")
        with vectors.standard_promotion():
            loss = with_precision(self._bind(x), vectors.scalar_dtype(x))
            return loss._value(loss._lift(x))

    def _arrange(self, x: PyTree) -> PyTree:
        """The user's x in the containers that this loss expects."""
        return x

    def _bind(self, x: PyTree) -> Self:
        """Check the shapes against x, and leave no data hidden in closures."""
        return self

    def _is_sound(self, x: PyTree) -> Numeric:
        """False if the loss is found to break an assumption that its shapes cannot show."""
        return True

    def _image(self, x: PyTree) -> PyTree:
        """The linear part of the work in f(x); None if there is none to cache."""
        return None

    def _lift(self, x: PyTree) -> Point:
        return Point(x, self._image(x))

    def _value(self, p: Point) -> Array:
        raise NotImplementedError

    def _gradient(self, p: Point) -> PyTree:
        """The direction of steepest ascent, which for complex x is the conjugate of JAX's."""
        raise NotImplementedError

    def _expand(self, p: Point, eps: float) -> "Expansion":
        """f at p, to second order, where its relative error is `eps`."""
        raise NotImplementedError

    def _product(self, at: "Expansion", mean: Array | None) -> vectors.Map:
        """The cheapest product with the Hessian of `_exact` at a point, as in `Expansion.times`."""
        return lambda v: at.times(v, mean)

    def _anchored(self, p: Point, value: Array, gradient: PyTree) -> tuple["Loss", Point]:
        """The loss, corrected to have the value and gradient of `_exact` at p; and p for it."""
        return self, p

    def _widened(self) -> "Loss | None":
        """The loss for an x of float64, with no copy of its matrix; None if it cannot be had."""
        return self if widens(self) else None

    def _secant(self, y: Point, z: Point) -> Array:
        """<grad f(z) - grad f(y), z - y>."""
        raise NotImplementedError

    def _value_and_gradient(self, p: Point) -> tuple[Array, PyTree]:
        return self._value(p), self._gradient(p)

    def _value_and_secant(
        self, y: Point, gradient: PyTree, z: Point
    ) -> tuple[Array, Callable[[], Array]]:
        """f(z), and a function for the secant from y, so that a costly one can be skipped."""
        return self._value(z), lambda: self._secant(y, z)

    def _row_weights(self, x: PyTree) -> Array:
        """For a loss with `_columns`, the weight of each row, or of each entry of the image."""
        raise NotImplementedError

    def _diagonal(self, at: "Expansion", centre: bool) -> tuple[PyTree, Array | None] | None:
        """About the diagonal of the Hessian, and the means that `centre` it; None if unknown."""
        return None

    def _scatter(self, at: "Expansion") -> Array:
        """The squared terms of an entry of the gradient, which cancel, over its curvature."""
        return jnp.abs(at.value)

    def _rank(self, p: Point) -> float:
        """A bound on the rank of the Hessian."""
        return math.inf if p.image is None else vectors.real_size(p.image)

    def _aux(self, x: PyTree) -> PyTree:
        return None


class Expansion(NamedTuple):
    """f at a point, to second order.

    Attributes:
        product, exact, widest: as in `Linearization`, for a change of x.
        slope, curvature: if f is g of the image, g's gradient and the product with its Hessian.
    """

    f: Loss
    point: Point
    value: Array
    gradient: PyTree
    product: vectors.Map
    exact: Numeric = True
    widest: int = 1
    slope: PyTree = None
    curvature: vectors.Map | None = None

    def times(self, v: Array, mean: Array | None = None) -> Array:
        """The Hessian times a flat vector, in the variables that `mean` centres."""
        frame = Metric(None, mean)
        change = self.product(frame.centred(vectors.unravel(v, self.point.x), -1))
        return vectors.finite_or_zero(vectors.ravel(frame.centred_gradient(change)))


def require_real_scalar(output: PyTree, name: str, hint: str = "") -> None:
    """Check the shapes and dtypes that the user's function `name` returned."""
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return a real scalar, not a {type(output).__name__}{hint}")
    if output.shape != ():
        raise ValueError(f"{name} must return a scalar, but its output has shape {output.shape}")
    if not jnp.issubdtype(output.dtype, jnp.floating):
        raise TypeError(f"{name} must return a real float, but it returned {output.dtype}")
