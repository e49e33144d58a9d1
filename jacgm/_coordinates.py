"""Changes of variables that leave a problem as it is, but better conditioned.

Two are made: a diagonal rescaling, on request, and the centring of a linear model's columns, which
a free intercept absorbs. Neither touches the matrix, so a sparse one stays sparse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._operators import Matrix
from jacgm._oracle import Problem
from jacgm._results import State
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, with_precision
from jacgm._support.module import Module
from jacgm.losses._base import Loss, Point
from jacgm.losses._linear import LinearModel
from jacgm.prox._base import Penalty, match
from jacgm.prox._combinators import Separable, Wrapper
from jacgm.prox._elementwise import Zero


class Coordinates(NamedTuple):
    """x = scale * u; then, with a `mean`, x's intercept falls by <mean, x's coefficients>.

    Either field may be None, for no change.
    """

    scale: PyTree = None
    mean: Array | None = None

    def to_user(self, u: PyTree) -> PyTree:
        """x from u."""
        return self._shear(_times(self.scale, u), -1)

    def from_user(self, x: PyTree) -> PyTree:
        """u from x."""
        return _times(jax.tree.map(jnp.reciprocal, self.scale), self._shear(x, 1))

    def _shear(self, x: PyTree, sign: int) -> PyTree:
        if self.mean is None:
            return x
        return x[0], x[1] + sign * jnp.matmul(self.mean, x[0], precision="highest")

    def pull_back(self, gradient: PyTree) -> PyTree:
        """The gradient in u from the gradient in x."""
        if self.mean is not None:
            gradient = gradient[0] - jnp.tensordot(self.mean, gradient[1], 0), gradient[1]
        return _times(self.scale, gradient)

    @property
    def least_scale(self) -> Numeric:
        """The smallest entry of `scale`, whose square multiplies a strong convexity parameter."""
        if self.scale is None:
            return 1
        return jnp.min(jnp.stack([jnp.min(s) for s in jax.tree.leaves(self.scale)]))

    @property
    def stretch(self) -> Numeric:
        """A bound, at least 1, on ‖u‖² / ‖x‖²: what a guarantee in u loses when restated in x."""
        if self.scale is None:
            return 1
        shear = 1 if self.mean is None else 1 + vectors.norm(self.mean)
        return (shear / jnp.minimum(self.least_scale, 1)) ** 2

    def wrap(self, problem: Problem) -> Problem:
        """The problem in u."""
        if self.scale is None:
            return problem
        # Any other penalty is scaled only in a free intercept, which it does not see.
        psi = _Penalty(problem.psi, self) if problem.psi.elementwise else problem.psi
        return Problem(_Loss(problem.f, self), psi)


def convert(change: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    """Apply a linear change of variables to a point, or to the vectors of a state."""
    if isinstance(start, State):
        return start._replace(x=change(start.x), d=change(start.d))
    return change(start)


def _times(scale: PyTree, x: PyTree) -> PyTree:
    return x if scale is None else jax.tree.map(vectors.scale, scale, x)


class _Loss(Loss):
    def __init__(self, f: Loss, coordinates: Coordinates) -> None:
        self.f, self.coordinates = f, coordinates

    @property
    def _quadratic(self) -> bool:
        return self.f._quadratic

    @property
    def _costly_secant(self) -> bool:
        return self.f._costly_secant

    def _user(self, p: Point) -> Point:
        return Point(self.coordinates.to_user(p.x), p.image)

    def _is_sound(self, x: PyTree) -> Numeric:
        return self.f._is_sound(x) & (self.coordinates.least_scale > 0)

    def _image(self, x: PyTree) -> PyTree:
        return self.f._image(self.coordinates.to_user(x))

    def _value(self, p: Point) -> Array:
        return self.f._value(self._user(p))

    def _gradient(self, p: Point) -> PyTree:
        return self.coordinates.pull_back(self.f._gradient(self._user(p)))

    def _value_and_gradient(self, p: Point) -> tuple[Array, PyTree]:
        value, gradient = self.f._value_and_gradient(self._user(p))
        return value, self.coordinates.pull_back(gradient)

    def _value_and_secant(
        self, y: Point, gradient: PyTree, z: Point
    ) -> tuple[Array, Callable[[], Array]]:
        # Only a black box reads the gradient, and it is never centred.
        unscaled = _times(jax.tree.map(jnp.reciprocal, self.coordinates.scale), gradient)
        return self.f._value_and_secant(self._user(y), unscaled, self._user(z))


class _Penalty(Wrapper):
    def __init__(self, psi: Penalty, coordinates: Coordinates) -> None:
        self.psi, self.scale = psi, coordinates.scale

    def _value(self, x: PyTree) -> Array:
        return self.psi(_times(self.scale, x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        steps = jax.tree.map(lambda s: step * s**2, self.scale)
        z = self.psi.prox(_times(self.scale, x), steps)
        return _times(jax.tree.map(jnp.reciprocal, self.scale), z)


def has_columns(f: Loss) -> bool:
    """Whether f is a linear model with a matrix, whose columns can be measured and picked."""
    return isinstance(f, LinearModel) and isinstance(f.A, Matrix)


def has_free_intercept(problem: Problem) -> bool:
    """Whether f has an intercept that psi ignores."""
    f, psi = problem
    if not (isinstance(f, LinearModel) and f.intercept):
        return False
    return isinstance(psi, Zero) or (isinstance(psi, Separable) and isinstance(psi.tree[1], Zero))


class Conditioning(Module):
    """How to choose coordinates.

    Attributes:
        scale: the user's typical sizes of x, if any.
        auto: whether to scale by the columns of the matrix instead.
        centre: whether centring is allowed.
        exact: whether scales may be any number. Powers of two keep a point on a bound on it.
    """

    _static = ("auto", "centre", "exact")

    def __init__(
        self, scale: PyTree = None, auto: bool = False, centre: bool = False, exact: bool = False
    ) -> None:
        self.scale, self.auto, self.centre, self.exact = scale, auto, centre, exact

    def choose(self, problem: Problem, x: PyTree) -> Coordinates:
        """The coordinates for a prepared problem. They are constants to every derivative."""
        problem, scale = jax.lax.stop_gradient((problem, self.scale))
        if scale is not None:
            scale = with_precision(scale, vectors.scalar_dtype(x))
            return Coordinates(_powers_of_two(match(scale, x, "scale")))
        f: Any = problem.f
        centre = self.centre and has_columns(f) and has_free_intercept(problem)
        centre = centre and x[1].shape == x[0].shape[1:] and f.A.dtype.kind != "c"
        if not (self.auto or centre):
            return Coordinates()
        scale, mean = _from_columns(f, x, self.auto, centre)
        if not (self.exact or (centre and not self.auto)):
            scale = _powers_of_two(scale)
        return Coordinates(scale, mean if centre else None)


def row_weights(f: LinearModel, dtype: Any) -> Array:
    """One weight for each row of the matrix."""
    weights = f._weigh(jnp.ones_like(f._target, dtype))
    return weights.mean(range(1, weights.ndim))


def _from_columns(f: Any, x: PyTree, auto: bool, centre: bool) -> tuple[PyTree, Array]:
    """Scales that give the intercept, and if `auto` every column, one spread; and the means."""
    dtype = vectors.scalar_dtype(x)
    weights = row_weights(f, dtype)
    weights /= _or_one(jnp.sum(weights))
    mean = jnp.zeros(f.A.shape[1], dtype)
    if centre:
        mean = f.A.adjoint(weights, mean)
    spread = f.A.column_spread(weights, mean)
    # A constant column has no spread but rounding, and nothing to scale by.
    spread = jnp.where(spread > (64 * vectors.epsilon(x) * mean) ** 2, spread, 0)
    typical = _or_one(jnp.max(spread) if auto else jnp.mean(spread))
    scale = jnp.ones((), dtype)
    if auto:
        scale = jnp.sqrt(typical / jnp.where(spread > 0, spread, typical))
        scale = jnp.expand_dims(scale, range(1, f._coefficients(x).ndim))
    return (scale, jnp.sqrt(typical)) if f.intercept else scale, mean


def _or_one(a: Array) -> Array:
    return jnp.where(a > 0, a, 1)


def _powers_of_two(scale: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jax.lax.reduce_precision(s, jnp.finfo(s.dtype).nexp, 0), scale)
