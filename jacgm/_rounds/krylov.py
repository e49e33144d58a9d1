"""The model's minimiser for many unknowns, by conjugate gradients on the face.

A flat direction adds almost nothing to the gradient, so the Newton system alone would never show
it. Before a verdict, the system is therefore solved for an irregular force too, which has a part
along every direction. Only a penalty that curves along all of them, as a ridge does, spares that.
The probe takes in the entries that are about to join the face, since they may make it far flatter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._rounds.model import Estimate, Face, Model
from jacgm._support import vectors
from jacgm._support.conjugate_gradients import Iterate, conjugate_gradients

# The probe's residual must fall to a share of one entry, which is also about the chance that a flat
# direction has too small a part in it to be found. That share is tol, within these bounds: a miss
# is an error of about 1, and each further digit makes the probe a third longer.
_LEAST_DOUBT, _MOST_DOUBT = 1e-3, 0.02
# A face is taken to be this flat until it is probed. If the penalty alone curves more, a solve that
# trusts that takes fewer steps than a probe.
_FLAT = 1e-3
# An entry is about to join the face within a few of the errors that a tol of at most 1e-3 allows.
# A wider margin takes in so many that the probe meets the flatness of the whole matrix.
_NEAR = 4
# A step that crosses a kink, or whose model is not exact, is worth this fall in the residual.
_ROUGH = 0.05
# Newton's error may take this share of what tol allows; the rest is margin for the next look.
_AIM = 0.3


class Memory(NamedTuple):
    """The least curvature known on the face, and what was probed last.

    Attributes:
        face, margin: signatures of its entries, and of those that were about to join them.
        crowded: whether those have ever made it too flat to resolve, which hides its own flatness.
    """

    flatness: Array
    face: Array
    margin: Array
    crowded: Array


def begin(like: Array) -> Memory:
    """The memory before any probe."""
    return Memory(jnp.ones_like(like), like * jnp.nan, like * jnp.nan, jnp.asarray(False))


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        error: the error that `tol` allows in each entry, times the root of its curvature.
        length: a step this long, in the same units, says all that is needed.
        progress: the relative size of the last step, which limits how exact the model is.
        products: the most for each of the two solves.
        spare: the most for a probe on which the verdict hangs.
        wary: whether to probe the face even if x is not yet near.
    """

    tol: Array
    error: Array
    length: Array
    progress: Array
    products: Array
    spare: Array
    wary: Array


class System(NamedTuple):
    """The Newton system on a face, S = P K P + P - P², in x / root. K is the scaled Hessian."""

    model: Model
    face: Face

    @property
    def root(self) -> Array:
        """The root of each entry's step."""
        return jnp.sqrt(self.model.steps)

    @property
    def bend(self) -> Array:
        """The curvature of Psi in each entry of x, as far as it is known and positive."""
        return jnp.maximum(0 * self.root if self.face.bend is None else self.face.bend, 0)

    @property
    def diagonal(self) -> Array:
        """About the curvature of F in each entry of x."""
        return self.model.diagonal + self.bend

    @property
    def assured(self) -> Array:
        """For each entry, a flatness that holds whatever the Hessian of a convex f is."""
        bend = jnp.where(self.model.apart, 1, self.bend / self.diagonal)
        return jnp.where(self.face.free, jnp.where(self.model.problem.f._convex, bend, 0), 1)

    @property
    def floor(self) -> float:
        """The least curvature that is not rounding. A product of two factors resolves far more."""
        rounded = self.model.problem.f._given_hessian or self.face.bend is None
        return self.model.eps * (8 if rounded else 1 / 64)

    def load(self, force: Array) -> Array:
        """The right side of the system that balances a force."""
        return self.face.project(self.root * force)

    def square(self, b: Array) -> Array:
        """The squared length of a right side, as `solve` measures its residual."""
        return vectors.dots((b, b / (self.model.steps * self.diagonal)))[0]

    def resolves(self, flatness: Array) -> Array:
        """Whether the Hessian, which may be a stand-in's, is fine enough to show this flatness."""
        return flatness > self.model.problem.f._resolution

    def widened(self, gradient: Array, doubt: Array, wanted: Array) -> tuple["System", Array]:
        """The system with each held entry that a gradient within `doubt` of this one would free.

        Also the force with which this one pulls them off their kinks.
        """
        model, face = self.model, self.face
        if face.bend is None:
            return self, jnp.zeros_like(gradient)
        v, shift, held = face.z - model.steps * gradient, model.steps * doubt, wanted & ~face.free
        edge = jnp.where(model.prox(v + shift) != face.z, v + shift, v - shift)
        wide = model.face(jnp.where(held, edge, model.x - model.steps * model.gradient))
        return self._replace(face=wide), jnp.where(held, (model.prox(v) - face.z) / model.steps, 0)

    def solve(
        self, b: Array, unfinished: Callable[[Iterate], Array], real: bool = False
    ) -> Iterate:
        """The answer is a step in x / root, and the extra its change of gradient.

        For a `real` step, the kinks that it crosses are counted.
        """
        model, face, root = self.model, self.face, self.root

        def apply(w: Array) -> tuple[Array, Array, Array]:
            d = face.project(w)
            push = model.times(root * d)
            own = w - d if face.bend is None else model.steps * face.bend * d
            return face.project(root * push + own), d, push

        flags = self._crossings() if real else jnp.zeros_like
        return conjugate_gradients(
            apply, b, model.steps * self.diagonal, unfinished, self.floor, flags
        )

    def _crossings(self) -> Callable[[Array], Array]:
        """Which entries an answer takes across a kink."""
        model, z, root = self.model, self.face.z, self.root
        if self.face.bend is None:
            return lambda answer: model.kinks(z, root * answer)[0] < 1
        up, down = (model.kinks(z, d)[0] for d in (root, -root))
        return lambda answer: (answer > up) | (-answer > down)


