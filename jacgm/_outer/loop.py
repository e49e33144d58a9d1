"""The outer loop: a local model, its Newton step, the termination test, a line search, and ACGM.

Unless the start is warm, the first iteration only measures the scales and runs ACGM, so ACGM picks
the first active set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.first_estimate import begin_with_estimate
from jacgm._iteration.run import Run, begin
from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._newton import line_search, scales
from jacgm._newton.budget import Descent
from jacgm._newton.model import Model, Precision, best_precision
from jacgm._newton.scales import Scales
from jacgm._outer import history, newton_step, scaling, schedule, termination, valley
from jacgm._outer.error import ORIGIN_SHARE, Evidence, Norms
from jacgm._outer.history import History
from jacgm._outer.settings import LEAST_STEP_SHARE, Settings
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import unpacked
from jacgm._transforms.control import once, packed_loop
from jacgm.losses._base import Expansion, Point
from jacgm.losses._linear import Outer
from jacgm.methods._base import Method
from jacgm.prox import _hints
from jacgm.prox._base import Penalty

# Within this relative distance of the solution, the scales change too little to measure again.
_ARRIVED = 1e-2


class _Constants(NamedTuple):
    """What stays the same in all outer iterations.

    Attributes:
        metric: that of a run that is not rescaled.
        scales: those of a quadratic f that knows them. A batch can then share them.
        origin: sizes that stand in for those of x if 0 is a minimiser, and else 0.
    """

    problem: Problem
    method: Method
    settings: Settings
    precision: Precision
    metric: Metric
    scales: Scales | None
    origin: Array


class _State(NamedTuple):
    """The run, and what each part of an outer iteration hands on to the next.

    Attributes:
        scales: if they may be kept.
        least_step: of the metric in which ACGM ran last.
        has_ended: whether a test has ended the solve. After a failure of ACGM, one more is due.
    """

    run: Run
    scales: Scales | None
    memory: newton_step.Memory
    schedule: schedule.Schedule
    least_step: Array
    has_ended: Array


def solve(
    problem: Problem, method: Method, start: State | Point, settings: Settings
) -> tuple[Solution, Point]:
    """Solve a prepared problem from a lifted start. Also return x with its image."""
    c, run = _set_up(unpacked(problem), method, start, settings)
    x, kept = run.state.x.x, None
    zero = jnp.zeros((), float if c.precision.widens_f else run.value.dtype)
    if not (c.scales or scales.is_small(problem, x)):
        mean = jnp.full(len(x[0]), zero) if problem.can_centre(x) else None
        kept = Scales(jnp.full(vectors.real_size(x), zero), mean)

    def continues(s: _State, _: PyTree) -> Array:
        shows_support = (s.memory.history.checks > 0) & ~schedule.is_crowded(s.run)
        return ~s.has_ended & ~(settings.support_only & shows_support)

    memory, plan = newton_step.begin(problem, x, zero), schedule.begin(settings)
    first = _State(run, kept, memory, plan, jnp.ones_like(run.value), run.status != RUNNING)
    end = packed_loop(continues, lambda s, psi: _iterate(c, psi, s), first, c.problem.psi)
    return _solution(c, end), end.run.state.x


def _set_up(
    problem: Problem, method: Method, start: State | Point, settings: Settings
) -> tuple[_Constants, Run]:
    x, exact = start.x, problem._replace(f=problem.f._exact)
    # Off the method's own iterates an iterative prox may be inexact, which voids the guarantee.
    hints = problem.psi._first_hint(x, settings.tol * (settings.rescale or settings.newton))
    settings = settings._replace(newton=settings.newton and problem.psi._has_jacobian(x))
    # No step on a quadratic meets more curvature than there is near x.
    method = method._replace(_jumps_to_curvature=settings.rescale and problem.f._quadratic)
    if settings.rescale:  # the first trial has the L of a unit diagonal
        metric, run = Metric(), begin(problem, method, start, 1 / method.r_d)
    else:
        metric = scaling.fixed_metric(exact, method, x, settings.sizes, settings.by_columns)
        run = begin_with_estimate(*scaling.in_metric(problem, method, metric), start)
    origin, run = _test_origin(exact.warmed(hints), run._replace(hints=hints), settings)
    precision, known = best_precision(problem, x), None
    if problem.f._quadratic:
        known = scales.from_loss(problem, _expand(problem, precision, run.state.x))
    return _Constants(problem, method, settings, precision, metric, known, origin), run


def _test_origin(problem: Problem, run: Run, settings: Settings) -> tuple[Array, Run]:
    """Only a step from 0 tells a solution at 0 from a small one that is approached from afar."""
    sizes = ORIGIN_SHARE * jnp.abs(vectors.ravel(run.state.x.x))

    def test(_: PyTree) -> tuple[Array, PyTree]:
        zero, L = vectors.zeros_like(run.state.x.x), 1 if settings.rescale else run.search.L
        moved, hints = problem.descend_with_hints(zero, problem.gradient(zero), L)
        return vectors.reduce([jnp.abs(vectors.ravel(moved))])[0] == 0, hints

    is_away = (vectors.reduce([sizes])[0] > 0) & (run.status == RUNNING)
    run = run.spend(f=is_away & problem.f._costly_secant, grad=is_away, prox=is_away)
    stays, hints = once(is_away, test, (jnp.asarray(False), run.hints))
    return jnp.where(stays, sizes, 0), run._replace(hints=hints)


def _expand(problem: Problem, precision: Precision, p: Point) -> Expansion:
    """f at ACGM's point, whose image serves if it is of the same f in the same precision."""
    is_same = precision.f is problem.f and not precision.widens_f
    return precision.f._expand(p if is_same else precision.lift(p.x), precision.eps)


