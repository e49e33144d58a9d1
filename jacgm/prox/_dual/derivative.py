"""The derivative of the prox, from its optimality conditions, whichever steps found it.

They are (z - v) / T + K^T p = 0 and K z = prox_h(K z + p / sigma), for any sigma. In variables
scaled by the roots of T and sigma, with N for K, J for the Jacobian of prox_h and Q = I - J, the
tangents solve dz + N^T dp = a and Q N dz - J dp = b.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import cholesky, vectors
from jacgm._linalg.conjugate_gradients import System, conjugate_gradients
from jacgm._linalg.vectors import Map
from jacgm.prox._dual.task import Answer, Plan, Task

# A multiplier within this many rounding errors of its bound, on a row that is 0, holds that row.
_TIE = 64


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(plan: Plan, task: Task, answer: Answer) -> Answer:
    """A constant answer, as a differentiable function of the task."""
    return answer


@attach.defjvp
@vectors.standard_promotion()
def _attach_jvp(plan: Plan, primals: tuple[Task, Answer], tangents: Any) -> tuple[Answer, Answer]:
    task, eps = primals[0], vectors.epsilon(primals[0].x)
    z, u, p = answer = attach(plan, *primals)
    stack, fixed = task.stack(), lax.stop_gradient(task)
    # A larger sigma lets the factor do more of the work, but costs it as many digits.
    stiffness = eps ** (-1 / 3) if plan.factored else 1
    steps = vectors.scale(1 / stiffness, fixed.stack().steps(fixed.T))
    root, rows = jnp.sqrt(fixed.T), jnp.sqrt(stack.flat(steps))
    w = u + p * rows**2 * (1 - _TIE * eps)

    def conditions(task: Task) -> tuple[Array, Array, Array]:
        stack, image = task.stack(), task.stack().apply(z)
        moved = stack.prox(w + (image - still), steps)
        return root * ((task.v - z) / task.T - stack.adjoint(p)), (moved - image) / rows, image

    still = stack.apply(z)
    a, b, du = jax.jvp(conditions, (task,), (tangents[0],))[1]
    jacobian = jax.linearize(lambda w: stack.prox(w, steps), w)[1]

    def Q(y: Array) -> Array:
        return y - jacobian(rows * y) / rows

    def N(d: Array) -> Array:
        return stack.apply(root * d) / rows

    def Nt(y: Array) -> Array:
        return root * stack.adjoint(y / rows)

    force = a + Nt(b)
    if plan.factored:
        # Add N^T times the second equation to the first, and eliminate dz.
        respond = cholesky.inverse_of_map(lambda d: d + Nt(Q(N(d))), z, plan.band)
        dp = _solve(lambda y: y - Q(y - N(respond(Nt(Q(y))))), Q(N(respond(force))) - b, plan)
        dz = respond(force - Nt(Q(dp)))
    else:
        # Put dp = Q y - b, which makes the system symmetric.
        dp = Q(_solve(lambda y: Q(N(Nt(Q(y))) + y - Q(y)), Q(N(force) - b), plan)) - b
        dz = a - Nt(dp)
    return answer, Answer(root * dz, du + rows * N(dz), dp / rows)


def _solve(system: Map, b: Array, plan: Plan) -> Array:
    """Solve a symmetric system of norm about 1, which redundant rows make singular."""
    eps = vectors.epsilon(b)

    def solve(system: Map, b: Array) -> Array:
        peak = vectors.largest(b)
        b /= vectors.positive_or(peak)
        goal = max(8 * eps, 1e-12) ** 2 * vectors.dot(b, b)
        found = conjugate_gradients(
            System(lambda y: (system(y), y, None), 1, eps),
            b,
            lambda it: (it.square > goal) & (it.products < plan.max_iter),
        )
        return found.step * jnp.where((found.square <= goal) | found.met_null, peak, jnp.nan)

    return lax.custom_linear_solve(lambda y: system(y) + 2 * eps * y, b, solve, symmetric=True)
