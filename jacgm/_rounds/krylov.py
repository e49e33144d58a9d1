"""The Newton step for many unknowns, by preconditioned conjugate gradients on the face.

A flat direction adds almost nothing to the gradient, so the Newton system alone would never show
it. Before a verdict, a faint irregular force is therefore added, the probe, which has a part along
every direction. Only a penalty that curves along all of them, as a ridge does, spares that.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.conjugate_gradients import Iterate, conjugate_gradients
from jacgm._linalg.vectors import Map
from jacgm._rounds import ridge
from jacgm._rounds.model import CLEAR, UNLUCKY, Face, Model, Step
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.control import choose

# A face is ill-conditioned if its least curvature, beside a unit diagonal, is below this. A solve
# then takes hundreds of products, and a Hessian in float32 leaves it three digits.
FLAT = 1e-4
# A step that crosses a kink, or whose model is not exact, is worth this fall in the residual.
_ROUGH = 0.05
# While a gradient step moves x by more than this share, the face is not worth a probe.
_SETTLED = 1e-2
# The solve's own error may take this share of what tol allows.
_AIM = 0.3


class Probed(NamedTuple):
    """The face probed last: its least curvature, a signature of its entries, and `ridge.lean`."""

    flatness: Array
    signature: Array
    lean: Array


def unprobed(dtype: jnp.dtype) -> Probed:
    """What is known before a probe."""
    return Probed(*(jnp.asarray(v, dtype) for v in (1, jnp.nan, 0)))


class Limits(NamedTuple):
    """When to stop. Lengths are squared, and in variables with a unit diagonal.

    Attributes:
        size: an error of this length is as large as x in some norm.
        length: a step this long says all that is needed.
        progress: the relative size of the last step, which limits how exact the model is.
        products, spare: the most without a probe, and with one.
        flatness: a face that is flatter than this is left to a factorisation.
    """

    tol: Array
    size: Array
    length: Array
    progress: Array
    products: Array
    spare: Array
    flatness: Numeric = 0


class System(NamedTuple):
    """The Newton system on a face, C H C + C - C² / T over T on each side. H acts by `times`."""

    model: Model
    face: Face
    times: Map

    @property
    def diagonal(self) -> Array:
        """About the curvature of F in each entry of x."""
        return self.model.diagonal + (0 if self.face.bend is None else ridge.bend(self.face))

    def solve(self, b: Array, unfinished: Callable[..., Array], *limits: PyTree) -> Iterate:
        """The answer is the step that balances a `load`, and the extra its change of gradient.

        Given `limits`, the kinks that it crosses are counted.
        """
        model, face = self.model, self.face
        T = model.steps

        def apply(w: Array) -> tuple[Array, Array, Array]:
            if face.bend is not None:  # w never leaves the face
                change = self.times(w)
                return face.tangent(change) + face.bend * w, w, change
            d = face.tangent(w / T)
            change = self.times(d)
            return self.load(change + (w - d) / T), d, change

        floor = CLEAR * (model.prox_eps if face.bend is None else model.eps)
        flags = (lambda move: model.kinks(face.z, move)[0] < 1) if limits else jnp.zeros_like
        return conjugate_gradients(apply, b, self.diagonal, unfinished, floor, flags, limits)

    def load(self, force: Array) -> Array:
        """The right side of the system that balances a force."""
        return self.face.tangent(force) / (self.model.steps if self.face.bend is None else 1)

    def square(self, b: Array) -> Array:
        """The squared length of a right side, as `solve` measures its residual."""
        return vectors.reduce([b**2 / self.diagonal])[0]


class _Goal(NamedTuple):
    """What a solve is for. `bound` is the flatness that it assumes, and the rest are squares.

    Attributes:
        first, noise, doubt: the residual at the start, its rounding, and where a probe is done.
        allowed: the error.
    """

    probing: Array
    first: Array
    noise: Array
    allowed: Array
    bound: Array
    doubt: Array


def _unfinished(it: Iterate, goal: _Goal, limits: Limits) -> Array:
    share = jnp.where(it.flagged > 0, _ROUGH, jnp.minimum(limits.progress, _ROUGH))
    enough = (_AIM * jnp.minimum(it.flatness, goal.bound)) ** 2 * goal.allowed
    step = it.square > jnp.maximum(jnp.maximum(goal.noise, enough), share**2 * goal.first)
    step &= (it.extent < limits.length) & (it.steps < limits.products)
    probe = (it.least > goal.doubt) & (it.steps < limits.spare) & (limits.products > 0)
    return jnp.where(goal.probing, probe, step) & (it.flatness >= limits.flatness)


def _boosted(system: System, memory: Probed, limits: Limits) -> tuple[System, Probed, Limits]:
    """If the probe found a lost ridge, raise it to a curvature with a quarter of the digits."""
    model, face, lost = copy.copy(system.model), system.face, memory.lean > 0
    assert face.bend is not None
    boost, least = lost * ridge.boost(model, face), model.eps**0.75
    even = boost * ridge.bend(face)
    model.diagonal = jnp.maximum(model.diagonal, even)
    slope, bend = face.slope + least * boost * ridge.slope(face), least * even + face.bend
    return (
        System(model, face._replace(slope=slope, bend=bend), system.times),
        memory._replace(flatness=jnp.where(lost, least, memory.flatness)),
        limits._replace(length=jnp.where(lost, jnp.inf, limits.length)),
    )


def minimise(system: System, memory: Probed, limits: Limits) -> tuple[Step, Probed, Array]:
    """The Newton step on the system's face, what is then known of that, and if it is too flat."""
    if ridged := ridge.is_possible(system.model):
        system, memory, limits = _boosted(system, memory, limits)
    (model, face, times), boosted = system, ridged and memory.lean > 0
    f, free, diagonal = model.at.f, face.free, system.diagonal
    gradient = model.gradient + times(face.z - model.x)
    force, irregular = -(gradient + face.slope), vectors.irregular(free.shape, diagonal.dtype)
    # A convex f curves no less than the penalty does. Centred, a lone intercept is on its own.
    lone = model.mean is not None and model.like[1].size == 1
    counted = free & (jnp.arange(len(free)) < len(free) - 1) if lone else free
    # The rounding of a linear model's image has a part along a direction only as far as it curves.
    share = vectors.positive_or(memory.flatness, FLAT) if f._columns else 1
    noises, floors = (
        model.eps * model.noise(jnp.abs(model.at.value), part * model.effect) for part in (1, share)
    )
    first, count, signature, sloped, noise, floor, unbent = vectors.reduce(
        [system.load(force) ** 2 / diagonal, free, free * irregular, face.slope != 0],
        [
            *(free * (v + face.blur) ** 2 / diagonal for v in (noises, floors)),
            jnp.where(counted, model.diagonal / diagonal if f._convex else 1, 0),
        ],
    )
    # More free entries than f has rows, and no penalty on them: x is certainly not unique.
    loose = (count > f._rank(model.at.point)) & (sloped == 0) & (face.bend is not None)
    assured = 1 - unbent >= 10 * FLAT  # a solve that trusts it takes fewer steps than a probe
    known = Probed(jnp.where(loose, 0, 1 - unbent), signature, jnp.zeros_like(first))
    memory, allowed = vectors.where(assured | loose, known, memory), limits.tol**2 * limits.size
    settled = jnp.minimum(allowed, _SETTLED**2 * limits.size)
    due = (first <= jnp.maximum(settled, noise)) & (signature != memory.signature)
    # Where x is not unique, the slope is held to what an ill-conditioned face would allow.
    bound, count = vectors.positive_or(memory.flatness, FLAT), jnp.maximum(count, 1)
    # So faint that the response to it is within tol, unless the face is ill-conditioned.
    faint = due * (_AIM * FLAT) ** 2 * jnp.maximum(allowed, first) / count

    # The probe is done once its residual is below an unlucky part along a flat direction.
    goal = _Goal(due, first, floor, allowed, bound, UNLUCKY**2 / 3 * faint)
    b = system.load(force + jnp.sqrt(faint * diagonal) * irregular)
    it = system.solve(b, _unfinished, goal, limits)
    complete = it.singular | (it.least <= goal.doubt)
    lean = ridge.lean(model, face, it.answer) if ridged else 0
    probed = Probed(
        jnp.where(it.singular, 0, it.flattest),
        jnp.where(complete, signature, jnp.nan),
        # The probe's answer is flat to within rounding, and so only half its digits are sound.
        jnp.where(it.singular & (lean > CLEAR**2 * model.eps**0.5), lean, 0),
    )
    memory, spoiled = vectors.where(due, probed, memory), due & (probed.flatness < FLAT)
    entering = (
        model.entering(face, face.z + it.answer, gradient + it.extra, CLEAR * noises) / model.steps
    )
    undone = it.square + floor + faint * count + vectors.reduce([entering**2 / diagonal])[0]
    flatness = jnp.minimum(it.flatness, vectors.positive_or(memory.flatness, FLAT))
    step = Step(
        face.z,
        jnp.where(spoiled, 0, it.answer),
        gradient,
        jnp.where(spoiled, 0, it.extra),
        it.energy,
        doubt=jnp.sqrt(vectors.ratio(undone, flatness**2 * limits.size)) + memory.lean,
        sure=(signature == memory.signature) & ~spoiled,
        singular=memory.flatness == 0,
        unbounded=~due
        & (it.singular | ((it.extent >= limits.length) & (it.flatness < model.eps**0.5))),
        cut=it.flagged > 0,
        products=1 + it.steps,
        proxes=jnp.int32(2),
    )
    memory = choose(boosted, lambda: unprobed(first.dtype), lambda: memory)
    # A step that crosses kinks is on the wrong face, which may well be flat.
    return step, memory, (due & ~step.sure) | ((it.flatness < limits.flatness) & ~step.cut)
