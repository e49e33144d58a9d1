"""Newton steps for few unknowns where the Hessian is singular, indefinite or nearly so.

A Hessian in floating point loses every eigenvalue below eps, but a product with it keeps them down
to eps². So its eigenvectors are refined by products, and all else works with its square root. Then
a flat direction can be told from one that has no curvature at all, along which x is not unique
unless the penalty decides.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._rounds.model import PROX_ROUNDING, Face, Model
from jacgm._support import vectors
from jacgm._support.arrays import Numeric

# The passes resolve square roots of eigenvalues down to sqrt(eps), then eps, and then confirm them.
PASSES = 3
# A root within this many rounding errors of 0 is 0: rounding the data can cause as much.
_NULL = 4
# Samples of the rounding in the gradient. All are 30 times too small once in 30,000 times.
_SAMPLES = 3
# A slope along a direction without curvature is believed at this many times its rounding.
_CLEAR = 16

_product = functools.partial(jnp.matmul, precision="highest")


class Solved(NamedTuple):
    """A Newton step on one face.

    Attributes:
        rounding, singular: as in `Estimate`.
        adrift: whether the step follows a slope along which nothing curves.
        sound: whether the solve can be believed.
    """

    step: Array
    rounding: Array
    singular: Array
    adrift: Array
    sound: Array


class Spectrum(NamedTuple):
    """The Hessian, in x / scale, as V^T diag(roots²) V. A negative eigenvalue counts by its size.

    Roots below `floor` are 0.
    """

    scale: Array
    roots: Array
    V: Array
    floor: Array

    def times(self, v: Array) -> Array:
        """The Hessian times v."""
        return _product(self.roots**2 * _product(self.V, v / self.scale), self.V) / self.scale


def analyse(model: Model) -> Spectrum:
    """The spectrum of the model's Hessian."""
    scale, n = lax.rsqrt(model.diagonal), len(model.x)

    def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        gram = model.gram(found[1] * scale)
        sizes = jnp.sqrt(jnp.abs(jnp.diagonal(gram))) + model.eps
        values, Q = jnp.linalg.eigh(gram / sizes / sizes[:, None])
        _, roots, turn = jnp.linalg.svd(jnp.sqrt(jnp.abs(values))[:, None] * Q.T * sizes)
        return roots, _product(turn, found[1])

    roots, V = lax.fori_loop(0, PASSES, refine, (scale, jnp.eye(n, dtype=scale.dtype)))
    floor = _NULL * model.eps * jnp.maximum(roots[0], 1)
    return Spectrum(scale, jnp.where(roots > floor, roots, 0), V, floor)


def cleaned_gradient(model: Model, found: Spectrum) -> tuple[Array, Array]:
    """The gradient without the slopes that rounding gives to directions with no curvature, and
    samples of the rounding that is left."""

    def sample(seed: Array) -> Array:
        # Far enough to round differently, and so near that the model is exact.
        change = model.eps**0.75 * vectors.irregular(model.x.shape, model.x.dtype, seed)
        x = model.x + change * model.x
        gradient = model.flat_gradient(model.problem.gradient(model.tree(x)))
        return vectors.finite_or_zero(gradient - model.gradient - model.times(x - model.x))

    noise = lax.map(sample, jnp.arange(_SAMPLES))
    forces = jnp.vstack([model.gradient, noise]) * found.scale
    slopes, null = _product(forces, found.V.T), found.roots == 0
    level = vectors.norm(slopes[1:]) / noise.size**0.5 + _leak(model, slopes[0], found.roots)
    dropped = jnp.where(null & (jnp.abs(slopes[0]) <= _CLEAR * level), slopes, 0)
    # Twice, as the first subtraction leaves its own rounding.
    forces -= _product(dropped, found.V)
    forces -= _product(jnp.where(dropped != 0, _product(forces, found.V.T), 0), found.V)
    return forces[0] / found.scale, forces[1:] / found.scale


def _leak(model: Model, slopes: Array, roots: Array) -> Array:
    """How much of the true slopes rounding in the basis puts on a direction with no curvature."""
    curved = roots > 0
    whitened = jnp.where(curved, slopes / jnp.where(curved, roots, 1), 0)
    return model.eps * (vectors.norm(whitened) + vectors.norm(slopes))


def solve(
    model: Model, found: Spectrum, face: Face, force: Array, noise: Array, excuse: Numeric = 0
) -> Solved:
    """The step along the face that balances `force`, and its response to samples of `noise`.

    A direction with no curvature is followed a long way if the force along it is clear of rounding
    and of the share `excuse` of the whole force. Otherwise x keeps its place along it.
    """
    basis, bend = _tangents(model, face, found.scale)
    stacked = jnp.vstack([found.roots[:, None] * _product(found.V, basis), jnp.diag(bend)])
    _, roots, turn = jnp.linalg.svd(stacked, full_matrices=False)
    directions = _product(turn, basis.T)
    lengths = jnp.linalg.norm(directions, axis=1)
    null = roots <= found.floor * lengths

    blur = face.blur * vectors.irregular(force.shape, force.dtype)
    forces = _product(jnp.vstack([force, noise + blur]) * found.scale, directions.T)
    # The force is a difference of two slopes, each with its rounding.
    level = _leak(model, forces[0], jnp.where(null, 0, roots))
    level += vectors.norm(found.scale * face.free * (model.eps * jnp.abs(face.slope) + face.blur))
    level = _CLEAR * level + excuse * vectors.norm(forces[0])
    followed = null & (jnp.abs(forces[0]) > level * lengths)
    moves = forces / jnp.maximum(roots, found.floor * lengths) ** 2
    steps = _product(jnp.where(null & ~followed, 0, moves), directions) * found.scale
    rounding = jnp.sqrt(jnp.mean(steps[1:] ** 2, axis=0))
    return Solved(steps[0], rounding, null.any(), followed.any(), jnp.isfinite(steps[0]).all())


def _tangents(model: Model, face: Face, scale: Array) -> tuple[Array, Array]:
    """The face's directions in x / scale, as columns, and the root of Psi's curvature along each.

    Each is shortened until its curvature is at most about 1. A direction that is held is 0.
    """
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    if face.bend is not None:
        basis, free, bend = identity, face.free, jnp.maximum(face.bend, 0) * scale**2
    else:
        p, Q = jnp.linalg.eigh(jax.vmap(face.project)(identity))
        rounding = PROX_ROUNDING * model.eps
        basis, free = Q * (jnp.sqrt(model.steps) / scale)[:, None], p > rounding
        bend = jnp.where(free & (p < 1 - rounding), 1 / p - 1, 0)
    shrink = lax.rsqrt(jnp.sum(basis**2, axis=0) + bend)
    return jnp.where(free, basis * shrink, 0), jnp.where(free, jnp.sqrt(bend) * shrink, 1)