def _iterate(c: _Constants, psi: Penalty, old: _State) -> _State:
    settings, problem = c.settings, c.problem._replace(psi=psi).warmed(old.run.hints)
    model, measured, products = _local_model(c, problem, old)
    metric = scaling.adapted_metric(model) if settings.rescale else c.metric
    norms = Norms(model, c.origin)
    found, memory = newton_step.find(settings, model, norms, metric, old.run, old.memory)
    run = newton_step.charged(old.run, model, products + found.newton.products, found.newton.proxes)
    run, seen = termination.check(settings, run, found, memory.history)

    f, point = problem.f._anchored(run.state.x, model.at.value, model.at.gradient)
    problem, run = problem._replace(f=f), run._replace(state=run.state._replace(x=point))
    share = rise = jnp.zeros_like(model.at.value)
    if settings.newton:
        # What a trial of ACGM gains, if it has just run.
        least_gain = (old.schedule.patience > 0) * run.state.L * run.last_step.length**2
        run, share, rise = _take_step(c, problem, run, found, seen, least_gain)
        seen = history.after_step(seen, model, rise)
        seen = seen._replace(valley=valley.least_curvature(seen.valley, found, share, settings.tol))

    # A_k holds for the first metric alone and an exact prox. It is reported for the Euclidean norm.
    factor = jnp.where(_hints.are_inexact(run.hints), 0, metric.discount)
    first = run._replace(guarantee=vectors.scale(factor, run.guarantee)), old.schedule
    plan = schedule.update(old.schedule, settings, run, found, seen, share)
    later = scaling.rescaled(run) if settings.rescale else run, plan
    run, plan = vectors.where(seen.checks == 1, first, later)
    problem, method = scaling.in_metric(problem, c.method, metric)
    descent = Descent.of_step(model, found.newton, run.value, -rise)
    end = schedule.advance(problem, method, run, settings, plan, descent, found, seen.residual)
    work = memory.work.after(products, descent, end.value, end.iterations - old.run.iterations)
    return _State(
        end,
        old.scales and measured,
        memory._replace(history=seen, work=work),
        plan,
        least_step=jnp.asarray(metric.coefficient_step, run.value.dtype),
        has_ended=run.status != RUNNING,
    )


def _local_model(c: _Constants, problem: Problem, s: _State) -> tuple[Model, Scales, Numeric]:
    """The model at x, its scales, and the products with the Hessian that those took."""
    point, seen = s.run.state.x, s.memory.history
    at, measured, matrix, products = _expand(problem, c.precision, point), c.scales, None, 0
    is_worth_splitting = scales.is_small(problem, point.x) and not c.precision.widens_f
    if is_worth_splitting and isinstance(at.f, Outer) and at.f._columns:
        at = at._replace(gradient=at.f._gradient_in_two_parts(at, s.run.iterations))
    if measured is None:
        has_moved = (seen.residual > _ARRIVED) | (seen.tail_steps > 0)
        is_stale = seen.checks == 0 if problem.f._quadratic else has_moved
        measured, matrix, products = scales.measure(problem, at, s.scales, is_stale)
    model = Model(problem, c.precision, point.x, at, measured).replace(matrix=matrix)
    return model, measured, products


def _take_step(
    c: _Constants, problem: Problem, run: Run, found: Evidence, seen: History, least_gain: Array
) -> tuple[Run, Array, Array]:
    """The run after the line search, the share of the step that it took, and the rise in F."""
    is_last = (run.status == Status.CONVERGED) & (seen.residual > LEAST_STEP_SHARE * c.settings.tol)
    wanted = (seen.checks > 1) & ((run.status == RUNNING) | is_last)
    wanted &= (run.iterations < c.settings.max_iter) & (found.error.scaled_square < jnp.inf)
    # Only the damping sets the length of a step along a weak slope, so that is left to a pass.
    wanted &= ~(found.is_in_null_space & found.newton.report.is_unbounded)
    reach = jnp.where(wanted & (found.error.scaled > 0), found.error.reach, -1)
    end = line_search.search(problem, run, found.step_model, found.newton.step, reach, least_gain)
    rise = jnp.where(end.is_accepted, end.f - found.model.at.value + end.penalty - run.penalty, 0)
    return line_search.moved(problem, c.method, run, end), end.share * end.is_accepted, rise


def _solution(c: _Constants, end: _State) -> Solution:
    run, state = end.run, end.run.plain_state
    if c.settings.rescale:  # a resumed solve starts at rest, and in the Euclidean metric
        L = state.L / end.least_step
        state = State(state.x, vectors.zeros_like(state.x), L, c.method._t0(L), c.method._q(L))
    status = jnp.where(run.status == RUNNING, Status.MAX_ITER.value, run.status)
    return run.solution(status, end.memory.history.residual, run.guarantee.A)._replace(state=state)
