"""The model's minimiser for few unknowns, by factoring the Hessian on one face after another.

A plain factorisation serves while it gives the step to five digits, or to half of those that there
are. A face that is flatter may still be left behind, by a damped step that meets a kink. Otherwise,
and for any doubt, `spectrum` takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._rounds import curvature, spectrum
from jacgm._rounds.model import Estimate, Face, Model
from jacgm._rounds.spectrum import Solved
from jacgm._support import vectors
from jacgm._support.arrays import Numeric
from jacgm._support.control import once, packed_loop
from jacgm._support.vectors import Map, ravel, unravel

# The relative error that a step may have. The next look corrects it.
_STEP_ERROR = 1e-5


class _Walk(NamedTuple):
    """The step so far, the entries held on a kink, and the last solve.

    Attributes:
        damped: whether the next solve is.
        doubt: the error in each entry, should one have been held wrongly.
    """

    step: Array
    held: Array
    parked: Array
    slope: Array
    last: Solved
    damped: Array
    doubt: Array
    passes: Array
    unfinished: Array


def estimate(model: Model, wanted: Array, wary: Array, lean: bool) -> Estimate:
    """The estimate at the model's point, if it is `wanted`. `wary` asks for the careful way.

    A `lean` estimate is not `sure` wherever it would need that way.
    """

    def carefully(plain: Estimate) -> Estimate:
        found = spectrum.analyse(model)
        gradient, noise = spectrum.cleaned_gradient(model, found)

        def solve(face: Face, pull: Array, damped: Array) -> Solved:
            return spectrum.solve(model, found, face, pull, noise)

        new = _walk(model, gradient, found.times, solve, wanted)
        return new._replace(
            gradients=plain.gradients + len(noise.samples),
            products=new.products + spectrum.PASSES * len(model.x),
            proxes=new.proxes + plain.proxes,
        )

    plain = (_plainly if model.found.centred is None else _centred)(model, wanted & ~wary)
    return plain if lean else once(wanted & ~plain.sure, carefully, plain)


def _plainly(model: Model, wanted: Array) -> Estimate:
    def solve(face: Face, pull: Array, damped: Array) -> Solved:
        return solve_plainly(model, face, -(pull + face.slope), _STEP_ERROR, damped)

    return _walk(model, model.gradient, model.times, solve, wanted)


def _centred(model: Model, wanted: Array) -> Estimate:
    """The plain estimate on centred columns, brought back to the model's variables."""
    (f, psi, _), x, found = model.problem, model.point.x, model.found
    assert found.mean is not None
    f, point = curvature.on_centred_columns(f, model.point, found.mean)
    gradient, product = curvature.linearize(f, point)
    curved, L = found._replace(matrix=found.centred), jnp.ones_like(model.value)
    inner = Model(Problem(f, psi), point, gradient, product, curved, L, model.value)
    plain, frame = _plainly(inner, wanted), Metric(None, found.mean)

    step = ravel(frame.centred(unravel(plain.step, x), -1))
    pull, push = (
        ravel(frame.centred_gradient(unravel(v, x), -1)) for v in (plain.pull, plain.push)
    )
    # The intercept takes on the rounding of every coefficient, times its column's mean.
    rounding = unravel(plain.rounding + model.eps * jnp.abs(model.x), x)
    # Where large effects cancel, rounding x itself may cost much of what it explains.
    effects, explained = vectors.dots(
        (model.x, model.diagonal * model.x), (inner.x, inner.times(inner.x))
    )
    return plain._replace(
        start=model.x,
        step=step,
        pull=pull,
        push=push,
        error=jnp.abs(step),
        rounding=ravel(Metric(None, jnp.abs(found.mean)).centred(rounding)),
        sure=plain.sure & (model.eps * effects <= explained),
        gradients=plain.gradients + 1,
    )


def _walk(
    model: Model,
    gradient: Array,
    times: Map,
    solve: Callable[[Face, Array, Array], Solved],
    wanted: Array,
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
        solved = solve(face, gradient + times(face.z - x), walk.damped)
        move = jnp.where(solved.sound, solved.step, 0)
        reach, parked = model.kinks(face.z, move)
        share = jnp.minimum(-vectors.reduce(peaks=[-reach])[0], 1)
        hit, exact = (reach <= share) & (share < 1), solved.sound & ~walk.damped
        step = jnp.where(solved.sound, face.z - x + share * move, walk.step)
        parked, retry = jnp.where(hit, parked, walk.parked), ~solved.sound & ~walk.damped
        # The wrong entry may be held if the step was damped, or its sign there is only rounding.
        unclear = vectors.reduce([hit & (jnp.abs(move) <= solved.rounding)])[0] > 0
        doubt = jnp.where(walk.damped, jnp.abs(x), jnp.where(unclear, solved.rounding, 0))
        held, last = walk.held | hit, solved._replace(sound=exact)
        doubt = jnp.maximum(walk.doubt, doubt)
        walk = _Walk(step, held, parked, face.slope, last, retry, doubt, walk.passes + 1, no)
        moves = jnp.abs(model.prox(onward(walk)) - face.z) > 4 * model.fuzz
        entering = vectors.reduce([~face.free & moves])[0] > 0
        return walk._replace(unfinished=retry | (share < 1) | (entering & exact))

    none = Solved(x, 0 * x, no, no, no)
    first = _Walk(0 * x, x != x, x, 0 * x, none, no, 0 * x, jnp.int32(0), wanted)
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
        rounding=jnp.maximum(end.last.rounding, end.doubt),
        singular=end.last.singular,
        adrift=end.last.adrift,
        sure=end.last.sound & ~end.unfinished,
        gradients=jnp.int32(0),
        products=jnp.int32(0),
        proxes=2 * end.passes,
    )


def solve_plainly(
    model: Model, face: Face, force: Array, error: float = 0, damped: Numeric = False
) -> Solved:
    """The step along the face that balances `force`; `sound` if within `error`, or sqrt(eps).

    The response to an irregular force shows the condition number, and what rounding does to x.
    A `damped` solve adds enough curvature in every direction to be sound.
    """
    assert model.matrix is not None
    scale, identity = lax.rsqrt(model.diagonal), jnp.eye(len(force), dtype=force.dtype)
    flattest = model.eps / max(error, model.eps**0.5)
    hessian = scale * model.matrix * scale[:, None] + identity * (4 * flattest) * damped
    probe = vectors.irregular(force.shape, force.dtype)
    if face.bend is not None:
        system = jnp.where(face.free & face.free[:, None], hessian, 0)
        system += identity * jnp.where(face.free, face.bend * scale**2, 1)
        # An entry that f ignores has an arbitrary scale, and no bearing on the condition number.
        ignored = (jnp.diagonal(model.matrix) == 0) & (model.gradient == 0)
        probe *= jnp.where(ignored, jnp.minimum(jnp.diagonal(system), 1), 1)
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
    sound = (worst * flattest < 1) & (gain >= 0)
    noise, no = jnp.sqrt(noise / len(force)), jnp.asarray(False)
    return Solved(scale * step, scale * noise * jnp.abs(response), no, no, sound)
