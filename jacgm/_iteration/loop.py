"""The one inner loop. Each pass makes one trial, and keeps or discards it by selection.

Backtracking is no loop of its own, so under `vmap` no instance waits for another's backtracks.
"""

from collections.abc import Callable

from jax import Array

from jacgm._iteration import guarantee, line_search
from jacgm._iteration.measure import is_convex, measure
from jacgm._iteration.run import Run
from jacgm._linalg.vectors import where, zeros_like
from jacgm._problem import Problem, Step
from jacgm._results import RUNNING, State, Status
from jacgm._transforms.control import packed_loop
from jacgm.methods._base import Method, Weights
from jacgm.prox import _hints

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


def halt(method: Method, state: State) -> State:
    """The state with its momentum dropped."""
    return state._replace(d=zeros_like(state.d), t=method._t0(state.L))


def attempt(problem: Problem, method: Method, run: Run) -> Run:
    """One trial of Algorithm 2."""
    state, L, eps = run.state, run.search.L, problem.epsilon(run.state.x.x)
    w, step = propose(problem.warmed(run.hints), method, state, L)
    m = measure(problem, state.x.x, step, L, eps)
    m = m._replace(curvature=method._curvature(m.curvature, step, problem))
    ruling, search = line_search.judge(run.search, problem, method, m, run.value, eps)
    state = where(ruling.accepted, commit(problem, method, state, w, step, ruling.taken), state)
    return Run(
        where(ruling.halted, halt(method, state), state),
        where(ruling.taken, m.f_z + m.psi_z, run.value),
        where(ruling.taken, m.psi_z, run.penalty),
        search,
        guarantee.update(run.ledger, method, w, ruling, is_convex(problem, m, L, run.penalty)),
        where(ruling.accepted, run.stride.following(m, ruling.taken), run.stride),
        run.iterations,
        run.counts,
        _status(method, step, ruling, search),
        step.hints,
    ).spend(
        iterations=ruling.accepted,
        f=1 if problem.f._quadratic else 2,  # a quadratic needs no value at y
        grad=1 + method._extra_calls + m.took_gradient,
        psi=1,
        prox=1 + method._extra_calls,
        backtracks=~ruling.accepted & ~ruling.dropped,
        overshoots=ruling.accepted & ~ruling.taken,
        restarts=ruling.halted,
    )


def _status(
    method: Method, step: Step, ruling: line_search.Ruling, search: line_search.Search
) -> Array:
    """A prox that has run out of iterations only fails its trial, until it does so repeatedly."""
    status = _hints.status(step.hints, ruling.status)
    if status is ruling.status:  # the prox has a closed form
        return status
    is_retried = (status == Status.MAX_ITER) & (search.backtracks <= _PROX_RETRIES)
    return where(is_retried & method.line_search, ruling.status, status)


def advance(
    problem: Problem,
    method: Method,
    run: Run,
    wanted: Callable[[Run], Array],
    watch: Callable[[Run], None] = lambda _: None,
) -> Run:
    """Make trials while more are `wanted` and the run is sound. `watch` sees it before each."""

    def body(run: Run) -> Run:
        watch(run)
        return attempt(problem, method, run)

    return packed_loop(lambda run: (run.status == RUNNING) & wanted(run), body, run, uneven=True)
