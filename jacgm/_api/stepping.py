"""Plain iterations, with no stopping rule: recorded by `trace`, or one at a time by `step`."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jacgm._api.task import MEMORY_LIMIT, Task, as_count, make_task, require_memory
from jacgm._iteration import loop, plain
from jacgm._iteration.first_estimate import begin_with_estimate
from jacgm._iteration.run import Run, begin, lifted
from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._outer.scaling import fixed_metric, in_metric
from jacgm._problem import Problem
from jacgm._results import RUNNING, History, State, StepInfo
from jacgm._support.arrays import PyTree
from jacgm._support.module import unpacked
from jacgm._support.opaque import Opaque, reveal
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
    has_aux: bool = False,
    iterations: int,
    keep_iterates: bool = False,
    memory_limit: float = MEMORY_LIMIT,
) -> History:
    """Run exactly `iterations` iterations, and record each one.

    For derivatives of the iterates, use `minimize(diff="unrolled")`.

    Args:
        f, x0, psi, args, method, has_aux: as in `minimize`. The aux is not recorded.
        iterations: how many to run. Each field of the result has one more entry, for the start.
        keep_iterates: also record x and d.
        memory_limit: the most bytes that the history may take.

    >>> trace(lambda x: (x - 1) ** 2, 0.0, iterations=3).value.shape
    (4,)
    """
    task = make_task(f, x0, psi, args, method, has_aux)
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
    has_aux: bool = False,
) -> State:
    """The state from which to call `step`: d = 0, t = sqrt((L + mu_psi) A0 / gamma0), and L = L0.

    The arguments are those of `minimize`.

    >>> float(init(lambda x: x**2, 1.0, method=ACGM(L0=4.0)).L)
    4.0
    """
    return reveal(compiled(first, make_task(f, x0, psi, args, method, has_aux)))


def step(
    f: Any,
    state: State,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
    has_aux: bool = False,
) -> Any:
    """One iteration, with its line search: the next state, and a `StepInfo` on what happened.

    With `has_aux`, f's second output at the new x follows as a third result.

    The state holds no cache, so the problem may change between steps. The price is that each step
    evaluates F(x) anew. The arguments are those of `minimize`.

    A method without a line search takes its L from this call. The step then has derivatives: in the
    state, in L, and in the numbers of f and of psi.

    >>> f = lambda x: (x - 1) ** 2
    >>> state, info = step(f, init(f, 0.0))
    >>> bool(info.value < 1)
    True
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, but it is a {type(state).__name__}")
    task = make_task(f, state, psi, args, method, has_aux)
    return reveal(compiled(following, task))[: 2 + bool(has_aux)]


def _set_up(task: Task) -> tuple[Problem, Method, Any]:
    problem, method, start = unpacked(task)
    metric = fixed_metric(problem, method, task.x0)
    return *in_metric(problem, method, metric), lifted(problem, start)


def _iterate(problem: Problem, method: Method, run: Run) -> tuple[Run, StepInfo]:
    new = loop.advance(problem, method, run, lambda new: new.iterations == run.iterations)
    return new, _info(method, run, new)


def _info(method: Method, old: Run, new: Run) -> StepInfo:
    change = vectors.sub(new.counts, old.counts)
    gradient_norm = plain.gradient_norm(method, new)
    failed = new.status != RUNNING
    return StepInfo(new.value, gradient_norm, change.backtracks, change.overshoots > 0, failed)


@vectors.standard_promotion()
def first(task: Task) -> State:
    """The state at the task's start."""
    return begin_with_estimate(*_set_up(task.paired(False)[0])).plain_state


@vectors.standard_promotion()
def following(task: Task) -> tuple[State, StepInfo, PyTree]:
    """The state one iteration after the task's, what happened, and the aux there."""
    # One fixed step has no use for a cached image, and its derivatives need f as it was written.
    ready = task.paired(False)[0] if task.method.line_search else task.prepared()
    problem, method, start = _set_up(ready)
    old = begin(problem, method, start)
    if method.line_search:
        run, info = _iterate(problem, method, old)
    else:
        may_leave_domain = method._has_momentum and not task.paired(False)[0].problem.f._quadratic
        run = loop.fixed_step(problem, method, old, may_leave_domain)
        info = _info(method, old, run)
    return run.plain_state, info, task.problem.f._aux(run.state.x.x)


@vectors.standard_promotion()
def _trace(task: Task, layout: Opaque) -> History:
    iterations, keep_iterates = layout.box.value
    problem, method, start = _set_up(task.paired(False)[0])

    def entry(run: Run, flattest: Any, backtracks: Any, overshoot: Any) -> History:
        gradient_norm = plain.gradient_norm(method, run)
        return History(
            run.value,
            run.state.L,
            run.guarantee.A * problem.metric.discount,
            vectors.ratio(gradient_norm, (flattest + method.mu_psi) * run.last_step.size),
            jnp.asarray(backtracks, jnp.int32),
            jnp.asarray(overshoot),
            run.status != RUNNING,
            *(run.plain_state[:2] if keep_iterates else (None, None)),
        )

    def record(carry: tuple[Run, Any, History], k: Any) -> tuple[Any, History]:
        # The last pass only hands over its entry; prepending the start would copy the history.
        run, flattest, pending = carry
        run = run._replace(status=jnp.where(k < iterations, run.status, 0))
        run, info = _iterate(problem, method, run)
        flattest = jnp.minimum(flattest, vectors.positive_or(run.last_step.curvature, flattest))
        return (run, flattest, entry(run, flattest, info.backtracks, info.overshoot)), pending

    run = begin_with_estimate(problem, method, start)
    carry = (run, run.state.L, entry(run, run.state.L, 0, False))
    return lax.scan(record, carry, jnp.arange(iterations + 1, dtype=jnp.int32))[1]
