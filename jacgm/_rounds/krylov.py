"""The model's minimiser for many unknowns, by conjugate gradients on the face.

A flat direction adds almost nothing to the gradient, so the Newton system alone would never show
it. Before a verdict, the system is therefore solved for an irregular force too, which has a part
along every direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._rounds.model import Estimate, Face, Model
from jacgm._support import vectors
from jacgm._support.conjugate_gradients import Iterate, conjugate_gradients

# The probe's residual must fall to this share of one entry, which is also about the chance that a
# flat direction has too small a part in it to be found.
_PROBE_SHARE = 0.02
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
        error: the error that tol allows in each entry, times the root of its curvature.
        length: a step this long, in the same units, says all that is needed.
        progress: the relative size of the last step, which limits how exact the model is.
        products: the most for each of the two solves.
        wary: whether to probe the face even if x is not yet near.
    """

    error: Array
    length: Array
    progress: Array
    products: Array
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
    def diagonal(self) -> Array:
        """About the curvature of F in each entry of x."""
        bend = 0 if self.face.bend is None else jnp.maximum(self.face.bend, 0)
        return self.model.diagonal + bend

    def solve(self, force: Array, unfinished: Callable[[Iterate], Array]) -> Iterate:
        """Balance a force. The answer is a step in x / root, and the extra its change of gradient."""
        model, face, root = self.model, self.face, self.root

        def apply(w: Array) -> tuple[Array, Array, Array]:
            d = face.project(w)
            push = model.times(root * d)
            own = w - d if face.bend is None else model.steps * face.bend * d
            return face.project(root * push + own), d, push

        b = face.project(root * force)
        return conjugate_gradients(apply, b, model.steps * self.diagonal, unfinished)


def estimate(model: Model, memory: Memory, limits: Limits) -> tuple[Estimate, Memory]:
    """The estimate at the model's point."""
    face = model.face(model.x - model.steps * model.gradient)
    system, eps = System(model, face), model.eps
    weights, pull = jnp.sqrt(system.diagonal), model.gradient + model.times(face.z - model.x)
    force, irregular = -(pull + face.slope), vectors.irregular(pull.shape, pull.dtype)
    free = face.free.astype(pull.dtype)
    terms = (jnp.sqrt(model.diagonal) * model.x, free * (eps * jnp.abs(pull) + face.blur) / weights)
    sizes, blur, count, signature, slopes, first = vectors.dots(
        *((v, v) for v in terms),
        (free, free),
        (free, irregular),
        (free, (face.slope != 0).astype(free.dtype)),
        (free * force / weights,) * 2,
    )
    width, noise = jnp.sqrt(jnp.maximum(count, 1)), eps * jnp.sqrt(sizes) + jnp.sqrt(blur)
    # More free entries than f has rows, and no penalty on them: x is certainly not unique.
    loose = (count > model.problem.f._rank(model.point)) & (slopes == 0) & (face.bend is not None)
    known = signature == memory.probed
    goal = _AIM * limits.error * width

    def unfinished(it: Iterate) -> Array:
        # Below its noise, the force has parts that a singular system cannot balance.
        floor = jnp.where(known & (memory.flatness > eps), eps * jnp.sqrt(first), noise)
        floor = jnp.maximum(floor, goal * jnp.minimum(it.flatness, memory.flatness))
        crossed = jnp.min(model.kinks(face.z, system.root * it.answer)[0]) < 1
        rough = jnp.where(crossed, _ROUGH, jnp.minimum(limits.progress, _ROUGH)) ** 2 * first
        going = (it.square > jnp.maximum(floor**2, rough)) & (it.extent < limits.length**2)
        return going & (it.steps < limits.products)

    real = system.solve(force, unfinished)
    step, left = system.root * real.answer, jnp.sqrt(real.square)
    flatness = jnp.minimum(real.flatness, memory.flatness)
    near = jnp.sqrt(real.extent) + jnp.where(left > noise, left / flatness, 0)
    wanted = ((near <= limits.error * width) | limits.wary) & (limits.products > 0)
    budget = jnp.where(wanted & ~known & ~loose, limits.products, 0)
    probe = system.solve(
        weights * irregular, lambda it: (it.square > _PROBE_SHARE**2 / 3) & (it.steps < budget)
    )
    probed = budget > 0
    flatness = jnp.where(probed, jnp.minimum(probe.flatness, real.flatness), flatness)
    flatness = jnp.where(probe.singular, eps, jnp.maximum(flatness, eps))
    # A penalty that curves makes x unique, however little rounding lets that be seen.
    curved = False if face.bend is None else jnp.any(face.bend > 0)
    singular = (flatness <= eps) & ~jnp.asarray(curved)

    hidden = jnp.where(singular & (left <= noise), 0, left / flatness)
    rounding = eps * jnp.sqrt(sizes / flatness) + (jnp.sqrt(blur) + eps * limits.error) / flatness
    rounding = jnp.where(singular, noise, rounding / width)
    share, resolved = free / weights / width, flatness > model.problem.f._resolution
    found = Estimate(
        face.z,
        step,
        pull,
        real.extra,
        face.slope,
        *model.kinks(face.z, step),
        error=jnp.abs(face.z + step - model.x) + hidden * share,
        rounding=rounding * share,
        singular=singular | loose,
        adrift=real.singular | ((real.extent >= limits.length**2) & (real.flatness < eps**0.5)),
        sure=(limits.products > 0) & (loose | ((probed | known) & resolved)),
        gradients=0,
        products=1 + real.steps + probe.steps,
        proxes=1,
    )
    # What one solve finds of the flatness is kept only if no kink has cut its step short.
    kept = probed | known | ((jnp.min(found.reach) >= 1) & ~real.singular)
    flatness = jnp.where(kept, flatness, memory.flatness)
    return found, Memory(flatness, jnp.where(probed, signature, memory.probed))
