"""Branches that cost nothing where they are not taken, also in a batch or while tracing."""

from collections.abc import Callable

import jax
from jax import lax

from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree


def once(condition: Numeric, fn: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`fn(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop runs only if some instance needs it.
    """
    if isinstance(condition, bool):
        return fn(value) if condition else value
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], fn(c[1])), (condition, value))[1]


def choose(condition: Numeric, yes: Callable[[], PyTree], no: Callable[[], PyTree]) -> PyTree:
    """One of two results. If the condition is a Python bool, the other is not even traced."""
    if isinstance(condition, bool):
        return yes() if condition else no()
    return vectors.where(condition, yes(), no())


def has_derivative(fn: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether JAX can linearise `fn`, which it cannot through a call to the host, for one."""
    try:
        jax.eval_shape(lambda x: jax.linearize(fn, x)[1](x), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
