"""Solve each stand-in of a plan in turn, and then, if need be, the whole problem exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._problem import Problem
from jacgm._results import RUNNING, Counts, Solution, State, Status
from jacgm._rounds import loop
from jacgm._rounds.rules import Rules
from jacgm._stand_ins import working_set
from jacgm._stand_ins.gram import Gram
from jacgm._stand_ins.plan import Level, Plan
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import once, packed_loop
from jacgm._support.module import is_valid, unpacked
from jacgm.losses._base import Point
from jacgm.methods._base import Method

# The support may fill this much of a set before the next level takes over; the last level, more.
_ROOM, _LAST_ROOM = 0.85, 0.98
# Sets that have not settled after this many are cycling on rounding.
_MOST_SETS = 50


class Launch(NamedTuple):
    """A start and the gradient of f there, which the next solve of a path gets for nothing."""

    point: Point
    gradient: PyTree


class Stage(NamedTuple):
    """How far the stand-ins have come. The status is `RUNNING` while more are worth trying."""

    solution: Solution
    launch: Launch


def launch(problem: Problem, x: PyTree, plan: Plan) -> tuple[Launch, Gram | None]:
    """Evaluate f at a start; and form the Gram matrix of all columns, if the plan uses it."""
    zeros = vectors.zeros_like(jax.eval_shape(problem.f._image, x))
    point = Point(x, once(vectors.largest(x) != 0, lambda _: problem.f._image(x), zeros))
    gram = Gram(problem.f, point, problem.can_centre(x)) if plan[0].columns is None else None
    return _launch_at(problem, point), gram


def solve(
    problem: Problem,
    method: Method,
    plan: Plan,
    rules: Rules,
    start: Launch,
    gram: Gram | None,
    wanted: Numeric,
) -> Stage:
    """Solve from `start`, through the stand-ins if they are `wanted`."""
    if gram is not None:
        found, point = _stand_in(problem, gram, method, rules, start.point)
        return Stage(found, _launch_at(problem, point))
    stage = begin(problem, method, start, wanted)
    for level in plan:
        stage = _through(problem, method, level, level == plan[-1], rules, stage)
    unfinished = stage.solution.status != Status.CONVERGED
    return once(unfinished, lambda stage: finish(problem, method, rules, stage), stage)


def begin(problem: Problem, method: Method, start: Launch, wanted: Numeric) -> Stage:
    """The stage before any work."""
    x, value = start.point.x, problem.value(start.point)
    finite = jnp.isfinite(vectors.largest(start.gradient))
    sound = wanted & is_valid((problem, method)) & finite & ~jnp.isnan(value)
    status = jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32)
    zero, counts = jnp.zeros_like(value), Counts(*map(jnp.int32, Counts(f=1, grad=1, psi=1)))
    state = State(x, vectors.zeros_like(x), zero + 1, zero, zero)
    solution = Solution(x, value, status, jnp.int32(0), zero + jnp.inf, zero, counts, state, None)
    return Stage(solution, start)


def _through(
    problem: Problem, method: Method, level: Level, last: bool, rules: Rules, stage: Stage
) -> Stage:
    """Solve on one working set of this level after another, while there is room in them."""

    def unfinished(carry: tuple[Stage, Array]) -> Array:
        (solution, _), sets = carry
        room = working_set.has_room(problem, level, solution.x, _LAST_ROOM if last else _ROOM)
        return (solution.status == RUNNING) & room & (sets < _MOST_SETS)

    def one_set(carry: tuple[Stage, Array]) -> tuple[Stage, Array]:
        return _one_set(problem, method, level, rules, carry[0]), carry[1] + 1

    return packed_loop(unfinished, one_set, (stage, jnp.int32(0)))[0]


def finish(problem: Problem, method: Method, rules: Rules, stage: Stage) -> Stage:
    """Go on with the problem itself."""
    before, problem = stage.solution, unpacked(problem)
    rules = rules._replace(max_iter=rules.max_iter - before.iterations)
    found, point = loop.solve(problem, method, problem.f._lift(stage.launch.point.x), rules)
    # The proof does not cover the way to this run's start.
    found = found._replace(guarantee=jnp.where(before.iterations == 0, found.guarantee, 0))
    return Stage(_after(before, found), _launch_at(problem, point))


def _after(before: Solution, found: Solution) -> Solution:
    """What a run found, with the work before it and the gradient at its end."""
    return found._replace(
        iterations=before.iterations + found.iterations,
        counts=before.counts.plus(found.counts).plus(Counts(grad=1)),
    )


def _launch_at(problem: Problem, point: Point) -> Launch:
    return Launch(point, problem.f._gradient(point))


def _stand_in(
    problem: Problem, gram: Gram | None, method: Method, rules: Rules, start: Point
) -> tuple[Solution, Point]:
    """Solve a problem, through its Gram matrix if there is one."""
    rules = rules._replace(
        sizes=None, rescale=rules.rescale is not False or rules.sizes is not None
    )
    found, point = loop.solve(problem, method, start, rules, gram)
    return found._replace(guarantee=0 * found.guarantee), point


def _kept(old: Solution, found: Solution) -> tuple[Solution, Array]:
    """The solution to go on from, and whether `found` is useless: a failure with no lower F."""
    useless = (found.status != Status.CONVERGED) & ~(found.value <= old.value)
    spent = old._replace(status=found.status, iterations=found.iterations, counts=found.counts)
    return vectors.where(useless, spent, found), useless


def _one_set(problem: Problem, method: Method, level: Level, rules: Rules, stage: Stage) -> Stage:
    (x, image), gradient = stage.launch
    pressure = working_set.pressure(problem, gradient)
    chosen = working_set.select(problem, level, x, pressure)
    start, rough = Point(chosen.take(x), image), chosen.may_lack(x, pressure)
    left = rules.max_iter - stage.solution.iterations
    rules = rules._replace(max_iter=left, rough=rough)  # a set that lacks columns is no answer
    gram = Gram(chosen.problem.f, start, problem.can_centre(x)) if level.gram else None
    found, point = _stand_in(chosen.problem, gram, method, rules, start)

    if gram is not None:  # a rough round ends far from the anchor, where its values are coarse
        found = found._replace(value=chosen.problem.value(point, landed=True))
    x = chosen.put(found.x, x)
    found = found._replace(x=x, state=found.state._replace(x=x, d=vectors.zeros_like(x)))
    end = _launch_at(problem, Point(x, point.image))
    lacking = chosen.lacks(working_set.pressure(problem, end.gradient))
    again = (lacking | rough) & (found.iterations < left) & (found.status != Status.NON_FINITE)
    status = jnp.where(lacking, Status.MAX_ITER.value, found.status)
    found = found._replace(status=status, residual=jnp.where(lacking, jnp.inf, found.residual))
    found, useless = _kept(stage.solution, _after(stage.solution, found))
    found = found._replace(status=jnp.where(again & ~useless, RUNNING, found.status))
    return Stage(found, vectors.where(useless, stage.launch, end))
