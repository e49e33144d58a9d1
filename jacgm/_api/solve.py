"""`minimize`: check the arguments, run one compiled program, and report."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
from jax import lax

from jacgm import _shortcuts
from jacgm._api.options import Options
from jacgm._api.task import MEMORY_LIMIT, Task, make_task
from jacgm._audit import audit
from jacgm._derivatives import implicit as _implicit
from jacgm._derivatives import unrolled as _unrolled
from jacgm._outcome import Outcome, conclude, solve_plainly
from jacgm._results import ConvergenceWarning, Solution, Status, status_codes
from jacgm._support import batching as _batching
from jacgm._support import progress as _progress
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, is_traced
from jacgm._support.module import is_valid
from jacgm._support.opaque import reveal
from jacgm._support.tracing import compiled
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty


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
    working_set: bool | str = "auto",
    progress: bool = False,
    scale: PyTree = None,
    diff_tol: Numeric = None,
    diff_max_iter: int = 10_000,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """Minimise F(x) = f(x) + psi(x), for a smooth convex f and a proximable convex psi.

    The solve is one compiled program, and can be wrapped in `jit`, `vmap` and `grad`. A failure
    shows in the status; outside those transformations it is also a `ConvergenceWarning`.

    Args:
        f: a JAX function `f(x, *args)` that returns a real scalar, or a loss from `jacgm.losses`.
        x0: a pytree of real or complex arrays, whose precision the solve takes, or a `State`.
        psi: a penalty from `jacgm.prox`. If f has an intercept, psi spares it, unless psi is
            itself laid out as a pair.
        args: further arguments of a function f. New values compile nothing.
        method: the algorithm and its parameters.
        tol: the estimated relative error in x at which to stop. None means 1e-6 in float64 and
            1e-3 in float32.
        max_iter: the most iterations.
        has_aux: whether f returns `(value, aux)`.
        diff: "implicit" differentiates the optimality condition, and gives NaN if the solve
            failed. "unrolled" differentiates the iterations that were run.
        working_set: "auto" iterates on a few columns of a linear model, or on its Gram matrix,
            where that pays. True insists on a working set, and False runs the plain method.
        progress: show a bar with F and the residual. Needs tqdm.
        scale: for an elementwise psi, the typical sizes of the entries of x, or "auto" to find
            them from a loss's columns. The problem and its solution stay the same.
        diff_tol: the relative residual of the linear solve in an implicit derivative, which is
            NaN if that is missed. None means 1e-9 in float64 and 1e-5 in float32.
        diff_max_iter: the most iterations of that linear solve.
        memory_limit: the most bytes that the checkpoints of an unrolled solve may take.

    >>> from jacgm import prox
    >>> solution = minimize(lambda x: (2 * x - 6) ** 2 / 2, 0.0, prox.L1(1.0))
    >>> round(float(solution.x), 3), bool(solution.converged)
    (2.75, True)
    """
    task = make_task(f, x0, psi, args, method, has_aux)
    options = Options(
        task,
        tol,
        max_iter,
        diff,
        working_set,
        progress,
        scale,
        diff_tol,
        diff_max_iter,
        memory_limit,
    )
    return warn_on_failure(reveal(compiled(_minimize, task, options)), (task, options))


def warn_on_failure(solution: Solution, inputs: PyTree) -> Solution:
    """Outside every transformation, a failure is also a warning."""
    if not is_traced((inputs, solution.status)) and any(status_codes(solution.status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution


def search(
    task: Task, options: Options, start: _shortcuts.Launch | None = None, watched: bool = False
) -> tuple[Outcome, _shortcuts.Launch | None]:
    """Solve on constants. With shortcuts, also take and return what a path hands on."""
    task = lax.stop_gradient(task)
    goal = options.goal(task.prepared())
    if not options.plan:
        watch = functools.partial(_progress.watch, total=goal.max_iter) if watched else None
        return audit(task, goal, solve_plainly(task, goal, watch)), None

    def report(p: Any) -> None:
        _progress.report(p.iterations, goal.max_iter, p.value, p.residual)

    start = start or _shortcuts.launch(task, options.plan)
    watcher = report if watched else None
    outcome, end = _shortcuts.solve_in_rounds(task, options.plan, goal, start, watcher)
    return outcome if _shortcuts.can_rescale(task) else audit(task, goal, outcome), end


def differentiable(task: Task, options: Options, outcome: Outcome) -> Solution:
    """The solution, with implicit derivatives."""
    task = task.prepared()
    x, value = _implicit.attach(task.problem, options.anchor(task, outcome))
    return _solution(
        task, options, outcome._replace(state=outcome.state._replace(x=x), value=value)
    )


def unrolled(task: Task, options: Options, watched: bool = False) -> Solution:
    """The solution, with the derivatives of its iterations."""
    goal = options.goal(task.prepared())
    watch = functools.partial(_progress.watch, total=goal.max_iter) if watched else None
    inner, coordinates = task.conditioned(goal.conditioning)
    run = _unrolled.solve(inner, goal.tol, options.unroll or 0, watch)
    outcome = conclude(inner, coordinates, run)
    verdict = audit(*lax.stop_gradient((task, goal, outcome)))
    return _solution(task, options, verdict._replace(state=outcome.state, value=outcome.value))


def _solution(task: Task, options: Options, outcome: Outcome) -> Solution:
    status = jnp.where(is_valid(options), outcome.status, Status.NON_FINITE.value)
    outcome = outcome._replace(status=status)
    x = outcome.state.x
    return Solution(x=x, aux=task.problem.f._aux(x), **outcome._asdict())


def _outcome(task: Task, options: Options) -> Outcome:
    if options.progress:  # one bar follows the whole batch
        return search(task, options, watched=True)[0]
    outcome = vectors.standard_promotion()(lambda inputs: search(*inputs)[0])
    return _batching.in_pieces(outcome, lax.stop_gradient((task, options)))


@vectors.standard_promotion()
def _minimize(task: Task, options: Options) -> Solution:
    if options.unroll is None:
        solution = differentiable(task, options, _outcome(task, options))
    else:
        solution = unrolled(task, options, options.progress)
    if options.progress:
        shown = (
            solution.iterations,
            jnp.int32(options.max_iter),
            solution.value,
            solution.residual,
        )
        _progress.report(*shown, last=True)
    return solution
