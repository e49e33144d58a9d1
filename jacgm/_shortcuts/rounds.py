"""Alternate between solving a stand-in and checking the full problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._api.task import Task
from jacgm._coordinates import Conditioning
from jacgm._outcome import Goal, Outcome, solve_plainly
from jacgm._results import Counts, State, Status
from jacgm._shortcuts import gram, working_set
from jacgm._shortcuts.descent import Start, can_rescale, descend
from jacgm._shortcuts.plan import Level, Plan
from jacgm._stopping import RUNNING
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.module import is_valid
from jacgm.losses._base import Point

# A round may raise F by this many rounding errors.
_SLACK = 16
# The support may fill this much of a set before the next level takes over; the last level, more.
_ROOM, _LAST_ROOM = 0.85, 0.98
# Rounds that have not settled by then are cycling on rounding.
_MAX_ROUNDS = 50
_GIVEN_UP = -2
_CHECK = Counts(f=1, grad=1, psi=1, prox=1)


class Launch(NamedTuple):
    """What a solve needs of f, and the next solve of a path can use again.

    Attributes:
        point, gradient: the start, and the gradient of f there.
        shared: the Gram matrix of all the columns, if the plan uses it.
    """

    point: Point
    gradient: PyTree
    shared: gram.Gram | None


class _Progress(NamedTuple):
    point: Point
    gradient: PyTree
    value: Array
    L: Array
    horizon: Array
    residual: Array
    iterations: Array
    counts: Counts
    rounds: Array
    status: Array


def launch(task: Task, plan: Plan) -> Launch:
    """Evaluate f at the start of a task."""
    f: Any = task.prepared().problem.f
    x = task.x0
    image = jax.eval_shape(f._image, x)
    at_origin = vectors.largest(x) == 0
    point = Point(x, lax.cond(at_origin, lambda: vectors.zeros_like(image), lambda: f._image(x)))
    shared = gram.build(f, can_rescale(task)) if plan[0].columns is None else None
    return Launch(point, f._gradient(point), shared)


def solve_in_rounds(
    task: Task, plan: Plan, goal: Goal, start: Launch, watch: Callable[[Any], None] | None = None
) -> tuple[Outcome, Launch]:
    """Solve from `start`, with the task's problem and method. Also return a launch from the end."""
    problem, method, _ = task.prepared()
    value = problem.value(start.point)
    zero, none = jnp.zeros_like(value), jnp.zeros((), jnp.int32)
    sound = is_valid((problem, method)) & ~jnp.isnan(value)
    progress = _Progress(
        start.point,
        start.gradient,
        value,
        L=zero + 1,
        horizon=zero,
        residual=zero + jnp.inf,
        iterations=none,
        counts=Counts(none + 1, none + 1, none + 1, none, none, none, none),
        rounds=none,
        status=jnp.where(sound, RUNNING, _GIVEN_UP).astype(jnp.int32),
    )

    def unfinished(level: Level, p: _Progress) -> Array:
        room = _LAST_ROOM if level == plan[-1] else _ROOM
        running = (p.status == RUNNING) & (p.iterations < goal.max_iter) & (p.rounds < _MAX_ROUNDS)
        return running & working_set.has_room(problem, level, p.point.x, room)

    def one_round(level: Level, p: _Progress) -> _Progress:
        if watch is not None:
            watch(p)
        return _round(task, level, goal, start.shared, p)

    for level in plan:
        progress = lax.while_loop(
            functools.partial(unfinished, level), functools.partial(one_round, level), progress
        )

    done, x, L = progress.status == Status.CONVERGED.value, progress.point.x, progress.L

    def accept() -> tuple[Outcome, Launch]:
        state = State(x, vectors.zeros_like(x), L, method._t0(L), method._q(L))
        fields = (progress.value, progress.status, progress.iterations, progress.residual)
        launched = Launch(progress.point, progress.gradient, None)
        return Outcome(state, *fields, guarantee=zero, counts=progress.counts), launched

    def fall_back() -> tuple[Outcome, Launch]:
        # Under vmap this runs for finished instances too, so they get no iterations.
        rest = goal._replace(max_iter=jnp.where(done, 0, goal.max_iter - progress.iterations))
        if can_rescale(task) and goal.conditioning.scale is None:
            rest = rest._replace(conditioning=Conditioning(None, True, True, exact=True))
        outcome = solve_plainly(task._replace(start=x), rest, horizon=progress.horizon)
        point = problem.f._lift(outcome.state.x)
        outcome = outcome._replace(
            iterations=outcome.iterations + progress.iterations,
            residual=jnp.where(outcome.iterations > 0, outcome.residual, progress.residual),
            guarantee=zero,  # the proof does not cover the way to this run's start
            counts=outcome.counts.plus(progress.counts),
        )
        return outcome, Launch(point, problem.f._gradient(point), None)

    outcome, end = lax.cond(done, accept, fall_back)
    return outcome, end._replace(shared=start.shared)


def _round(
    task: Task, level: Level, goal: Goal, shared: gram.Gram | None, p: _Progress
) -> _Progress:
    problem = task.prepared().problem
    chosen = working_set.select(problem, level, p.point.x, p.gradient)
    part = Task(chosen.problem, task.method, chosen.take(p.point.x))
    matrix = (shared or gram.build(chosen.problem.f, can_rescale(part))) if level.gram else None
    rest = goal._replace(max_iter=goal.max_iter - p.iterations)
    start = Start(p.point.image, chosen.take(p.gradient), p.horizon, rough=chosen.crowded)
    found = descend(part, matrix, rest, start)

    # The check: the true composite gradient at x, inside the set and outside it.
    point, L = Point(chosen.put(found.x, p.point.x), found.image), found.L
    gradient, value = problem.f._gradient(point), problem.value(point)
    moved = chosen.put(vectors.zeros_like(found.x), problem.descend(point.x, gradient, L))
    outside = (L + problem.psi.mu) * vectors.norm(moved)
    checked = vectors.ratio(jnp.hypot(found.composite, outside), found.yardstick)
    residual = jnp.maximum(found.residual, checked)

    rounding = vectors.epsilon(value) * (jnp.abs(value) + L * vectors.dot(found.x, found.x))
    improved = value <= p.value + _SLACK * rounding
    converged = (found.status == Status.CONVERGED.value) & (residual <= goal.tol)
    stuck = (found.status > Status.CONVERGED.value) & (outside <= found.composite)
    point, gradient, value = vectors.where(improved, (point, gradient, value), p[:3])
    return _Progress(
        point,
        gradient,
        value,
        L=L,
        horizon=found.horizon,
        residual=jnp.where(improved, residual, p.residual),
        iterations=p.iterations + found.iterations,
        counts=p.counts.plus(found.counts).plus(_CHECK),
        rounds=p.rounds + 1,
        status=jnp.where(stuck | ~improved, _GIVEN_UP, jnp.where(converged, found.status, RUNNING)),
    )
