"""F near a point, as a quadratic plus the penalty, over one real vector, in float64 if it can be.

The face of a point is the smooth piece of Psi on which it lies, such as a lasso's support. With T
the steps and J the Jacobian of the prox, C = J T is symmetric. The face's tangents are its range,
and Psi curves along them by 1 / C - 1 / T. So a Newton step needs nothing but the prox.
"""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import SLACK
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, positive_or, ravel, unravel
from jacgm._metric import Metric
from jacgm._operators.base import IN_BOUNDS
from jacgm._problem import Problem
from jacgm._rounds import curvature, variables
from jacgm._rounds.curvature import Scales
from jacgm._support.arrays import BLOCK, Numeric, PyTree, is_x64, widened
from jacgm._support.module import widens
from jacgm.losses._base import Expansion, Loss, Point
from jacgm.prox._base import Penalty
from jacgm.prox._custom import projects

# A quantity counts as more than rounding at this many times its usual rounding error.
CLEAR = 8
# A random vector has under this share of its usual part along a direction about once in 1,000.
UNLUCKY = 1e-3
# Indexing at which a negative index reads the first entry, and needs no kernel to wrap it.
_CLIPPED: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}


class Precision(NamedTuple):
    """The precision of a look.

    Attributes:
        f, eps: the loss that it evaluates, and the relative error of that.
        wide, wide_prox: whether f, and the prox, get x in float64 though the user's is float32.
    """

    f: Loss
    eps: float
    wide: bool = False
    wide_prox: bool = False

    def expand(self, x: PyTree, known: Point | None = None) -> Expansion:
        """f at the user's x, whose image may be `known` in the user's precision."""
        return self.f._expand(self.lift(x) if self.wide or known is None else known, self.eps)

    def lift(self, x: PyTree) -> Point:
        """The user's x, as a point of `f`."""
        return self.f._lift(widened(x) if self.wide else x)


def best_precision(problem: Problem, x: PyTree) -> Precision:
    """float64, where the device and f allow it and a Newton step can make use of it."""
    f, eps = problem.f, vectors.epsilon(x)
    gains = is_x64() and eps > jnp.finfo(float).eps and f._inexactness <= eps
    if gains and problem.psi._has_faces(x) and (wide := f._widened()):
        return Precision(wide, float(jnp.finfo(float).eps), True, widens(problem.psi))
    return Precision(f, problem.epsilon(x))


class Face(NamedTuple):
    """The penalty near z = prox(v).

    Attributes:
        slope: a subgradient at z, exact along the face but for `blur`.
        free: the entries that can move along the face.
        bend: for a sum over entries, their second derivatives; else None.
        tangent: C; for a sum over entries, a mask of those that are free.
        matrix: C, if it was formed.
    """

    z: Array
    slope: Array
    blur: Numeric
    free: Array
    bend: Array | None
    tangent: Map
    matrix: Any = None


class Step(NamedTuple):
    """The way to the model's minimiser, which is z + move.

    Attributes:
        gradient, change: that of the quadratic at z, and what the move adds to it.
        gain: about twice the fall in F that the model predicts.
        doubt: the relative error in x that the solve has left, or cannot see.
        sure: whether it has done all that a verdict needs.
        singular: whether some direction on the face has no curvature, so that x is not unique.
        unbounded: whether the move follows a slope along such a direction.
        cut: whether it crosses a kink that the solve has ignored.
        products, proxes: the work that it took.
    """

    z: Array
    move: Array
    gradient: Array
    change: Array
    gain: Array
    doubt: Array
    sure: Array
    singular: Array
    unbounded: Array
    cut: Array
    products: Numeric
    proxes: Numeric


