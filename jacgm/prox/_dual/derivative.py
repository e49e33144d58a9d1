"""Derivatives from the optimality conditions, whichever steps found the answer.

They are gradient(z) + K^T p = 0 and K z = prox_h(K z + s p), for any steps s. With J the Jacobian
of that prox and Q = I - J, the tangents solve

    H dz + K^T dp = a,    Q K dz - s J dp = b.

Adding K^T / s times the second equation to the first makes the system symmetric. Its corner is then
the Newton system of the method of multipliers, with which as preconditioner MINRES solves it.
Where rows are redundant, it finds the same dz as it would without them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.minres import minres
from jacgm._linalg.vectors import Map, reduce
from jacgm._support.arrays import Numeric, PyTree, with_precision
from jacgm._transforms.call import call
from jacgm.prox._dual import system
from jacgm.prox._dual.system import Quadratic
from jacgm.prox._dual.task import Answer, Task
from jacgm.prox._dual.terms import Plan, Stack

# A multiplier within this many rounding errors of its bound, on a row that is 0, holds that row.
_TIE = 64
# An eigenvalue of the factored system below this is a redundant row's. It is about the root of that
# system's rounding, which is as near as MINRES comes to least squares. Without a factor, the real
# eigenvalues of a large image go lower.
_NULL = 1e-5


class Site(NamedTuple):
    """Constants at an answer: the steps T and s, and the input of the prox of h."""

    T: Array
    steps: PyTree
    w: Array


def _shortening(stack: Stack, like: PyTree) -> float:
    """Shorter steps let a factor do more of the work, but cost it as many digits."""
    return vectors.epsilon(like) ** (1 / 3) if stack.plan.factored else 1


def site_of(stack: Stack, q: Quadratic, answer: Answer) -> Site:
    """The site of the answer to a quadratic. Everything must be constant."""
    units = system.natural_units(stack, q, answer.p) if stack.plan.factored else stack.units(q.T)
    _, steps, rows = units.times(_shortening(stack, q.x))
    return Site(units.T, steps, answer.u + answer.p * rows**2 * (1 - _TIE * vectors.epsilon(q.x)))


def prox_input(stack: Stack, site: Site, z: Array, p: Array) -> Array:
    """The site's own input of the prox, with the derivatives of K z + s p."""
    w = stack.apply(z) + stack.flat(site.steps) * p
    return site.w + (w - lax.stop_gradient(w))


def conditions(stack: Stack, site: Site, gradient: Array, z: Array, p: Array) -> Array:
    """The two conditions as one vector, which is 0 at the answer."""
    u = stack.prox(prox_input(stack, site, z, p), site.steps)
    return jnp.concatenate([gradient + stack.adjoint(p), stack.apply(z) - u])


def respond(
    stack: Stack,
    q: Quadratic,
    site: Site,
    b: Array,
    limits: tuple[Numeric, ...],
    transposed: bool,
    near: Map | None = None,
) -> tuple[Array, Array]:
    """The solution of the system or of its transpose, and whether that could be found.

    `limits` holds a relative residual and the most products. `near` stands in for H in a banded
    factor. If the stack is in a wider precision than the site, it takes shorter steps: multiplying
    by Q + share J converts the second equation.
    """
    T, steps, w = site
    share = _shortening(stack, q.x) / _shortening(stack, stack.user_x)
    if share != 1:
        u = stack.prox(w, steps)
        w, steps = u + share * (w - u), vectors.scale(share, steps)
    J, s, n = jax.linearize(lambda w: stack.prox(w, steps), w)[1], stack.flat(steps), len(T)

    def apply(y: Array) -> Array:
        shifted = stack.apply(y[:n]) + s * y[n:]
        held = shifted - J(shifted)
        return jnp.concatenate([q.times(y[:n]) + stack.adjoint(held / s), held - s * y[n:]])

    def symmetrised(b: Array) -> Array:
        second = b[n:] + (share - 1) * J(b[n:])
        return jnp.concatenate([b[:n] + stack.adjoint(second / s), second])

    corner = _corner_inverse(
        stack, q._replace(T=T, times=near or q.times), lambda v: (v - J(v)) / s
    )
    (tol, most), right_side = limits, b if transposed else symmetrised(b)
    y, is_solved = minres(
        apply,
        lambda r: jnp.concatenate([corner(r[:n]), r[n:] / s]),
        right_side,
        tol * _shortening(stack, q.x),  # the terms in K^T / s are longer than dp by that
        most,
        _NULL if stack.plan.factored else _NULL**1.5,
    )
    # Only the second equation may be left to least squares. Otherwise z is not unique.
    left, force = reduce([T * v[:n] ** 2 for v in (right_side - apply(y), b)])
    is_solved &= left <= tol * (force + reduce([b[n:] ** 2 / stack.flat(site.steps)])[0])
    if transposed:
        second = y[n:] + stack.apply(y[:n]) / s
        y = jnp.concatenate([y[:n], second + (share - 1) * J(s * second) / s])
    return y, is_solved


def _corner_inverse(stack: Stack, q: Quadratic, W: Map) -> Map:
    """About that of H + K^T W K. The damping covers the rounding of the data, and that of W."""
    if not stack.plan.factored:
        return q.T.__mul__
    rounding = max(vectors.epsilon(stack.user_x), _shortening(stack, q.x) ** 2)
    return system.inverse(stack, q._replace(damping=8 * len(q.T) ** 0.5 * rounding), W)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(plan: Plan, task: Task, answer: Answer) -> tuple[Array, Array]:
    """z and p of a prox's constant answer, as differentiable functions of the task."""
    return answer.z, answer.p


@attach.defjvp
@vectors.standard_promotion()
def _attach_jvp(plan: Plan, primals: tuple[Task, Answer], tangents: Any) -> tuple[PyTree, PyTree]:
    task, (z, p) = primals[0], attach(plan, *primals)
    fixed, n = lax.stop_gradient(task), len(z)
    site = site_of(fixed.stack(plan), system.of_prox(fixed, plan), lax.stop_gradient(primals[1]))

    def residual(task: Task, y: Array) -> Array:
        return conditions(task.stack(plan), site, (y[:n] - task.v) / task.T, y[:n], y[n:])

    def solver(transposed: bool) -> Any:
        run = functools.partial(_respond_for_prox, plan, transposed)
        return lambda _, b: call(run, fixed, site, b, x64=True)

    y = jnp.concatenate([z, p])
    b = -jax.jvp(lambda task: residual(task, y), (task,), (tangents[0],))[1]
    apply = jax.linearize(lambda y: residual(task, y), y)[1]
    dy = lax.custom_linear_solve(apply, b, solver(False), solver(True))
    return (z, p), (dy[:n], dy[n:])


@vectors.standard_promotion()
def _respond_for_prox(plan: Plan, transposed: bool, task: Task, site: Site, b: Array) -> Array:
    stack, wide = task.widened(plan)
    site, peak = with_precision(site, wide.v.dtype), vectors.largest(b)
    limits = max(8 * vectors.epsilon(b), 1e-12), plan.max_iter
    unit = (b / vectors.positive_or(peak)).astype(wide.v.dtype)
    y, is_solved = respond(stack, system.of_prox(wide, plan), site, unit, limits, transposed)
    return y.astype(b.dtype) * jnp.where(is_solved, peak, jnp.nan)
