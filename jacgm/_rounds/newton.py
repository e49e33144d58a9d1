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
    accepted: Array
    count: Array


def offer(
    model: Model, method: Method, run: Run, estimate: Estimate, wanted: Array, noise: Array
) -> tuple[Run, Array]:
    """The run after a Newton step, if one is `wanted` and lowers F; and whether it was whole.

    `noise` is the rounding in a value of F. Within it, gradients tell whether F fell.
    """
    (f, psi, _), x = model.problem, model.point
    psi_x = psi(x.x)
    size, length = vectors.reduce([model.diagonal * v**2 for v in (model.x, estimate.step)])
    longest = vectors.positive_or(FARTHEST * jnp.sqrt(size / length))
    gradient = model.gradient if model.matrix is None else estimate.pull  # which may be cleaned

    def attempt(trial: _Trial) -> _Trial:
        # A proximal gradient step on the model brings the point back to a curved face.
        share = trial.share
        v = estimate.start + share * estimate.step
        v -= model.steps * (estimate.pull + share * estimate.push)
        z = model.prox(jnp.where(estimate.reach < share, estimate.parked, v))
        point = f._lift(model.tree(z))
        f_z, secant = f._value_and_secant(x, model.user_gradient, point)
        psi_z = psi(point.x)
        value = (f_z + psi_z).astype(run.value.dtype)
        change, work = vectors.reduce([gradient * (z - model.x), jnp.abs(gradient * z)])
        change += secant() / 2 + (psi_z - psi_x)
        rounding = line_search.SLACK * model.eps
        fell = change <= rounding * (work + jnp.abs(psi_x) + 4 * rounding * size)
        accepted = jnp.where(jnp.abs(value - run.value) <= noise, fell, value < run.value)
        accepted &= jnp.isfinite(value)
        share = jnp.where(accepted, share, jnp.minimum(share / 2, longest))
        return _Trial(share, point, value, accepted, trial.count + 1)

    wanted &= (length > 0) & (length < jnp.inf)
    first = _Trial(jnp.ones_like(run.value), x, run.value, jnp.asarray(False), jnp.int32(0))
    end = packed_loop(lambda t: wanted & ~t.accepted & (t.count < _MOST_TRIALS), attempt, first)
    moved = run._replace(
        state=loop.halt(method, run.state._replace(x=end.point)),
        value=end.value,
        search=run.search._replace(at_rest=jnp.asarray(True)),
        ledger=guarantee.seal(run.ledger),
    )
    run = vectors.where(end.accepted, moved, run).spend(
        iterations=end.accepted,
        f=end.count,
        grad=end.count * f._costly_secant,
        psi=end.count + 1,
        prox=end.count,
    )
    return run, end.accepted & (end.share == 1) & ~estimate.cut
