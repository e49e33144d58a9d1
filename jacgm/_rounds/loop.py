"""A solve in rounds. Each runs the method, looks at x, gives the verdict, offers a Newton point,
and chooses the metric for the next."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, begin
from jacgm._iteration.survey import begin_surveyed
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._results import RUNNING, UNFINISHED, Solution, State, Status
from jacgm._rounds import curvature, factored, krylov, newton, pace, variables, verdict
from jacgm._rounds.curvature import Curvature
from jacgm._rounds.model import Estimate, Model, by_travel
from jacgm._rounds.rules import Rules
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import choose, in_kernels, once, packed_loop, unless
from jacgm._support.module import unpacked
from jacgm._support.vectors import Map
from jacgm.losses._base import Loss, Point
from jacgm.methods._base import Method
from jacgm.prox import _hints
from jacgm.prox._custom import projects

# If 0 is a minimiser, errors are measured against this share of x0.
_ORIGIN_SHARE = 1e-3
# Within this relative distance of the solution, the curvature changes too little to matter.
_ARRIVED = 1e-2
# Conjugate gradients may always take this many steps, which serve a condition number of 1,000.
_LEAST_PRODUCTS = 200


class _Setting(NamedTuple):
    """What stays the same from round to round.

    Attributes:
        fixed: the metric of a run that is not rescaled.
        constant: the curvature, if f is quadratic.
        metric: that of every round, if it cannot change.
        origin: sizes that stand in for those of x if 0 is a minimiser, and else 0.
    """

    problem: Problem
    method: Method
    rules: Rules
    fixed: Metric
    constant: Curvature | None
    metric: Metric | None
    origin: Numeric


class _Round(NamedTuple):
    """The run, and what each part of a round hands on to the next round.

    Attributes:
        anchor: where a stand-in for f is exact.
        found: the last curvature, if the next may start from it.
        products: with the Hessian, so far.
    """

    run: Run
    metric: Metric | None
    pace: pace.Pace
    review: verdict.Review
    memory: krylov.Memory
    anchor: PyTree
    found: Curvature | None
    products: Array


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
    origin: Numeric = 0.0
    if rules.rough is False:  # a working set's penalty takes x to 0 exactly
        origin, run = _origin(problem.warmed(run.hints), run)

    f, x = problem.f, run.state.x
    gradient, product = curvature.linearize(f, x)
    found = curvature.measure(problem, x, product, rules.few)
    run = _spend_on_look(run, f, int(f._columns is None), found.products)
    metric = variables.choose(problem, rules.rescale, fixed, found, gradient, run.value)
    worth = jnp.where(_hints.are_rough(run.hints), 0, 1 / metric.stretch)
    run = run._replace(ledger=vectors.scale(worth, run.ledger))

    # A metric that the loop does not carry is computed once, and shared by a batch.
    settled = rules.rescale is False or (f._quadratic and f._columns is not None)
    constant, kept = found if f._quadratic else None, _kept(problem, rules, found)
    setting = _Setting(problem, method, rules, fixed, constant, metric if settled else None, origin)
    memory = krylov.Memory(jnp.ones_like(run.value), run.value * jnp.nan)
    records = pace.begin(rules), verdict.begin(run.value), memory
    first = _Round(run, None if settled else metric, *records, f._anchor, kept, jnp.int32(0))
    end = packed_loop(
        lambda r: in_kernels(r.run.status == RUNNING), lambda r: _round(setting, r), first
    )
    return _solution(setting, end), end.run.state.x


def _round(setting: _Setting, old: _Round) -> _Round:
    rules, problem = setting.rules, setting.problem
    problem = problem._replace(f=problem.f._at(old.anchor))
    problem, method = variables.in_metric(problem, setting.method, _metric(setting, old))
    run = pace.advance(problem, method, old.run, rules, old.pace, old.review.residual)
    ended = rules.rough & (run.status == RUNNING)
    run = run._replace(status=jnp.where(ended, Status.MAX_ITER.value, run.status))
    look = functools.partial(_look, setting, problem, method, old.run.state.x.x)
    return unless(rules.rough, look, old._replace(run=run))


def _look(
    setting: _Setting, problem: Problem, method: Method, before: PyTree, old: _Round
) -> _Round:
    """The rest of a round, once the method has run from the point `before`."""
    rules, run = setting.rules, old.run
    f, x = problem.f._anchored(run.state.x)
    if f is not problem.f:
        run = run._replace(state=run.state._replace(x=x), value=f._value(x) + run.penalty)
    problem = problem._replace(f=f).warmed(run.hints)
    gradient, product = curvature.linearize(f, x)
    found = _curvature(setting, old, problem, x, product)
    model = Model(problem, x, gradient, product, found, run.state.L, run.value)
    sizes = verdict.measure(model, found.diagonal, setting.origin)
    estimate, memory = _estimate(model, sizes, before, rules, old)
    products = estimate.products + (0 if setting.constant else found.products)
    run = _spend_on_look(run, f, 1 + estimate.gradients, products)
    run = run.spend(prox=estimate.proxes + projects(problem.psi))

    review, status = verdict.review(old.review, model, sizes, estimate, run, rules)
    if rules.lean and rules.few:
        status = jnp.where((run.status == RUNNING) & ~estimate.sure, UNFINISHED, status)
    run, whole = run._replace(status=status), jnp.asarray(False)
    if rules.newton is not False:
        wanted = rules.newton & (status == RUNNING)
        run, whole = newton.offer(model, method, run, estimate, wanted, sizes.noise)

    metric = old.metric and variables.choose(
        problem, rules.rescale, setting.fixed, found, gradient, run.value
    )
    run = choose(rules.rescale, lambda: variables.rescaled(run), lambda: run)
    records = pace.following(old.pace, run, rules, review.residual, whole), review, memory
    return _Round(
        run, metric, *records, f._anchor, _kept(problem, rules, found), old.products + products
    )


def _estimate(
    model: Model, sizes: verdict.Sizes, before: PyTree, rules: Rules, old: _Round
) -> tuple[Estimate, krylov.Memory]:
    """The error of x, in whichever way the problem allows."""
    (f, psi, _), run = model.problem, old.run
    # In a batch, an instance that has finished goes through the rounds too.
    wanted, wary = run.status == RUNNING, old.review.strikes > 0
    if not psi._has_faces(model.point.x):
        return by_travel(model, before, run.iterations > 0, run.hints), old.memory
    if rules.few:
        return factored.estimate(model, wanted, wary, rules.lean), old.memory
    # Products may triple the work so far, and in all outnumber the iterations allowed fourfold.
    left = 4 * jnp.clip(rules.max_iter, _LEAST_PRODUCTS, 2**28) - old.products
    budget = jnp.minimum(2 * (run.iterations + old.products) + _LEAST_PRODUCTS, left)
    limits = krylov.Limits(
        error=rules.tol * sizes.allowance,
        length=sizes.effect * jnp.where(rules.newton, newton.FARTHEST, rules.tol),
        progress=jnp.where(rules.newton, f._resolution if f._quadratic else old.review.residual, 0),
        products=jnp.where(wanted, jnp.maximum(budget, old.pace.patience), 0),
        wary=wary,
    )
    return krylov.estimate(model, old.memory, limits)


def _metric(setting: _Setting, last: _Round) -> Metric:
    metric = setting.metric or last.metric
    assert metric is not None
    return metric


def _kept(problem: Problem, rules: Rules, found: Curvature) -> Curvature | None:
    return None if rules.few or problem.f._quadratic else found


def _curvature(
    setting: _Setting, old: _Round, problem: Problem, x: Point, product: Map
) -> Curvature:
    """The curvature at x. A diagonal is only a scale, so it is kept once x has all but arrived."""
    if setting.constant or old.found is None:
        return setting.constant or curvature.measure(problem, x, product, few=True)
    return once(
        old.review.residual > _ARRIVED,
        lambda before: curvature.measure(problem, x, product, False, before.diagonal),
        old.found._replace(products=jnp.int32(0)),
    )


def _spend_on_look(run: Run, f: Loss, gradients: Numeric, products: Numeric) -> Run:
    """Count a look's gradients, which include its products if those are differences."""
    gradients += 0 if f._is_smooth(run.state.x) else products
    return run.spend(f=gradients * f._costly_secant, grad=gradients)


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


def _solution(setting: _Setting, end: _Round) -> Solution:
    run, state = end.run, end.run.plain_state

    def at_rest() -> State:
        """The state in the metric in which it would be resumed."""
        metric = _metric(setting, end)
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
