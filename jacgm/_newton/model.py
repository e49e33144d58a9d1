"""The local model of F at x: f's quadratic expansion plus the penalty, in float64 if it can be.

The active set of a point is the smooth piece of Psi on which it lies, such as a lasso's support.
With T the steps and J the Jacobian of the prox, C = J T is symmetric. Its range is the tangent
space of that piece, where Psi has the curvature 1 / C - 1 / T. So Newton steps need only the prox.
"""

import copy
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import SLACK
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, positive_or, ravel, unravel
from jacgm._metric import Metric
from jacgm._newton import scales
from jacgm._newton.hessian import hessian
from jacgm._newton.scales import Scales
from jacgm._operators.base import IN_BOUNDS
from jacgm._problem import Problem
from jacgm._support.arrays import BLOCK, Numeric, PyTree, is_x64, widened
from jacgm._support.module import widens
from jacgm.losses._base import Expansion, Loss, Point
from jacgm.prox._custom import projects, users_parts

# A quantity counts as more than rounding at this many times its usual rounding error.
MARGIN = 8
# An f that matches its model to this share does not do so by chance.
AGREEMENT = 1e-3


class Precision(NamedTuple):
    """The precision of a local model.

    Attributes:
        f, eps: the loss that it evaluates, and the relative error of that.
        widens_f, widens_prox: whether they get x in float64 though the user's is float32.
    """

    f: Loss
    eps: float
    widens_f: bool = False
    widens_prox: bool = False

    def lift(self, x: PyTree) -> Point:
        """The user's x, as a point of `f`."""
        return self.f._lift(widened(x) if self.widens_f else x)


def best_precision(problem: Problem, x: PyTree) -> Precision:
    """float64, where the device and f allow it and a Newton step can make use of it."""
    f, eps = problem.f._exact, vectors.epsilon(x)
    gains = is_x64() and eps > jnp.finfo(float).eps and f._inexactness <= eps
    if gains and problem.psi._has_jacobian(x) and (wide := f._widened()):
        return Precision(wide, float(jnp.finfo(float).eps), True, widens(problem.psi))
    return Precision(f, problem.epsilon(x))


class ActiveSet(NamedTuple):
    """The penalty near z = prox(v).

    Attributes:
        slope, slope_error: a subgradient at z, and its rounding along the tangent space.
        is_free: the entries that can move along the tangent space.
        curvature: for a sum over real entries, their second derivatives; else None.
        tangent: the product with C; for such a sum, with the mask `is_free`.
        matrix: the transpose of C, if it was formed.
    """

    z: Array
    slope: Array
    slope_error: Numeric
    is_free: Array
    curvature: Array | None
    tangent: Map
    matrix: Any = None


