"""Vector-space arithmetic on pytrees. A complex array counts as a real vector twice as long.

Helpers that a solve calls many times are jitted, so that they are traced and lowered once.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jacgm._support.arrays import Numeric, PyTree, is_x64, real_dtype, widened

Map = Callable[[PyTree], PyTree]
# Accelerators would otherwise round float32 products to about three digits.
matmul = functools.partial(jnp.matmul, precision="highest")
# The conjugate turns JAX's complex gradient into the direction of steepest ascent.
sub, where, conj = optax.tree.sub, optax.tree.where, optax.tree.conj

# A joint reduction adds its terms one by one. Beyond so many, float32 would lose half its digits.
_LONGEST_SERIAL_SUM = 4095
# The first 32 bits of the fractions of sqrt(2), sqrt(3) and sqrt(5), made odd.
_MIXERS = np.array([0x6A09E667, 0xBB67AE85, 0x3C6EF373], np.uint32)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Let real scalars meet complex arrays, and vectors broadcast, whatever the caller has set."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_complex(a: PyTree) -> bool:
    """Whether any leaf is."""
    return any(map(jnp.iscomplexobj, jax.tree.leaves(a)))


def total(terms: Iterable[Numeric]) -> Array:
    """The sum of one or more terms."""
    return functools.reduce(operator.add, terms)


def times(a: Array, b: Array) -> Array:
    """The entries of the real inner product: Re(conj(a) b)."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return a.real * b.real + a.imag * b.imag
    return jnp.real(a) * jnp.real(b)


def dot(a: PyTree, b: PyTree) -> Array:
    """The real inner product."""
    return total(jnp.sum(p) for p in jax.tree.leaves(jax.tree.map(times, a, b)))


def safe_sqrt(square: Numeric) -> Array:
    """A square root whose derivative at 0 is 0 instead of infinite."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(a: PyTree) -> Array:
    """The Euclidean norm, with derivative 0 at 0."""
    return safe_sqrt(dot(a, a))


def largest(a: PyTree) -> Array:
    """The largest magnitude of an entry."""
    peaks = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(a))
    return functools.reduce(jnp.maximum, peaks)


def scale(c: Numeric, a: PyTree) -> PyTree:
    """c a, in the dtypes of a."""
    return jax.tree.map(lambda u: (c * u).astype(u.dtype), a)


def add_scaled(a: PyTree, c: Numeric, b: PyTree) -> PyTree:
    """a + c b, in the dtypes of a."""
    return jax.tree.map(lambda u, v: (u + c * v).astype(u.dtype), a, b)


def zeros_like(a: PyTree) -> PyTree:
    """The origin of a's space."""
    return jax.tree.map(lambda v: placed(jnp.zeros_like(v), v), a)


def cast_like(a: PyTree, like: PyTree) -> PyTree:
    """a in the dtypes of `like`, keeping the real part where `like` is real."""
    return jax.tree.map(
        lambda u, v: jnp.asarray(u if jnp.iscomplexobj(v) else jnp.real(u), v.dtype), a, like
    )


def scalar_dtype(a: PyTree) -> np.dtype:
    """The real dtype that holds scalars computed from a."""
    return np.result_type(*(real_dtype(leaf.dtype) for leaf in jax.tree.leaves(a)))


def epsilon(a: PyTree) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(a))


def vanishing(a: PyTree) -> float:
    """The least number whose square is in the range of a's precision."""
    return float(jnp.finfo(scalar_dtype(a)).tiny) ** 0.5


def dots(*pairs: tuple[PyTree, PyTree]) -> tuple[Array, ...]:
    """Several real inner products over one space, in one pass over memory."""
    products = [jax.tree.leaves(jax.tree.map(times, a, b)) for a, b in pairs]
    return tuple(map(total, zip(*map(_sums, *products), strict=True)))


def add_up(terms: Array) -> Array:
    """`jnp.sum`, in one kernel unless there are so many terms that vector units pay."""
    if terms.size > _LONGEST_SERIAL_SUM or jnp.iscomplexobj(terms):
        return jnp.sum(terms)
    return _sums(terms)[0]


@jax.custom_jvp
def _sums(*terms: Array) -> tuple[Array, ...]:
    return reduce(terms)


_sums.defjvp(lambda terms, tangents: (_sums(*terms), tuple(map(jnp.sum, tangents))))


