"""Solve along a sequence of penalty weights, each from the solution before it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._api import progress
from jacgm._api.options import Options, takes_options
from jacgm._api.solve import differentiable, search, set_up, warn_on_failure
from jacgm._api.task import Task, make_task, penalty_for
from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._results import Solution, State, Status
from jacgm._support.arrays import Numeric, PyTree, as_real, is_traced
from jacgm._support.opaque import reveal
from jacgm._transforms import batching
from jacgm._transforms.call import Batch, call
from jacgm._transforms.reuse import reusing
from jacgm._working_sets import stages
from jacgm._working_sets.plan import has_sets
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty
from jacgm.prox._elementwise import Zero


@takes_options
def path(
    f: Any,
    x0: PyTree,
    make_psi: Callable[[Numeric], Penalty],
    weights: Any,
    *,
    args: tuple[Any, ...] = (),
    method: Method = ACGM(),  # noqa: B008
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Minimise f(x) + make_psi(w)(x) for each w in `weights`, in order, with warm starts.

    The whole path is one compiled program, and can be differentiated. Every field of the result
    has a leading axis of `len(weights)`. Each guarantee refers to its own warm start, not to x0, so
    all but the first are reported as 0. A solve that breaks down does not affect the next.

    Args:
        make_psi: a function from one weight to a penalty, such as `prox.L1`.
        weights: an array whose first axis is the path. Falling weights are the fastest order.
        f, x0, args, method, has_aux: as in `minimize`. `max_iter` is for each weight.
        **options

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
    checked = Options(task, len(weights), **options)
    # Built out here, the penalties are plain data, and a new `make_psi` compiles nothing.
    f, x0 = task.problem.f, task.x0
    penalties = jax.vmap(lambda w: penalty_for(f, make_psi(w), x0))(jnp.array(weights))
    inputs = (
        task._replace(problem=Problem(f, Zero())),
        penalties,
        jnp.arange(len(weights)),
        checked,
    )
    solve = functools.partial(compiled, _path)
    found = reusing(solve, _attach, *inputs) if checked.unroll is None else solve(*inputs)
    return warn_on_failure(reveal(found), inputs)


def _at(task: Task, psi: Penalty, x: PyTree) -> Task:
    return Task(Problem(task.problem.f, psi), task.method, x)


@vectors.standard_promotion()
def _path(task: Task, penalties: Penalty, places: Array, options: Options) -> Solution:
    def one(carry: tuple[PyTree, Any], item: tuple[Array, Penalty]) -> tuple[Any, Solution]:
        (x, start), (k, psi) = carry, item
        constants = lax.stop_gradient((_at(task, psi, x), options, start, gram))
        found, stage = call(search, *constants, batched=rule, x64=True)
        start = stage and stage.start
        if options.unroll is not None:  # then each derivative runs through the solves before it
            found = differentiable(_at(task, psi, x), options, found)
        if options.progress:
            progress.report(len(places), k + 1, found.value, found.residual, last=k == places[-1])
        found = found._replace(guarantee=jnp.where(k == 0, found.guarantee, 0))
        return vectors.where(found.status >= Status.NON_FINITE, carry, (found.x, start)), found

    first, _ = set_up(_at(task, jax.tree.map(lambda leaf: leaf[0], penalties), task.x0), options)
    plan = options.plan(first)
    rule = batching.one_by_one if has_sets(plan) else Batch.together
    start, gram = stages.start_at(first.problem, first.x0, plan) if plan else (None, None)
    _, found = lax.scan(one, (task.x0, start), (places, penalties))
    return _attach(task, penalties, places, options, found) if options.unroll is None else found


def _attach(
    task: Task, penalties: Penalty, _: Array, options: Options, found: Solution
) -> Solution:
    # Each derivative depends on its own solution alone, so all of them are solved as one batch.
    each = jax.vmap(lambda psi, one: differentiable(_at(task, psi, task.x0), options, one))
    return each(penalties, found)
