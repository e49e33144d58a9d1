"""Solve one task from a hint, and give the next hint."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jacgm._linalg import vectors
from jacgm._results import RUNNING, Status
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import unpacked
from jacgm.prox._dual import ascent, derivative, newton
from jacgm.prox._dual.task import Plan, Task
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
    fixed, hint = lax.stop_gradient((unpacked(task), hint or first_hint(plan, task, 0)))
    start: PyTree
    if plan.factored:
        answer, status = newton.solve(fixed, hint.start, plan.band, plan.max_iter)
        start, error = answer.p, hint.error
    else:
        answer, start, error, status = ascent.solve(
            fixed, hint.start, plan.tol, hint.tol, plan.max_iter
        )
        error = jax.tree.map(jnp.abs, vectors.unravel(error, fixed.x))
    for term in fixed.terms:
        status = jnp.where(term.is_linear(fixed.x), status, Status.NON_FINITE.value)
    solved = status == Status.CONVERGED.value
    z = derivative.attach(plan, task, answer).z * jnp.where(solved, 1, jnp.nan)
    # A trial may have overflowed, and then the line search goes on from the last good start.
    start, error = vectors.where(solved, (start, error), (hint.start, hint.error))
    status = jnp.where(solved | ~jnp.isfinite(vectors.dot(fixed.v, fixed.v)), RUNNING, status)
    return vectors.unravel(z, task.x), Hint(start, hint.tol, error, status)
