"""A solve in rounds. Each round looks at x, gives the verdict, offers a Newton point, chooses the
metric, and runs the method in it until it is worth looking again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee, loop
from jacgm._iteration.run import Run, begin
from jacgm._iteration.survey import begin_surveyed
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._results import RUNNING, UNFINISHED, Solution, State, Status
from jacgm._rounds import curvature, factored, krylov, newton, variables, verdict
from jacgm._rounds.curvature import Curvature
from jacgm._rounds.model import Estimate, Model, by_travel
from jacgm._rounds.rules import Rules
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import choose, once, packed_loop
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox import _hints
from jacgm.prox._custom import projects

# The face counts as found once it has been steady for this many iterations.
_PATIENCE = 8
# A round waits for that at most this many times as long.
_LONGEST_WAIT = 8
# Without Newton steps, a round is this share of the iterations so far: the most that is wasted.
_ROUND_SHARE = 4
# If 0 is a minimiser, errors are measured against this share of x0.
_ORIGIN_SHARE = 1e-3
# Conjugate gradients may always take this many steps, which serve a condition number of 1,000.
_LEAST_PRODUCTS = 200


class _Round(NamedTuple):
    """The run, and what each part of a round hands on to the next round."""

    run: Run
    review: verdict.Review
    metric: Metric
    diagonal: PyTree
    memory: krylov.Memory
    previous: Array
    products: Array
    patience: Array
    first: Array


class _Setting(NamedTuple):
    """What stays the same from round to round.

    Attributes:
        fixed: the metric of a run that is not rescaled.
        constant: the curvature, if f is quadratic.
        origin: sizes that stand in for those of x if 0 is a minimiser, and else 0.
    """

    method: Method
    rules: Rules
    fixed: Metric
    constant: Curvature | None
    origin: Array


def solve(
    problem: Problem, method: Method, start: State | Point, rules: Rules
) -> tuple[Solution, Point]:
    """Solve a prepared problem from a lifted start. Also return x with its image."""
    fixed = variables.fixed_metric(problem, method, start.x, rules.sizes, rules.by_columns)
    run = choose(
        rules.rescale,
        lambda: begin(problem, method, start),
        lambda: begin_surveyed(*variables.in_metric(problem, method, fixed), start),
    )
    x, none, constant = run.state.x, jnp.int32(0), None
    if problem.f._quadratic:
        constant = curvature.measure(problem, x, curvature.linearize(problem.f, x)[1], rules.few)
    run = _roughened(problem, run, rules)
    origin, run = _origin(problem.warmed(run.hints), run)
    setting = _Setting(method, rules, fixed, constant, origin)

    ones = jax.tree.map(lambda v: jnp.ones(v.shape, run.value.dtype), x.x)
    mean = jnp.zeros(len(x.x[0]), run.value.dtype) if problem.can_centre(x.x) else None
    first = _Round(
        run,
        verdict.begin(run.value),
        _metric(problem, setting, ones, mean),
        diagonal=ones,
        memory=krylov.Memory(jnp.ones_like(run.value), run.value * jnp.nan),
        previous=vectors.ravel(x.x),
        products=none,
        patience=none,
        first=jnp.asarray(True),
    )
    end = packed_loop(
        lambda old: old.run.status == RUNNING, lambda old: _round(problem, setting, old), first
    )
    return _solution(setting, end), end.run.state.x


def _round(problem: Problem, setting: _Setting, old: _Round) -> _Round:
    method, rules, run = setting.method, setting.rules, old.run

    # Look at x, and give the verdict.
    problem = problem.warmed(run.hints)
    f, x = problem.f._anchored(run.state.x)
    if f is not problem.f:
        problem = problem._replace(f=f)
        run = run._replace(state=run.state._replace(x=x), value=f._value(x) + run.penalty)
    gradient, product = curvature.linearize(f, x)
    found = setting.constant or curvature.measure(problem, x, product, rules.few, old.diagonal)
    model = Model(
        problem._replace(metric=old.metric), x, gradient, product, found, run.state.L, run.value
    )
    sizes = verdict.measure(model, found.diagonal, setting.origin)
    estimate, memory = _estimate(model, sizes, rules, old)
    review, status = verdict.review(old.review, model, sizes, estimate, run, rules)
    if rules.lean and rules.few:
        status = jnp.where(estimate.sure | old.first, status, UNFINISHED)
    products = estimate.products + (0 if setting.constant else found.products)
    gradients = 1 + estimate.gradients + (0 if f._is_smooth(x) else products)
    run = run._replace(status=jnp.where(run.status == RUNNING, status, run.status))
    run = run.spend(
        f=gradients * f._costly_secant, grad=gradients, prox=estimate.proxes + projects(problem.psi)
    )

    # Offer the Newton point.
    steps, whole = problem.psi._has_faces(x.x) and rules.newton, jnp.asarray(False)
    if steps is not False:
        wanted = steps & (run.status == RUNNING) & ~old.first
        inner = variables.in_metric(problem, method, old.metric)[1]
        run, whole = newton.offer(model, inner, run, estimate, wanted, sizes.noise)

    # Choose the variables, and run the method in them.
    diagonal = variables.stiffness(problem, found, gradient, run.value)
    metric = _metric(problem, setting, diagonal, found.mean)
    run = _adopt(run, metric, rules, old.first)
    patience = jnp.clip(2 * old.patience, _PATIENCE, jnp.maximum(run.iterations, _PATIENCE))
    patience = jnp.where(whole, 1, patience)
    run = _advance(
        *variables.in_metric(problem, method, metric), run, rules, steps, patience, review
    )
    previous, products = vectors.ravel(x.x), old.products + products
    return _Round(
        run,
        review,
        metric,
        found.diagonal,
        memory,
        previous,
        products,
        patience,
        jnp.asarray(False),
    )


def _estimate(
    model: Model, sizes: verdict.Sizes, rules: Rules, old: _Round
) -> tuple[Estimate, krylov.Memory]:
    """The error of x, in whichever way the problem allows. The first look only sets the metric."""
    f, psi, _ = model.problem
    # In a batch, an instance that has finished goes through the rounds too.
    wanted, wary = ~old.first & (old.run.status == RUNNING), old.review.strikes > 0
    if not psi._has_faces(model.point.x):
        return by_travel(model, old.previous, wanted, old.run.hints), old.memory
    if rules.few:
        return factored.estimate(model, wanted, wary, rules.lean), old.memory
    # Products may triple the work so far, and in all outnumber the iterations allowed fourfold.
    iterations, allowed = old.run.iterations, jnp.clip(rules.max_iter, _LEAST_PRODUCTS, 2**28)
    budget = jnp.minimum(
        2 * (iterations + old.products) + _LEAST_PRODUCTS, 4 * allowed - old.products
    )
    progress = f._resolution if f._quadratic else old.review.residual
    limits = krylov.Limits(
        error=rules.tol * sizes.allowance,
        length=sizes.effect * jnp.where(rules.newton, newton.FARTHEST, rules.tol),
        progress=jnp.where(rules.newton, progress, 0),
        products=jnp.where(wanted, jnp.maximum(budget, old.patience), 0),
        wary=wary,
    )
    return krylov.estimate(model, old.memory, limits)


def _metric(problem: Problem, setting: _Setting, diagonal: PyTree, mean: Array | None) -> Metric:
    rescale, fixed = setting.rules.rescale, setting.fixed
    if rescale is False:
        return fixed
    adapted = variables.adapted_metric(problem, diagonal, mean)
    if rescale is True:
        return adapted
    steps = problem.psi._steps(
        vectors.multiply(fixed.times(1), jax.tree.map(jnp.ones_like, diagonal))
    )
    return vectors.where(rescale, adapted, Metric(steps, fixed.mean))


def _adopt(run: Run, metric: Metric, rules: Rules, first: Array) -> Run:
    """The run in a round's metric. The guarantee is earned in the first metric alone."""
    ledger = vectors.where(first, vectors.scale(1 / metric.stretch, run.ledger), run.ledger)
    ledger = vectors.where(~first & rules.rescale, guarantee.seal(ledger), ledger)
    # With a unit diagonal, the trace bounds L.
    most = jnp.where(rules.rescale, 2 * vectors.real_size(run.state.x.x), jnp.inf)
    state = run.state._replace(L=jnp.minimum(run.state.L, most))
    search = run.search._replace(L=jnp.minimum(run.search.L, most))
    return run._replace(state=state, search=search, ledger=ledger)


