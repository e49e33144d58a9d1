"""A solve in rounds. Each looks at x, gives the verdict, tries a Newton step and runs the method.

The first look only measures the scales, so that the method has the first word on the face.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run, begin
from jacgm._iteration.survey import begin_surveyed
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status
from jacgm._rounds import curvature, factored, look, pace, search, variables, verdict
from jacgm._rounds.model import best_precision
from jacgm._rounds.rules import Rules
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import unpacked
from jacgm._transforms.control import choose, in_kernels, once, packed_loop
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox import _hints

# If 0 is a minimiser, errors are measured against this share of x0.
_ORIGIN_SHARE = 1e-3
# A derivative is off by a few times the error in x, so a last step is taken unless this short.
_MARGIN = 16


class Round(NamedTuple):
    """The run, and what each part of a round hands on to the next round.

    Attributes:
        least_step: in the metric in which the method ran last.
        number: of the next round, or -1 once a look has ended the solve.
    """

    run: Run
    memory: look.Memory
    review: verdict.Review
    pace: pace.Pace
    least_step: Array
    number: Array


def solve(
    problem: Problem, method: Method, start: State | Point, rules: Rules, gram: Any = None
) -> tuple[Solution, Point]:
    """Solve a prepared problem from a lifted start. Also return x with its image."""
    problem, free, x = unpacked(problem), rules.rescale | rules.newton, start.x
    rules = rules._replace(newton=problem.psi._has_faces(x) and rules.newton)
    if problem.f._quadratic:  # then no step meets more curvature than there is near x
        method = method._replace(_leaps=rules.rescale)
    fixed = variables.fixed_metric(problem, method, x, rules.sizes, rules.by_columns)
    run = choose(
        rules.rescale,
        lambda: begin(problem, method, start, 1 / method.r_d),  # a unit diagonal's own L is tried
        lambda: begin_surveyed(*variables.in_metric(problem, method, fixed), start),
    )
    # Off the method's own iterates, an iterative prox may be rough, which voids the guarantee.
    run = run._replace(hints=problem.psi._first_hint(x, rules.tol * free))
    origin, run = _origin(problem.warmed(run.hints), run)

    precision, scales = best_precision(problem, x), None
    if problem.f._quadratic:
        at = precision.expand(x, run.state.x)
        scales = curvature.known_scales(gram or precision.f, at, problem.can_centre(x))
    few = factored.is_few(x) and gram is None
    setting = look.Setting(rules, precision, gram, few, fixed, scales, origin)
    if gram is not None:  # its images are changes of the gradient, and its values are coarse
        zero, method = vectors.zeros_like(x), method._replace(monotone=False)
        run = run._replace(state=run.state._replace(x=Point(x, zero), d=Point(zero, zero)))

    memory = look.begin(setting, problem, x)
    review, number = verdict.begin(memory.probed.flatness.dtype), -jnp.int32(run.status != RUNNING)
    end = packed_loop(
        lambda r, _: in_kernels((r.number == 0) | ((r.number > 0) & _needs_more(rules, r.run))),
        lambda r, psi: _round(setting, problem._replace(psi=psi), method, r),
        Round(run, memory, review, pace.begin(rules), jnp.ones_like(run.value), number),
        problem.psi,
    )
    point = end.run.state.x
    return _solution(rules, method, end), point if gram is None else problem.f._lift(point.x)


def _needs_more(rules: Rules, run: Run) -> Numeric:
    """A rough solve ends with the first round that shows which entries are 0."""
    return rules.rough is False or ~rules.rough | pace.is_crowded(run)


def _origin(problem: Problem, run: Run) -> tuple[Array, Run]:
    """Only a test at 0 tells a solution at 0 from a small one that is approached from afar."""
    sizes = _ORIGIN_SHARE * jnp.abs(vectors.ravel(run.state.x.x))

    def test(_: PyTree) -> tuple[Array, PyTree]:
        zero = vectors.zeros_like(run.state.x.x)
        moved, hints = problem.descend_with_hints(zero, problem.gradient(zero), run.search.L)
        return vectors.reduce([jnp.abs(vectors.ravel(moved))])[0] == 0, hints

    away = (vectors.reduce([sizes])[0] > 0) & (run.status == RUNNING)
    run = run.spend(f=away & problem.f._costly_secant, grad=away, prox=away)
    stays, hints = once(away, test, (jnp.asarray(False), run.hints))
    return jnp.where(stays, sizes, 0), run._replace(hints=hints)


def _round(setting: look.Setting, problem: Problem, method: Method, old: Round) -> Round:
    rules, gram, first = setting.rules, setting.gram, old.number == 0
    problem, wanted = problem.warmed(old.run.hints), ~first & (old.run.status == RUNNING)
    seen = look.look(setting, problem, old.run, old.review, old.memory, wanted)
    model, step, metric, run = seen.model, seen.step, seen.metric, seen.run

    review, status = verdict.review(old.review, model, seen.norms, step, seen.stiffest, run, rules)
    review = vectors.where(first, verdict.at_start(old.review, model, run, rules), review)
    run = run._replace(status=jnp.where(first, run.status, status))

    if gram is not None:
        gram = gram.anchored(model.like, model.at.value, model.at.gradient)
        state = run.state._replace(x=Point(model.like, vectors.zeros_like(model.like)))
        problem, run = (
            problem._replace(f=gram),
            run._replace(state=state, value=gram.value + run.penalty),
        )
    share = jnp.zeros_like(model.at.value)
    if rules.newton is not False:
        last = (status == Status.CONVERGED) & (_MARGIN * review.residual > rules.tol)
        wanted &= rules.newton & ((status == RUNNING) | last) & (run.iterations < rules.max_iter)
        run, share = search.search(problem, method, setting.precision, model, step, run, wanted)

    worth = jnp.where(_hints.are_rough(run.hints), 0, 1 / metric.stretch)
    later = choose(rules.rescale, lambda: variables.rescaled(run), lambda: run)
    run = vectors.where(first, run._replace(ledger=vectors.scale(worth, run.ledger)), later)
    whole = (share == 1) & ~step.cut
    paced = pace.following(old.pace, run, rules, review, seen.factored & (share > 0), whole)
    if gram is not None:  # on a face that had to be factored, the method would follow its rounding
        paced = paced._replace(patience=jnp.where(seen.factored & rules.newton, 0, paced.patience))
    paced, number = (
        vectors.where(first, old.pace, paced),
        jnp.where(run.status == RUNNING, old.number + 1, -1),
    )
    problem, method = variables.in_metric(problem, method, metric)
    run = pace.advance(problem, method, run, rules, paced, seen.factored, review.residual)
    least_step = jnp.asarray(metric.coefficient_step, run.value.dtype)
    return Round(run, seen.memory, review, paced, least_step, number)


def _solution(rules: Rules, method: Method, end: Round) -> Solution:
    run, state = end.run, end.run.plain_state

    def at_rest() -> State:
        """The state in the metric in which it would be resumed."""
        L = state.L / end.least_step
        return State(state.x, vectors.zeros_like(state.x), L, method._t0(L), method._q(L))

    residual = jnp.where(run.status == Status.NON_FINITE, jnp.inf, end.review.residual)
    state = choose(rules.rescale, at_rest, lambda: state)
    return Solution(
        state.x,
        run.value,
        jnp.where(run.status == RUNNING, Status.MAX_ITER.value, run.status),
        run.iterations,
        residual.astype(run.value.dtype),
        run.ledger.A,
        run.counts,
        state,
        None,
    )
