"""ACGM as an optax transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jacgm._api import stepping
from jacgm._api.task import Task, make_task
from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._optax import OptaxState
from jacgm._results import State
from jacgm._support.arrays import PyTree, as_point
from jacgm._support.function import Function
from jacgm._support.opaque import hide, without_hidden
from jacgm.losses import Loss
from jacgm.methods import ACGM, Method
from jacgm.prox import Penalty
from jacgm.prox._combinators import as_penalty


def as_optax(
    psi: Penalty | None = None,
    method: Method = ACGM(),  # noqa: B008
) -> optax.GradientTransformationExtraArgs:
    """One iteration of ACGM for each update, in the loop that `optax.lbfgs` takes.

    `update(grad, state, params, value=, grad=, value_fn=, **extra)` returns x_{k+1} - x_k, so
    `params` is always the true iterate. ACGM needs the gradient at the extrapolated point, so it
    differentiates `value_fn(params, **extra)` itself, and ignores `grad` and `value`. `value_fn` is
    f alone, without psi, and must be deterministic. If it is a loss with an intercept, psi spares
    that, as in `minimize`.

    In an `optax.chain`, transformations before this one therefore have no effect. Those after it
    change the step, which loses sparsity, feasibility and the guarantee.

    >>> from jacgm import prox
    >>> f = lambda x: (x - 3) ** 2 / 2
    >>> solver, x = as_optax(prox.L1(1.0)), jnp.zeros(())
    >>> state = solver.init(x)
    >>> for _ in range(20):
    ...     updates, state = solver.update(jax.grad(f)(x), state, x, value_fn=f)
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x), 3)
    2.0
    """
    penalty = as_penalty(psi)

    def init(params: PyTree) -> OptaxState:
        x = as_point(hide(params), "params")
        zero, d = jnp.zeros((), vectors.scalar_dtype(x)), vectors.zeros_like(x)
        state, inf = State(x, d, zero + 1, zero, zero), zero + jnp.inf
        return OptaxState(jnp.zeros((), jnp.int32), state, inf, d, inf, jnp.asarray(False))

    def update(
        updates: PyTree,
        state: OptaxState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, OptaxState]:
        if params is None or value_fn is None:
            raise ValueError("update needs params and value_fn, as it does for optax.lbfgs")
        is_loss = isinstance(value_fn, Loss) and not extra
        f = value_fn if is_loss else Function(value_fn, "value_fn", keywords=extra)
        task = make_task(f, state.solver._replace(x=params), penalty, (), method, has_aux=False)
        # A loss may have turned a list into its pair.
        found, like = compiled(_update, task, state.count), (state.grad, state)
        change, state = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(found))
        return without_hidden(change), state

    return optax.GradientTransformationExtraArgs(init, update)


@vectors.standard_promotion()
def _update(task: Task, count: Array) -> tuple[PyTree, OptaxState]:
    x, (f, psi, _) = task.x0, task.prepared().problem
    start = lax.cond(count == 0, lambda: stepping.first(task._replace(start=x)), lambda: task.start)
    state, info, _ = stepping.following(task._replace(start=start))
    value, gradient = f._value_and_gradient(f._lift(state.x))
    value, gradient = value.astype(state.L.dtype), vectors.conj(gradient)  # as JAX gives it
    new = OptaxState(count + 1, state, value, gradient, info.gradient_norm, info.failed)
    return _difference(psi, x, state.x), new


def _difference(psi: Penalty, x: PyTree, z: PyTree) -> PyTree:
    """z - x, moved by one rounding error wherever adding it back to x would cross a bound."""
    change = lax.optimization_barrier(vectors.sub(z, x))
    if not psi.elementwise or vectors.is_complex(x):
        return change
    landed = jax.tree.map(jnp.add, x, change)
    inside = psi.prox(landed, float(jnp.finfo(vectors.scalar_dtype(x)).tiny))

    def nudge(change: Array, landed: Array, inside: Array, z: Array) -> Array:
        onward = jnp.where(z > landed, jnp.inf, -jnp.inf).astype(change.dtype)
        crossed = (inside != landed) & (z != landed)
        return jnp.where(crossed, jnp.nextafter(change, onward), change)

    return jax.tree.map(nudge, change, landed, inside, z)
