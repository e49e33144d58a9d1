"""Offer the Newton point, and keep it if F falls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee, line_search, loop
from jacgm._iteration.run import Run
from jacgm._rounds.model import Estimate, Model
from jacgm._support import vectors
from jacgm._support.control import packed_loop
from jacgm.losses._base import Point
from jacgm.methods._base import Method

# Each trial halves the step. One of a thousandth gains less than the method's own steps do.
_MOST_TRIALS = 10
# A step that fails is cut at once to this many times the size of x, within which its kinks lie.
FARTHEST = 4


class _Trial(NamedTuple):
    share: Array
    point: Point
    value: Array
    penalty: Array
    accepted: Array
    number: Array


def offer(
    model: Model, method: Method, run: Run, estimate: Estimate, wanted: Array, noise: Array
) -> tuple[Run, Array]:
    """The run after a Newton step, if one is `wanted` and lowers F; and whether it was whole.

    `noise` is the rounding in a value of F. Within it, gradients tell whether F fell.
    """
    problem, f, x = model.problem, model.problem.f, model.point
    size, length = vectors.reduce([model.diagonal * v**2 for v in (model.x, estimate.step)])
    longest = vectors.positive_or(FARTHEST * jnp.sqrt(size / length))
    gradient = model.gradient if model.matrix is None else estimate.pull  # which may be cleaned
    rounding = line_search.SLACK * model.eps

    def attempt(trial: _Trial) -> _Trial:
        # A proximal gradient step on the model brings the point back to a curved face.
        share = trial.share
        v = estimate.start + share * estimate.step
        v -= model.steps * (estimate.pull + share * estimate.push)
        z = model.prox(jnp.where(estimate.reach < share, estimate.parked, v))
        point = f._lift(model.tree(z))
        f_z, secant = f._value_and_secant(x, model.user_gradient, point)
        penalty, move = problem.penalty(point.x), z - model.x
        value = (f_z + penalty).astype(run.value.dtype)
        terms = [gradient * move, jnp.abs(gradient * z), (v - z) / model.steps * move]
        slope, work, bound = vectors.reduce(terms)
        # Without a value, the subgradient at z bounds the rise of a convex penalty.
        hidden = 0 if problem.psi._has_value else bound
        change, estimated = value - run.value + hidden, slope + secant() / 2 + penalty - run.penalty
        fell = estimated + hidden <= rounding * (work + jnp.abs(run.penalty) + 4 * rounding * size)
        accepted = jnp.where(jnp.abs(change) <= noise, fell, change < 0) & jnp.isfinite(value)
        share = jnp.where(accepted, share, jnp.minimum(share / 2, longest))
        return _Trial(share, point, value, penalty, accepted, trial.number + 1)

    wanted &= (length > 0) & (length < jnp.inf)
    no = jnp.asarray(False)
    first = _Trial(jnp.ones_like(run.value), x, run.value, run.penalty, no, jnp.int32(0))
    end = packed_loop(lambda t: wanted & ~t.accepted & (t.number < _MOST_TRIALS), attempt, first)
    moved = run._replace(
        state=loop.halt(method, run.state._replace(x=end.point)),
        value=end.value,
        penalty=end.penalty,
        search=run.search._replace(at_rest=~no),
        ledger=guarantee.seal(run.ledger),
    )
    calls = {"f": end.number, "grad": end.number * f._costly_secant, "psi": end.number}
    run = vectors.where(end.accepted, moved, run).spend(end.accepted, prox=end.number, **calls)
    return run, end.accepted & (end.share == 1) & ~estimate.cut
