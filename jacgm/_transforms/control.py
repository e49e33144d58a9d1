"""Control flow that is cheap to compile, and costs nothing where it is not taken."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, is_x64
from jacgm._transforms import large_batch
from jacgm._transforms.call import Batch, call

# XLA does not fuse a much longer chain of selections, whose cost grows with its square.
_MOST_PACKED = 40


def packed_loop(
    going: Callable[..., Array],
    body: Callable[..., PyTree],
    first: PyTree,
    *constants: PyTree,
    uneven: bool = False,
) -> PyTree:
    """`lax.while_loop`, with its scalars carried as one vector. Both functions get the `constants`.

    On the CPU, XLA compiles a kernel for each array that a loop carries, and for each that it
    computes ahead from constants. So the scalars among those are carried too. An `uneven` loop is
    one that some instances of a batch stay in much longer than others.
    """
    # What a user's function computes from its data is worth computing ahead.
    leaves, structure = jax.tree.flatten(constants, lambda node: hasattr(node, "keeps_dtypes"))
    traced = [(i, v) for i, v in enumerate(leaves) if isinstance(v, jax.core.Tracer)]
    scalars = {i: v for i, v in traced if not jnp.ndim(v) and not large_batch.is_traced()}
    pack, unpack = _packing((first, scalars))

    def arguments(carry: PyTree) -> tuple[PyTree, ...]:
        state, scalars = unpack(carry)
        given = [scalars.get(i, v) for i, v in enumerate(leaves)]
        return state, *jax.tree.unflatten(structure, given)

    loop = large_batch.while_loop if uneven else lax.while_loop
    end = loop(
        lambda c: going(*arguments(c)),
        lambda c: pack((body(*arguments(c)), unpack(c)[1])),
        pack((first, scalars)),
    )
    return unpack(end)[0]


def _packing(like: PyTree) -> tuple[vectors.Map, vectors.Map]:
    """The ways to and from a layout in which the scalars of each type are one vector.

    In a large batch each scalar is a vector already, and packing would cost time in every pass.
    """
    leaves, structure = jax.tree.flatten(like)
    types = [jnp.result_type(leaf) for leaf in leaves]
    scalars = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) == 0]
    groups: dict[Any, list[int]] = {}
    for i in () if large_batch.is_traced() else scalars:
        groups.setdefault((_holder(types[i]), scalars.index(i) // _MOST_PACKED), []).append(i)

    def pack(carry: PyTree) -> PyTree:
        leaves = vectors.branches(structure, carry)
        rows = [row([leaves[i] for i in places], dtype) for (dtype, _), places in groups.items()]
        for i in scalars:
            leaves[i] = None if groups else jnp.asarray(leaves[i], types[i])
        return rows, leaves

    def unpack(carry: PyTree) -> PyTree:
        rows, leaves = carry[0], list(carry[1])
        for vector, places in zip(rows, groups.values(), strict=True):
            entries = _split(vector, tuple(types[i] for i in places))
            for i, entry in zip(places, entries, strict=True):
                leaves[i] = entry
        return jax.tree.unflatten(structure, leaves)

    return pack, unpack


@partial(jax.jit, static_argnums=1)
def _split(vector: Array, types: tuple[np.dtype, ...]) -> list[Array]:
    return [lax.index_in_dim(vector, k, keepdims=False).astype(t) for k, t in enumerate(types)]


def _holder(dtype: np.dtype) -> np.dtype:
    """The type in which a scalar is packed. float64 holds every real one that a solve has."""
    if is_x64() and dtype.kind != "c":
        return np.dtype("float64")
    return dtype if dtype.kind in "fc" else np.dtype("int32")


@partial(jax.jit, static_argnums=1)
def row(scalars: Sequence[Numeric], dtype: Any) -> Array:
    """Scalars as a vector. XLA fuses a chain of selections, which it does not do for a stack."""
    places, vector = np.arange(len(scalars)), jnp.zeros(len(scalars), dtype)
    for k, scalar in enumerate(scalars):
        vector = jnp.where(places == k, jnp.asarray(scalar, dtype), vector)
    return vector


def once(
    condition: Numeric, fn: Callable[[PyTree], PyTree], value: PyTree, singly: bool = False
) -> PyTree:
    """`fn(value)` if the condition holds, else `value`. It has no derivative.

    Under `vmap`, `lax.cond` always runs both branches. This runs `fn` only if some instance needs
    it; and with `singly`, for those instances alone and in turn, so that they share its memory.
    """
    if isinstance(condition, bool):
        return fn(value) if condition else value
    pack, unpack = _packing(value)
    first = pack(value)
    count = len(jax.tree.leaves(first))

    def branch(condition: Array, value: PyTree) -> PyTree:
        return lax.cond(condition, lambda c: pack(fn(unpack(c))), lambda c: c, value)

    def batched(batch: Batch) -> list[Array]:
        def each(_: PyTree) -> list[Array]:
            if singly and batch.is_divisible:
                return batch.in_turn()
            # JAX's own rule for a batch of conditions would select among copies of all the data.
            conditions, *operands = batch.operands
            axes = [None, *batch.axes[1:]]
            taken = batch._replace(operands=[jnp.asarray(True), *operands], axes=axes)
            select = jax.vmap(vectors.where, (batch.axes[0], 0, 0))
            return select(conditions, taken.together(), kept)

        if batch.axes[0] is None and not singly:
            return batch.together()
        pairs = zip(batch.operands[1 : 1 + count], batch.axes[1:], strict=False)
        kept = [lax.broadcast(v, (batch.size,)) if axis is None else v for v, axis in pairs]
        return once(jnp.any(batch.operands[0]), each, kept, singly)

    return unpack(call(branch, condition, first, batched=batched))


def most(count: Array) -> Array:
    """`count`, or under `vmap` the largest in the batch. A loop of that length masks nothing."""
    return _most.bind(count)


# Unlike a `custom_vmap`, which might be a user's, it leaves a batch free to be solved in parts.
_most = Primitive("jacgm_most")
_most.def_impl(lambda count: count)
_most.def_abstract_eval(lambda count: count)
mlir.register_lowering(_most, lambda _, count: [count])
batching.primitive_batchers[_most] = lambda counts, _: (most(counts[0].max(initial=0)), None)
ad.defjvp(_most, None)


def only_if(condition: Array, fn: Callable[[], Array], otherwise: Array) -> Array:
    """As `once`, for a result that may have a derivative.

    With a condition for each instance, `lax.cond` would give each a copy of all that `fn` reads.
    """
    own = condition.astype(jnp.int32)
    anyone = most(own)
    # Outside a batch the two are one value, so XLA drops this selection.
    return jnp.where(own == anyone, lax.cond(anyone > 0, fn, lambda: otherwise), otherwise)
