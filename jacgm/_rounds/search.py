"""The line search along a Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee, loop
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._rounds.model import Model, Precision, Step
from jacgm._transforms.control import packed_loop
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox._base import Penalty

# Each trial halves the step. One of a thousandth gains less than the method's own steps do.
_MOST_TRIALS = 10
# A step that fails is cut at once to this many times the size of x, within which its kinks lie.
FARTHEST = 4


class _Trial(NamedTuple):
    """A point on the way, in the user's precision, with f and Psi there."""

    share: Array
    point: Point
    f: Array
    penalty: Array
    accepted: Array
    number: Array


class _Limits(NamedTuple):
    """Whether to search at all, the highest F to accept, and the share that is `FARTHEST`."""

    wanted: Array
    highest: Array
    longest: Array


def search(
    problem: Problem,
    method: Method,
    precision: Precision,
    model: Model,
    step: Step,
    run: Run,
    wanted: Array,
) -> tuple[Run, Array]:
    """The run after the step, halved until F does not rise beyond rounding; and the share taken.

    That is an iteration which the proof does not cover.
    """
    at, edges = model.at, problem.f._traits.has_edges
    way = step.z + step.move - model.x
    size, length = vectors.reduce([model.diagonal * v**2 for v in (model.x, way)])
    # The method's own image can be had from the look's, unless it is of another map.
    alike = problem.f is at.f or (type(problem.f) is type(at.f) and bool(at.f._columns))

    def attempt(trial: _Trial, psi: Penalty, limits: _Limits) -> _Trial:
        # A proximal gradient step on the model brings the point back to a curved face.
        move, near = trial.share * step.move, model.with_penalty(psi)
        v = step.z + move - model.steps * (step.gradient + trial.share * step.change)
        reach, parked = near.kinks(step.z, move)
        v = jnp.where(step.cut & (reach < 1), parked, v)
        z = near.prox(v)
        x = vectors.cast_like(model.tree(z), model.like)
        point = precision.lift(x)
        f_z, secant = at.f._value_and_secant(at.point, at.gradient, point)
        f_z, psi_z = f_z.astype(size.dtype), problem._replace(psi=psi).penalty(x)
        value = f_z + psi_z + (0 * secant() if edges else 0)  # NaN where the slope is not finite
        if not psi._has_value:  # the subgradient at z bounds the rise of a convex penalty
            value += vectors.reduce([(v - z) / model.steps * (z - model.x)])[0]
        accepted = (value <= limits.highest) & jnp.isfinite(value)
        share = jnp.where(accepted, trial.share, jnp.minimum(trial.share / 2, limits.longest))
        image = vectors.cast_like(point.image, trial.point.image) if alike else None
        return _Trial(share, Point(x, image), f_z, psi_z, accepted, trial.number + 1)

    start, no = Point(model.like, run.state.x.image if alike else None), jnp.asarray(False)
    end = packed_loop(
        lambda t, _, limits: limits.wanted & ~t.accepted & (t.number < _MOST_TRIALS),
        attempt,
        _Trial(jnp.ones_like(size), start, at.value, run.penalty, no, jnp.int32(0)),
        model.psi,
        _Limits(
            wanted & (length > 0) & (length < jnp.inf),
            at.value + run.penalty + model.resolution(run.penalty),
            vectors.positive_or(FARTHEST * jnp.sqrt(size / length)),
        ),
    )
    point = end.point if alike else problem.f._lift(end.point.x)
    moved = run._replace(
        state=loop.halt(method, run.state._replace(x=point)),
        value=(end.f + end.penalty).astype(run.value.dtype),
        penalty=end.penalty,
        search=run.search._replace(at_rest=~no),
        ledger=guarantee.seal(run.ledger),
    )
    calls = dict.fromkeys(("f", "psi", "prox"), end.number)
    run = vectors.where(end.accepted, moved, run).spend(end.accepted, **calls)
    return run.spend(grad=end.number * (edges and at.f._costly_secant)), end.share * end.accepted
