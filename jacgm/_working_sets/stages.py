"""Solve on each level of a plan in turn, and then, if need be, on the whole problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._outer import loop, schedule
from jacgm._outer.settings import Settings
from jacgm._problem import Problem
from jacgm._results import RUNNING, Counts, Solution, State, Status
from jacgm._support.arrays import PyTree
from jacgm._support.module import is_valid, unpacked
from jacgm._transforms.control import once, packed_loop
from jacgm._working_sets import selection
from jacgm._working_sets.plan import Level, Plan
from jacgm.losses._base import Point
from jacgm.losses._gram import Gram
from jacgm.methods._base import Method

# The last level has none to hand over to, so it is given up only when this share is in use.
_LAST_ROOM = 0.98
# Sets that have not settled after this many are cycling on rounding.
_MOST_SETS = 50


class Start(NamedTuple):
    """A start and the gradient of f there, which the next solve of a path gets for nothing."""

    point: Point
    gradient: PyTree


class Stage(NamedTuple):
    """How far the levels have come. The status is `RUNNING` while more are worth trying."""

    solution: Solution
    start: Start


def start_at(problem: Problem, x: PyTree, plan: Plan) -> tuple[Start, Gram | None]:
    """Evaluate f at a start; and form the Gram matrix of all columns, if the plan uses it."""
    zeros = vectors.zeros_like(jax.eval_shape(problem.f._image, x))
    point = Point(x, once(vectors.largest(x) != 0, lambda _: problem.f._image(x), zeros))
    gram = Gram(problem.f, point, problem.can_centre(x)) if plan[0].columns is None else None
    return _start_at(problem, point), gram


def solve(
    problem: Problem,
    method: Method,
    plan: Plan,
    settings: Settings,
    stage: Stage,
    gram: Gram | None,
    only: int | None,
) -> Stage:
    """Go through each level and then the whole problem, or through `only` one of these."""
    if gram is not None:
        found, point = _solve_from(stage.start, problem, gram, method, settings)
        return Stage(found, _start_at(problem, point))
    for number, level in enumerate(plan):
        if only in (None, number):
            stage = _through(problem, method, level, level == plan[-1], settings, stage)
    unfinished = only in (None, len(plan)) and stage.solution.status != Status.CONVERGED
    return once(unfinished, lambda stage: finish(problem, method, settings, stage), stage)


def begin(problem: Problem, method: Method, start: Start) -> Stage:
    """The stage before any work."""
    x, value = start.point.x, problem.value(start.point)
    finite = jnp.isfinite(vectors.largest(start.gradient))
    sound = is_valid((problem, method)) & finite & ~jnp.isnan(value)
    status = jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32)
    zero, counts = jnp.zeros_like(value), Counts(*map(jnp.int32, Counts(f=1, grad=1, psi=1)))
    state = State(x, vectors.zeros_like(x), zero + 1, zero, zero)
    solution = Solution(x, value, status, jnp.int32(0), zero + jnp.inf, zero, counts, state, None)
    return Stage(solution, start)


def _through(
    problem: Problem, method: Method, level: Level, last: bool, settings: Settings, stage: Stage
) -> Stage:
    """Solve on one working set of this level after another, while there is room in them."""

    def unfinished(carry: tuple[Stage, Array, Array]) -> Array:
        (solution, _), excess, sets = carry
        share = _LAST_ROOM if last else schedule.ROOM
        room = selection.has_room(problem, level, solution.x, excess, share)
        return (solution.status == RUNNING) & room & (sets < _MOST_SETS)

    def one_set(carry: tuple[Stage, Array, Array]) -> tuple[Stage, Array, Array]:
        return *_one_set(problem, method, level, settings, *carry[:2]), carry[2] + 1

    excess = selection.excess(problem, stage.start.gradient)
    return packed_loop(unfinished, one_set, (stage, excess, jnp.int32(0)))[0]


def finish(problem: Problem, method: Method, settings: Settings, stage: Stage) -> Stage:
    """Go on with the problem itself."""
    before, problem = stage.solution, unpacked(problem)
    settings = settings._replace(max_iter=settings.max_iter - before.iterations)
    found, point = loop.solve(problem, method, problem.f._lift(stage.start.point.x), settings)
    # The proof does not cover the way to this run's start.
    found = found._replace(guarantee=jnp.where(before.iterations == 0, found.guarantee, 0))
    return Stage(_after(before, found), _start_at(problem, point))


def _after(before: Solution, found: Solution) -> Solution:
    """What a run found, with the work before it and the gradient at its end."""
    return found._replace(
        iterations=before.iterations + found.iterations,
        counts=before.counts.plus(found.counts).plus(Counts(grad=1)),
    )


def _start_at(problem: Problem, point: Point) -> Start:
    return Start(point, problem.f._gradient(point))


def _solve_from(
    start: Start, problem: Problem, gram: Gram | None, method: Method, settings: Settings
) -> tuple[Solution, Point]:
    """Solve a problem, through its Gram matrix if there is one. Also return x with its image."""
    settings = settings._replace(sizes=None, rescale=settings.rescale or settings.sizes is not None)
    if gram is None:
        found, end = loop.solve(problem, method, start.point, settings)
    else:  # its values are too inexact for the monotone rule, or to be reported
        f, point = gram._anchored(start.point, problem.f._value(start.point), start.gradient)
        found, _ = loop.solve(
            problem._replace(f=f), method._replace(monotone=False), point, settings
        )
        end = problem.f._lift(found.x)
        found = found._replace(value=problem.value(end, landed=True))
    return found._replace(guarantee=0 * found.guarantee), end


def _kept(old: Solution, found: Solution) -> tuple[Solution, Array]:
    """The solution to go on from, and whether `found` is useless: a failure with no lower F."""
    useless = (found.status != Status.CONVERGED) & ~(found.value <= old.value)
    spent = old._replace(status=found.status, iterations=found.iterations, counts=found.counts)
    return vectors.where(useless, spent, found), useless


def _one_set(
    problem: Problem, method: Method, level: Level, settings: Settings, stage: Stage, excess: Array
) -> tuple[Stage, Array]:
    """The stage after one more set, and the excess of each column there."""
    (before, image), gradient = stage.start
    chosen = selection.select(problem, level, before, excess)
    start = Start(Point(chosen.take(before), image), chosen.take(gradient))
    left, may_lack = settings.max_iter - stage.solution.iterations, chosen.may_lack(before, excess)
    settings = settings._replace(max_iter=left, support_only=may_lack)
    gram = Gram(chosen.problem.f, start.point, problem.can_centre(before)) if level.gram else None
    found, point = _solve_from(start, chosen.problem, gram, method, settings)

    x, move = chosen.put(found.x, before), vectors.sub(found.x, start.point.x)
    move, size = vectors.dots((move, move), (found.x, found.x))
    found = found._replace(x=x, state=found.state._replace(x=x, d=vectors.zeros_like(x)))
    end = _start_at(problem, Point(x, point.image))
    excess = selection.excess(problem, end.gradient)
    lacking = chosen.lacks(excess)
    # Where a fit under bounds is exact, rounding presses on columns that would not move x.
    again = jnp.where(lacking, move > vectors.epsilon(x) * size, may_lack)
    again &= (found.iterations < left) & (found.status != Status.NON_FINITE)
    status = jnp.where(lacking, Status.MAX_ITER.value, found.status)
    found = found._replace(status=status, residual=jnp.where(lacking, jnp.inf, found.residual))
    found, useless = _kept(stage.solution, _after(stage.solution, found))
    found = found._replace(status=jnp.where(again & ~useless, RUNNING, found.status))
    return Stage(found, vectors.where(useless, stage.start, end)), excess
