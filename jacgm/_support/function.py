"""A user's Python function as a pytree, so that a loss or a penalty can hold one."""

from collections.abc import Callable
from typing import Any

import jax

from jacgm._support.arrays import PyTree, as_inexact, is_numeric, unmasked
from jacgm._support.module import Module
from jacgm._support.opaque import Opaque, hide, reveal


class Function(Module):
    """`fn(*inputs, *args)`. Arrays in `args`, and in `fn` if it is a pytree, are the leaves.

    `fn` sees a model as the user wrote it, while the caller sees it as `hide` leaves it.
    """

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
        self.parts = jax.tree.map(
            lambda leaf: _as_leaf(leaf, f"an array in the args of {name}"),
            (fn, args, keywords or {}),
        )

    def __call__(self, *inputs: PyTree) -> Any:
        (fn, args, keywords), inputs = reveal((self.parts, inputs))
        return hide(fn(*inputs, *args, **keywords))

    def __repr__(self) -> str:
        return "<function>"


def _as_leaf(leaf: Any, name: str) -> Any:
    if hasattr(leaf, "to_numpy"):
        leaf = leaf.to_numpy()
        # Columns of several types come as objects. Text stays as it is, for the function to read.
        if leaf.dtype == object and not any(isinstance(v, str) for v in leaf.flat):
            leaf = as_inexact(leaf, name)
    leaf = unmasked(leaf, name)
    return leaf if is_numeric(leaf) else Opaque(leaf)
