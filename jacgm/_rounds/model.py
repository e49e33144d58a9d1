"""F near a point, as a quadratic plus the penalty, over one real vector.

The face of a point is the smooth piece of Psi on which it lies, such as a lasso's support. With T
the steps and P the Jacobian of the prox, made symmetric by sqrt(T), the face's tangents are the
range of P, and Psi curves along them by P^-1 - I. So a Newton step needs nothing but the prox.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._rounds import curvature, variables
from jacgm._rounds.curvature import Curvature
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.vectors import Map, ravel, unravel
from jacgm.losses._base import Point
from jacgm.prox import _hints
from jacgm.prox._custom import projects

# The rounding errors that a prox may leave in its result.
PROX_ROUNDING = 16


class Face(NamedTuple):
    """The penalty near z = prox(v).

    Attributes:
        slope: a subgradient at z, exact along the face but for `blur`.
        project: P.
        free: the entries that can move along the face.
        bend: for a sum over entries, their second derivatives; P is then 0 or 1. Else None.
    """

    z: Array
    slope: Array
    blur: Array
    project: Map
    free: Array
    bend: Array | None


class Estimate(NamedTuple):
    """The way from x to the model's minimiser, and what that says of the error in x.

    Attributes:
        start, step: the minimiser is their sum.
        pull, push: the gradient of the quadratic at `start`, and its change over the step.
        slope: the penalty's slope along the face.
        reach, parked: where the step meets kinks, as in `Kinks`.
        cut: whether it meets any.
        error: the size of each entry's error.
        rounding: how much more of it rounding may hide.
        singular: whether some direction on the face has no curvature, so that x is not unique.
        adrift: whether the step follows a slope of f along such a direction.
        sure: whether the estimate has done all that a verdict needs.
        gradients, products, proxes: the work that it took.
        coarse: whether a stand-in is too coarse for this face, and can give no verdict.
    """

    start: Array
    step: Array
    pull: Array
    push: Array
    slope: Array
    reach: Array
    parked: Array
    cut: Array
    error: Array
    rounding: Array
    singular: Array
    adrift: Array
    sure: Array
    gradients: Numeric
    products: Numeric
    proxes: Numeric
    coarse: Numeric = False


class Model:
    """The problem at a point. Vectors are flat, and centred unless the Hessian is a matrix.

    Attributes:
        x, gradient, diagonal: the point, and the gradient and about the Hessian's diagonal there.
        value: F there, from which the size of the terms in f is guessed.
        found, matrix: the curvature, and of that the Hessian, if the unknowns are few.
        steps, layout: each entry's step in a proximal gradient step; flat, and for the prox.
        fuzz: the error in each entry that a projection of the user's seems to leave.
        stiffest: the largest entry of the diagonal, in the problem's metric, to which L refers.
    """

    def __init__(
        self,
        problem: Problem,
        p: Point,
        gradient: PyTree,
        product: Map,
        found: Curvature,
        L: Array,
        value: Array,
    ) -> None:
        self.problem, self.point, self.matrix, self.value = (
            problem,
            p,
            found.matrix,
            vectors.finite_or_zero(value),
        )
        self.eps, self.user_gradient, self._product = problem.epsilon(p.x), gradient, product
        self.found, diagonal = found, found.diagonal
        if found.matrix is not None:
            diagonal, _, _ = curvature.positive(jnp.abs(jnp.diagonal(found.matrix)), p.x)
            if columns := problem.f._columns:  # one scale for all classes keeps their common level
                diagonal = columns.over_targets(diagonal)
        self._frame = Metric(None, found.mean if found.matrix is None else None)
        self.x = ravel(self._frame.centred(p.x))
        self.gradient = ravel(self._frame.centred_gradient(gradient))
        self.diagonal = vectors.ravel_factors(diagonal, p.x)
        metric = variables.adapted_metric(problem, diagonal, None)
        own, given = (vectors.ravel_factors(m.times(1), p.x) for m in (metric, problem.metric))
        if found.matrix is None:
            bounds = L * own / given
        else:  # Gershgorin's
            bounds = jnp.sqrt(own) * jnp.sum(jnp.abs(found.matrix) * jnp.sqrt(own), axis=1)
        self.stiffest, L = vectors.reduce(peaks=[given * self.diagonal, bounds])
        self.layout = metric.times(1 / jnp.clip(L, 1, len(self.x)))
        self.steps = vectors.ravel_factors(self.layout, p.x)
        self.fuzz: Numeric = 0.0
        if projects(problem.psi):  # at a vanishing step, which an exact one would not move x by
            moved = problem.psi.prox(p.x, float(jnp.finfo(self.x.dtype).tiny) ** 0.5)
            self.fuzz = vectors.largest(vectors.sub(moved, p.x))

    @property
    def apart(self) -> Array:
        """The entry that the Hessian couples with no other: a lone intercept, once centred."""
        lone = self._frame.mean is not None and self.point.x[1].size == 1
        return jnp.arange(len(self.x)) >= len(self.x) - lone

    def tree(self, v: Array) -> PyTree:
        """A vector in the user's variables."""
        return self._frame.centred(unravel(v, self.point.x), -1)

    def flat(self, v: PyTree) -> Array:
        """Undo `tree`."""
        return ravel(self._frame.centred(v))

    def flat_gradient(self, gradient: PyTree) -> Array:
        """A gradient in the model's variables."""
        return ravel(self._frame.centred_gradient(gradient))

    def times(self, v: Array) -> Array:
        """The Hessian times v."""
        if self.matrix is not None:
            return jnp.matmul(self.matrix, v, precision="highest")
        return self.flat_gradient(unravel(self._product(ravel(self.tree(v))), self.point.x))

    def through(self, product: Map) -> "Model":
        """The model with another way to multiply by the Hessian."""
        model = copy.copy(self)
        model._product = product
        return model

    def gram(self, basis: Array) -> Array:
        """The Hessian in a basis, given as rows, to the precision of each product."""
        return curvature.gram(self.problem.f, self.point, self._product, basis)

    def prox(self, v: Array) -> Array:
        """The prox at the model's steps."""
        return ravel(self.problem.psi.prox(unravel(v, self.point.x), self.layout))

    def kinks(self, z: Array, d: Array) -> tuple[Array, Array]:
        """`Kinks` along z + a d. An entry that is on its kink already has none ahead."""
        x = self.point.x
        reach, parked = self.problem.psi._kinks(unravel(z, x), unravel(d, x))
        reach = vectors.positive_or(vectors.ravel_factors(reach, x), jnp.inf)
        return reach, ravel(jax.tree.map(lambda p, leaf: p + jnp.zeros_like(leaf), parked, x))

    def face(self, v: Array) -> Face:
        """The face of prox(v)."""
        psi, x, root = self.problem.psi, self.point.x, jnp.sqrt(self.steps)
        z, jacobian = jax.linearize(self.prox, v)
        slope_of = jax.grad(lambda z: psi._landed(unravel(z, x)))
        if psi.elementwise and not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            free = jacobian(jnp.ones_like(v)) > 0
            slope, bend = (jnp.where(free, a, 0) for a in jax.jvp(slope_of, (z,), (1 + 0 * z,)))
            return Face(z, slope, 0 * z, lambda w: jnp.where(free, w, 0), free, bend)

        def project(w: Array) -> Array:
            return jacobian(root * w) / root

        # The prox implies a slope, but a short step loses it in the rounding of z. The gradient of
        # the value has no such limit, and serves wherever it agrees along the face.
        slope, blur = (v - z) / self.steps, (self.eps / 2 * jnp.abs(v) + self.fuzz) / self.steps
        if psi._has_slope(x):
            exact = slope_of(z)
            gap = project(root * (slope - exact))
            agrees = vectors.reduce([gap**2 - (PROX_ROUNDING * root * blur) ** 2])[0] <= 0
            slope, blur = vectors.where(agrees, (exact, 0 * blur), (slope, blur))
        free = project(vectors.irregular(v.shape, v.dtype)) != 0
        return Face(z, slope, jnp.where(free, blur, 0), project, free, None)


def by_travel(model: Model, previous: PyTree, sure: Array, hints: PyTree) -> Estimate:
    """The estimate without a face: how far x has moved since the last look, and its next step."""
    x, no = model.x, jnp.asarray(False)
    step = (model.prox(x - model.steps * model.gradient) - x) / (model.steps * model.diagonal)
    error, zero = jnp.abs(ravel(vectors.sub(model.point.x, previous))) + jnp.abs(step), 0 * x
    blur = _hints.error(hints, model.point.x)
    return Estimate(x, zero, zero, zero, zero, zero, zero, no, error, blur, no, no, sure, 0, 0, 1)