class Model:
    """<gradient, d> + <d, H d> / 2 + boost Psi(x + d), where the boost is 1 but in `null_space`.

    Vectors are flat, and centred if there is a free intercept.

    Attributes:
        f, psi: those of the problem. `at.f` may be a wider or more exact form of f.
        user_x, prox_x: x as a pytree, in the user's precision and in that of the prox.
        at, times, matrix: f's expansion; the product with H; and H itself, if it is formed already.
        diagonal, raw_diagonal: D, about the diagonal of H; and that without centring.
        measured_diagonal: D, with 0 for the `uncurved` entries, which borrow the least of the rest.
        x_square, sensitivity: Σ raw_diagonal x², and Σ |gradient| |x|.
        largest_term: max D x².
        projection_error: how far a user's projection moves an entry of the feasible x.
        steps, prox_steps: T as a flat vector, and boost T as the prox takes it.
        prox_input: x - T gradient, whose prox picks the first active set.
        entries, places, whole: for a model of some entries, which; the place of each of all
            among them; and the model of all.
    """

    steps: Array
    prox_steps: PyTree
    prox_input: Array
    boost: Numeric = 1
    entries: Array | None = None
    places: Array
    whole: "Model"

    def __init__(
        self, problem: Problem, precision: Precision, x: PyTree, at: Expansion, measured: Scales
    ) -> None:
        self.f, self.psi, self.user_x, self.at = problem.f, problem.psi, x, at
        self.precision, self.eps = precision, precision.eps
        self.is_small, self.matrix = scales.is_small(problem, x), None
        self.prox_x = at.point.x if precision.widens_prox else x
        self.prox_eps = max(self.eps, vectors.epsilon(self.prox_x))
        self.projection_error: Numeric = 0.0
        if projects(self.psi):
            self.projection_error = vectors.largest(vectors.sub(self.psi._projected(x), x))
        self.mean = None if measured.mean is None else measured.mean.astype(at.value.dtype)
        self.frame, self.times = Metric(None, self.mean), problem.f._product(at, self.mean)
        self.x = ravel(self.frame.centred(at.point.x))
        self.gradient = ravel(self.frame.centred_gradient(at.gradient))

        diagonal = scales.usable(measured.diagonal.astype(self.x.dtype), at.point.x)
        raw = scales.uncentred(at, Scales(diagonal, self.mean))
        diagonal, square = positive_or(diagonal, raw), ravel(at.point.x) ** 2
        sizes = jnp.abs(self.x) + self.projection_error / vectors.epsilon(x)
        self.x_square, self.sensitivity, self.uncurved, self.largest_term, least = vectors.reduce(
            [raw * square, jnp.abs(self.gradient) * sizes, diagonal == 0],
            [diagonal * square, jnp.where(diagonal == 0, -jnp.inf, -diagonal)],
        )
        self.diagonal = positive_or(diagonal, positive_or(-least))
        self.raw_diagonal = self.diagonal if self.mean is None else positive_or(raw, self.diagonal)
        self.measured_diagonal = diagonal

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        model = copy.copy(self)
        vars(model).update(changes)
        return model

    def with_steps(self, L: Numeric) -> Self:
        """The model with T = 1 / (L D), as far as the penalty allows."""
        prox_steps = scales.steps_for(self.psi, L * self.diagonal, self.prox_x)
        T = vectors.ravel_factors(prox_steps, self.at.point.x)
        prox_steps = vectors.scale(self.boost, prox_steps)
        return self.replace(prox_steps=prox_steps, steps=T, prox_input=self.x - T * self.gradient)

    def on(self, entries: Array) -> Self:
        """The model of some entries. The others are on their kinks, and stay there."""
        count = jnp.arange(len(entries), dtype=entries.dtype)
        places = jnp.full(len(self.x), -1, entries.dtype).at[entries].set(count, **IN_BOUNDS)
        part = self.replace(entries=entries, places=places, whole=self)
        names = "x", "gradient", "diagonal", "raw_diagonal", "steps", "prox_input"
        return part.replace(**{name: part.take(getattr(self, name)) for name in names})

    def take(self, v: Array) -> Array:
        """The model's part of a vector with all entries."""
        return v if self.entries is None else v.at[self.entries].get(**IN_BOUNDS)

    def put(self, v: Array, others: Numeric = 0) -> Array:
        """Undo `take`."""
        if self.entries is None:
            return v
        taken = v.at[self.places].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(self.places < 0, others, taken)

    def _as_point(self, z: Array) -> PyTree:
        return unravel(z if self.entries is None else self.put(z, self.whole.x), self.prox_x)

    def _as_input(self, v: Array) -> PyTree:
        full = v if self.entries is None else self.put(v, self.whole.prox_input)
        return unravel(full, self.prox_x)

    def tree(self, v: Array) -> PyTree:
        """A vector in the user's variables, in the model's precision."""
        return self.frame.centred(unravel(self.put(v), self.at.point.x), -1)

    def hessian(self) -> Array:
        """H, on the model's entries."""
        return hessian(self.at, self.entries, self.mean) if self.matrix is None else self.matrix

    def is_coefficient(self) -> Array:
        """For an f with an intercept, the entries that are not part of it."""
        size = vectors.real_size(self.user_x)
        return self.take(jnp.arange(size) < size - vectors.real_size(self.user_x[1]))

    @property
    def free_intercepts(self) -> int:
        """How many intercepts absorb the columns' means."""
        return 0 if self.mean is None else self.user_x[1].size

    @property
    def f_size(self) -> Array:
        """|f|. As an attribute, it would be a kernel of its own."""
        return jnp.abs(self.at.value)

    def _terms(self, square: Array, x_share: Numeric) -> Array:
        """The size of the terms of each entry of the gradient: those of f, and of H x."""
        from_f = self.raw_diagonal * vectors.finite_or_zero(square)
        return jnp.sqrt(from_f + x_share * self.x_square * self.diagonal + self.gradient**2)

    def gradient_error(self, x_share: Numeric) -> Array:
        """The usual rounding in each entry of the gradient, with a share of that from H x."""
        return self.eps * self._terms(self.f_size, x_share)

    def null_slope_error(self) -> Array:
        """The largest slope that rounding gives a null direction: that of f, and of its data.

        A linear model's gradient is A^T r, so the rounding in r has no part in the null space.
        A boosted model has a multiplier for its gradient, and no data.
        """
        x_share, data_eps = self.at.f._columns is None, vectors.epsilon(self.user_x) / 2
        scatter = (self.boost == 1) * self.at.f._scatter(self.at)
        of_data = data_eps * self._terms(scatter, x_share)
        return MARGIN * (self.gradient_error(x_share) + of_data)

    def may_have_valleys(self) -> bool:
        """Whether a faint slope along a null direction may lead far, round a bend."""
        return not (self.f._convex and self.psi._convex)

    @property
    def off_floor(self) -> float:
        """How far rounding leaves x from the floor of a valley, relative to x.

        Along the valley, that gives a false curvature of this size and a false slope of its square.
        """
        return MARGIN * vectors.epsilon(self.user_x)

    def is_curved_along(self, d: Array, slope: Array, curvature: Array) -> Numeric:
        """Whether f(x + d) is far from f(x) + slope + curvature / 2, for a d as long as x.

        Rounding tilts the null space of a matrix, but that stays straight, so f is quadratic there.
        """
        at = self.at
        if not self.precision.widens_f or self.f._convex or self.f._quadratic:
            return False
        end = vectors.add_scaled(at.point.x, 1, self.tree(vectors.finite_or_zero(d)))
        far = at.f._value(at.f._lift(end))
        # A boosted model lacks the slope of f, which rounded data leaves along a null direction.
        eps = len(d) * self.eps + (self.boost != 1) * len(d) ** 0.5 * vectors.epsilon(self.user_x)
        rounding = MARGIN * eps * (self.x_square + self.f_size)
        miss = far - at.value - slope - curvature / 2
        return ~(abs(miss) <= AGREEMENT * abs(curvature) + rounding)

    @property
    def trusts_slopes(self) -> bool:
        """Whether the derivatives are right by construction, while f's rounding is unknown.

        It takes a factored step to follow them closely enough for that to show.
        """
        is_known = self.f._convex or self.f._quadratic
        is_doubted = self.f._traits.has_rules or users_parts(self.psi)
        return self.is_small and self.psi._convex and not (is_known or is_doubted)

    @property
    def least_bend(self) -> float:
        """The downward curvature, relative to D, that is more than rounded data would give."""
        return vectors.epsilon(self.user_x) ** 0.5

    @property
    def least_move(self) -> float:
        """The share of x beyond which a step changes more than the last third of its digits."""
        return vectors.epsilon(self.user_x) ** (2 / 3)

    def value_error(self, penalty: Array) -> Array:
        """The rounding in a change of F: that of f, of x itself, and of the penalty's value."""
        eps = vectors.epsilon(self.user_x)
        of_x = eps * (self.sensitivity + eps * self.x_square + jnp.abs(penalty))
        return SLACK * vectors.finite_or_zero(self.eps * (self.f_size + self.x_square) + of_x)

    def prox(self, v: Array) -> Array:
        """The prox at the steps T."""
        return self.take(ravel(self.psi.prox(self._as_input(v), self.prox_steps))).astype(v.dtype)

    def kinks(self, z: Array, d: Array) -> tuple[Array, Array]:
        """`Kinks` along z + a d. An entry that is on its kink already has none ahead."""
        x = self.at.point.x
        reach, inputs = self.psi._kinks(self._as_point(z), unravel(self.put(d), self.prox_x))
        inputs = jax.tree.map(lambda v, leaf: v + jnp.zeros_like(leaf), inputs, x)
        reach = positive_or(vectors.ravel_factors(reach, x), jnp.inf)
        return self.take(reach), self.take(ravel(inputs))

    def entering(self, active: ActiveSet, z: Array, gradient: Array, error: Array) -> Array:
        """How far prox(z - T gradient) lifts entries off their kinks, beyond a gradient `error`."""
        moves = jnp.abs(self.prox(z - self.steps * gradient) - active.z)
        rounding = self.steps * error + MARGIN * (self.prox_eps * abs(z) + self.projection_error)
        return jnp.where(active.is_free, 0, jnp.maximum(moves - rounding, 0))

    def active_set(self, v: Array, as_matrix: bool = False) -> ActiveSet:
        """That of prox(v). With C `as_matrix`, the prox's derivative is compiled only once."""
        if self.psi.elementwise and not vectors.is_complex(self.user_x):
            return self._entrywise_set(v)
        T, (z, jacobian) = self.steps, jax.linearize(self.prox, v)
        tangent, C = lambda w: jacobian(T * w), None
        if as_matrix:
            at_once = BLOCK // 4 // vectors.real_size(self.user_x)
            C = vectors.in_batches(tangent, jnp.eye(len(v), dtype=v.dtype), at_once)
            tangent = functools.partial(vectors.matmul, C.T)
        is_free = tangent(vectors.irregular(v.shape, v.dtype) / jnp.sqrt(T)) != 0
        # (v - z) / T is a subgradient, but a short step loses it in the rounding of z. The gradient
        # of the value has no such limit, and serves wherever it agrees along the tangent space.
        slope, error = (v - z) / T, is_free * (self.prox_eps * abs(v) + self.projection_error) / T
        if self.psi._has_slope(self.prox_x):
            exact = jax.grad(lambda z: self._penalty(self._as_point(z)))(z)
            gap = tangent(slope - exact)
            agrees = vectors.reduce([gap**2 / T - T * (MARGIN * error) ** 2])[0] <= 0
            slope, error = vectors.where(
                agrees, (exact, self.prox_eps * abs(exact)), (slope, error)
            )
        return ActiveSet(z, slope, error, is_free, None, tangent, C)

    def _penalty(self, z: PyTree) -> Array:
        return self.boost * self.psi._landed(z)

    def _entrywise_set(self, v: Array) -> ActiveSet:
        """For a sum over entries, one derivative along ones gives a whole diagonal Jacobian."""
        ones = jax.tree.map(jnp.ones_like, self.prox_x)
        z, J = jax.jvp(lambda v: self.psi.prox(v, self.prox_steps), (self._as_input(v),), (ones,))
        derivatives = jax.jvp(jax.grad(self._penalty), (z,), (ones,))
        # They count only off the kinks. Masking them after `take` would cost more kernels.
        found = ravel(z), ravel(J), *(jnp.where(ravel(J) > 0, ravel(a), 0) for a in derivatives)
        z, J, slope, curvature = (self.take(a).astype(v.dtype) for a in found)
        return ActiveSet(z, slope, 0, J > 0, curvature, lambda w: jnp.where(J > 0, w, 0))
