"""Control flow that is cheap to compile, and costs nothing where it is not taken."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jacgm._support import large_batch, vectors
from jacgm._support.arrays import Numeric, PyTree


def packed_loop(
    going: Callable[[PyTree], Array],
    body: Callable[[PyTree], PyTree],
    first: PyTree,
    uneven: bool = False,
) -> PyTree:
    """`lax.while_loop`, with the scalars of each type carried as one vector.

    On the CPU, XLA compiles a kernel for each array that a loop carries, at about 10 ms each. An
    `uneven` loop is one that some instances of a batch stay in much longer than others.
    """
    pack, unpack = _packing(first)
    loop = large_batch.while_loop if uneven else lax.while_loop
    return unpack(loop(lambda c: going(unpack(c)), lambda c: pack(body(unpack(c))), pack(first)))


def unless(condition: Numeric, fn: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`value` if the condition holds, else `fn(value)`, which a batch always computes."""
    if condition is False:
        return fn(value)
    pack, unpack = _packing(value)
    return unpack(lax.cond(condition, lambda c: c, lambda c: pack(fn(unpack(c))), pack(value)))


def _packing(like: PyTree) -> tuple[vectors.Map, vectors.Map]:
    """The ways to and from a layout in which the scalars of each type are one vector.

    In a large batch each scalar is a vector already, and packing would cost time in every pass.
    """
    leaves, structure = jax.tree.flatten(like)
    types = [jnp.result_type(leaf) for leaf in leaves]
    scalars = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) == 0]
    groups: dict[Any, list[int]] = {}
    for i in () if large_batch.is_traced() else scalars:
        groups.setdefault(types[i] if types[i].kind in "fc" else jnp.dtype("int32"), []).append(i)

    def pack(carry: PyTree) -> PyTree:
        leaves = vectors.branches(structure, carry)
        rows = [row([leaves[i] for i in places], dtype) for dtype, places in groups.items()]
        for i in scalars:
            leaves[i] = None if groups else jnp.asarray(leaves[i], types[i])
        return rows, leaves

    def unpack(carry: PyTree) -> PyTree:
        rows, leaves = carry[0], list(carry[1])
        for vector, places in zip(rows, groups.values(), strict=True):
            for k, i in enumerate(places):
                leaves[i] = lax.index_in_dim(vector, k, keepdims=False).astype(types[i])
        return jax.tree.unflatten(structure, leaves)

    return pack, unpack


def in_kernels(going: Array) -> Array:
    """The test of a long loop, which XLA then compiles in kernels, on all cores.

    A loop over little data would be one function, unless it calls a library, as `top_k` does.
    """
    return lax.top_k(going * np.arange(2, dtype=np.float32), 1)[0][0] > 0


def row(scalars: Sequence[Numeric], dtype: Any) -> Array:
    """Scalars as a vector. XLA fuses a chain of selections, which it does not do for a stack."""
    places, vector = np.arange(len(scalars)), jnp.zeros(len(scalars), dtype)
    for k, scalar in enumerate(scalars):
        vector = jnp.where(places == k, jnp.asarray(scalar, dtype), vector)
    return vector


def once(condition: Numeric, fn: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`fn(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop runs only if some instance needs it.
    """
    if isinstance(condition, bool):
        return fn(value) if condition else value
    traced, result = jax.make_jaxpr(fn, return_shape=True)(value)

    def body(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        # Without the barrier, XLA would move work on constants out of the loop, and always do it.
        due, constants = lax.optimization_barrier((carry[0], traced.consts))
        leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(carry[1]))
        return ~due, jax.tree.unflatten(jax.tree.structure(result), leaves)

    return packed_loop(lambda carry: carry[0], body, (condition, value))[1]


@custom_vmap
def most(count: Array) -> Array:
    """`count`, or under `vmap` the largest in the batch. A loop of that length masks nothing."""
    return count


most.def_vmap(
    lambda _, batched, count: (most(count.max(initial=0) if batched[0] else count), False)
)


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
