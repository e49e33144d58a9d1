"""Work through a large batch in pieces.

Under `vmap`, every instance pays for as many trials as the slowest one. In pieces, it pays for the
slowest of its piece, and a piece's data stays in the cache from one trial to the next. Where
the instances share their matrices, they stay together, and only the stragglers go on apart.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._support.arrays import PyTree
from jacgm._transforms import large_batch
from jacgm._transforms.call import Batch, call

_PIECE = 64  # enough instances to fill vector units


def one_by_one(batch: Batch) -> list[Array]:
    """The rule for instances that each gather a matrix of their own.

    XLA's batched products with vectors take twice as long as single ones, and share nothing.
    """
    return batch.in_turn() if batch.is_divisible else batch.together()


def in_pieces(fn: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`fn(inputs)`, which may use float64. The inputs must be constants to every derivative."""
    leaves, structure = jax.tree.flatten(inputs)
    count = len(leaves)

    def batched(batch: Batch) -> list[Array]:
        if not batch.is_divisible or batch.size < 4 * _PIECE:
            return batch.together()
        if any(a == 0 and v.ndim > 2 for v, a in zip(batch.operands, batch.axes, strict=True)):
            return _in_turn(batch)
        if 0 in batch.axes[count:]:  # fn closes over some of the batch
            return batch.together()
        # With shared matrices, one large product is faster than many small ones.
        with large_batch.tracing():
            results = jax.vmap(
                lambda *v: fn(jax.tree.unflatten(structure, v)), tuple(batch.axes[:count])
            )
            return jax.tree.leaves(results(*batch.operands[:count]))

    return call(fn, inputs, batched=batched, x64=True)


def _in_turn(batch: Batch) -> list[Array]:
    def piece(i: Array) -> list[Array]:
        operands = batch.part(
            partial(lax.dynamic_slice_in_dim, start_index=i * _PIECE, slice_size=_PIECE)
        )
        return batch._replace(operands=operands, size=_PIECE).together()

    # A slice that would pass the end starts earlier, so the last piece may overlap.
    pieces, place = -(-batch.size // _PIECE), jnp.arange(batch.size)
    place += jnp.where(place >= (pieces - 1) * _PIECE, pieces * _PIECE - batch.size, 0)
    return [a[place // _PIECE, place % _PIECE] for a in lax.map(piece, jnp.arange(pieces))]
