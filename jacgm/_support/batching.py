"""Work through a large batch in pieces.

Under `vmap`, every instance pays for as many trials as the slowest one. In pieces, it pays for the
slowest of its piece, and a piece's data stays in the cache from one trial to the next. Where
the instances share their matrices, they stay together, and only the stragglers go on apart.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params

from jacgm._support import large_batch
from jacgm._support.arrays import PyTree, is_traced

_PIECE = 64  # enough instances to fill vector units

# The parameters of primitives that can tell a piece from the batch: collectives, calls to the host
# or to foreign code, and batching rules.
_SEES_THE_BATCH = {"axis_name", "axis_index_groups", "callback", "vmap_method", "rule"}


def in_pieces(fn: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`fn(inputs)`, with a batching rule. The inputs must be constants to every derivative."""
    # An accelerator wants the whole batch at once, and slicing a sharded one would gather it.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return fn(inputs)
    traced, output = jax.make_jaxpr(fn, return_shape=True)(inputs)

    def evaluate(inputs: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    if traced.effects or is_traced(traced.consts) or _sees_the_batch(traced.jaxpr):
        return evaluate(inputs)
    single = custom_vmap(evaluate)

    @single.def_vmap
    def batched(size: int, is_batched: Any, inputs: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda b: 0 if b else None, tuple(is_batched))
        mapped = jax.vmap(evaluate, axes)

        def piece(i: Any) -> PyTree:
            def cut(leaf: Array, b: bool) -> Array:
                return lax.dynamic_slice_in_dim(leaf, i * _PIECE, _PIECE) if b else leaf

            return mapped(jax.tree.map(cut, inputs, is_batched[0]))

        flags = jax.tree.leaves(is_batched[0])
        own_matrices = any(
            b and v.ndim > 2 for v, b in zip(jax.tree.leaves(inputs), flags, strict=True)
        )
        # An exported program may not know its size.
        if not isinstance(size, int) or size < 4 * _PIECE:
            results = mapped(inputs)
        elif not own_matrices:  # then one large product is faster than many small ones
            with large_batch.tracing():
                results = jax.vmap(fn, axes)(inputs)
        else:
            # A slice that would pass the end starts earlier, so the last piece may overlap.
            pieces = -(-size // _PIECE)
            place = jnp.arange(size)
            place += jnp.where(place >= (pieces - 1) * _PIECE, pieces * _PIECE - size, 0)
            stacked = lax.map(piece, jnp.arange(pieces))
            results = jax.tree.map(lambda a: a[place // _PIECE, place % _PIECE], stacked)
        return results, jax.tree.map(lambda _: True, results)

    return single(inputs)


def _sees_the_batch(jaxpr: Any) -> bool:
    return any(
        _SEES_THE_BATCH & eqn.params.keys()
        or any(map(_sees_the_batch, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )
