"""The model's minimiser by an active-set method, with a damped Cholesky factorisation on each face.

With M = H + damping, t = damping / M is 1 along a direction without curvature, and near 0 along
all that the precision resolves. If the force along the former is only rounding, the step is
(1 - t)² (1 + 3 t) / M, which drops them and is otherwise exact to t². If not, it is the damped one,
which runs along them to a kink.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._jaxpr.lifting import guarded
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map
from jacgm._rounds import ridge
from jacgm._rounds.model import CLEAR, UNLUCKY, Face, Model, Step
from jacgm._rounds.verdict import default_tolerance
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import once, packed_loop
from jacgm.prox._base import Penalty

# Up to this many unknowns, forming and factoring the Hessian costs about as much as the hundred
# products that conjugate gradients need on an easy problem, and it works on any.
FEW = 128
# The most entries to factor: that takes 8 MB, and about 10 ms.
MOST_ENTRIES = 1024
# The damping rises by this factor until the Hessian is positive, which only a convex f ensures.
RAISE = 30


class Solved(NamedTuple):
    """A Newton step on one face.

    Attributes:
        singular, unbounded: as in `Step`.
        resolved: False if a direction that it takes for flat is known to curve.
        damped: whether the damping was enough. If not, the step is void.
        lean: given a boost, `ridge.lean` if the face is singular, and else 0.
    """

    step: PyTree
    singular: Array
    unbounded: Array
    resolved: Array
    damped: Array
    lean: Any = None


def is_few(x: PyTree) -> bool:
    """Whether the Hessian is so small that it is always factored."""
    return vectors.real_size(x) <= FEW


def gather(model: Model, face: Face) -> Model:
    """The model of the entries that move, and then of those nearest to leaving their kinks."""
    if len(model.x) <= MOST_ENTRIES:
        return model
    pull = model.steps * model.gradient
    nearness = vectors.ratio(jnp.abs(model.prox(model.x - 2 * pull) - face.z), jnp.abs(pull))
    ranks = jnp.where(face.free | (face.z != model.x), jnp.inf, nearness)
    return model.on(lax.top_k(ranks.astype(jnp.float32), MOST_ENTRIES)[1])


def least_damping(model: Model) -> Array:
    """Well above the rounding in the eigenvalues of a Hessian with a unit diagonal."""
    return jnp.asarray(CLEAR * len(model.x) ** 0.5 * model.eps, model.x.dtype)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


@guarded
def _cho_solve(factor: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), b)


def _system(
    model: Model, H: Array, face: Face, damping: Array, boost: Array | None
) -> tuple[Array, Map, Map]:
    """The damped system, with about a unit diagonal; the way in for forces, and out for steps."""
    diagonal = lax.broadcasted_iota(jnp.int32, H.shape, 0) == jnp.arange(len(H), dtype=jnp.int32)
    if face.bend is not None:
        total = model.diagonal + ridge.bend(face)
        if boost is not None:
            total = jnp.maximum(total, jnp.maximum(boost, 0) * face.bend)
        scale = jnp.where(face.free, lax.rsqrt(total), 0)
        own = jnp.where(scale > 0, face.bend * scale**2 + damping, 1)
        return scale * H * scale[:, None] + diagonal * own, scale.__mul__, scale.__mul__
    # C H C + C - C² / T. Where J is neither 0 nor 1, its rounding sets the scale, and not H.
    T, C, identity = model.steps, face.matrix, diagonal.astype(H.dtype)
    J, rounded = jnp.diagonal(C) / T, model.prox_eps / model.eps / len(H)
    scale = lax.rsqrt(T) * lax.rsqrt(jnp.where(J * (1 - J) == 0, T * model.diagonal, rounded))
    basis = C * scale
    # Through a bisection, JAX's J is an oblique projection. With C.T, its C - C² / T is still 0.
    system = _product(basis.T, _product(H, basis) + (identity - C.T / T[:, None]) * scale)
    system += diagonal * jnp.where(face.free, damping, 1)
    return system, lambda force: _product(force, basis), lambda w: _product(basis, w)


def solve(
    model: Model,
    H: Array,
    face: Face,
    force: Array,
    noise: Array,
    damping: Array,
    boost: Array | None = None,
) -> Solved:
    """The step along the face that balances a force, of which `noise` may be rounding.

    If the ridge times `boost` covers the diagonal, the damping is in proportion to the ridge. Then
    t projects on the flat directions as the ridge would, and the step minimises it along them.
    """
    system, inward, outward = _system(model, H, face, damping, boost)
    # LAPACK goes by columns, and reads one triangle, so the other needs no clearing.
    factor = guarded(lax.linalg.cholesky_p.bind)(system.T)
    load, irregular = inward(force), vectors.irregular(force.shape, force.dtype)
    probe, boosted = inward(irregular * jnp.sqrt(model.diagonal)), jnp.asarray(False)
    if boost is not None:
        boosted = boost > 0
        probe = jnp.where(boosted, inward(-boost * damping * ridge.slope(face)), probe)
    first = _cho_solve(factor, jnp.where(np.array([True, False]), load[:, None], probe[:, None]))
    whole, response = vectors.reduce([first[:, 0] ** 2, first[:, 1] ** 2])

    def drop_flat(_: Solved) -> Solved:
        powers = list(
            itertools.accumulate(range(3), lambda v, _: _cho_solve(factor, v), initial=first)
        )
        (plain, _), (t1, _), (t2, before), (t3, flat) = (
            v.T * damping**k for k, v in enumerate(powers)
        )
        noises = inward(noise * irregular)
        slope, before, after, level = vectors.reduce([t3**2, before**2, flat**2, noises**2])
        sloped, singular = damping**2 * slope > level, 4 * after > before
        w = plain + jnp.where(sloped, 0, t1 - 5 * t2 + 3 * t3)
        pull = load + jnp.where(sloped, 0, damping * (plain - 5 * t1 + 3 * t2))  # M w
        # More damping drops what the rounding of the data has made of a flat direction.
        step, eps = outward(w + jnp.where(boosted, flat, 0)), vectors.epsilon(model.like)
        length, bend, work, raw = vectors.reduce([w**2, w * pull, w * load, model.raw * step**2])
        spurious = bend <= 5 * damping * length + (2 * eps) ** 2 * raw
        spurious &= (work**2 <= level * length) & (raw > eps ** (4 / 3) * model.effect) & ~boosted
        resolved = ~singular | ~_nearly_cancels(model, outward(flat))
        lean = (
            None
            if boost is None
            else jnp.where(singular, ridge.lean(model, face, outward(flat)), 0)
        )
        return Solved(step, singular, sloped & (4 * slope > whole), resolved, ~spurious, lean)

    # The powers of t matter only if the response to an irregular force shows that t is not tiny.
    no, positive = jnp.asarray(False), jnp.isfinite(whole + response)
    plain = Solved(
        outward(first[:, 0]), no, no, ~no, positive, None if boost is None else 0 * boost
    )
    return once(positive & (boosted | (damping**2 * response > model.eps)), drop_flat, plain)


def _nearly_cancels(model: Model, flat: Array) -> Array:
    """Whether the columns of a linear model cancel along `flat` nearly, but not to rounding.

    x is then unique, and the Hessian too coarse to find it. An image shows twice as many digits.
    """
    if model.at.f._columns is None or len(flat) > FEW:
        return jnp.asarray(False)
    both = flat * jnp.where(
        np.array([[True], [False]]), 1, vectors.irregular(flat.shape, flat.dtype)
    )
    left, terms = jax.vmap(lambda v: model.at.f._image(model.tree(v)))(both)
    left, terms = vectors.dots((left, left), (terms, terms))
    least = max((CLEAR * vectors.epsilon(model.like)) ** 2, model.eps / 100)
    return (left > least * terms) & (left < model.eps**0.5 * terms)


class _Walk(NamedTuple):
    """The active-set method.

    Attributes:
        move, change: from x, and what that adds to the gradient.
        parked: for an entry that is held on a kink, an input that the prox puts there; else NaN.
        free: the entries that are off their kinks.
        horizon: a kink counts as met within this many times the way to the nearest.
        boost: for the next solve. It is 0 before a walk's one boosted solve, and -1 after.
    """

    move: Array
    change: Array
    parked: Array
    free: Array
    horizon: Array
    last: Solved
    damping: Array
    boost: Array | None
    gain: Array
    unfinished: Array
    passes: Array


def minimise(model: Model, H: Array, passes: Array) -> Step:
    """Take Newton steps on the model until its face stays the same, in at most so many `passes`.

    A step that meets a kink ends there, and the entry is held until a step is whole. The
    first face may have far too many entries, so until then each step holds them from twice as far.
    The model may rise meanwhile, but it falls from there on, so no face comes twice.
    """
    f, x, no, eps = model.at.f, model.x, jnp.asarray(False), vectors.epsilon(model.like)
    # Rounding the data tilts a flat direction. A product's own rounding has no part along one.
    effect = model.effect * (f._columns is None)
    noise = CLEAR * model.eps * model.noise(jnp.abs(model.at.value), effect)
    tilt = noise + CLEAR / 2 * eps * model.noise(f._scatter(model.at), effect)

    def one_face(walk: _Walk, psi: Penalty, _: Array) -> _Walk:
        near = model.with_penalty(psi)
        v = x + walk.move - model.steps * (model.gradient + walk.change)
        v = jnp.where(jnp.isnan(walk.parked), v, walk.parked)
        face = near.face(v, formed=True)
        start = face.z - x
        force = -(model.gradient + _product(H, start) + face.slope)
        solved = solve(model, H, face, force, tilt + CLEAR * face.blur, walk.damping, walk.boost)
        step = jnp.where(solved.damped, solved.step, 0)
        reach, parked = near.kinks(face.z, step)
        lengths = model.diagonal * (start**2 + step**2)
        length, gain, nearest = vectors.reduce([lengths, force * step], [-reach])
        boost, boosting = walk.boost, no
        if walk.boost is not None:  # a plain solve follows a boosted one, to see what is left
            leans = solved.damped & (solved.lean > UNLUCKY * default_tolerance(eps))
            boost = jnp.where(walk.boost == 0, leans * ridge.boost(model, face), -1)
            boosting = (boost > 0) | (walk.boost > 0)
        share = jnp.minimum(-nearest, 1)
        move = start + share * step
        change = _product(H, move)
        doubt = noise + least_damping(model) * jnp.sqrt(length * model.diagonal)
        (entering,) = vectors.reduce(
            [near.entering(face, x + move, model.gradient + change, doubt)]
        )
        turning = ~walk.free & (step * (start - walk.move) < 0)  # back to a kink that it just left
        hit = (reach <= share) | ((reach < 1) & (turning | (reach <= walk.horizon * share)))
        parked = jnp.where(hit, parked, jnp.where(face.free, jnp.nan, v))
        return _Walk(
            move,
            change,
            jnp.where(share < 1, parked, jnp.nan),
            face.free & ~hit,
            walk.horizon * jnp.where(share < 1, 2, ~solved.damped),
            solved._replace(step=None, resolved=solved.resolved & walk.last.resolved),
            walk.damping * jnp.where(solved.damped, 1, RAISE),
            boost,
            gain=walk.gain + share * gain,
            unfinished=~solved.damped | (share < 1) | (entering > 0) | boosting,
            passes=walk.passes + 1,
        )

    zero = jnp.zeros_like(x)
    boost = zero[0] if ridge.is_possible(model) else None
    first = _Walk(
        zero,
        zero,
        zero + jnp.nan,
        x != 0,
        zero[0] + 1,
        Solved(None, no, no, ~no, no, boost),
        least_damping(model),
        boost,
        zero[0],
        ~no,
        jnp.int32(0),
    )
    # Each entry may come and go twice, once the damping is found.
    most = jnp.minimum(passes, 4 * len(x) + 32)
    end = packed_loop(
        lambda w, _, most: w.unfinished & (w.passes < most),
        one_face,
        first,
        model.psi,
        most,
        uneven=True,
    )
    # Where large effects cancel, rounding x itself may cost much of what it explains, unless there
    # is nothing to explain: f is 0, and x lies where f has no curvature.
    w = x if model.mean is None else model.take(vectors.ravel_factors((1, 0), model.like)) * x
    explained, grain = jnp.abs(_product(w, _product(H, w))), (eps / 2) ** 2 * model.effect
    level = jnp.abs(model.at.value)
    lost = jnp.where(
        CLEAR**2 * grain < explained + level, grain / (explained + eps**0.5 * level), 0
    )
    return Step(
        x,
        end.move,
        model.gradient,
        end.change,
        end.gain,
        doubt=jnp.sqrt(lost) + (0 if boost is None else end.last.lean),
        sure=~end.unfinished & end.last.resolved,
        singular=end.last.singular,
        unbounded=end.last.unbounded & (boost is None or end.boost == 0),  # else a ridge ends it
        cut=no,
        products=jnp.int32(0),
        proxes=2 * end.passes,
    )
