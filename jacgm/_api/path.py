"""Solve along a sequence of penalty weights, each from the solution before it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jacgm import _shortcuts
from jacgm._api import solve as _solve
from jacgm._api.options import Options
from jacgm._api.task import MEMORY_LIMIT, Task, make_task, penalty_for
from jacgm._oracle import Problem
from jacgm._results import Solution, State, Status
from jacgm._support import progress as _progress
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, as_real, is_traced
from jacgm._support.opaque import reveal
from jacgm._support.tracing import compiled
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty
from jacgm.prox._elementwise import Zero


def path(
    f: Any,
    x0: PyTree,
    make_psi: Callable[[Numeric], Penalty],
    weights: Any,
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
    """Minimise f(x) + make_psi(w)(x) for each w in `weights`, in order, with warm starts.

    The whole path is one compiled program, and can be differentiated. Every field of the result
    has a leading axis of `len(weights)`. Each guarantee refers to its own warm start, not to x0, so
    all but the first are reported as 0. A solve that breaks down does not affect the next.

    Args:
        make_psi: a function from one weight to a penalty, such as `prox.L1`.
        weights: an array whose first axis is the path. Falling weights are the fastest order.
        f, x0 and the options: as in `minimize`. `max_iter` is for each weight.

    >>> from jacgm import prox
    >>> path(lambda x: (x - 3) ** 2 / 2, 0.0, prox.L1, [4.0, 2.0, 1.0]).x.round(3).tolist()
    [0.0, 1.0, 2.0]
    """
    weights = as_real(weights, "weights")
    if np.ndim(weights) == 0 or len(weights) == 0:
        raise ValueError(f"weights must be a sequence, but it has shape {np.shape(weights)}")
    # A visible weight lets the penalty raise its own error; the least is the likeliest to.
    sample = weights[0] if is_traced(weights) else np.min(np.asarray(weights), axis=0)
    task = make_task(
        f, x0.x if isinstance(x0, State) else x0, make_psi(sample), args, method, has_aux
    )
    limit = memory_limit / len(weights)
    options = Options(
        task, tol, max_iter, diff, working_set, progress, scale, diff_tol, diff_max_iter, limit
    )
    weights = jnp.array(weights)
    # Built out here, the penalties are plain data, and a new `make_psi` compiles nothing.
    penalties = jax.vmap(lambda w: penalty_for(task.problem.f, make_psi(w), task.x0))(weights)
    inputs = (task._replace(problem=Problem(task.problem.f, Zero())), penalties, weights, options)
    return _solve.warn_on_failure(reveal(compiled(_path, *inputs)), inputs)


@vectors.standard_promotion()
def _path(task: Task, penalties: Penalty, weights: Any, options: Options) -> Solution:
    count = len(weights)

    def at(psi: Penalty, x: PyTree) -> Task:
        return Task(Problem(task.problem.f, psi), task.method, x)

    def one(carry: tuple[PyTree, Any], item: tuple[Any, Penalty]) -> tuple[Any, Any]:
        (x, launch), (k, psi) = carry, item
        result: Any
        if options.unroll is None:
            result, launch = _solve.search(at(psi, x), options, launch)
        else:
            result = _solve.unrolled(at(psi, x), options)
        if options.progress:
            _progress.report(k + 1, count, result.value, result.residual, last=k + 1 == count)
        broke = result.status >= Status.NON_FINITE.value
        result = result._replace(guarantee=jnp.where(k == 0, result.guarantee, 0))
        return vectors.where(broke, carry, (result.state.x, launch)), result

    launch = None
    if options.plan:
        first = at(jax.tree.map(lambda leaf: leaf[0], penalties), task.x0)
        launch = _shortcuts.launch(lax.stop_gradient(first), options.plan)
    _, results = lax.scan(one, (task.x0, launch), (jnp.arange(count), penalties))
    if options.unroll is not None:
        return results
    # Each derivative depends on its own solution alone, so all of them are solved as one batch.
    return jax.vmap(lambda psi, found: _solve.differentiable(at(psi, task.x0), options, found))(
        penalties, results
    )
