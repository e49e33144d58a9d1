"""Solve one task from a hint, and give the next hint."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._results import RUNNING, Status
from jacgm._support.arrays import Numeric, PyTree, with_precision
from jacgm._support.module import unpacked
from jacgm._transforms.call import call
from jacgm.prox._dual import ascent, derivative, newton, system
from jacgm.prox._dual.task import Answer, Task
from jacgm.prox._dual.terms import Plan
from jacgm.prox._hints import Hint


def first_hint(plan: Plan, task: Task, tol: Numeric) -> Hint:
    """The hint before any prox. Newton steps go to rounding, whatever `tol` would allow."""
    zero = jnp.zeros((), task.v.dtype)
    if plan.factored:
        return Hint(vectors.ravel(task.stack().images), zero, zero, jnp.int32(RUNNING))
    return Hint(
        ascent.cold(task),
        zero + tol,
        jax.tree.map(lambda v: 0 * abs(v), task.x),
        jnp.int32(RUNNING),
    )


@functools.partial(jax.jit, static_argnums=0)
@vectors.standard_promotion()
def solve(plan: Plan, task: Task, hint: Hint | None) -> tuple[PyTree, Hint]:
    """The prox, which is NaN if the hint's status says that it was not found."""
    answer, solved, hint = find(plan, *lax.stop_gradient((unpacked(task), hint)))
    z = derivative.attach(plan, task, answer)[0] * jnp.where(solved, 1, jnp.nan)
    return vectors.unravel(z, task.x), hint


def find(plan: Plan, task: Task, hint: Hint | None = None) -> tuple[Answer, Array, Hint]:
    """The answer to a task of constants, whether it was found, and the next hint."""
    hint = hint or first_hint(plan, task, 0)
    start: PyTree
    if plan.factored:
        answer, status = call(functools.partial(_by_newton, plan), task, hint.start, x64=True)
        start, error = answer.p, hint.error
    else:
        answer, start, error, status = ascent.solve(
            task, hint.start, plan.tol, hint.tol, plan.max_iter
        )
        error = jax.tree.map(jnp.abs, vectors.unravel(error, task.x))
    status = jnp.where(task.is_linear(), status, Status.NON_FINITE.value)
    solved = status == Status.CONVERGED.value
    # A trial may have overflowed, and then the line search goes on from the last good start.
    start, error = vectors.where(solved, (start, error), (hint.start, hint.error))
    status = jnp.where(solved | ~jnp.isfinite(vectors.dot(task.v, task.v)), RUNNING, status)
    return answer, solved, Hint(start, hint.tol, error, status)


@vectors.standard_promotion()
def _by_newton(plan: Plan, task: Task, p: Array) -> tuple[Answer, Array]:
    """The prox to rounding, from the multipliers p; and a status."""
    (stack, task), dtype = task.widened(plan), p.dtype
    p = p.astype(task.v.dtype)
    start = newton.Start(task.v - task.T * stack.adjoint(p), p, newton.FIRST_SIGMA, True)
    found = newton.solve(stack, system.of_prox(task, plan), start)
    return with_precision(found.answer, dtype), found.status
