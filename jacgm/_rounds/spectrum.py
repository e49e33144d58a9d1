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

from jacgm._operators.fine import MOST_ENTRIES
from jacgm._rounds.model import PROX_ROUNDING, Face, Model
from jacgm._support import vectors
from jacgm._support.arrays import Numeric

# The passes resolve square roots of eigenvalues down to sqrt(eps), then eps, and then confirm them.
PASSES = 3
# A root within this many rounding errors of 0 is 0: rounding the data can cause as much.
_NULL = 4
# Gradients at points nearby. Their mean has a quarter of the rounding, and their scatter is less
# than half of what it should be once in a thousand times.
_SAMPLES = 16
# A slope along a direction without curvature is believed at this many times its rounding.
_CLEAR = 8

_product = functools.partial(jnp.matmul, precision="highest")


class Solved(NamedTuple):
    """A Newton step on one face.

    Attributes:
        rounding, singular, adrift: as in `Estimate`.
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

    def refine(_: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        gram = model.gram(found[1] * scale)
        # A row that is only rounding, eps, changes the others by (eps / its size)⁴.
        sizes = jnp.sqrt(jnp.abs(jnp.diagonal(gram))) + model.eps**0.75
        values, Q = jnp.linalg.eigh(gram / sizes / sizes[:, None])
        _, roots, turn = jnp.linalg.svd(jnp.sqrt(jnp.abs(values))[:, None] * Q.T * sizes)
        return roots, _product(turn, found[1]), jnp.diagonal(gram)

    first = scale, jnp.eye(n, dtype=scale.dtype), scale
    roots, V, signed = lax.fori_loop(0, PASSES, refine, first)
    unit, rounding = jnp.maximum(roots[0], 1), _NULL * model.eps
    # A Hessian that is given, or that shows by its sign that its terms cancel, has only eps itself.
    coarse = (jnp.min(signed) < -((unit * rounding) ** 2)) | model.problem.f._given_hessian
    floor = unit * jnp.where(coarse, rounding**0.5, rounding)
    return Spectrum(scale, jnp.where(roots > floor, roots, 0), V, floor)


class Noise(NamedTuple):
    """What is in doubt about a gradient.

    Attributes:
        samples: of its rounding.
        level: the slope that rounding the data can give to a direction with no curvature.
        tilt: its part along such directions that stands out from its own rounding.
    """

    samples: Array
    level: Numeric
    tilt: Array


def cleaned_gradient(model: Model, found: Spectrum) -> tuple[Array, Noise]:
    """The gradient with as little rounding as can be had, and what is left of that."""
    f = model.problem.f
    fine = f._fine_gradient(model.point.x)
    # Far enough for whatever rounds to round differently, and so near that the model is exact.
    # That must hold for a small entry's share of a sum, too.
    sizes = jnp.abs(model.x)
    reach = jnp.where(sizes > 0, _NULL * model.eps * jnp.max(sizes / found.scale) * found.scale, 0)
    reach += 0 if fine else model.eps ** (2 / 3) * sizes

    def sample(seed: Array) -> Array:
        x = model.x + reach * vectors.irregular(model.x.shape, model.x.dtype, seed)
        point = model.tree(x)
        value, found = (0.0, fine(point)) if fine else f._value_and_gradient(f._lift(point))
        gradient = model.flat_gradient(found) - model.times(x - model.x)
        return jnp.where(jnp.isfinite(gradient + value), gradient, model.gradient)

    # A fine product takes 16 numbers a row, and little time beside its launch unless rows are many.
    # JAX 0.10 cannot batch it if they are sharded.
    rows, seeds = vectors.real_size(model.point.image), jnp.arange(_SAMPLES)
    together = fine and 16 * rows * _SAMPLES <= MOST_ENTRIES and jax.device_count() == 1
    samples = (jax.vmap(sample)(seeds) if together else lax.map(sample, seeds)) * found.scale
    mean = jnp.mean(samples, axis=0)
    forces = jnp.vstack([mean, (samples - mean) / _SAMPLES**0.5])
    null = found.roots == 0
    V = jnp.where(null[:, None], _involved(model, found.V), found.V)
    slopes = _product(forces, V.T)
    scatter, leak = _scatter(slopes[1:]), _leak(model, slopes[0], found.roots)
    own = scatter + model.eps * _product(jnp.abs(V), jnp.abs(mean))
    clear = jnp.abs(slopes[0]) > (_CLEAR / 2 if fine else _CLEAR) * own
    tilt = jnp.where(null & clear, slopes[0], 0)
    if not fine:  # a fine gradient's slopes are more exact than these directions
        forces -= _product(jnp.where(null & ~clear, slopes, 0), V)
    # Rounding the data tilts a direction by eps, towards slopes of about sqrt(f) that cancel.
    level = _CLEAR * (jnp.max(scatter) + leak) + model.eps * jnp.abs(model.value) ** 0.5
    forces, tilt = forces / found.scale, _product(tilt, V) / found.scale
    return forces[0], Noise(forces[1:], level, tilt)


def _involved(model: Model, directions: Array) -> Array:
    """Directions without the traces of other entries, whose slopes may be far larger."""
    sizes = jnp.abs(directions)
    return jnp.where(sizes > model.eps**0.5 * sizes.max(1, keepdims=True), directions, 0)


def _scatter(samples: Array) -> Array:
    return jnp.sqrt(jnp.mean(samples**2, axis=0))


def _leak(model: Model, slopes: Array, roots: Array) -> Array:
    """How much of the true slopes rounding in the basis puts on a direction with no curvature."""
    curved = roots > 0
    whitened = jnp.where(curved, slopes / jnp.where(curved, roots, 1), 0)
    return model.eps * (vectors.norm(whitened) + vectors.norm(slopes))


def solve(model: Model, found: Spectrum, face: Face, pull: Array, noise: Noise) -> Solved:
    """The Newton step along the face, where f has the gradient `pull`.

    Along a direction in which f has no curvature, a slope of f that is clear of rounding counts.
    Otherwise the penalty decides, whose slopes are exact however small they are.
    """
    basis, bend = _tangents(model, face, found.scale)
    of_f = found.roots[:, None] * _product(found.V, basis)
    _, roots, turn = jnp.linalg.svd(jnp.vstack([of_f, jnp.diag(bend)]), full_matrices=False)
    directions = _product(turn, basis.T)
    lengths = jnp.linalg.norm(directions, axis=1)
    floors = found.floor * lengths
    null, flat = roots <= floors, jnp.linalg.norm(_product(turn, of_f.T), axis=1) <= floors
    involved, directions = _involved(model, directions) * found.scale, directions * found.scale

    blur = face.blur * vectors.irregular(pull.shape, pull.dtype)
    forces = _product(jnp.vstack([-(pull + face.slope), noise.samples + blur]), directions.T)
    leak = _leak(model, forces[0], jnp.where(null, 0, roots)) * lengths
    level = noise.level * lengths + _CLEAR * leak
    sloped = jnp.minimum(jnp.abs(forces[0]), jnp.abs(_product(directions, pull))) > level
    # Only a penalty whose slopes are exact can stand alone where it has curvature of its own.
    decided = (null | (flat & (face.bend is not None) & jnp.any(face.slope))) & ~sloped
    by_penalty = jnp.where(decided, _penalty_forces(model, face, involved, noise.tilt), 0)
    # A force within its leak waits for a later step, when the others have gone and it shows.
    force = jnp.where(decided, by_penalty, jnp.where(jnp.abs(forces[0]) > leak, forces[0], 0))
    give = jnp.maximum(roots, floors) ** -2
    step = _product(jnp.where(null & decided, 0, give * force), directions)
    step += _slide(model, face, directions, involved, jnp.where(null, by_penalty, 0))

    doubts = jnp.vstack([forces[1:], leak * len(forces) ** 0.5])
    rounding = _scatter(_product(jnp.where(null | decided, 0, give * doubts), directions))
    # Where large effects cancel, rounding x itself may cost much of what it explains, unless there
    # is nothing to explain: f is 0, and x lies where f has no curvature.
    u = model.x / found.scale
    explained = vectors.norm(found.roots * _product(found.V, u)) + jnp.abs(model.value) ** 0.5
    grain = model.eps * vectors.norm(u)
    rounding += jnp.abs(model.x) * jnp.where(explained > _NULL * grain, grain / explained, 0)
    return Solved(step, rounding, null.any(), jnp.any(null & sloped), jnp.isfinite(step).all())


def _penalty_forces(model: Model, face: Face, directions: Array, tilt: Array) -> Array:
    """The force along directions in which f is constant but for its `tilt`; 0 if the penalty is
    indifferent to them."""
    doubts = 2 * model.eps**0.5 * jnp.abs(face.slope) + _CLEAR * face.blur
    forces, doubts = -_product(directions, face.slope + tilt), _product(jnp.abs(directions), doubts)
    return jnp.where((doubts > 0) & (jnp.abs(forces) > doubts), forces, 0)


def _slide(model: Model, face: Face, directions: Array, involved: Array, forces: Array) -> Array:
    """A steepest step within directions whose curvature is too small for the decomposition."""
    weights, unit = jnp.sqrt(model.diagonal), forces / vectors.positive_or(jnp.max(jnp.abs(forces)))
    step, core = _product(unit, directions), _product(unit, involved)
    curvature = 0 if face.bend is None else vectors.dot(core, jnp.maximum(face.bend, 0) * core)
    # A kink, if there is one, is no further than x is long.
    longest = 2 * vectors.ratio(*(vectors.norm(weights * v) for v in (model.x, step)))
    length = jnp.minimum(vectors.ratio(vectors.dot(unit, forces), curvature), longest)
    return vectors.finite_or_zero(length) * step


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
