"""Loops in which a large batch does not wait at full width for its stragglers.

Once all but a few instances have finished a loop, those few are gathered and go on alone. Each
instance takes the same steps as it would without that.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jacgm._linalg import vectors
from jacgm._support.arrays import PyTree

# One instance in so many is a straggler. Their wait costs little, and the rest end close together.
_ONE_IN = 8
# A pass over fewer numbers than this takes so little time that a second compile is not repaid.
_LEAST_NUMBERS = 2**16

_tracing = contextvars.ContextVar("tracing", default=False)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Trace for a large batch. `while_loop` then compiles twice, and has no derivative."""
    token = _tracing.set(True)
    try:
        yield
    finally:
        _tracing.reset(token)


def is_traced() -> bool:
    """Whether that is under way."""
    return _tracing.get()


def while_loop(
    going: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], first: PyTree
) -> PyTree:
    """`lax.while_loop`, for a loop whose length varies from instance to instance."""
    if not is_traced():
        return lax.while_loop(going, body, first)
    test, step = jax.make_jaxpr(going)(first), jax.make_jaxpr(body)(first)

    def is_going(constants: PyTree, carry: list[Array]) -> Array:
        return jax.core.eval_jaxpr(test.jaxpr, constants[0], *carry)[0]

    def advance(constants: PyTree, carry: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(step.jaxpr, constants[1], *carry)

    @custom_vmap
    def loop(constants: PyTree, carry: list[Array]) -> list[Array]:
        return lax.while_loop(
            lambda c: is_going(constants, c), lambda c: advance(constants, c), carry
        )

    @loop.def_vmap
    def batched(size: int, flags: Any, constants: PyTree, carry: list[Array]) -> PyTree:
        axes = jax.tree.map(lambda b: 0 if b else None, flags[0])
        each_going, each_advance = (jax.vmap(fn, (axes, 0)) for fn in (is_going, advance))

        def until(left: int, constants: PyTree, carry: PyTree) -> PyTree:
            def one(state: PyTree) -> PyTree:
                active, old = state
                new = jax.vmap(vectors.where)(active, each_advance(constants, old), old)
                return each_going(constants, new), new

            start: PyTree = each_going(constants, carry), carry
            return lax.while_loop(lambda state: state[0].sum() > left, one, start)

        carry = [
            v if b else jnp.broadcast_to(v, (size, *jnp.shape(v)))
            for v, b in zip(carry, flags[1], strict=True)
        ]
        is_batched = [True] * len(carry)
        if sum(v.size for v in carry) < _LEAST_NUMBERS:
            return until(0, constants, carry)[1], is_batched
        active, carry = until(size // _ONE_IN, constants, carry)
        _, places = lax.top_k(active.astype(jnp.float32), size // _ONE_IN)
        own = jax.tree.map(lambda v, b: v[places] if b else v, constants, flags[0])
        _, ends = until(0, own, [v[places] for v in carry])
        return [v.at[places].set(e) for v, e in zip(carry, ends, strict=True)], is_batched

    leaves, structure = jax.tree.flatten(first)
    return jax.tree.unflatten(structure, loop((test.consts, step.consts), leaves))