def _advance(
    problem: Problem,
    method: Method,
    run: Run,
    rules: Rules,
    seeks_face: Numeric,
    patience: Array,
    review: verdict.Review,
) -> Run:
    """Run the method until it is worth looking again."""
    start, share = run.iterations, jnp.maximum(run.iterations // _ROUND_SHARE, rules.least_round)
    length = jnp.minimum(
        jnp.where(seeks_face, _LONGEST_WAIT * patience, share), rules.max_iter - start
    )

    def wanted(run: Run) -> Array:
        steady = seeks_face & (run.stride.steady >= patience)
        still = run.stride.quiet & (run.search.L >= run.state.L)
        done = run.iterations - start
        return (done < length) & ((done == 0) | ~(steady | still))

    def watch(run: Run) -> None:
        if rules.watch:
            rules.watch(run.iterations, run.value, review.residual, run.counts.psi)

    run = run._replace(stride=run.stride._replace(steady=jnp.int32(0)))
    return loop.advance(problem, method, run, wanted, watch)


def _roughened(problem: Problem, run: Run, rules: Rules) -> Run:
    """Off the method's own iterates, an iterative prox may be rough, which voids the guarantee."""
    hints = problem.psi._first_hint(run.state.x.x, rules.tol * (rules.rescale | rules.newton))
    ledger = choose(
        _hints.are_rough(hints), lambda: vectors.zeros_like(run.ledger), lambda: run.ledger
    )
    return run._replace(hints=hints, ledger=ledger)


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
        steps = end.metric.steps if end.metric.mean is None else end.metric.steps[0]
        L, method = state.L / vectors.least(steps), setting.method
        return State(state.x, vectors.zeros_like(state.x), L, method._t0(L), method._q(L))

    status = verdict.final_status(end.review, run.value, run.status, run.status == 0)
    broken = (status == Status.NON_FINITE) | end.first
    return Solution(
        state.x,
        run.value,
        status,
        run.iterations,
        jnp.where(broken, jnp.inf, end.review.residual),
        jnp.where(end.first, 0, run.ledger.A),
        run.counts,
        choose(setting.rules.rescale, at_rest, lambda: state),
        aux=None,
    )
