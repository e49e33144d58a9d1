"""The one loop. Each pass makes one trial, and keeps or discards it by selection.

Backtracking is no inner loop, so under `vmap` no instance waits for another's backtracks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm import _stopping
from jacgm._iteration import guarantee as _guarantee
from jacgm._iteration import line_search as _line_search
from jacgm._iteration import survey as _survey
from jacgm._iteration.measure import measure
from jacgm._oracle import Problem, Step
from jacgm._results import Counts, State, Status
from jacgm._stopping import RUNNING
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import is_valid
from jacgm.losses._base import Point
from jacgm.methods._base import Method, Weights


class Tally(NamedTuple):
    """Running totals, from which `Counts` follows."""

    iterations: Array
    trials: Array
    secants: Array
    overshoots: Array
    restarts: Array
    drops: Array


class Run(NamedTuple):
    """The state, and all that travels beside it.

    Attributes:
        images: those of x and of d under the loss's linear map.
        value: F(x).
        at_rest: whether the momentum is known to be 0, so that y = x.
        step_norm: the norm of the last accepted composite gradient.
    """

    state: State
    images: tuple[PyTree, PyTree]
    value: Array
    at_rest: Array
    step_norm: Array
    search: _line_search.Search
    ledger: _guarantee.Ledger
    monitor: _stopping.Monitor
    tally: Tally
    status: Array


def first_state(problem: Problem, method: Method, start: PyTree, L0: Array) -> State:
    """The state, in `Point`s, at an x0 or a resumed `State`. Nothing cached is taken on trust."""
    if isinstance(start, State):
        L = _line_search.admissible(method, start.L if method.line_search else method.L0)
        t = start.t * jnp.sqrt((L + method.mu_psi) / (start.L + method.mu_psi))
        return State(problem.f._lift(start.x), problem.f._lift(start.d), L, t, method._q(L))
    x = problem.f._lift(start)
    L = _line_search.admissible(method, L0 if method.L0 is None else method.L0)
    # x - x is sharded as x is; a constant 0 would be replicated.
    return State(x, vectors.sub(x, x), L, method._t0(L), method._q(L))


def begin(
    problem: Problem, method: Method, start: PyTree, surveyed: bool = True, horizon: Numeric = 0
) -> Run:
    """The run before its first trial.

    Only a `State` can do without the survey. `horizon` passes on what an earlier run learned
    about the conditioning.
    """
    resumed = isinstance(start, State)
    x = problem.f._lift(start.x if resumed else start)
    zero = jnp.zeros((), vectors.scalar_dtype(x.x))
    curvature, L0 = _survey.survey(problem, x, problem.epsilon(x.x)) if surveyed else (zero, zero)
    state = first_state(problem, method, start, L0)
    origin = _survey.origin_size(problem, x, state.L) if surveyed else zero
    value = problem.value(x)
    sound = is_valid((problem, method)) & problem.f._is_sound(x.x) & ~jnp.isnan(value)
    sound &= jnp.isfinite(
        problem.f._value(x)
        + vectors.total(vectors.dots((x.x, x.x), (state.d.x, state.d.x)))
        + state.t
    )
    return Run(
        *split(state),
        value=value,
        at_rest=jnp.asarray(not resumed),
        step_norm=zero + jnp.inf,
        search=_line_search.begin(method, state.L, curvature),
        ledger=_guarantee.open_ledger(method, value, fresh=not resumed),
        monitor=_stopping.begin(curvature, origin, state.t if resumed else zero, horizon),
        tally=Tally(*[jnp.zeros((), jnp.int32)] * len(Tally._fields)),
        status=jnp.where(sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32),
    )


def propose(problem: Problem, method: Method, state: State, L: Array) -> tuple[Weights, Step]:
    """The trial at the estimate L: extrapolate to y, and step to z."""
    w = method._weights(state, L)
    return w, problem.step(method._extrapolate(state, w, problem), L)


def commit(
    problem: Problem, method: Method, state: State, w: Weights, step: Step, taken: Array
) -> State:
    """The state after an accepted trial. `taken` says whether x moves to z."""
    d = method._momentum(state, w, step, taken.astype(w.t.dtype), problem)
    return State(vectors.where(taken, step.z, state.x), d, w.L, w.t, w.q)


def halt(method: Method, state: State) -> State:
    """The state with its momentum dropped."""
    return state._replace(d=vectors.zeros_like(state.d), t=method._t0(state.L))


def attempt(problem: Problem, method: Method, run: Run, tol: Array | None) -> Run:
    """One trial. With no `tol`, only a breakdown changes the status."""
    state, search = _join(run), run.search
    eps = problem.epsilon(run.state.x)
    w, step = propose(problem, method, state, search.L)
    m = measure(problem, run.state.x, step, search.L, eps)
    if (own := method._own_curvature(step, problem)) is not None:
        m = m._replace(curvature=jnp.where(jnp.isnan(m.curvature), jnp.nan, own))

    # If f breaks down at y, the momentum has left its domain, and no L would bring it back.
    astray = ~m.sound
    descended = _line_search.descends(search, m, eps)
    accepted = ~astray & (descended if method.line_search else ~jnp.isnan(m.curvature))
    taken = accepted
    if method.monotone:
        taken &= _line_search.improves(m, run.value, w.L, eps)
    dropped = ~run.at_rest & (astray if method.line_search else ~accepted)
    halted = dropped | (accepted & (m.along < 0) & method.restart)

    state = vectors.where(accepted, commit(problem, method, state, w, step, taken), state)
    state = vectors.where(halted, halt(method, state), state)
    ledger = vectors.where(
        accepted, _guarantee.record(run.ledger, method, w, descended), run.ledger
    )
    ledger = vectors.where(halted, _guarantee.restart(ledger, method), ledger)
    search = vectors.where(dropped, search, _line_search.update(search, method, m, accepted, eps))

    goal = jnp.zeros_like(w.L) if tol is None else tol
    monitor, verdict = _stopping.update(run.monitor, search, m, w, method.mu_psi, taken, goal, eps)
    exhausted = (search.backtracks > _line_search.MAX_BACKTRACKS) | jnp.isinf(search.L)
    broken = run.at_rest & (astray if method.line_search else ~accepted)
    status = run.status if tol is None else jnp.where(accepted, verdict, run.status)
    status = jnp.where(exhausted, Status.LINE_SEARCH_FAILED.value, status)
    events: tuple[Numeric, ...] = (
        accepted,
        True,
        m.took_gradient,
        accepted & ~taken,
        halted,
        dropped,
    )
    return Run(
        *split(state),
        value=jnp.where(taken, m.f_z + m.psi_z, run.value),
        at_rest=halted | (run.at_rest & ~accepted),
        step_norm=jnp.where(accepted, (w.L + method.mu_psi) * m.length, run.step_norm),
        search=search,
        ledger=ledger,
        monitor=vectors.where(accepted, monitor, run.monitor),
        tally=Tally(*(count + event for count, event in zip(run.tally, events, strict=True))),
        status=jnp.where(broken, Status.NON_FINITE.value, status),
    )


def advance(
    problem: Problem,
    method: Method,
    run: Run,
    tol: Array | None,
    until: Array,
    watch: Callable[[Run], None] | None = None,
    enough: Callable[[Run], Array] | None = None,
) -> Run:
    """Make trials until the run ends, or has done `until` iterations in all.

    `watch` sees the run before each trial. `enough` can end the loop early.
    """

    def unfinished(run: Run) -> Array:
        wanted = True if enough is None else ~enough(run)
        return (run.status == RUNNING) & (run.tally.iterations < until) & wanted

    def body(run: Run) -> Run:
        if watch is not None:
            watch(run)
        return attempt(problem, method, run, tol)

    return lax.while_loop(unfinished, body, run)


def backtracks(tally: Tally) -> Array:
    """The trials that the line search rejected."""
    return tally.trials - tally.iterations - tally.drops


def counts(problem: Problem, method: Method, tally: Tally) -> Counts:
    """The oracle calls behind a surveyed run's tally."""
    trials, extra = tally.trials, method._extra_calls * tally.trials
    values = trials if problem.f._quadratic else 2 * trials  # a quadratic needs none at y
    survey = 3 if problem.f._costly_secant else 2  # at x0, at 0 and perhaps at the probe
    return Counts(
        f=values + (survey if problem.f._costly_secant else 1),
        grad=trials + extra + tally.secants + survey,
        psi=trials + 1,
        prox=trials + extra + 1,
        backtracks=backtracks(tally),
        overshoots=tally.overshoots,
        restarts=tally.restarts,
    )


def split(state: State) -> tuple[State, tuple[PyTree, PyTree]]:
    """A state in `Point`s as a plain state and its images."""
    return state._replace(x=state.x.x, d=state.d.x), (state.x.image, state.d.image)


def _join(run: Run) -> State:
    x, d = map(Point, run.state[:2], run.images)
    return run.state._replace(x=x, d=d)
