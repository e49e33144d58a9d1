"""`minimize`: check the options, run one compiled program, and report."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm import _coordinates, _implicit, _loop, _stopping, _tree, _unrolled
from jacgm._arrays import Numeric, PyTree, as_scalar, is_traced
from jacgm._linear_solve import Limits
from jacgm._module import Module
from jacgm._results import ConvergenceWarning, Solution, Status
from jacgm._staging import compiled
from jacgm._task import MEMORY_LIMIT, Task, as_count, check_scale, make_task, require_memory
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty


class Options(Module):
    """The options of a solve. Those that shape the program are static."""

    _static = ("budget", "auto_scale")

    def __init__(
        self,
        task: Task,
        *,
        tol: Numeric,
        max_iter: int,
        diff: str,
        scale: PyTree,
        diff_tol: Numeric,
        diff_max_iter: int,
        memory_limit: float,
    ) -> None:
        if diff not in ("implicit", "unrolled"):
            raise ValueError(f'diff must be "implicit" or "unrolled", but it is {diff!r}')
        self.tol = None if tol is None else as_scalar(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter", traced_ok=diff == "implicit")
        self.diff_tol = None if diff_tol is None else as_scalar(diff_tol, "diff_tol")
        self.diff_max_iter = as_count(diff_max_iter, "diff_max_iter", traced_ok=True)
        self.scale, self.auto_scale = check_scale(scale, task.problem)
        self.budget = int(self.max_iter) if diff == "unrolled" else None
        if self.budget is not None:
            needed = _unrolled.memory_needed(task, self.budget)
            require_memory(needed, memory_limit, f"unrolling {self.budget} iterations")
        self._seal()

    def _conditions(self) -> Any:
        if self.tol is not None:
            yield self.tol >= 0, "tol must not be negative or NaN"
        if self.diff_tol is not None:
            yield self.diff_tol > 0, "diff_tol must be positive"


def minimize(
    f: Any,
    x0: PyTree,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
    tol: Numeric = None,
    max_iter: int = 10_000,
    has_aux: bool = False,
    diff: str = "implicit",
    working_set: Any = "auto",
    scale: PyTree = None,
    diff_tol: Numeric = None,
    diff_max_iter: int = 10_000,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """DOC"""
    task = make_task(f, x0, psi, args, method, has_aux)
    options = Options(
        task,
        tol=tol,
        max_iter=max_iter,
        diff=diff,
        scale=scale,
        diff_tol=diff_tol,
        diff_max_iter=diff_max_iter,
        memory_limit=memory_limit,
    )
    return warn_on_failure(compiled(solve, task, options))


def warn_on_failure(solution: Solution) -> Solution:
    """Outside every transformation, a failure is also a warning."""
    if not is_traced(solution) and np.any(np.asarray(solution.status) != Status.CONVERGED):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution


@_tree.standard_promotion()
def solve(task: Task, options: Options) -> Solution:
    """The whole solve, as a function of data alone."""
    user_problem = task.problem
    task, coordinates = task.conditioned(options.scale, options.auto_scale)
    dtype, eps = _tree.scalar_dtype(task.x0), task.problem.epsilon(task.x0)
    default_tol = _stopping.default_tolerance(eps)
    tol = _setting(options.tol, default_tol, dtype)

    if options.budget is not None:
        run, value = _unrolled.solve(task, tol, options.budget, None)
        x = run.state.x
    else:
        problem, method, start = lax.stop_gradient(task)
        run = _loop.advance(
            problem, method, _loop.begin(problem, method, start), tol, options.max_iter
        )
        diff_tol = _setting(options.diff_tol, _implicit.default_tolerance(eps), dtype)
        # A solve that missed a tighter tolerance than the default has still found x.
        trusted = run.monitor.residual <= jnp.maximum(tol, default_tol)
        limits = Limits(diff_tol, jnp.asarray(options.diff_max_iter), trusted)
        anchor = _implicit.Anchor(run.state.x, run.value, run.state.L, limits)
        x, value = _implicit.attach(task.problem, anchor)

    x = coordinates.to_user(x)
    state = _coordinates.convert(coordinates.to_user, run.state)
    return Solution(
        x=x,
        value=value,
        status=jnp.where(run.status == _stopping.RUNNING, Status.MAX_ITER.value, run.status),
        iterations=run.tally.iterations,
        residual=run.monitor.residual,
        guarantee=run.ledger.A / coordinates.stretch,
        counts=_loop.counts(task.problem, task.method, run.tally),
        state=state._replace(x=x),
        aux=user_problem.f._aux(x),
    )


def _setting(given: Numeric, default: float, dtype: Any) -> Array:
    return lax.stop_gradient(jnp.asarray(default if given is None else given, dtype))
