"""The one inner loop. Each pass makes one trial, and keeps or discards it by selection.

Backtracking is no loop of its own, so under `vmap` no instance waits for another's backtracks.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jacgm._iteration import guarantee, line_search
from jacgm._iteration.measure import is_convex, measure
from jacgm._iteration.run import Run
from jacgm._linalg.vectors import where, zeros_like
from jacgm._problem import Problem, Step
from jacgm._results import RUNNING, State, Status
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.methods._base import Method, Weights
from jacgm.prox import _hints
from jacgm.prox._base import Penalty

# A shorter step makes the prox easier and rounds it otherwise, but a try costs its whole budget.
_PROX_RETRIES = 3


def propose(problem: Problem, method: Method, state: State, L: Array) -> tuple[Weights, Step]:
    """The trial at the estimate L: extrapolate to y, and step to z."""
    w = method._weights(state, L)
    return w, problem.step(method._extrapolate(state, w, problem), L)


def commit(
    problem: Problem, method: Method, state: State, w: Weights, step: Step, taken: Array
) -> State:
    """The state after an accepted trial. `taken` says whether x moves to z."""
    d = method._momentum(state, w, step, taken.astype(w.t.dtype), problem)
    return State(where(taken, step.z, state.x), d, w.L, w.t, w.q)


def without_momentum(method: Method, state: State) -> State:
    """The state with its momentum dropped."""
    return state._replace(d=zeros_like(state.d), t=method._t0(state.L))


def attempt(problem: Problem, method: Method, run: Run) -> Run:
    """One trial of Algorithm 2."""
    state, L, eps = run.state, run.search.L, problem.epsilon(run.state.x.x)
    w, step = propose(problem.warmed(run.hints), method, state, L)
    m = measure(problem, state.x.x, step, L, eps)
    m = m._replace(curvature=method._curvature(m.curvature, step, problem))
    decision, search = line_search.decide(run.search, problem, method, m, run.value, eps)
    state = where(decision.accepted, commit(problem, method, state, w, step, decision.taken), state)
    return Run(
        where(decision.restarted, without_momentum(method, state), state),
        where(decision.taken, m.f_z + m.psi_z, run.value),
        where(decision.taken, m.psi_z, run.penalty),
        search,
        guarantee.update(run.guarantee, method, w, decision, is_convex(problem, m, L, run.penalty)),
        where(decision.accepted, run.last_step.following(m, decision.taken), run.last_step),
        run.iterations,
        run.counts,
        _status(method, run, step, decision, search),
        step.hints,
    ).spend(
        iterations=decision.accepted,
        f=1 if problem.f._quadratic else 2,  # a quadratic needs no value at y
        grad=1 + method._extra_calls + m.took_gradient,
        psi=1,
        prox=1 + method._extra_calls,
        backtracks=~decision.accepted & ~decision.dropped,
        overshoots=decision.accepted & ~decision.taken,
        restarts=decision.restarted,
    )


def _status(
    method: Method, run: Run, step: Step, decision: line_search.Decision, search: line_search.Search
) -> Array:
    """A prox that was not found only fails its trial, until that happens repeatedly.

    Its claim that nothing is feasible counts only while F has never been finite.
    """
    status = _hints.status(step.hints, decision.status)
    if status is decision.status:  # the prox has a closed form
        return status
    is_disproved = (status == Status.INFEASIBLE) & (run.value < jnp.inf)
    status = jnp.where(is_disproved, Status.PRECISION_LIMIT.value, status)
    is_retried = (status != Status.INFEASIBLE) & (search.backtracks <= _PROX_RETRIES)
    return where(is_retried & method.line_search, decision.status, status)


def fixed_step(problem: Problem, method: Method, run: Run, may_leave_domain: bool) -> Run:
    """One iteration without a line search. It has no loop, and so has derivatives.

    Momentum that leaves the domain of f is dropped first, as a trial on constants shows.
    """
    new = run
    if may_leave_domain:
        stays = attempt(*lax.stop_gradient((problem, method, run))).iterations > run.iterations
        new = new._replace(state=where(stays, run.state, without_momentum(method, run.state)))
        new = new._replace(search=run.search._replace(at_rest=~stays))
    new = attempt(problem, method, new)
    has_failed = (new.iterations == run.iterations) & (new.status == RUNNING)
    new = new._replace(status=jnp.where(has_failed, Status.NON_FINITE.value, new.status))
    return where(run.status == RUNNING, new, run)


def advance(
    problem: Problem,
    method: Method,
    run: Run,
    wanted: Callable[..., Array],
    *limits: PyTree,
    watch: Callable[[Run], None] = lambda _: None,
) -> Run:
    """Make trials while the run is sound and `wanted(run, *limits)`. `watch` precedes each."""

    def continues(run: Run, _: Penalty, *limits: PyTree) -> Array:
        return (run.status == RUNNING) & wanted(run, *limits)

    def body(run: Run, psi: Penalty, *_: PyTree) -> Run:
        watch(run)
        return attempt(problem._replace(psi=psi), method, run)

    return packed_loop(continues, body, run, problem.psi, *limits, uneven=True)
