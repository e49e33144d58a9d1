"""A user's Python function as a pytree, so that a loss or a penalty can hold one."""

from collections.abc import Callable
from typing import Any

import jax

from jacgm._support.arrays import PyTree, as_inexact, as_native, is_numeric, is_x64, unmasked
from jacgm._support.casting import warn_of_erased_columns
from jacgm._support.module import Module
from jacgm._support.opaque import Opaque, hide, reveal

_FOREIGN = """{name} must be a JAX function, but it uses code or data that JAX cannot trace.
- Write its steps with jax.numpy, and not with NumPy or SciPy. To index a NumPy array by a \
traced value, wrap it in jnp.asarray.
- A SciPy sparse matrix: pass jax.experimental.sparse.BCOO.from_scipy_sparse(A) in its place, or \
give the matrix to a loss such as losses.LeastSquares.
- A SciPy LinearOperator: pass its matrix, or a JAX function that applies it.
- A data frame or a series that it closes over: use its .to_numpy(), or pass it in args.
- A big-endian array that it closes over: use its .astype(float), or pass it in args.

JAX reports: {error}"""


class Function(Module):
    """`fn(*inputs, *args)`. Arrays in `args`, and in `fn` if it is a pytree, are the leaves.

    `fn` sees a model as the user wrote it, while the caller sees it as `hide` leaves it.
    """

    _static = ("_name",)
    keeps_dtypes = True
    reveals_itself = True

    def __init__(
        self,
        fn: Callable[..., Any],
        name: str,
        args: tuple[Any, ...] = (),
        keywords: dict[str, Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be callable, but it is of type {type(fn).__name__}")
        self._name = name
        self.parts = jax.tree.map(
            lambda leaf: _as_leaf(leaf, f"an array in the args of {name}"),
            (fn, args, keywords or {}),
        )

    def __call__(self, *inputs: PyTree) -> Any:
        (fn, args, keywords), inputs = reveal((self.parts, inputs))
        try:
            return hide(fn(*inputs, *args, **keywords))
        except TypeError as error:
            if _is_about_foreign_data(error):
                error.args = (_FOREIGN.format(name=self._name, error=error),)
            raise

    def __repr__(self) -> str:
        return "<function>"


def _is_about_foreign_data(error: TypeError) -> bool:
    """Whether NumPy was given a tracer, or JAX something that is not one of its arrays."""
    complaints = "Error interpreting argument", "requires ndarray or scalar", "valid JAX type"
    is_given_tracer = isinstance(error, jax.errors.TracerArrayConversionError)
    return is_given_tracer or any(words in str(error) for words in complaints)


def _as_leaf(leaf: Any, name: str) -> Any:
    labels = None
    if hasattr(leaf, "to_numpy"):
        leaf, labels = leaf.to_numpy(), getattr(leaf, "columns", None)
        # Columns of several types come as objects. Text stays as it is, for the function to read.
        if leaf.dtype == object and not any(isinstance(v, str) for v in leaf.flat):
            leaf = as_inexact(leaf, name)
    leaf = as_native(unmasked(leaf, name))
    if not is_x64():
        warn_of_erased_columns(leaf, name, labels)
    return leaf if is_numeric(leaf) else Opaque(leaf)
