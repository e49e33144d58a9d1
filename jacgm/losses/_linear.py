"""Losses of the form g(A x), which cost two products a trial."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._jaxpr.linearization import linearize
from jacgm._jaxpr.tracing import Staged
from jacgm._jaxpr.traits import Traits
from jacgm._linalg import vectors
from jacgm._operators import Matrix, Operator, as_operator
from jacgm._operators.base import require_finite
from jacgm._operators.columns import Columns
from jacgm._support.arrays import Numeric, PyTree, as_real, is_number_list
from jacgm._support.function import Function
from jacgm._support.module import Condition
from jacgm.losses._base import Expansion, Loss, Point, require_real_scalar

# A row that hardly curves here may curve as the others do a short way off. As a scale for steps, it
# therefore counts as at least this share of their mean.
_LEAST_STIFFNESS = 1e-4


def as_array_if_list(x: PyTree) -> PyTree:
    """A list of numbers means an array where a matrix is about to multiply it."""
    return np.asarray(x) if is_number_list(x) else x


class Linear(Loss):
    """A loss that does its heavy work in a linear map A."""

    A: Operator

    def _arrange(self, x: PyTree) -> PyTree:
        return as_array_if_list(x) if isinstance(self.A, Matrix) else x

    def _bind(self, x: PyTree) -> Self:
        return self._replace(A=self.A.bind(x))

    def _is_sound(self, x: PyTree) -> Numeric:
        return self.A.is_linear(x)

    def _image(self, x: PyTree) -> PyTree:
        return self.A.apply(x)


class Outer(Linear):
    """A function g of the image u = A x, or of A x[0] + x[1] if it has an intercept."""

    @property
    def _columns(self) -> Columns | None:
        return Columns(self.A, self.intercept) if isinstance(self.A, Matrix) else None

    def _row_weights(self, x: PyTree) -> Array:
        return jnp.ones_like(self.A.apply(self._coefficients(x)), vectors.scalar_dtype(x))

    def _diagonal(self, at: Expansion, centre: bool) -> tuple[PyTree, Array | None] | None:
        if (columns := self._columns) is None:
            return None
        p, weights = at.point, vectors.finite_or_zero(self._stiffness(at))
        if not self._quadratic:
            rows = self._row_weights(p.x)
            rows = jnp.broadcast_to(_by_row(rows, weights), weights.shape)
            total, count = vectors.reduce([weights, rows])
            weights += rows * vectors.positive_or(_LEAST_STIFFNESS * total / count)
        mass, mean, spread = columns.moments(weights, centre)
        return columns.lay_out(mass * spread, mass, p.x), mean

    def _scatter(self, at: Expansion) -> Array:
        if self._columns is None:
            return super()._scatter(at)
        square, mass = vectors.reduce([vectors.times(at.slope, at.slope), self._stiffness(at)])
        return jnp.fmin(square / mass, super()._scatter(at))

    def _stiffness(self, at: Expansion) -> Array:
        """The curvature of g in each entry: exact for a sum over entries, else right on average."""
        assert at.curvature is not None
        u = at.point.image
        signs = jnp.sign(vectors.irregular(u.shape, vectors.scalar_dtype(u)))
        return jnp.abs(at.curvature(signs + jnp.zeros_like(u)))

    def _slope(self, u: PyTree) -> PyTree:
        """The gradient of g at u."""
        raise NotImplementedError

    def _coefficients(self, x: PyTree) -> PyTree:
        return x[0] if self.intercept else x

    def _is_sound(self, x: PyTree) -> Numeric:
        return super()._is_sound(self._coefficients(x))

    def _image(self, x: PyTree) -> PyTree:
        u = self.A.apply(self._coefficients(x))
        return u + x[1] if self.intercept else u

    def _pull_back(self, slope: PyTree, like: PyTree) -> PyTree:
        gradient = self.A.adjoint(slope, self._coefficients(like))
        if not self.intercept:
            return gradient
        return gradient, vectors.cast_like(self._row_sums(slope, like[1].shape), like[1])

    def _gradient(self, p: Point) -> PyTree:
        return self._pull_back(self._slope(p.image), p.x)

    def _expand(self, p: Point, eps: float) -> Expansion:
        def both(u: PyTree) -> tuple[PyTree, Array]:
            return self._slope(u), self._value(p._replace(image=u)).astype(
                vectors.scalar_dtype(p.x)
            )

        # Of g alone: JAX would keep the pieces of A that its adjoint reads, copying a sparse A.
        value, slope, curvature, exact, widest = linearize(
            both, p.image, self._traits.has_rules, eps
        )

        def product(v: PyTree) -> PyTree:
            return self._pull_back(curvature(self._image(v)), p.x)

        widest = max(widest, vectors.real_size(p.x), vectors.real_size(p.image), self.A.workspace)
        return Expansion(
            self, p, value, self._pull_back(slope, p.x), product, exact, widest, slope, curvature
        )

    def _gradient_in_two_parts(self, at: Expansion, seed: Array) -> PyTree:
        """A^T times the leading digits of g's gradient, plus A^T times the rest.

        The first is exact for columns of whole numbers, which are often exactly collinear. Its
        rounding would otherwise be a force that only a weak penalty resists. Each `seed` splits the
        digits anew, so that other columns' rounding varies from step to step, and is no bias.
        """
        half = vectors.epsilon(at.slope) ** 0.5
        shift = vectors.reduce(peaks=[jnp.abs(at.slope)])[0] / half
        stretch = 1 + 16 * half * vectors.irregular((), shift.dtype, seed)
        leading = vectors.finite_or_zero(stretch * at.slope + shift - shift)
        coarse, fine = (self._pull_back(v, at.point.x) for v in (leading, at.slope - leading))
        return vectors.add_scaled(coarse, 1, fine)

    def _row_sums(self, entries: Array, shape: tuple[int, ...]) -> Array:
        """The adjoint of adding an intercept of this shape."""
        return entries.sum(0).reshape(shape) if shape else vectors.add_up(entries)

    def _secant(self, y: Point, z: Point) -> Array:
        step = vectors.sub(z.image, y.image)
        if self._quadratic:  # then a target, however large, drops out exactly
            change = jax.jvp(self._slope, (y.image,), (step,))[1]
        else:
            change = vectors.sub(self._slope(z.image), self._slope(y.image))
        return vectors.dots((change, step))[0]


class Composed(Outer):
    """Any smooth convex function of a linear map, f(x) = g(A x).

    Args:
        g: a JAX function of A x that returns a real scalar.
        A: a dense or sparse matrix, or a linear JAX function.

    >>> float(Composed(jnp.sum, [[1.0, 2.0]])(jnp.ones(2)))
    3.0
    """

    def __init__(self, g: Callable[[Array], Numeric], A: Any) -> None:
        self.g: Any = Function(g, "g")
        self.A = as_operator(A)

    def _bind(self, x: PyTree) -> Self:
        loss = super()._bind(x)
        g = Staged(Function.__call__, self.g, loss.A.image_type(x))
        require_real_scalar(g.output, "g")
        return loss._replace(g=g)

    @property
    def _inexactness(self) -> float:
        return vectors.epsilon(self.g.output)

    @property
    def _traits(self) -> Traits:
        return self.g.traits

    def _value(self, p: Point) -> Array:
        return self.g(p.image)

    def _slope(self, u: PyTree) -> PyTree:
        return vectors.conj(jax.grad(self.g)(u))


class LinearModel(Outer):
    """A weighted sum over rows of a function of the prediction u = A x + intercept + offset.

    A subclass gives `_terms` and `_slopes`, and names its target in `_target_name`.
    """

    _static: ClassVar[tuple[str, ...]] = ("intercept",)
    _convex = _sums_rows = True
    _takes_complex = False
    _target_name = "y"
    weights: Numeric
    offset: Numeric

    def _set(
        self, A: Any, target: Numeric, weights: Numeric, intercept: bool, offset: Numeric = None
    ) -> None:
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, but it is {intercept!r}")
        self.A = as_operator(A)
        vars(self)[self._target_name] = target
        self.weights = None if weights is None else as_real(weights, "weights")
        self.intercept = bool(intercept)
        self.offset = None if offset is None else as_real(offset, "offset")
        name, shape = self._target_name, np.shape(target)
        require_finite(target, name)
        if isinstance(self.A, Matrix) and shape[:1] != self.A.shape[:1]:
            raise ValueError(f"{name} has shape {shape}, but A has {self.A.shape[0]} rows")
        if np.shape(self.weights) not in ((), shape[:1], shape):
            raise ValueError(
                f"weights has shape {np.shape(self.weights)}, but {name} has shape {shape}: "
                "give one weight for each row"
            )
        if offset is not None:
            require_finite(self.offset, "offset")
        self._seal()

    @property
    def _target(self) -> Numeric:
        return getattr(self, self._target_name)

    def _conditions(self) -> Iterable[Condition]:
        if self.weights is not None:
            yield (
                (self.weights >= 0) & (self.weights < np.inf),
                "weights must be finite, not negative",
            )

    def _terms(self, u: Array) -> Array:
        """The loss of each row, or of each entry, before weighting."""
        raise NotImplementedError

    def _slopes(self, u: Array) -> Array:
        """The gradient of the sum of `_terms`."""
        raise NotImplementedError

    def _check_prediction(self, u: jax.ShapeDtypeStruct) -> None:
        if u.shape != np.shape(self._target):
            raise ValueError(
                f"{self._target_name} has shape {np.shape(self._target)}, but A x0 has shape "
                f"{u.shape}. They must agree exactly: a column is not a vector"
            )

    def _arrange(self, x: PyTree) -> PyTree:
        if not self.intercept:
            return super()._arrange(x)
        if not isinstance(x, tuple | list) or len(x) != 2:
            raise ValueError("with intercept=True, x0 must be the pair (coefficients, intercept)")
        coefficients, intercept = super()._arrange(x[0]), as_array_if_list(x[1])
        if isinstance(intercept, int | float) and hasattr(coefficients, "dtype"):
            intercept = np.asarray(intercept, np.result_type(coefficients.dtype, np.float32))
        return coefficients, intercept

    def _bind(self, x: PyTree) -> Self:
        loss = super()._bind(self._coefficients(x))
        u = loss.A.image_type(self._coefficients(x))
        if not isinstance(u, jax.ShapeDtypeStruct):
            raise TypeError(f"A must return one array, but it returned a {type(u).__name__}")
        self._check_prediction(u)
        if np.shape(self.offset) not in ((), u.shape[:1], u.shape):
            raise ValueError(
                f"offset has shape {np.shape(self.offset)}, but A x0 has shape {u.shape}: give one "
                "offset for each row"
            )
        if jnp.issubdtype(u.dtype, jnp.complexfloating) and not self._takes_complex:
            raise TypeError(f"{type(self).__name__} needs a real A and a real x0")
        if self.intercept and np.shape(x[1]) not in ((), u.shape[1:] or (1,)):
            raise ValueError(
                f"the intercept in x0 has shape {np.shape(x[1])}, but must have {u.shape[1:]}"
            )
        return loss

    def _shifted(self, image: Array) -> Array:
        """The prediction, from an image. That is kept linear in x, and so has no offset."""
        return image if self.offset is None else image + _by_row(self.offset, image)

    def _weigh(self, terms: Array) -> Array:
        if self.weights is None:
            return terms
        weights = _by_row(self.weights, terms)
        # A row of weight 0 is absent, even if its term overflows.
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(terms), 0, terms)

    def _row_weights(self, x: PyTree) -> Array:
        return self._weigh(jnp.ones_like(self._target, vectors.scalar_dtype(x)))

    def _value(self, p: Point) -> Array:
        return vectors.add_up(self._weigh(self._terms(self._shifted(p.image))))

    def _slope(self, u: PyTree) -> PyTree:
        return self._weigh(self._slopes(self._shifted(u)))


def _by_row(numbers: Numeric, like: Array) -> Array:
    return jnp.expand_dims(numbers, range(jnp.ndim(numbers), like.ndim))
