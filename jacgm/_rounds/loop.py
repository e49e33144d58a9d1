"""A solve in rounds: what comes before the first, the loop, and the result."""

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, begin
from jacgm._iteration.survey import begin_surveyed
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status
from jacgm._rounds import curvature, krylov, pace, variables, verdict
from jacgm._rounds.round import Round, Setting, kept, one_round, spend_on_look
from jacgm._rounds.rules import Rules
from jacgm._support import vectors
from jacgm._support.control import choose, in_kernels, once, packed_loop
from jacgm._support.module import unpacked
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox import _hints

# If 0 is a minimiser, errors are measured against this share of x0.
_ORIGIN_SHARE = 1e-3


def solve(
    problem: Problem, method: Method, start: State | Point, rules: Rules
) -> tuple[Solution, Point]:
    """Solve a prepared problem from a lifted start. Also return x with its image."""
    problem, free = unpacked(problem), rules.rescale | rules.newton
    rules = rules._replace(newton=problem.psi._has_faces(start.x) and rules.newton)
    if problem.f._quadratic:  # then no step meets more curvature than there is near x
        method = method._replace(_leaps=rules.rescale)
    fixed = variables.fixed_metric(problem, method, start.x, rules.sizes, rules.by_columns)
    run = choose(
        rules.rescale,
        lambda: begin(problem, method, start),
        lambda: begin_surveyed(*variables.in_metric(problem, method, fixed), start),
    )
    # Off the method's own iterates, an iterative prox may be rough, which voids the guarantee.
    run = run._replace(hints=problem.psi._first_hint(start.x, rules.tol * free))
    origin, run = _origin(problem.warmed(run.hints), run)

    f, x = problem.f, run.state.x
    gradient, product = curvature.linearize(f, x)
    found = curvature.measure(problem, x, product, rules.few)
    run = spend_on_look(run, f, int(f._columns is None), found.products)
    metric = variables.choose(problem, rules.rescale, fixed, found, gradient, run.value)
    worth = jnp.where(_hints.are_rough(run.hints), 0, 1 / metric.stretch)
    run = run._replace(ledger=vectors.scale(worth, run.ledger))

    constant = found if f._quadratic else None
    setting = Setting(problem, method, rules, fixed, constant, metric, origin)
    settled = rules.rescale is False or (f._quadratic and f._columns is not None)
    first = Round(
        run,
        None if settled else metric,
        pace.begin(rules),
        verdict.begin(run.value),
        krylov.begin(run.value),
        f._anchor,
        kept(problem, rules, found),
        products=jnp.int32(0),
    )
    end = packed_loop(
        lambda r: in_kernels(r.run.status == RUNNING), lambda r: one_round(setting, r), first
    )
    return _solution(setting, end), end.run.state.x


def _origin(problem: Problem, run: Run) -> tuple[Array, Run]:
    """Only a test at 0 tells a solution at 0 from a small one that is approached from afar."""
    sizes = _ORIGIN_SHARE * jnp.abs(vectors.ravel(run.state.x.x))

    def test(_: Array) -> Array:
        zero = vectors.zeros_like(run.state.x.x)
        moved = vectors.ravel(problem.descend(zero, problem.gradient(zero), run.state.L))
        return vectors.reduce([jnp.abs(moved)])[0] == 0

    away = (vectors.reduce([sizes])[0] > 0) & (run.status == RUNNING)
    run = run.spend(f=away & problem.f._costly_secant, grad=away, prox=away)
    return jnp.where(once(away, test, jnp.asarray(False)), sizes, 0), run


def _solution(setting: Setting, end: Round) -> Solution:
    run, state = end.run, end.run.plain_state

    def at_rest() -> State:
        """The state in the metric in which it would be resumed."""
        metric = end.current_metric(setting)
        steps = metric.steps if metric.mean is None else metric.steps[0]
        L, method = state.L / vectors.least(steps), setting.method
        return State(state.x, vectors.zeros_like(state.x), L, method._t0(L), method._q(L))

    residual = jnp.where(run.status == Status.NON_FINITE, jnp.inf, end.review.residual)
    state = choose(setting.rules.rescale, at_rest, lambda: state)
    return Solution(
        state.x,
        run.value,
        run.status,
        run.iterations,
        residual,
        run.ledger.A,
        run.counts,
        state,
        None,
    )