def estimate(model: Model, memory: Memory, limits: Limits) -> tuple[Estimate, Memory]:
    """The estimate at the model's point."""
    face = model.face(model.x - model.steps * model.gradient)
    system, eps, free = System(model, face), model.eps, face.free
    weights, pull = jnp.sqrt(system.diagonal), model.gradient + model.times(face.z - model.x)
    force, irregular = -(pull + face.slope), vectors.irregular(pull.shape, pull.dtype)
    blur = jnp.where(free, (eps * jnp.abs(pull) + face.blur) / weights, 0)
    effects, blur, first, count, signature, sloped, curved, unassured = vectors.reduce(
        [model.diagonal * model.x**2, blur**2, jnp.where(free, force / weights, 0) ** 2]
        + [free, free * irregular, face.slope != 0, system.bend > 0],
        [-system.assured],
    )
    width, noise = jnp.sqrt(jnp.maximum(count, 1)), jnp.sqrt(eps**2 * effects + blur)
    # More free entries than f has rows, and no penalty on them: x is certainly not unique.
    loose = (count > model.problem.f._rank(model.point)) & (sloped == 0) & (face.bend is not None)
    assured = (-unassured >= _FLAT) & ~limits.wary
    bound, allowed = jnp.where(assured, -unassured, memory.flatness), limits.error * width
    known = assured | (signature == memory.face)

    def unfinished(it: Iterate) -> Array:
        # Below its noise, the force has parts that a singular system cannot balance.
        floor = jnp.where(known & (bound > system.floor), eps**2 * first, noise**2)
        goal = _AIM * allowed * jnp.minimum(it.flatness, bound)
        share = jnp.where(it.flagged > 0, _ROUGH, jnp.minimum(limits.progress, _ROUGH))
        enough = jnp.maximum(jnp.maximum(floor, goal**2), share**2 * first)
        able = system.resolves(it.flatness) & (it.steps < limits.products)
        return (it.square > enough) & (it.extent < limits.length**2) & able

    real = system.solve(system.load(force), unfinished, real=True)
    step, cut = system.root * real.answer, real.flagged > 0
    flatness = jnp.minimum(real.flatness, bound)

    # What the solve has left undone can change an entry's gradient by this much.
    sway = jnp.sqrt(jnp.maximum(real.square, noise**2 / width**2) / jnp.minimum(flatness, _FLAT))
    sway = jnp.minimum(sway, _NEAR * limits.error * jnp.minimum(_LEAST_DOUBT / limits.tol, 1))
    wide, pulled = system.widened(pull + real.extra, weights * sway, ~memory.crowded)
    entering, margin = vectors.reduce(
        [(pulled / weights) ** 2, (wide.face.free & ~free) * irregular]
    )
    left, known = jnp.sqrt(real.square + entering), known & (assured | (margin == memory.margin))
    near = jnp.sqrt(real.extent) + jnp.where(left > noise, left / flatness, 0) <= allowed
    wanted = (near | limits.wary) & (limits.products > 0) & ~known & ~loose
    probe, probed = _probe(wide, wanted, near, limits)
    spoilt = (probe.singular | ~system.resolves(probe.flattest)) & (margin != 0)
    probed, seen = probed & ~spoilt, jnp.where(probe.singular, 0, probe.flattest)
    flatness = jnp.minimum(jnp.where(probed, real.flatness, flatness), jnp.where(spoilt, 1, seen))
    flatness = jnp.maximum(flatness, system.floor)
    # A penalty that curves makes x unique, however little rounding lets that be seen.
    singular = (flatness <= system.floor) & (curved == 0)
    # What one solve finds of the flatness is kept only if no kink has cut its step short.
    kept = ~assured & (wanted | known | ~(cut | real.singular))
    memory = Memory(
        jnp.where(kept, flatness, memory.flatness),
        jnp.where(probed, signature, memory.face),
        jnp.where(probed, margin, memory.margin),
        memory.crowded | spoilt,
    )

    hidden = jnp.where(singular & (left <= noise), 0, left / flatness)
    rounding = eps * jnp.sqrt(effects / flatness) + (jnp.sqrt(blur) + eps * limits.error) / flatness
    share = free / weights / width
    found = Estimate(
        face.z,
        step,
        pull,
        real.extra,
        face.slope,
        *model.kinks(face.z, step),
        cut,
        error=jnp.abs(face.z + step - model.x) + hidden * share,
        rounding=jnp.where(singular, noise, rounding / width) * share,
        singular=singular | loose,
        adrift=real.singular | ((real.extent >= limits.length**2) & (real.flatness < eps**0.5)),
        sure=(limits.products > 0) & (loose | ((probed | known) & system.resolves(flatness))),
        gradients=0,
        products=1 + real.steps + probe.steps,
        proxes=1 if face.bend is None else 4,
        coarse=memory.flatness <= model.problem.f._resolution,
    )
    return found, memory


def _probe(system: System, wanted: Array, near: Array, limits: Limits) -> tuple[Iterate, Array]:
    """The response to an irregular force, and whether it is complete.

    One that was cut short shows how flat the face is at least, and no more.
    """
    budget = jnp.where(near, jnp.maximum(limits.spare, limits.products), limits.products)
    doubt = jnp.clip(limits.tol, _LEAST_DOUBT, _MOST_DOUBT) ** 2 / 3
    weights = jnp.sqrt(system.diagonal)
    probe = system.solve(
        system.load(weights * vectors.irregular(weights.shape, weights.dtype)),
        lambda it: wanted & (it.least > doubt) & (it.steps < budget) & system.resolves(it.flatness),
    )
    return probe, wanted & (probe.singular | (probe.least <= doubt))
