"""Alternate between solving a stand-in and checking the full problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm import _loop, _tree
from jacgm._arrays import PyTree
from jacgm._coordinates import Conditioning, Coordinates
from jacgm._module import is_valid
from jacgm._oracle import Problem
from jacgm._outcome import Goal, Outcome, solve_plainly
from jacgm._results import Counts, State, Status
from jacgm._shortcuts import gram, working_set
from jacgm._shortcuts.plan import Level, Plan, coefficient_penalty
from jacgm._stopping import RUNNING
from jacgm._task import Task
from jacgm.losses._base import Point
from jacgm.prox._elementwise import Shrinkage, Zero

# A round lowers the composite gradient by at most these factors: on a set that is known to lack
# columns, and on a float32 Gram matrix, whose rounding is not far below.
_CROWDED_GAIN = 1e-2
_GRAM_GAIN = 1e-5
# The support may fill this much of a set before the next level takes over; the last level, more.
_ROOM, _LAST_ROOM = 0.75, 0.95
# Rounds that have not settled by then are cycling on rounding.
_MAX_ROUNDS = 50
_GIVEN_UP = -2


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
    at_origin = _tree.largest(x) == 0
    point = Point(x, lax.cond(at_origin, lambda: _tree.zeros_like(image), lambda: f._image(x)))
    shared = gram.build(f, _can_rescale(task)) if plan[0].columns is None else None
    return Launch(point, f._gradient(point), shared)


def _can_rescale(task: Task) -> bool:
    """Columns of one length converge faster. These penalties have no bound to round across."""
    return task.method._is_free and isinstance(coefficient_penalty(task.problem), Shrinkage | Zero)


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
        state = State(x, _tree.zeros_like(x), L, method._t0(L), method._q(L))
        fields = (progress.value, progress.status, progress.iterations, progress.residual)
        launched = Launch(progress.point, progress.gradient, None)
        return Outcome(state, *fields, guarantee=zero, counts=progress.counts), launched

    def fall_back() -> tuple[Outcome, Launch]:
        # Under vmap this runs for finished instances too, so they get no iterations.
        rest = goal._replace(max_iter=jnp.where(done, 0, goal.max_iter - progress.iterations))
        if _can_rescale(task) and goal.conditioning.scale is None:
            rest = rest._replace(conditioning=Conditioning(None, True, True, exact=True))
        outcome = solve_plainly(task._replace(start=x), rest, horizon=progress.horizon)
        point = problem.f._lift(outcome.state.x)
        outcome = outcome._replace(
            iterations=outcome.iterations + progress.iterations,
            residual=jnp.where(outcome.iterations > 0, outcome.residual, progress.residual),
            guarantee=zero,  # the proof does not cover the way to this run's start
            counts=_tree.add_scaled(outcome.counts, 1, progress.counts),
        )
        return outcome, Launch(point, problem.f._gradient(point), None)

    outcome, end = lax.cond(done, accept, fall_back)
    return outcome, end._replace(shared=start.shared)


def _stand_in(
    task: Task, level: Level, shared: gram.Gram | None, gradient: PyTree
) -> tuple[Task, Coordinates]:
    """The task to iterate on in place of `task`, whose start has the given gradient."""
    rescale = _can_rescale(task)
    if not level.gram:
        return task.conditioned(Conditioning(None, rescale, task.method._is_free, exact=True))
    matrix = shared or gram.build(task.prepared().problem.f, rescale)
    coordinates = matrix.coordinates
    (_, psi), method, start = task.in_coordinates(coordinates)
    model = gram.Model(matrix, start, coordinates.pull_back(gradient))
    # The model's values are rounded to float32. The round as a whole is checked for descent.
    return Task(Problem(model, psi), method._replace(monotone=False), start), coordinates


def _round(
    task: Task, level: Level, goal: Goal, shared: gram.Gram | None, p: _Progress
) -> _Progress:
    problem = task.prepared().problem
    chosen = working_set.select(problem, level, p.point.x, p.gradient)
    part = Task(chosen.problem, task.method, chosen.take(p.point.x))
    inner, coordinates = _stand_in(part, level, shared, chosen.take(p.gradient))

    def composite_gradient(u: PyTree, gradient: PyTree, L: Array) -> Array:
        z = inner.problem.descend(u, coordinates.pull_back(chosen.take(gradient)), L)
        return (L + inner.method.mu_psi) * _tree.norm(_tree.sub(z, u))

    run = _loop.begin(*inner, horizon=p.horizon)
    gain = jnp.where(chosen.crowded, _CROWDED_GAIN, _GRAM_GAIN if level.gram else 0)
    enough = gain * composite_gradient(inner.start, p.gradient, run.state.L)
    budget = goal.max_iter - p.iterations
    run = _loop.advance(inner.problem, inner.method, run, goal.tol, budget, enough=enough)

    # The check: the true composite gradient at x, inside the set and outside it.
    L, x_part = run.state.L, coordinates.to_user(run.state.x)
    point = Point(chosen.put(x_part, p.point.x), chosen.problem.f._image(x_part))
    gradient, value = problem.f._gradient(point), problem.value(point)
    outside = jnp.zeros_like(L)
    if level.columns is not None:
        moved = chosen.put(_tree.zeros_like(x_part), problem.descend(point.x, gradient, L))
        outside = (L + inner.method.mu_psi) * _tree.norm(moved)
    inside = composite_gradient(run.state.x, gradient, L)
    checked = _tree.ratio(jnp.hypot(inside, outside), run.monitor.yardstick)
    residual = jnp.maximum(run.monitor.residual, checked)

    eps = _tree.epsilon(value)
    improved = value <= p.value + 16 * eps * (jnp.abs(value) + L * _tree.dot(*[run.state.x] * 2))
    converged = (run.status == Status.CONVERGED.value) & (residual <= goal.tol)
    stuck = (run.status > Status.CONVERGED.value) & (outside <= inside)
    status = jnp.where(stuck | ~improved, _GIVEN_UP, jnp.where(converged, run.status, RUNNING))
    counts = _tree.add_scaled(p.counts, 1, _loop.counts(inner.problem, inner.method, run.tally))
    return _Progress(
        *_tree.where(improved, (point, gradient, value), p[:3]),
        L=L,
        horizon=run.monitor.horizon,
        residual=jnp.where(improved, residual, p.residual),
        iterations=p.iterations + run.tally.iterations,
        counts=_tree.add_scaled(
            counts, 1, Counts(1, 1, 1, 2 + (level.columns is not None), 0, 0, 0)
        ),
        rounds=p.rounds + 1,
        status=status,
    )
