"""Turn what users pass into floating-point arrays, and look at values that are not traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
Numeric = Any  # a Python number, a NumPy array or a JAX array, traced or not

# The most numbers that a temporary block may hold, such as a float64 copy of data: 32 MB.
BLOCK = 2**22
SINGLE_EPS = float(np.finfo(np.float32).eps)
WIDER: dict[Any, np.dtype] = {np.dtype("f4"): np.dtype("f8"), np.dtype("c8"): np.dtype("c16")}


def is_x64() -> bool:
    """Whether float64 is at hand."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def is_traced(tree: PyTree) -> bool:
    """Whether a JAX transformation hides the value of some leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_zero(number: Numeric) -> bool:
    """Whether a number is known to be 0 while tracing, so that work on it can be left out."""
    return isinstance(number, int | float) and number == 0


def is_numeric(leaf: object) -> bool:
    """Whether `leaf` can be an argument of a compiled function."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array | int | float | complex)


def as_native(value: Any) -> Any:
    """`value` in this machine's byte order, the only one that JAX reads."""
    is_foreign = isinstance(value, np.ndarray) and not value.dtype.isnative
    return value.astype(value.dtype.newbyteorder()) if is_foreign else value


def unmasked(value: Any, name: str) -> Any:
    """`value` without a mask. NumPy would drop one silently, and expose the entries under it."""
    if isinstance(value, list | tuple):
        for item in value:
            unmasked(item, name)
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} has a mask, which JAX cannot honour. Fill the masked entries with "
            "`.filled(0)`, and leave their rows out of a loss by giving them `weights` of 0"
        )
    return value.data


def as_inexact(value: object, name: str) -> Numeric:
    """Return `value` as real or complex floats.

    Python numbers stay Python numbers, so that they adopt the precision of what they meet. Host
    data stays on the host, where it can be checked even while a function is being traced.
    """
    value = unmasked(value, name)
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    if isinstance(value, int | float | complex) and not isinstance(value, np.generic):
        return float(value) if isinstance(value, int) else value
    try:
        if value is None:
            raise TypeError("got None")
        array = as_native(np.asarray(value))
        if array.dtype.kind in "USMm":
            raise TypeError(f"got dtype {array.dtype}")
        return array if array.dtype.kind in "fc" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}") from None


def as_real(value: object, name: str) -> Numeric:
    """Like `as_inexact`, but refuse complex numbers."""
    array = as_inexact(value, name)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but it is complex")
    return array


def as_scalar(value: object, name: str) -> Numeric:
    """Like `as_real`, but refuse anything with an axis."""
    array = as_real(value, name)
    if np.ndim(array) != 0:
        raise ValueError(f"{name} must be a scalar, but it has shape {np.shape(array)}")
    return array


def is_number_list(value: object) -> bool:
    """Whether `value` is a list, nested or not, of plain numbers: an array in all but type."""
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(
            isinstance(v, int | float | complex | np.generic) or is_number_list(v) for v in value
        )
    )


def as_inexact_tree(tree: PyTree, name: str) -> PyTree:
    """Apply `as_inexact` to every leaf. A list of plain numbers counts as one array."""
    return jax.tree.map(
        lambda leaf: as_inexact(leaf, name), tree, is_leaf=lambda v: v is None or is_number_list(v)
    )


def as_real_tree(tree: PyTree, name: str) -> PyTree:
    """Like `as_inexact_tree`, but refuse complex numbers."""
    return jax.tree.map(lambda leaf: as_real(leaf, name), as_inexact_tree(tree, name))


def real_dtype(dtype: Any) -> np.dtype:
    """The dtype of the real part."""
    return jnp.finfo(dtype).dtype


def with_precision(tree: PyTree, dtype: Any) -> PyTree:
    """Give the inexact leaves the precision of `dtype`. Complex leaves stay complex.

    A node with `keeps_dtypes` set, such as a user's function with its data, is left alone.
    """
    real = real_dtype(dtype)

    def is_kept(node: object) -> bool:
        return getattr(node, "keeps_dtypes", False)

    def cast(leaf: Numeric) -> Numeric:
        if is_kept(leaf):
            return leaf
        if np.iscomplexobj(leaf):
            return jnp.asarray(leaf, np.result_type(real, np.complex64))
        return (
            jnp.asarray(leaf, real) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
        )

    return jax.tree.map(cast, tree, is_leaf=is_kept)


def widened(tree: PyTree) -> PyTree:
    """`tree` with its arrays of single precision in double precision. It needs 64-bit mode."""
    return jax.tree.map(lambda v: v.astype(WIDER[v.dtype]) if v.dtype in WIDER else v, tree)


def as_point(x: PyTree, name: str) -> PyTree:
    """A pytree of JAX arrays in at least single precision, whose dtypes no longer float."""

    def convert(leaf: object) -> jax.Array:
        array = jnp.asarray(as_inexact(leaf, name))
        if array.weak_type or array.dtype.itemsize < 4:
            return array.astype(array.dtype if array.dtype.itemsize >= 4 else np.float32)
        return array

    x = jax.tree.map(convert, x)
    if not jax.tree.leaves(x):
        raise ValueError(f"{name} must hold at least one array")
    return x
