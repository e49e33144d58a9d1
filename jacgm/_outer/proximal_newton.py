"""The outer loop for penalties on K x whose system can be factored. Each step is

    d = argmin <g, d> + <d, (H + damping D) d> / 2 + Psi(x + d),

found by the method of multipliers, from the multipliers of the step before. So no prox is found by
iteration, and f is evaluated only at the start and at feasible points. A step that fails raises the
damping, as in the method of Levenberg and Marquardt. The termination test is the usual one.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, begin
from jacgm._linalg import cholesky, vectors
from jacgm._linalg.vectors import finite_or_zero, reduce
from jacgm._newton import quadratic
from jacgm._newton.direct import least_damping
from jacgm._newton.line_search import FARTHEST
from jacgm._newton.model import MARGIN, Model, Precision, best_precision
from jacgm._newton.records import Outcome, Report, Step
from jacgm._newton.scales import MOST_FACTORED
from jacgm._outer import history, loop, termination
from jacgm._outer.error import Evidence, Norms, estimate
from jacgm._outer.history import History
from jacgm._outer.settings import Settings
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status, first_status
from jacgm._support.arrays import PyTree, with_precision
from jacgm._support.module import unpacked
from jacgm._transforms.control import once, packed_loop
from jacgm.methods._base import Method
from jacgm.prox._dual import newton
from jacgm.prox._dual.system import Quadratic
from jacgm.prox._dual.task import Answer
from jacgm.prox._dual.terms import Plan, Stack
from jacgm.prox._elementwise import Zero
from jacgm.prox._splitting import as_task

# The first step is damped too little to matter at the default tol, but enough to leave the later
# ones room to show a fall without end.
_FIRST_DAMPING = 1e-6
# The model's error may take this share of the fall that it predicts.
_MOST_EXCESS = 0.9
# Near the solution the active set is known, so sigma starts higher: by up to this factor.
_MOST_HEAD_START = 1e4
# The Newton steps of all the subproblems may number `max_iter`, and at least so many.
_LEAST_STEPS = 5000
# Once x has shrunk to this share of x0, 0 is tried, since no relative error would show it.
_ORIGIN_SHARE = 1e-3


class _Constants(NamedTuple):
    problem: Problem
    method: Method
    settings: Settings
    precision: Precision
    stack: Stack


class _State(NamedTuple):
    """The run, the answer that gave its x, and the squared length below which 0 is to be tried."""

    run: Run
    answer: Answer
    damping: Array
    origin_square: Array
    history: History


class _Trial(NamedTuple):
    """The end of a step in the user's precision, and how the model fared.

    Attributes:
        value, penalty: F and Psi there.
        excess, fall: the error of f's model beyond rounding, and the fall in F that it predicts.
        length: the squared length of the step, in the units of the damping.
    """

    x: PyTree
    value: Array
    penalty: Array
    excess: Array
    fall: Array
    length: Array
    is_accepted: Array


def solve(problem: Problem, method: Method, x: PyTree, settings: Settings, plan: Plan) -> Solution:
    """Solve a prepared problem. The aux is the `Answer`, unless ACGM may have had to stand in.

    A band serves only if the Hessian at the start lies within it too.
    """
    problem = unpacked(problem)
    precision = best_precision(problem._replace(psi=Zero()), x)
    run = begin(problem, method, problem.f._lift(x))._replace(hints=None)
    task = as_task(problem.psi, x)
    is_linear = functools.reduce(jnp.logical_and, (term.is_linear(x) for term in task.terms))
    run = run._replace(status=jnp.where(is_linear, run.status, Status.NON_FINITE.value))

    def with_band(band: int | None) -> Solution:
        stack = task.widened(plan._replace(band=band))[0]
        return _solve(_Constants(problem, method, settings, precision, stack), run)

    if not plan.band:
        return with_band(None)
    at = precision.f._expand(precision.lift(x), precision.eps)
    fits = cholesky.is_banded(at.times, at.point.x, plan.band)
    rows = vectors.ravel(task.stack().images)
    blank = run.solution(run.status, run.value, run.value)._replace(aux=Answer(x, rows, rows))
    found = once(fits, lambda _: with_band(plan.band), blank)
    if len(x) <= MOST_FACTORED:
        return once(~fits, lambda _: with_band(None), found)
    found = found._replace(aux=None)
    return once(~fits, lambda _: loop.solve(problem, method, run.state.x, settings)[0], found)


def _solve(c: _Constants, run: Run) -> Solution:
    z, p = vectors.ravel(c.stack.x), vectors.ravel(c.stack.images)
    zero = jnp.zeros((), float if c.precision.widens_f else run.value.dtype)
    origin_square = _ORIGIN_SHARE**2 * reduce([z**2])[0]
    damping = jnp.asarray(_FIRST_DAMPING, z.dtype)
    first = _State(run, Answer(z, p, p), damping, origin_square, history.begin(zero))

    def continues(s: _State) -> Array:
        return (s.run.status == RUNNING) & (c.settings.max_iter > 0)

    run, answer, *_, seen = packed_loop(continues, lambda s: _iterate(c, s), first)
    status = jnp.where(run.status == RUNNING, Status.MAX_ITER.value, run.status)
    found = run.solution(status, seen.residual, jnp.zeros_like(run.value))
    return found._replace(aux=with_precision(answer, run.value.dtype))


def _iterate(c: _Constants, s: _State) -> _State:
    run, settings = s.run, c.settings
    model, q = quadratic.expand(c.problem, c.precision, run.state.x.x, c.stack)
    q = q._replace(damping=jnp.maximum(s.damping, least_damping(model)))
    head_start = jnp.clip(1 / s.history.residual, 1, _MOST_HEAD_START)
    start = newton.Start(q.x, s.answer.p, head_start * newton.FIRST_SIGMA, jnp.isinf(run.value))
    found = newton.solve(c.stack, q, start)

    tries_origin = reduce([found.answer.z**2])[0] < s.origin_square
    trial = _try(c.problem, model, q, run, found, tries_origin)
    evidence = _evidence(model, q, s, found, settings.tol)
    run, seen = _judged(settings, s, found, trial, evidence)
    if settings.watch:
        shown = seen.residual.astype(run.value.dtype)
        settings.watch(run.iterations, run.value, shown, run.counts.psi)

    is_taken = trial.is_accepted & (run.iterations < settings.max_iter)
    is_taken &= (run.status == RUNNING) | (run.status == Status.CONVERGED)
    # A resumed solve starts at rest, with the largest curvature as its L.
    L = reduce(peaks=[model.diagonal])[0].astype(run.value.dtype)
    state = State(c.problem.f._lift(trial.x), run.state.d, L, c.method._t0(L), c.method._q(L))
    moved = run._replace(state=state, value=trial.value, penalty=trial.penalty)
    calls = {"f": 2, "grad": 1, "psi": 1, "prox": found.steps, "backtracks": ~trial.is_accepted}
    return _State(
        vectors.where(is_taken, moved, run).spend(is_taken, **calls),
        vectors.where(is_taken, found.answer, s.answer),
        _next_damping(found, trial, evidence, settings.tol),
        jnp.where(tries_origin, 0, s.origin_square),
        seen,
    )


def _try(
    problem: Problem, model: Model, q: Quadratic, run: Run, found: newton.Outcome, is_origin: Array
) -> _Trial:
    """Accept a step if f rises above its model by less than the model's own fall.

    That fall is at least <d, H d> / 2 + damping ‖d‖², which also serves from an infeasible x.
    """
    at, z = model.at, jnp.where(is_origin, 0, found.answer.z).astype(model.x.dtype)
    x = vectors.cast_like(model.tree(z), model.user_x)
    point, penalty = model.precision.lift(x), problem.penalty(x)
    f, secant = at.f._value_and_secant(at.point, at.gradient, point)
    # Where f is finite and its slope is not, the secant makes the value NaN.
    value = f + penalty + (0 * secant() if problem.f._traits.has_edges else 0)

    d = vectors.ravel(model.frame.centred(point.x)) - q.x
    slope, energy, length = reduce([q.gradient * d, d * q.times(d) / 2, d**2 / found.T])
    by_values = finite_or_zero(run.penalty - penalty - slope - energy)
    fall = jnp.maximum(energy + found.damping * length, by_values)
    excess, rounding = f - at.value - slope - energy, model.value_error(finite_or_zero(run.penalty))
    excess -= jnp.clip(excess, -rounding, rounding)
    is_accepted = jnp.where(is_origin, value <= run.value, excess <= _MOST_EXCESS * abs(fall))
    is_accepted &= (found.status == Status.CONVERGED) & jnp.isfinite(value) & (fall >= -rounding)
    return _Trial(x, value.astype(penalty.dtype), penalty, excess, fall, length, is_accepted)


def _evidence(model: Model, q: Quadratic, s: _State, found: newton.Outcome, tol: Array) -> Evidence:
    """The step as the termination test takes it. A move below the rounding of x counts as none.

    It is reliable if it had no more damping than rounded data would need, or if x stays as it is.
    It follows a null direction if the damping is most of the curvature that it meets.
    """
    (z, u, p), eps, is_found = found.answer, vectors.epsilon(model.user_x), found.status == 0
    rounding = eps**2 * reduce(peaks=[q.x**2 / q.T])[0]
    d = jnp.where(is_found & ((z - q.x) ** 2 / q.T > rounding), z - q.x, 0)
    change = q.times(d)
    energy, damped = reduce([d * change, found.damping * d**2 / found.T])
    (of_penalty,) = reduce([(p - s.answer.p) * (u - s.answer.u)])
    gain = energy + damped + jnp.maximum(of_penalty, 0) * (s.run.iterations > 0)
    step = Step(
        model.x, *with_precision((d, q.gradient, change, gain), model.x.dtype), jnp.asarray(False)
    )
    norms, zero = Norms(model, jnp.zeros_like(model.x)), jnp.zeros_like(model.at.value)
    error = estimate(model, norms, step, jnp.where(is_found, zero, jnp.inf))

    is_faint = found.damping <= eps**0.5
    is_reliable = is_found & (s.damping <= least_damping(model))
    is_null = is_faint & (gain < 2 * damped)
    report = Report.regular(is_reliable & (is_faint | (error.residual <= MARGIN * eps)), zero)
    report = report._replace(is_singular=is_null, is_unbounded=is_null & (error.residual > tol))
    outcome = Outcome(step, report, products=0, proxes=found.steps, is_factored=True)
    return Evidence(model, model, outcome, norms, error, s.run.state.L, jnp.asarray(False))


def _judged(
    settings: Settings, s: _State, found: newton.Outcome, trial: _Trial, evidence: Evidence
) -> tuple[Run, History]:
    """The run with its status, and the history. A long step that failed is only a backtrack."""
    run, residual, eps = s.run, evidence.error.residual, vectors.epsilon(s.run.value)
    report, seen = evidence.newton.report, s.history
    keeps_falling = report.is_reliable & report.is_unbounded & seen.has_open_slope
    is_hopeless = ~trial.is_accepted & (s.damping > 1 / eps**2)
    status = first_status(
        ((found.status == Status.INFEASIBLE) | (found.status == Status.NON_FINITE), found.status),
        (keeps_falling & (run.value < seen.floor), Status.NO_MINIMUM),
        (is_hopeless & ~jnp.isfinite(trial.value), Status.NON_FINITE),
        (is_hopeless, Status.LINE_SEARCH_FAILED),
        (run.counts.prox >= jnp.maximum(settings.max_iter, _LEAST_STEPS), Status.MAX_ITER),
    )
    is_noisy = report.is_reliable & (residual <= eps**0.75)
    is_noisy |= found.status == Status.PRECISION_LIMIT
    run = run._replace(status=status, last_step=run.last_step._replace(is_noisy=is_noisy))
    is_backtrack = (
        (found.status == Status.CONVERGED) & ~trial.is_accepted & (residual > settings.tol)
    )
    is_backtrack &= s.history.checks > 0
    checked = termination.check(settings, run, evidence, s.history)
    return vectors.where(is_backtrack, (run, s.history), checked)


def _next_damping(found: newton.Outcome, trial: _Trial, evidence: Evidence, tol: Array) -> Array:
    """After a success, at most the curvature that the model missed, and none for a last test.

    After a failure, enough to cut the step to a third, and to within a few times the size of x.
    """
    damping, error = found.damping, evidence.error
    missed = finite_or_zero(2 * abs(trial.excess) / trial.length)
    lower = jnp.where(error.residual <= tol, 0, jnp.minimum(damping / 3, missed))
    cut = jnp.maximum(2, finite_or_zero(error.scaled / FARTHEST))
    higher = damping + cut * jnp.fmax(finite_or_zero(2 * trial.fall / trial.length), damping)
    # A subproblem that could not be solved is nearly linear, or has the wrong units.
    higher = jnp.where(found.status == Status.CONVERGED, higher, jnp.maximum(100 * damping, 1e-2))
    return jnp.where(trial.is_accepted, lower, higher).astype(damping.dtype)
