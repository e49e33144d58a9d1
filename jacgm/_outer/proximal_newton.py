"""The outer loop for penalties on K x whose system can be factored. Each step is

    d = argmin <g, d> + <d, (H + damping D) d> / 2 + Psi(x + d),

found by the method of multipliers, from the multipliers of the step before. So no prox is found by
iteration, and from a feasible x0, f is evaluated only at feasible points. A step that has to be cut
raises the damping, as in the method of Levenberg and Marquardt. The termination test is the usual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.measure import NOISY
from jacgm._iteration.run import Run, begin
from jacgm._linalg import cholesky, vectors
from jacgm._linalg.vectors import finite_or_zero, reduce
from jacgm._newton import quadratic, segment
from jacgm._newton.direct import least_damping
from jacgm._newton.model import Model, Precision, best_precision
from jacgm._newton.records import Outcome, Report, Step
from jacgm._newton.scales import MOST_FACTORED
from jacgm._newton.segment import Trial
from jacgm._outer import history, loop, termination
from jacgm._outer.error import ORIGIN_SHARE, Evidence, Norms, estimate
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
# Near a smooth minimum the model's error is of third order, far below this share of the gain.
_MOST_MISS = 0.01
# Near the solution the active set is known, so sigma starts higher: by up to this factor.
_MOST_HEAD_START = 1e4
# The Newton steps of all the subproblems may number `max_iter`, and at least so many.
_LEAST_STEPS = 5000


class _Constants(NamedTuple):
    problem: Problem
    method: Method
    settings: Settings
    precision: Precision
    stack: Stack


class _State(NamedTuple):
    """The run, and what one iteration hands on to the next.

    Attributes:
        answer: to the last model. Even if that failed, its multipliers show the size of the forces.
        may_be_empty: whether no feasible point has been seen.
        origin_square: the squared length of x below which 0 is to be tried.
    """

    run: Run
    answer: Answer
    damping: Array
    may_be_empty: Array
    origin_square: Array
    history: History


def solve(problem: Problem, method: Method, x: PyTree, settings: Settings, plan: Plan) -> Solution:
    """Solve a prepared problem. The aux is the `Answer`, unless ACGM may have had to stand in.

    A band serves only if the Hessian at the start lies within it too.
    """
    problem = unpacked(problem)
    precision = best_precision(problem._replace(psi=Zero()), x)
    run = begin(problem, method, problem.f._lift(x))._replace(hints=None)
    task = as_task(problem.psi, x)
    run = run._replace(status=jnp.where(task.is_linear(), run.status, Status.NON_FINITE.value))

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
    origin_square = ORIGIN_SHARE**2 * reduce([z**2])[0]
    damping = jnp.asarray(_FIRST_DAMPING, z.dtype)
    first = _State(
        run, Answer(z, p, p), damping, jnp.isinf(run.value), origin_square, history.begin(zero)
    )

    def continues(s: _State) -> Array:
        return (s.run.status == RUNNING) & (c.settings.max_iter > 0)

    run, answer, *_, seen = packed_loop(continues, lambda s: _iterate(c, s), first)
    status = jnp.where(run.status == RUNNING, Status.MAX_ITER.value, run.status)
    found = run.solution(status, seen.residual, jnp.zeros_like(run.value))
    return found._replace(aux=with_precision(answer, run.value.dtype))


def _iterate(c: _Constants, s: _State) -> _State:
    model, q = quadratic.expand(c.problem, c.precision, s.run.state.x.x, c.stack)
    q = q._replace(damping=jnp.maximum(s.damping, least_damping(model)))
    sigma = newton.FIRST_SIGMA * jnp.clip(1 / s.history.residual, 1, _MOST_HEAD_START)
    found = newton.solve(c.stack, q, newton.Start(q.x, s.answer.p, sigma, s.may_be_empty))
    q, is_found = q._replace(T=found.T, damping=found.damping), found.status == Status.CONVERGED

    evidence = _evidence(model, q, s, found, c.settings.tol)
    run, seen = termination.check(
        c.settings, _diagnosed(c, s, found, evidence), evidence, s.history
    )
    if c.settings.watch:
        shown = seen.residual.astype(run.value.dtype)
        c.settings.watch(run.iterations, run.value, shown, run.counts.psi)

    tries_origin = is_found & (reduce([found.answer.z**2])[0] < s.origin_square)
    before = model.at.value + run.penalty
    run, trial = _take_step(c, run, model, q, found, tries_origin)
    # A short step is no evidence if the model fails within it, as that of a narrow Huber loss does.
    has_misled = (abs(trial.excess) > _MOST_MISS * evidence.newton.step.gain) & (seen.stalls == 0)
    has_misled &= (run.status == Status.CONVERGED) & (trial.number > 0)
    run = run._replace(status=jnp.where(has_misled, RUNNING, run.status))
    seen = history.after_step(seen, model, run.value - before)
    # A step towards the constraints is progress, which an infinite F cannot show.
    stalls = jnp.where(trial.is_accepted & jnp.isinf(run.value), 0, seen.stalls)
    return _State(
        run.spend(f=1, grad=1, prox=found.steps),
        found.answer,
        _next_damping(q, trial, evidence, c.settings.tol),
        s.may_be_empty & ~is_found,
        jnp.where(tries_origin, 0, s.origin_square),
        seen._replace(stalls=stalls),
    )


def _evidence(model: Model, q: Quadratic, s: _State, found: newton.Outcome, tol: Array) -> Evidence:
    """The step as the termination test takes it. A move below the rounding of x counts as none.

    It is reliable if it had no damping but what its factorisation needed. It follows a null
    direction if the damping is most of the curvature that it meets.
    """
    (z, u, p), is_found = found.answer, found.status == Status.CONVERGED
    eps, zero = vectors.epsilon(model.user_x), jnp.zeros_like(model.at.value)
    rounding = eps**2 * reduce(peaks=[q.x**2 / q.T])[0]
    d = jnp.where(is_found & ((z - q.x) ** 2 / q.T > rounding), z - q.x, 0)
    energy, damped = reduce([d * q.times(d), q.damping * d**2 / q.T])
    (of_penalty,) = reduce([(p - s.answer.p) * (u - s.answer.u)])
    gain = energy + damped + jnp.maximum(of_penalty, 0) * (s.run.iterations > 0)
    is_null = (q.damping <= model.least_bend) & (gain < 2 * damped)
    # If the slope there is only rounding, x is not unique, and the gain bounds the other parts.
    slope, noise = reduce([(q.damping * d / q.T) ** 2 * q.T, model.null_slope_error() ** 2 * q.T])
    is_idle, norms = is_null & (slope <= noise), Norms(model, jnp.zeros_like(model.x))
    hidden = jnp.where(is_found, jnp.sqrt(vectors.ratio(is_idle * gain, norms.least)), jnp.inf)
    step = Step(q.x, ~is_idle * d, q.gradient, q.times(d), gain, crosses_kinks=jnp.asarray(False))
    step, hidden = with_precision((step, hidden), zero.dtype)
    error = estimate(model, norms, step, hidden)

    is_undamped = is_found & (s.damping <= least_damping(model))
    report = Report.regular(is_undamped, zero)._replace(
        is_singular=is_null,
        is_unbounded=is_null & (error.residual > tol),
        is_indefinite=is_undamped & (q.damping > model.least_bend),
    )
    outcome = Outcome(step, report, products=0, proxes=found.steps, is_factored=True)
    return Evidence(model, model, outcome, norms, error, s.run.state.L, jnp.asarray(False))


def _diagnosed(c: _Constants, s: _State, found: newton.Outcome, evidence: Evidence) -> Run:
    """The run with what the termination test would learn from ACGM: a failure, or noisy steps."""
    run, report = s.run, evidence.newton.report
    keeps_falling = report.is_reliable & report.is_unbounded & s.history.has_open_slope
    status = first_status(
        ((found.status == Status.INFEASIBLE) | (found.status == Status.NON_FINITE), found.status),
        (keeps_falling & (run.value < s.history.floor), Status.NO_MINIMUM),
        (run.counts.prox >= jnp.maximum(c.settings.max_iter, _LEAST_STEPS), Status.MAX_ITER),
    )
    is_noisy = report.is_reliable & (evidence.error.residual <= NOISY * vectors.epsilon(run.value))
    is_noisy |= found.status == Status.PRECISION_LIMIT
    return run._replace(status=status, last_step=run.last_step._replace(is_noisy=is_noisy))


def _take_step(
    c: _Constants, run: Run, model: Model, q: Quadratic, found: newton.Outcome, is_origin: Array
) -> tuple[Run, Trial]:
    """The run after the line search. The last step, and one to 0, are taken whole or not at all."""
    problem, (z, u, _), is_last = c.problem, found.answer, run.status == Status.CONVERGED
    most = jnp.where(is_last | is_origin, 1, segment.MOST_TRIALS * (run.status == RUNNING))
    most *= (found.status == Status.CONVERGED) & (run.iterations < c.settings.max_iter)
    penalties = run.penalty, c.stack.h._landed(vectors.unravel(u, c.stack.images))
    trial = segment.search(model, q, jnp.where(is_origin, 0, z), penalties, most)

    penalty = problem.penalty(trial.x)
    value = (trial.f + penalty).astype(run.value.dtype)
    is_sound = jnp.where(is_origin, value <= run.value, True)
    is_sound &= (value < jnp.inf) | (jnp.isinf(run.value) & (trial.share < 1))
    trial = trial._replace(is_accepted=trial.is_accepted & is_sound)
    # A resumed solve starts at rest, with the largest curvature as its L.
    L = reduce(peaks=[model.diagonal])[0].astype(value.dtype)
    state = State(problem.f._lift(trial.x), run.state.d, L, c.method._t0(L), c.method._q(L))
    run = vectors.where(
        trial.is_accepted, run._replace(state=state, value=value, penalty=penalty), run
    )
    calls = {"f": trial.number, "psi": 1, "backtracks": trial.number - trial.is_accepted}
    return run.spend(trial.is_accepted & (value < jnp.inf), **calls), trial


def _next_damping(q: Quadratic, trial: Trial, evidence: Evidence, tol: Array) -> Array:
    """After a whole step, at most the curvature that the model missed, and none for a last test.

    After a cut one, enough to have cut it as much. A subproblem that could not be solved is nearly
    linear, or has the wrong units.
    """
    step = evidence.newton.step
    (square,) = reduce([step.move**2 / q.T])
    missed, met = (finite_or_zero(v / square) for v in (2 * abs(trial.excess), step.gain))
    lower = jnp.minimum(q.damping / 3, missed) * (evidence.error.residual > tol)
    higher = q.damping + (1 / trial.share - 1) * jnp.maximum(met, q.damping)
    damping = jnp.where(trial.share == 1, lower, higher)
    return jnp.where(trial.is_accepted, damping, jnp.maximum(100 * q.damping, 1e-2))
