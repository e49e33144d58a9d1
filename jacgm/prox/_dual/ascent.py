"""Accelerated proximal gradient steps on the dual, which need only products with K.

They stop on the duality gap: z is within sqrt(2 gap) of the prox, in the norm of the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.vectors import dots, ravel, unravel
from jacgm._results import RUNNING, Status, first_status
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import once
from jacgm.prox._dual.task import Answer, Task
from jacgm.prox._dual.terms import Stack
from jacgm.prox._elementwise import Zero

# The gap costs about two iterations, so it is checked after this many.
_BATCH = 8
# So many power iterations find ‖K‖² to 5%, and momentum is stable up to a step a third too long.
_POWER_ITERATIONS, _MARGIN = 30, 1.05
# Steps are kept while the metric changes its shape by less than this factor.
_SAME_SHAPE = 1.2
# In a solve, the error may be this share of the move since the last prox, or this share of tol.
_OF_MOVE, _OF_TOL = 0.5, 0.03
# The error counts as this share of the gap's bound, which is rarely within ten times of it.
_OF_BOUND = 0.1
# Multipliers that could prove more than this would take millions of iterations to grow.
_FARTHEST = 1e4


class Start(NamedTuple):
    """The last multipliers and prox, and steps for the dual that are safe at the steps T."""

    p: Array
    z: Array
    T: Array
    steps: PyTree


class _Iterate(NamedTuple):
    p: Array
    ahead: Array
    t: Array
    u: Array
    z: Array
    gap: Array
    done: Array
    status: Array


def cold(task: Task) -> Start:
    """The start with nothing known."""
    stack, unknown = Stack(task.terms, task.x), jnp.full_like(task.v, jnp.nan)
    steps = jax.eval_shape(stack.units, unknown).steps
    steps = jax.tree.map(lambda s: jnp.ones(s.shape, s.dtype), steps)
    return Start(ravel(stack.images), unknown, jnp.zeros_like(unknown), steps)


def _safe_steps(stack: Stack, T: Array) -> PyTree:
    """Steps for the prox of h whose diagonal matrix is at least K T K^T."""
    steps = stack.units(T).steps
    rows = stack.flat(steps)

    def iterate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.sqrt(T) * stack.adjoint(stack.apply(jnp.sqrt(T) * pair[0]) / rows)
        size = vectors.positive_or(vectors.norm(image))
        return image / size, size

    first = vectors.irregular(T.shape, T.dtype), jnp.ones((), T.dtype)
    return vectors.scale(_MARGIN * lax.fori_loop(0, _POWER_ITERATIONS, iterate, first)[1], steps)


def _is_refuted(task: Task, z: Array, work: Array, residual: Array) -> Array:
    """Whether no feasible point lies within `_FARTHEST` times the size of the problem.

    With r = K z - u, `work` is <p, r> and `residual` is ‖r‖ in the units of z. For any feasible y,
    <p, r> <= <K^T p, z - y> <= ‖v - z‖ ‖z - y‖, which is Farkas's lemma short of its limit.
    """
    moved, size = (vectors.norm(a / jnp.sqrt(task.T)) for a in (task.v - z, z))
    return work > _FARTHEST * (moved + residual) * (moved + size + residual)


class _Dual:
    """The dual of one task, with steps that are safe for it. `last` is the prox before this one."""

    def __init__(self, task: Task, start: Start, gap_tol: float, solve_tol: Array) -> None:
        self.task, self.stack, self.last = task, Stack(task.terms, task.x), start.z
        self.steps = vectors.scale(jnp.max(task.T / start.T), start.steps)
        self.rows, self.gap_tol, self.solve_tol = self.stack.flat(self.steps), gap_tol, solve_tol

    def primal(self, p: Array) -> Array:
        """z = prox_g(v - T K^T p)."""
        task = self.task
        v = unravel(task.v - task.T * self.stack.adjoint(p), task.x)
        return ravel(task.direct.prox(v, task.step))

    def ascend(self, p: Array) -> tuple[Array, Array]:
        """A proximal gradient step from p, and the u at which its end is a subgradient of h."""
        w = self.stack.apply(self.primal(p)) + self.rows * p
        u = self.stack.prox(w, self.steps)
        return (w - u) / self.rows, u

    def accelerate(self, _: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """One iteration of FISTA."""
        old, ahead, t = carry
        p, following = self.ascend(ahead)[0], (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return p, p + (t - 1) / following * (p - old), following

    def allowed_gap(self, z: Array, h: Array) -> Array:
        """A share of h(K z); or in a solve, what a share of the move or of `tol` would leave."""
        size, move = dots((z, z / self.task.T), (z - self.last, (z - self.last) / self.task.T))
        in_solve = jnp.fmax(_OF_MOVE**2 * move, (_OF_TOL * self.solve_tol) ** 2 * size) / 2
        return jnp.where(self.solve_tol > 0, in_solve, self.gap_tol * abs(h))

    def improve(self, it: _Iterate, max_iter: int) -> _Iterate:
        """A batch of iterations, and then the gap h(K z) - h(u) - <p, K z - u>."""
        task, stack, rows = self.task, self.stack, self.rows
        old, ahead, t = lax.fori_loop(0, _BATCH - 1, self.accelerate, (it.p, it.ahead, it.t))
        p, u = self.ascend(ahead)
        z = self.primal(p)
        h = vectors.total(term.value(unravel(z, task.x), self.gap_tol) for term in task.terms)
        r, sizes = stack.apply(z) - u, unravel(abs(z) + abs(task.v), task.x)
        sizes = stack.flat([term.magnitude(sizes) for term in task.terms]) + rows * abs(p)
        work, square, uphill, rounding = dots(
            (p, r), (r, r / rows), (rows * (p - ahead), p - old), (abs(p), sizes)
        )
        gap = abs(h - stack.value(u) - work)
        allowed = self.allowed_gap(z, h) + vectors.epsilon(task.x) * (rounding + 4 * abs(h))
        refuted = jnp.isinf(h) & _is_refuted(task, z, work, jnp.sqrt(square))
        status = first_status(
            (~jnp.isfinite(work), Status.NON_FINITE),
            ((gap <= allowed) & (gap < jnp.inf), Status.CONVERGED),
            (refuted, Status.INFEASIBLE),
            (it.done + _BATCH >= max_iter, Status.MAX_ITER),
        )
        t = jnp.where(uphill < 0, 1, t)  # momentum that opposes the step is dropped
        ahead = p + (t - 1) / (t + 0.5) * (p - old)
        return _Iterate(p, ahead, t + 0.5, u, z, gap, it.done + _BATCH, status)


def solve(
    task: Task, start: Start, gap_tol: float, solve_tol: Array, max_iter: int
) -> tuple[Answer, Start, Array, Array]:
    """The prox, the next start, each entry's error and a status.

    The gap falls to `gap_tol` times the value, or else to what a positive `solve_tol` allows.
    """
    stack, v, T, one = Stack(task.terms, task.x), task.v, task.T, jnp.ones((), task.v.dtype)

    def renew(old: Start) -> Start:
        # This is T. Work that did not depend on `old` would be hoisted by XLA, and always done.
        return old._replace(T=T, steps=_safe_steps(stack, jnp.maximum(T, -old.T)))

    start = once(jnp.max(start.T / T) >= _SAME_SHAPE * jnp.min(start.T / T), renew, start)
    dual, p = _Dual(task, start, gap_tol, solve_tol), start.p
    first = _Iterate(p, p, one, p, v, one, jnp.int32(0), jnp.int32(RUNNING))
    end = lax.while_loop(lambda i: i.status == RUNNING, lambda i: dual.improve(i, max_iter), first)
    z, u, p = end.z, end.u, end.p
    if not isinstance(task.direct, Zero):
        u, p = jnp.concatenate([z, u]), jnp.concatenate([(v - T * stack.adjoint(p) - z) / T, p])
    # An entry within the bound may be all error. The others share it in proportion.
    bound, sizes = _OF_BOUND * jnp.sqrt(2 * end.gap), abs(z) / jnp.sqrt(T)
    error = abs(z) * jnp.where(sizes <= bound, 1, bound / vectors.norm(sizes))
    return Answer(z, u, p), start._replace(p=end.p, z=z), error, end.status
