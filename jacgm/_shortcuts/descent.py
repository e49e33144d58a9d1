"""Run the method on a working set, through its Gram matrix if there is one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm._api.task import Task
from jacgm._coordinates import Conditioning
from jacgm._iteration import loop as _loop
from jacgm._outcome import Goal
from jacgm._results import Counts
from jacgm._shortcuts import gram
from jacgm._shortcuts.plan import coefficient_penalty
from jacgm._stopping import RUNNING
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm.prox._elementwise import Shrinkage, Zero

# On a set that is known to lack columns, the composite gradient need only fall by this factor.
_ROUGH_GAIN = 1e-2
# A Gram matrix needs a new anchor once steps are this small beside the distance from the old one:
# a few rounding errors of float32.
_GRAM_NOISE = 1e-6
_MAX_ANCHORS = 8  # each gains digits, unless float32 cannot resolve the problem
_ANCHOR_WORK = Counts(grad=1, prox=2)


class Start(NamedTuple):
    """What is known at the start: image, gradient and horizon, and whether to solve roughly."""

    image: Array
    gradient: PyTree
    horizon: Array
    rough: Array


class Descent(NamedTuple):
    """Where a descent ended.

    Attributes:
        x, image, gradient: the point, in full precision.
        composite: the norm of the composite gradient from that gradient, at the estimate L.
        horizon, residual, yardstick: from the stopping rule.
    """

    x: PyTree
    image: Array
    gradient: PyTree
    composite: Array
    L: Array
    horizon: Array
    residual: Array
    yardstick: Array
    iterations: Array
    counts: Counts
    anchors: Array
    status: Array


def can_rescale(task: Task) -> bool:
    """Columns of one length converge faster. These penalties have no bound to round across."""
    return task.method._is_free and isinstance(coefficient_penalty(task.problem), Shrinkage | Zero)


def descend(task: Task, matrix: gram.Gram | None, goal: Goal, start: Start) -> Descent:
    """Solve the task. Only the returned x is in the user's coordinates."""
    if matrix is None:
        conditioning = Conditioning(None, can_rescale(task), task.method._is_free, exact=True)
        inner, coordinates = task.conditioned(conditioning)
    else:
        inner, coordinates = task.in_coordinates(matrix.coordinates), matrix.coordinates

    def composite(x: PyTree, gradient: PyTree, L: Array) -> Array:
        step = vectors.sub(inner.problem.descend(x, gradient, L), x)
        return (L + inner.method.mu_psi) * jnp.sqrt(vectors.dots((step, step))[0])

    def run_from(old: Descent) -> Descent:
        problem, method, _ = inner
        if matrix is not None:
            # The model's values are rounded to float32. The round is checked for descent instead.
            problem = problem._replace(f=gram.Model(matrix, old.x, old.gradient))
            method = method._replace(monotone=False)
        run = _loop.begin(problem, method, old.x, horizon=old.horizon)
        rough = jnp.where(start.rough, _ROUGH_GAIN * composite(old.x, old.gradient, run.state.L), 0)

        def enough(run: _loop.Run) -> Array:
            if matrix is None:
                return run.step_norm < rough
            away = vectors.sub(run.state.x, old.x)
            noise = _GRAM_NOISE * run.state.L * jnp.sqrt(vectors.dots((away, away))[0])
            return run.step_norm < jnp.maximum(rough, noise)

        budget = goal.max_iter - old.iterations
        run = _loop.advance(problem, method, run, goal.tol, budget, enough=enough)
        point = inner.problem.f._lift(run.state.x)
        gradient = inner.problem.f._gradient(point)
        return Descent(
            *point,
            gradient=gradient,
            composite=composite(point.x, gradient, run.state.L),
            L=run.state.L,
            horizon=run.monitor.horizon,
            residual=run.monitor.residual,
            yardstick=run.monitor.yardstick,
            iterations=old.iterations + run.tally.iterations,
            counts=old.counts.plus(_loop.counts(problem, method, run.tally)).plus(_ANCHOR_WORK),
            anchors=old.anchors + 1,
            status=run.status,
        )

    def unfinished(d: Descent) -> Array:
        most = jnp.where(start.rough, 1, _MAX_ANCHORS)
        return (d.status == RUNNING) & (d.anchors < most) & (d.iterations < goal.max_iter)

    none, unknown = jnp.zeros((), jnp.int32), jnp.full_like(start.horizon, jnp.inf)
    first = Descent(
        inner.start,
        start.image,
        coordinates.pull_back(start.gradient),
        composite=unknown,
        L=jnp.ones_like(unknown),
        horizon=start.horizon,
        residual=unknown,
        yardstick=unknown,
        iterations=none,
        counts=Counts(*[none] * len(Counts._fields)),
        anchors=none,
        status=none + RUNNING,
    )
    last = run_from(first) if matrix is None else lax.while_loop(unfinished, run_from, first)
    return last._replace(x=coordinates.to_user(last.x))
