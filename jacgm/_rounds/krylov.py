"""The model's minimiser for many unknowns, by conjugate gradients on the face.

A flat direction adds almost nothing to the gradient, so the Newton system alone would never show
it. Before a verdict, the system is therefore solved for an irregular force too, which has a part
along every direction. Only a penalty that curves along all of them, as a ridge does, spares that.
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
# If the penalty curves this much, a solve that trusts that alone takes fewer steps than a probe.
_WORTH_ASSURING = 1e-3
# A step that crosses a kink, or whose model is not exact, is worth this fall in the residual.
_ROUGH = 0.05
# Newton's error may take this share of what tol allows; the rest is margin for the next look.
_AIM = 0.3


class Memory(NamedTuple):
    """The least curvature known on the face, and a signature of the last face that was probed."""

    flatness: Array
    probed: Array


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
        if not self.model.problem.f._convex:
            return jnp.where(self.face.free, 0, jnp.ones_like(self.root))
        return jnp.where(self.face.free & ~self.model.apart, self.bend / self.diagonal, 1)

    @property
    def floor(self) -> float:
        """The least curvature that is not rounding. A product of two factors resolves far more."""
        rounded = self.model.problem.f._given_hessian or self.face.bend is None
        return self.model.eps * (8 if rounded else 1 / 64)

    def load(self, force: Array) -> Array:
        """The right side of the system that balances a force."""
        return self.face.project(self.root * force)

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
    assured = (-unassured >= _WORTH_ASSURING) & ~limits.wary
    before, memory = memory, vectors.where(assured, Memory(-unassured, signature), memory)
    known, allowed = signature == memory.probed, limits.error * width

    def resolved(it: Iterate) -> Array:
        return it.flatness > model.problem.f._resolution

    def unfinished(it: Iterate) -> Array:
        # Below its noise, the force has parts that a singular system cannot balance.
        floor = jnp.where(known & (memory.flatness > system.floor), eps**2 * first, noise**2)
        goal = _AIM * allowed * jnp.minimum(it.flatness, memory.flatness)
        share = jnp.where(it.flagged > 0, _ROUGH, jnp.minimum(limits.progress, _ROUGH))
        enough = jnp.maximum(jnp.maximum(floor, goal**2), share**2 * first)
        return (it.square > enough) & (it.extent < limits.length**2) & resolved(it)

    real = system.solve(
        system.load(force), lambda it: unfinished(it) & (it.steps < limits.products), real=True
    )
    step, left, cut = system.root * real.answer, jnp.sqrt(real.square), real.flagged > 0
    flatness = jnp.minimum(real.flatness, memory.flatness)
    near = jnp.sqrt(real.extent) + jnp.where(left > noise, left / flatness, 0) <= allowed
    wanted = (near | limits.wary) & (limits.products > 0) & ~known & ~loose
    budget = jnp.where(near, jnp.maximum(limits.spare, limits.products), limits.products)
    doubt = jnp.clip(limits.tol, _LEAST_DOUBT, _MOST_DOUBT) ** 2 / 3
    probe = system.solve(
        system.load(weights * irregular),
        lambda it: wanted & (it.least > doubt) & (it.steps < budget) & resolved(it),
    )
    # A probe that was cut short shows how flat the face is at least, and no more.
    probed = wanted & (probe.singular | (probe.least <= doubt))
    flatness = jnp.minimum(jnp.where(probed, real.flatness, flatness), probe.flatness)
    flatness = jnp.maximum(jnp.where(probe.singular, 0, flatness), system.floor)
    # A penalty that curves makes x unique, however little rounding lets that be seen.
    singular = (flatness <= system.floor) & (curved == 0)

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
        sure=(limits.products > 0)
        & (loose | ((probed | known) & (flatness > model.problem.f._resolution))),
        gradients=0,
        products=1 + real.steps + probe.steps,
        proxes=1,
    )
    # What one solve finds of the flatness is kept only if no kink has cut its step short.
    flatness = jnp.where(wanted | known | ~(cut | real.singular), flatness, memory.flatness)
    after = Memory(flatness, jnp.where(probed, signature, memory.probed))
    return found, vectors.where(assured, before, after)