@jax.jit
def reduce(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sums of some arrays of one shape, and then the largest entries of others. No derivative.

    XLA compiles all of these as one kernel, where it would take three for each `jnp.sum`.
    """
    terms, count = (*sums, *peaks), len(sums)
    dtype = jnp.result_type(*terms, 0.0)
    terms = tuple(term.astype(dtype) for term in terms)
    is_long = terms[0].size > _LONGEST_SERIAL_SUM and dtype != np.float64
    if (is_long and not is_x64()) or jax.device_count() > 1:  # devices gather for a joint sum
        maxima = (jnp.max(term, initial=-np.inf) for term in terms[count:])
        return (*map(jnp.sum, terms[:count]), *maxima)
    if is_long:
        terms = widened(terms)
        return tuple(v.astype(dtype) for v in reduce(terms[:count], terms[count:]))

    def combine(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        return (*map(lax.add, a[:count], b[:count]), *map(lax.max, a[count:], b[count:]))

    operands = terms * 2 if len(terms) == 1 else terms  # it would split up a lone reduction too
    count *= len(operands) // len(terms)
    starts = tuple(np.array(0 if i < count else -np.inf, dtype) for i in range(len(operands)))
    if terms[0].size > _LONGEST_SERIAL_SUM:  # or XLA would fold constant terms, at 15 µs each
        starts = lax.optimization_barrier(starts)
    results = lax.reduce(operands, starts, combine, tuple(range(terms[0].ndim)))
    return (lax.max(*results),) if len(terms) == 1 else results


def in_batches(fn: Map, inputs: Array, most: int) -> Array:
    """`vmap(fn)(inputs)`, with at `most` so many at once, and one copy of fn in the program."""
    batches = -(-len(inputs) // max(most, 1))
    if batches == 1:
        return jax.vmap(fn)(inputs)
    size = -(-len(inputs) // batches)
    batch = jax.jit(jax.vmap(fn))  # which is then traced once
    like = batch.eval_shape(inputs[:size])

    def fill(start: Array, results: Array) -> Array:  # the last batch may overlap
        part = batch(lax.dynamic_slice_in_dim(inputs, start, size, allow_negative_indices=False))
        return lax.dynamic_update_slice_in_dim(
            results, part, start, 0, allow_negative_indices=False
        )

    empty = jnp.zeros_like(like, shape=(len(inputs), *like.shape[1:]))
    return lax.fori_loop(0, batches, lambda i, results: fill(i * size, results), empty)


def layout(array: Array) -> Any:
    """The sharding of an array on a mesh with explicit axes, where results must name theirs."""
    sharding = jax.typeof(array).sharding
    return sharding if any(axis is not None for axis in sharding.spec) else None


def whole(array: Array) -> Any:
    """The sharding that gives every device all of a result computed from `array`."""
    sharding = layout(array)
    return sharding and sharding.update(spec=jax.P())


def placed(array: Array, like: Array) -> Array:
    """An array sharded as `like` is, where that has a `layout`."""
    sharding = layout(like)
    return jax.sharding.reshard(array, sharding) if sharding else array


def gathered(array: Array) -> Array:
    """All of an array on every device, where it has a `layout`."""
    sharding = whole(array)
    return jax.sharding.reshard(array, sharding) if sharding else array


def real_size(a: PyTree) -> int:
    """The dimension of a's space over the reals."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(a))


def nbytes(a: PyTree) -> int:
    """The memory that a takes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(a))


@jax.jit
def ratio(size: Array, unit: Numeric) -> Array:
    """size / unit, with 0 / 0 = 0."""
    return size / jnp.where(size == 0, 1, unit)


def branches(structure: Any, tree: PyTree) -> list[PyTree]:
    """The subtrees of `tree` that sit where `structure` has its leaves."""
    return structure.flatten_up_to(tree)


@jax.jit
def positive_or(a: Array, other: Numeric = 1) -> Array:
    """a where it is positive and finite, and `other` elsewhere."""
    return jnp.where((a > 0) & (a < jnp.inf), a, other)


@jax.jit
def finite_or_zero(a: Array) -> Array:
    """a, with 0 for NaN and infinity."""
    return jnp.where(jnp.isfinite(a), a, 0)


def spread(prefix: PyTree, like: PyTree) -> PyTree:
    """`prefix` in the structure of `like`, each leaf repeated over the branch that it covers."""
    return jax.tree.map(lambda p, branch: jax.tree.map(lambda _: p, branch), prefix, like)


def multiply(factors: PyTree, a: PyTree) -> PyTree:
    """a, entry by entry, times real factors in a prefix of its structure."""
    return jax.tree.map(scale, factors, a)


def least(a: PyTree) -> Array:
    """The smallest entry."""
    return functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(a)))


def ravel(a: PyTree) -> Array:
    """a as one real vector."""
    parts = jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, a)
    parts = [part.ravel() if part.ndim else part for part in jax.tree.leaves(parts)]
    if [part.ndim for part in parts] == [1, 0]:  # XLA fuses this, and never a concatenation
        vector, last = (part.astype(jnp.result_type(*parts)) for part in parts)
        return lax.pad(gathered(vector), last, [(0, 1, 0)])
    return jnp.hstack(list(map(gathered, parts)) if len(parts) > 1 else parts)


def ravel_factors(factors: PyTree, like: PyTree) -> Array:
    """The vector by which `multiply(factors, like)` multiplies `ravel(like)`."""

    def fill(factor: Numeric, leaf: Array) -> list[Array]:
        return [jnp.broadcast_to(factor, leaf.shape)] * (1 + jnp.iscomplexobj(leaf))

    return ravel(jax.tree.map(fill, spread(factors, like), like)).astype(scalar_dtype(like))


def unravel(vector: Array, like: PyTree) -> PyTree:
    """Undo `ravel`, for a vector from the space of `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = jnp.split(vector, np.cumsum([real_size(leaf) for leaf in leaves])[:-1])

    def restore(piece: Array, leaf: Array) -> Array:
        piece = lax.complex(*jnp.split(piece, 2)) if jnp.iscomplexobj(leaf) else piece
        return placed(piece.reshape(leaf.shape).astype(leaf.dtype), leaf)

    return jax.tree.unflatten(structure, map(restore, pieces, leaves))


@functools.partial(jax.jit, static_argnums=(0, 1))
def irregular(shape: tuple[int, ...], dtype: Any, seed: Numeric = 0) -> Array:
    """Numbers between -1 and 1 that follow no pattern of any problem.

    An integer hash of the position, which compiles to far less than a random generator does.
    """
    bits = lax.iota(np.uint32, math.prod(shape)) + jnp.asarray(seed + 1, np.uint32) * _MIXERS[0]
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> 15)) * mixer
    return (bits.astype(dtype) * 2.0**-31 - 1).reshape(shape)