class Model:
    """The problem at a point. Vectors are flat, and centred if there is a free intercept.

    Attributes:
        like: the user's x, in its own precision.
        x, gradient, diagonal: the point, and the gradient and about the Hessian's diagonal there.
        raw, effect: that diagonal without centring, and the squared norm of x in it.
        largest, work: the top term of that norm, and <|gradient|, |x|>.
        uncurved: how many entries have no curvature, and were given that of another.
        steps, layout: each entry's step in a proximal gradient step; flat, and for the prox.
        fuzz: the error in each entry that a projection of the user's seems to leave.
        entries, places: for a model of some entries, which; and where each of all is among them.
    """

    steps: Array
    layout: PyTree
    entries: Array | None = None
    places: Array
    _whole: "Model"

    def __init__(
        self, problem: Problem, precision: Precision, x: PyTree, at: Expansion, scales: Scales
    ) -> None:
        self.psi, self.like, self.at, self.eps = problem.psi, x, at, precision.eps
        self.prox_like = at.point.x if precision.wide_prox else x
        self.prox_eps = max(self.eps, vectors.epsilon(self.prox_like))
        self.fuzz: Numeric = 0.0
        if projects(self.psi):  # at a vanishing step, which an exact one would not move x by
            moved = self.psi.prox(x, float(jnp.finfo(vectors.scalar_dtype(x)).tiny) ** 0.5)
            self.fuzz = vectors.largest(vectors.sub(moved, x))
        self.mean = None if scales.mean is None else scales.mean.astype(at.value.dtype)
        self.frame = Metric(None, self.mean)
        self.x = ravel(self.frame.centred(at.point.x))
        self.gradient = ravel(self.frame.centred_gradient(at.gradient))
        diagonal = variables.for_entries(scales.diagonal.astype(self.x.dtype), at.point.x)
        raw = diagonal = variables.invertible_or(diagonal, 0)
        if self.mean is not None:
            raw = variables.uncentred(problem, Scales(diagonal, self.mean), x)
            diagonal = positive_or(diagonal, raw)
        square, sizes = ravel(at.point.x) ** 2, jnp.abs(self.x) + self.fuzz / vectors.epsilon(x)
        self.effect, self.work, self.uncurved, self.largest, flattest = vectors.reduce(
            [raw * square, jnp.abs(self.gradient) * sizes, diagonal == 0],
            [diagonal * square, -positive_or(diagonal, jnp.inf)],
        )
        self.diagonal = positive_or(diagonal, positive_or(-flattest))
        self.raw = self.diagonal if self.mean is None else positive_or(raw, self.diagonal)

    @property
    def elementwise(self) -> bool:
        """Whether the penalty is a sum over real entries, so that its faces have a `bend`."""
        return self.psi.elementwise and not any(map(jnp.iscomplexobj, jax.tree.leaves(self.like)))

    def with_steps(self, L: Numeric, layout: PyTree = None) -> "Model":
        """The model with steps for a Hessian of norm L beside its unit diagonal, or given ones."""
        model = copy.copy(self)
        if layout is None:
            layout = variables.steps_for(self.psi, L * self.diagonal, self.prox_like)
        model.layout, model.steps = layout, vectors.ravel_factors(layout, self.at.point.x)
        return model

    def with_penalty(self, psi: Penalty) -> "Model":
        """The model with a loop's own copy of the penalty."""
        model = copy.copy(self)
        model.psi = psi
        return model

    def on(self, entries: Array) -> "Model":
        """The model of some entries. The others are on their kinks, and stay there."""
        model, count = copy.copy(self), jnp.arange(len(entries), dtype=entries.dtype)
        model.entries, model._whole = entries, self
        model.places = jnp.full(len(self.x), -1, entries.dtype).at[entries].set(count, **IN_BOUNDS)
        for name in ("x", "gradient", "diagonal", "raw", "steps"):
            setattr(model, name, model.take(getattr(self, name)))
        return model

    def take(self, v: Array) -> Array:
        """The model's part of a vector with all entries."""
        return v if self.entries is None else v.at[self.entries].get(**IN_BOUNDS)

    def put(self, v: Array, others: Numeric = 0) -> Array:
        """Undo `take`."""
        if self.entries is None:
            return v
        return jnp.where(self.places < 0, others, v.at[self.places].get(**_CLIPPED))

    def _unravel(self, v: Array, descended: bool = False) -> PyTree:
        if self.entries is not None:
            whole = self._whole
            v = self.put(v, whole.x - whole.steps * whole.gradient if descended else whole.x)
        return unravel(v, self.prox_like)

    def tree(self, v: Array) -> PyTree:
        """A vector in the user's variables, in the model's precision."""
        return self.frame.centred(unravel(self.put(v), self.at.point.x), -1)

    def times(self, v: Array) -> Array:
        """The Hessian times a vector with all entries."""
        return curvature.times(self.at, v, self.mean)

    def hessian(self) -> Array:
        """The Hessian in the model's entries."""
        return curvature.hessian(self.at, self.entries, self.mean)

    def noise(self, scatter: Array, effect: Numeric) -> Array:
        """The rounding in each entry of the gradient over eps: in its terms, and from that in x."""
        square = self.raw * vectors.finite_or_zero(scatter) + effect * self.diagonal
        return jnp.sqrt(square + self.gradient**2)

    def resolution(self, penalty: Array) -> Array:
        """The rounding in a change of F: that of f, of x itself, and of the penalty's value."""
        eps = vectors.epsilon(self.like)
        of_x = eps * (self.work + eps * self.effect + jnp.abs(penalty))
        return SLACK * vectors.finite_or_zero(self.eps * (abs(self.at.value) + self.effect) + of_x)

    def prox(self, v: Array) -> Array:
        """The prox at the model's steps."""
        return self.take(ravel(self.psi.prox(self._unravel(v, True), self.layout))).astype(v.dtype)

    def kinks(self, z: Array, d: Array) -> tuple[Array, Array]:
        """`Kinks` along z + a d. An entry that is on its kink already has none ahead."""
        x = self.at.point.x
        reach, parked = self.psi._kinks(self._unravel(z), unravel(self.put(d), self.prox_like))
        parked = jax.tree.map(lambda p, leaf: p + jnp.zeros_like(leaf), parked, x)
        reach = positive_or(vectors.ravel_factors(reach, x), jnp.inf)
        return self.take(reach), self.take(ravel(parked))

    def entering(self, face: Face, z: Array, gradient: Array, noise: Array) -> Array:
        """How far, beyond its `noise`, a step with this gradient takes entries off their kinks."""
        moves = jnp.abs(self.prox(z - self.steps * gradient) - face.z)
        doubt = self.steps * noise + CLEAR * (self.prox_eps * jnp.abs(z) + self.fuzz)
        return jnp.where(face.free, 0, jnp.maximum(moves - doubt, 0))

    def face(self, v: Array, formed: bool = False) -> Face:
        """The face of prox(v). If C is `formed`, the prox's derivative is compiled only once."""
        psi, T = self.psi, self.steps
        if self.elementwise:
            ones = jax.tree.map(jnp.ones_like, self.prox_like)
            z, change = jax.jvp(lambda v: psi.prox(v, self.layout), (self._unravel(v),), (ones,))
            found = z, change, *jax.jvp(jax.grad(psi._landed), (z,), (ones,))
            z, change, *slopes = (self.take(ravel(a)).astype(v.dtype) for a in found)
            slope, bend = (jnp.where(change > 0, a, 0) for a in slopes)
            return Face(z, slope, 0, change > 0, bend, lambda w: jnp.where(change > 0, w, 0))

        z, jacobian = jax.linearize(self.prox, v)
        tangent, C = lambda w: jacobian(T * w), None
        if formed:
            at_once = BLOCK // 4 // vectors.real_size(self.like)
            C = vectors.in_batches(tangent, jnp.eye(len(v), dtype=v.dtype), at_once)
            tangent = functools.partial(jnp.matmul, C.T, precision="highest")
        free = tangent(vectors.irregular(v.shape, v.dtype) / jnp.sqrt(T)) != 0
        # The prox implies a slope, but a short step loses it in the rounding of z. The gradient of
        # the value has no such limit, and serves wherever it agrees along the face.
        slope, blur = (v - z) / T, free * (self.prox_eps * jnp.abs(v) + self.fuzz) / T
        if psi._has_slope(self.prox_like):
            exact = jax.grad(lambda z: psi._landed(self._unravel(z)))(z)
            gap = tangent(slope - exact)
            agrees = vectors.reduce([gap**2 / T - T * (CLEAR * blur) ** 2])[0] <= 0
            slope, blur = vectors.where(agrees, (exact, self.prox_eps * abs(exact)), (slope, blur))
        return Face(z, slope, blur, free, None, tangent, C)
