"""One round: run the method, look at x, give the verdict, offer a Newton point, and choose the
metric for the next."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._results import RUNNING, UNFINISHED, Status
from jacgm._rounds import curvature, factored, krylov, newton, pace, variables, verdict
from jacgm._rounds.curvature import Curvature
from jacgm._rounds.model import Estimate, Model, by_travel
from jacgm._rounds.rules import Rules
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.control import choose, once, unless
from jacgm._support.vectors import Map
from jacgm.losses._base import Loss, Point
from jacgm.methods._base import Method
from jacgm.prox._custom import projects

# Within this relative distance of the solution, the curvature changes too little to matter.
_ARRIVED = 1e-2
# Conjugate gradients may always take this many steps, which serve a condition number of 1,000.
_LEAST_PRODUCTS = 200


class Setting(NamedTuple):
    """What stays the same from round to round.

    Attributes:
        fixed: the metric of a run that is not rescaled.
        constant: the curvature, if f is quadratic.
        metric: that of the first round.
        origin: sizes that stand in for those of x if 0 is a minimiser, and else 0.
    """

    problem: Problem
    method: Method
    rules: Rules
    fixed: Metric
    constant: Curvature | None
    metric: Metric
    origin: Array


class Round(NamedTuple):
    """The run, and what each part of a round hands on to the next round.

    Attributes:
        metric: None if it cannot change. It is then computed once, and shared by a batch.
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

    def current_metric(self, setting: Setting) -> Metric:
        """The metric in which the method runs next."""
        return self.metric or setting.metric


def one_round(setting: Setting, old: Round) -> Round:
    """The next round. A rough one has no look, and is the last."""
    rules, problem = setting.rules, setting.problem
    problem = problem._replace(f=problem.f._at(old.anchor))
    problem, method = variables.in_metric(problem, setting.method, old.current_metric(setting))
    run = pace.advance(problem, method, old.run, rules, old.pace, old.review.residual)
    ended = rules.rough & (run.status == RUNNING)
    run = run._replace(status=jnp.where(ended, Status.MAX_ITER.value, run.status))
    look = functools.partial(_look, setting, problem, method, old.run.state.x.x)
    return unless(rules.rough, look, old._replace(run=run))


def _look(setting: Setting, problem: Problem, method: Method, before: PyTree, old: Round) -> Round:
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
    run = spend_on_look(run, f, 1 + estimate.gradients, products)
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
    records = pace.following(old.pace, run, rules, review, whole), review, memory
    return Round(
        run, metric, *records, f._anchor, kept(problem, rules, found), old.products + products
    )


def _estimate(
    model: Model, sizes: verdict.Sizes, before: PyTree, rules: Rules, old: Round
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
        tol=rules.tol,
        error=rules.tol * sizes.allowance,
        length=sizes.effect * jnp.where(rules.newton, newton.FARTHEST, rules.tol),
        progress=jnp.where(rules.newton, f._resolution if f._quadratic else old.review.residual, 0),
        products=jnp.where(wanted, jnp.maximum(budget, old.pace.patience), 0),
        spare=left,
        wary=wary,
    )
    return krylov.estimate(model, old.memory, limits)


def kept(problem: Problem, rules: Rules, found: Curvature) -> Curvature | None:
    """The curvature, if the next look may start from it."""
    return None if rules.few or problem.f._quadratic else found


def _curvature(setting: Setting, old: Round, problem: Problem, x: Point, product: Map) -> Curvature:
    """The curvature at x. A diagonal is only a scale, so it is kept once x has all but arrived."""
    if setting.constant or old.found is None:
        return setting.constant or curvature.measure(problem, x, product, few=True)
    return once(
        (old.review.residual > _ARRIVED) | (old.review.receding > 0),
        lambda before: curvature.measure(problem, x, product, False, before.diagonal),
        old.found._replace(products=jnp.int32(0)),
    )


def spend_on_look(run: Run, f: Loss, gradients: Numeric, products: Numeric) -> Run:
    """Count a look's gradients, which include its products if those are differences."""
    gradients += 0 if f._is_smooth(run.state.x) else products
    return run.spend(f=gradients * f._costly_secant, grad=gradients)
