"""Plain iterations, with no stopping rule: recorded by `trace`, or one at a time by `step`."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jacgm import _coordinates
from jacgm._api.task import MEMORY_LIMIT, Task, as_count, make_task, require_memory
from jacgm._iteration import loop as _loop
from jacgm._iteration.loop import Run
from jacgm._results import History, State, StepInfo
from jacgm._stopping import RUNNING
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.opaque import Opaque, reveal
from jacgm._support.tracing import compiled
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty

_SCALAR_BYTES = 38  # of one entry of a history, in float64


def trace(
    f: Any,
    x0: PyTree,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
    iterations: int,
    keep_iterates: bool = False,
    memory_limit: float = MEMORY_LIMIT,
) -> History:
    """Run exactly `iterations` iterations, and record each one.

    For derivatives of the iterates, use `minimize(diff="unrolled")`.

    Args:
        f, x0, psi, args, method: as in `minimize`.
        iterations: how many to run. Each field of the result has one more entry, for the start.
        keep_iterates: also record x and d.
        memory_limit: the most bytes that the history may take.

    >>> trace(lambda x: (x - 1) ** 2, 0.0, iterations=3).value.shape
    (4,)
    """
    task = make_task(f, x0, psi, args, method, has_aux=False)
    count = int(as_count(iterations, "iterations"))
    entry = _SCALAR_BYTES + (2 * vectors.nbytes(task.x0) if keep_iterates else 0)
    require_memory((count + 1) * entry, memory_limit, f"a history of {count} iterations")
    return reveal(compiled(_trace, task, Opaque((count, bool(keep_iterates)))))


def init(
    f: Any,
    x0: PyTree,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
) -> State:
    """The state from which to call `step`: d = 0, t = sqrt((L + mu_psi) A0 / gamma0), and L = L0.

    The arguments are those of `minimize`.

    >>> float(init(lambda x: x**2, 1.0, method=ACGM(L0=4.0)).L)
    4.0
    """
    return reveal(compiled(first, make_task(f, x0, psi, args, method, has_aux=False)))


def step(
    f: Any,
    state: State,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
) -> tuple[State, StepInfo]:
    """One iteration, with its line search: the next state, and what happened.

    The state holds no cache, so the problem may change between steps. The price is that each step
    evaluates F(x) anew. The arguments are those of `minimize`.

    >>> f = lambda x: (x - 1) ** 2
    >>> state, info = step(f, init(f, 0.0))
    >>> bool(info.value < 1)
    True
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, but it is a {type(state).__name__}")
    return reveal(compiled(following, make_task(f, state, psi, args, method, has_aux=False)))


def _iterate(task: Task, run: Run) -> tuple[Run, StepInfo]:
    new = _loop.advance(task.problem, task.method, run, None, run.tally.iterations + 1)
    change = vectors.sub(new.tally, run.tally)
    overshoot, failed = change.overshoots > 0, new.status != RUNNING
    return new, StepInfo(new.value, new.step_norm, _loop.backtracks(change), overshoot, failed)


@vectors.standard_promotion()
def first(task: Task) -> State:
    """The state at the task's start."""
    task, coordinates = task.conditioned()
    return _coordinates.convert(coordinates.to_user, _loop.begin(*task).state)


@vectors.standard_promotion()
def following(task: Task) -> tuple[State, StepInfo]:
    """The state one iteration after the task's."""
    task, coordinates = task.conditioned()
    run, info = _iterate(task, _loop.begin(*task, surveyed=False))
    return _coordinates.convert(coordinates.to_user, run.state), info


@vectors.standard_promotion()
def _trace(task: Task, layout: Opaque) -> History:
    iterations, keep_iterates = layout.box.value
    task, coordinates = task.conditioned()

    def entry(run: Run, backtracks: Any, overshoot: Any) -> History:
        state = _coordinates.convert(coordinates.to_user, run.state)
        return History(
            run.value,
            state.L,
            run.ledger.A / coordinates.stretch,
            run.monitor.residual,
            jnp.asarray(backtracks, jnp.int32),
            jnp.asarray(overshoot),
            run.status != RUNNING,
            *(state[:2] if keep_iterates else (None, None)),
        )

    def record(carry: tuple[Run, History], k: Any) -> tuple[tuple[Run, History], History]:
        # The last pass only hands over its entry; prepending the start would copy the history.
        run, pending = carry
        run, info = _iterate(task, run._replace(status=jnp.where(k < iterations, run.status, 0)))
        return (run, entry(run, info.backtracks, info.overshoot)), pending

    first = _loop.begin(*task)
    passes = jnp.arange(iterations + 1, dtype=jnp.int32)
    return lax.scan(record, (first, entry(first, 0, False)), passes)[1]
