"""`minimize`: check the arguments, run one compiled program, and report."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._api import progress
from jacgm._api.options import Options, takes_options
from jacgm._api.task import Task, make_task
from jacgm._derivatives import implicit, unrolled
from jacgm._iteration import plain
from jacgm._iteration.run import lifted
from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._outer import loop, proximal_newton, scaling
from jacgm._results import (
    ConvergenceWarning,
    Solution,
    SolutionOfProx,
    Status,
    status_codes,
)
from jacgm._support.arrays import PyTree, is_traced
from jacgm._support.module import is_valid, unpacked
from jacgm._support.opaque import reveal
from jacgm._transforms import batching, manual
from jacgm._transforms.call import call
from jacgm._transforms.reuse import reusing
from jacgm._working_sets import stages
from jacgm._working_sets.plan import has_sets, is_wide
from jacgm.losses._gram import Gram
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty


@takes_options
def minimize(
    f: Any,
    x0: PyTree,
    psi: Penalty | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Minimise F(x) = f(x) + psi(x), for a smooth f and a proximable psi.

    If either is not convex, the answer is a stationary point.

    The solve is one compiled program, and can be wrapped in `jit`, `vmap` and `grad`. A failure
    shows in the status; outside those transformations it is also a `ConvergenceWarning`.

    Args:
        f: a JAX function `f(x, *args)` that returns a real scalar, or a loss from `jacgm.losses`.
        x0: a pytree of real or complex arrays, whose precision the solve takes, or a `State`.
        psi: a penalty from `jacgm.prox`. If f has an intercept, psi spares it, unless psi is
            itself laid out as a pair.
        args: further arguments of a function f. New values compile nothing.
        method: the algorithm and its parameters.
        has_aux: whether f returns `(value, aux)`.
        **options

    >>> from jacgm import prox
    >>> solution = minimize(lambda x: (2 * x - 6) ** 2 / 2, 0.0, prox.L1(1.0))
    >>> round(float(solution.x), 3), bool(solution.converged)
    (2.75, True)
    """
    task = make_task(f, x0, psi, args, method, has_aux)
    inputs = task, Options(task, **options)
    return warn_on_failure(reveal(reusing(_solve, differentiable, *inputs)), inputs)


def warn_on_failure(solution: Solution, inputs: PyTree) -> Solution:
    """Outside every transformation, a failure is also a warning."""
    if not is_traced((inputs, solution.status)) and any(status_codes(solution.status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution


def set_up(task: Task, options: Options) -> tuple[Task, Callable[[PyTree], PyTree]]:
    """The task on constants, in the layout in which it is solved; and the way back from that."""
    return lax.stop_gradient(task).paired(options.free is not False and options.sizes is None)


@vectors.standard_promotion()
def search(
    task: Task,
    options: Options,
    stage: stages.Stage | stages.Start | None = None,
    gram: Gram | None = None,
    watched: bool = False,
) -> tuple[Solution, Any]:
    """Solve on constants. With a plan, go on from a `stage` or a start, and return the last."""
    if options.free is None:
        is_free, free, own = options.both_routes()
        found, last = search(task, free, stage, gram, watched)
        found = found._replace(aux=None)
        return vectors.where(is_free, found, search(task, own, watched=watched)[0]), last
    had_intercept = task.problem.f.intercept
    task, restore = set_up(task, options)
    problem, method, start = task
    settings, plan = options.settings(task, watched), options.plan(task)
    if options.plain:
        problem = unpacked(problem)
        inner = scaling.in_metric(problem, method, scaling.fixed_metric(problem, method, task.x0))
        found = plain.solve(
            *inner, lifted(problem, start), settings.tol, settings.max_iter, settings.watch
        )
    elif joint := options.multiplier_plan(task):
        found = proximal_newton.solve(problem, method, start, settings, joint)
        if problem.f.intercept != had_intercept:  # the multipliers are for another layout of x
            found = found._replace(aux=None)
    elif plan:
        stage, gram = (stage, gram) if stage else stages.start_at(problem, task.x0, plan)
        if isinstance(stage, stages.Start):
            stage = stages.begin(problem, method, stage)
        stage = stages.solve(problem, method, plan, settings, stage, gram, options.stage)
        found = stage.solution
    else:
        found, _ = loop.solve(problem, method, lifted(problem, start), settings)
    state = found.state._replace(x=restore(found.x), d=restore(found.state.d))
    status = jnp.where(is_valid(options), found.status, Status.NON_FINITE.value)
    return found._replace(x=state.x, state=state, status=status), stage


@vectors.standard_promotion()
def differentiable(task: Task, options: Options, found: Solution) -> Solution:
    """The solution, with its derivatives and its aux."""
    task = task.prepared()
    anchor = options.anchor(task, found)
    is_sound = anchor.limits.trusted if options.unroll is None else jnp.isfinite(found.value)

    def gated(tree: PyTree) -> PyTree:
        return _constant_unless(is_sound, tree) if options.falls_back_to_zero else tree

    f, has_value = gated(task.problem.f), task.problem.psi._has_value
    if options.unroll is None:
        x, value = implicit.attach(task.problem, anchor)
        state = found.state._replace(x=x)
        if not has_value:  # f alone, which is not stationary
            value = gated(f._value(f._lift(x)).astype(value.dtype))
    else:
        problem, method, start = gated(task._replace(problem=unpacked(task.problem)))
        metric = scaling.fixed_metric(problem, method, task.x0, options.sizes, options.by_columns)
        inner = scaling.in_metric(problem, method, metric)
        state, value = gated(unrolled.repeat(*inner, start, found.iterations, options.unroll))
    x, value = manual.as_copies((state.x, value), f._copied_along)
    found = found._replace(x=x, value=value, state=state._replace(x=x), aux=gated(f._aux(x)))
    return found if has_value else SolutionOfProx(*found)


def _constant_unless(condition: Array, tree: PyTree) -> PyTree:
    """The tree, with derivatives of 0 unless the condition holds. A selection stops even NaN."""

    def gate(leaf: Any) -> Any:
        is_inexact = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
        return jnp.where(condition, leaf, lax.stop_gradient(leaf)) if is_inexact else leaf

    return jax.tree.map(gate, tree)


def _solve(task: Task, options: Options) -> Solution:
    """Outside a trace, a stage is compiled only once a solve reaches it, which few do."""
    if options.progress or is_traced((task, options, jax.device_put(0))) or not is_wide(task.x0):
        return compiled(_minimize, task, options, None)[0]
    number, stage = 0, None
    while True:
        solution, stage = compiled(_minimize, task, options._replace(stage=number), stage)
        if stage is None or not any(status_codes(solution.status)):
            return solution
        number += 1


@vectors.standard_promotion()
def _minimize(
    task: Task, options: Options, stage: stages.Stage | None
) -> tuple[Solution, stages.Stage | None]:
    """The solution, and the stage from which to go on if the plan has more."""
    constants = lax.stop_gradient((task, options))
    if options.progress:  # one bar follows the whole batch
        found = call(
            lambda task, options: search(task, options, watched=True)[0], *constants, x64=True
        )
        solution = differentiable(task, options, found)
        total = jnp.int32(options.max_iter)
        progress.report(total, solution.iterations, solution.value, solution.residual, last=True)
        return solution, None
    if has_sets(plan := options.plan(set_up(*constants)[0])):
        found, stage = call(search, *constants, stage, batched=batching.one_by_one, x64=True)
        stage = None if options.stage in (None, len(plan)) else stage
    else:
        found = batching.in_pieces(lambda both: search(*both)[0], constants)
    return differentiable(task, options, found), stage
