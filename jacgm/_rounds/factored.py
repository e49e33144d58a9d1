"""The model's minimiser for few unknowns, by factoring the Hessian on one face after another.

A plain factorisation serves while it gives the step to five digits, or to half of those that there
are. Beyond that, and for any doubt, `spectrum` takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jacgm._rounds import spectrum
from jacgm._rounds.model import Estimate, Face, Model
from jacgm._rounds.spectrum import Solved
from jacgm._support import vectors
from jacgm._support.control import once, packed_loop
from jacgm._support.vectors import Map

# The relative error that a step may have. The next look corrects it.
_STEP_ERROR = 1e-5


class _Walk(NamedTuple):
    """The step so far, the entries held on a kink, and the last solve."""

    step: Array
    held: Array
    parked: Array
    slope: Array
    last: Solved
    passes: Array
    unfinished: Array


def estimate(model: Model, wanted: Array, wary: Array, lean: bool) -> Estimate:
    """The estimate at the model's point, if it is `wanted`. `wary` asks for the careful way.

    A `lean` estimate is not `sure` wherever it would need that way.
    """

    def carefully(plain: Estimate) -> Estimate:
        found = spectrum.analyse(model)
        gradient, noise = spectrum.cleaned_gradient(model, found)

        def solve(face: Face, pull: Array) -> Solved:
            return spectrum.solve(model, found, face, pull, noise)

        new = _walk(model, gradient, found.times, solve, wanted)
        return new._replace(
            gradients=new.gradients + len(noise.samples),
            products=new.products + spectrum.PASSES * len(model.x),
            proxes=new.proxes + plain.proxes,
        )

    def solve(face: Face, pull: Array) -> Solved:
        return solve_plainly(model, face, -(pull + face.slope), _STEP_ERROR)

    plain = _walk(model, model.gradient, model.times, solve, wanted & ~wary)
    return plain if lean else once(wanted & ~plain.sure, carefully, plain)


def _walk(
    model: Model, gradient: Array, times: Map, solve: Callable[[Face, Array], Solved], wanted: Array
) -> Estimate:
    """Take Newton steps on the model until its face stays the same.

    A step that meets a kink ends there, and the entry is held from then on, so the walk is short.
    """
    x, no = model.x, jnp.asarray(False)

    def onward(walk: _Walk) -> Array:
        v = x + walk.step - model.steps * (gradient + times(walk.step))
        return jnp.where(walk.held, walk.parked, v)

    def one_pass(walk: _Walk) -> _Walk:
        face = model.face(onward(walk))
        solved = solve(face, gradient + times(face.z - x))
        reach, parked = model.kinks(face.z, solved.step)
        share = jnp.minimum(-vectors.reduce(peaks=[-reach])[0], 1)
        hit = (reach <= share) & (share < 1)
        step, parked = face.z - x + share * solved.step, jnp.where(hit, parked, walk.parked)
        walk = _Walk(step, walk.held | hit, parked, face.slope, solved, walk.passes + 1, no)
        moves = jnp.abs(model.prox(onward(walk)) - face.z) > 4 * model.fuzz
        entering = vectors.reduce([~face.free & moves])[0] > 0
        return walk._replace(unfinished=((share < 1) | entering) & solved.sound)

    first = _Walk(0 * x, x != x, x, 0 * x, Solved(x, 0 * x, no, no, no), jnp.int32(0), wanted)
    end = packed_loop(
        lambda w: w.unfinished & (w.passes <= 3 * len(x)), one_pass, first, uneven=True
    )
    step = end.step
    return Estimate(
        x,
        step,
        pull=gradient,
        push=times(step),
        slope=end.slope,
        reach=jnp.full_like(x, jnp.inf),
        parked=x,
        cut=no,
        error=jnp.abs(step),
        rounding=end.last.rounding,
        singular=end.last.singular,
        adrift=end.last.adrift,
        sure=end.last.sound & ~end.unfinished,
        gradients=jnp.int32(0),
        products=jnp.int32(0),
        proxes=2 * end.passes,
    )


def solve_plainly(model: Model, face: Face, force: Array, error: float = 0) -> Solved:
    """The step along the face that balances `force`; `sound` if within `error`, or sqrt(eps).

    The response to an irregular force shows the condition number, and what rounding does to x.
    """
    assert model.matrix is not None
    scale, identity = lax.rsqrt(model.diagonal), jnp.eye(len(force), dtype=force.dtype)
    hessian = scale * model.matrix * scale[:, None]
    probe = vectors.irregular(force.shape, force.dtype)
    if face.bend is not None:
        system = jnp.where(face.free & face.free[:, None], hessian, 0)
        system += identity * jnp.where(face.free, face.bend * scale**2, 1)
        forces = jnp.where(face.free, jnp.stack([scale * force, probe]), 0)
        factor = lax.linalg.cholesky(system.T, symmetrize_input=False)  # LAPACK goes by columns
        step, response = cho_solve((factor, True), forces.T).T
    else:
        # (I - P + P K) d = P T force, with K = T H, in variables that give H a unit diagonal.
        share = jnp.sqrt(model.steps) / scale
        P = jax.vmap(face.project, out_axes=1)(identity)
        system = (identity - P) / share + jnp.matmul(P * share, hessian, precision="highest")
        # Rounding in I - P counts for more in an entry whose step is short for its curvature.
        forces = jnp.stack([scale * force, probe * (jnp.max(share) / share) ** 2])
        forces = jnp.matmul(P * share, forces.T, precision="highest")
        step, response = jnp.linalg.solve(system / share[:, None], forces / share[:, None]).T
    sizes = jnp.abs(model.x) / scale + jnp.abs(model.gradient) * face.free * scale
    noise, gain, worst = vectors.reduce(
        [(model.eps * sizes + face.blur * scale) ** 2, step * scale * force], [jnp.abs(response)]
    )
    sound = (worst * model.eps < max(error, model.eps**0.5)) & (gain >= 0)
    noise, no = jnp.sqrt(noise / len(force)), jnp.asarray(False)
    return Solved(scale * step, scale * noise * jnp.abs(response), no, no, sound)
