"""A user's Python function as a pytree, so that a loss or a penalty can hold one."""

from collections.abc import Callable
from typing import Any

import jax

from jacgm._support.arrays import PyTree, is_numeric
from jacgm._support.module import Module

_JITTED: Any = type(jax.jit(lambda: None))


class Opaque(Module):
    """Any Python object as a pytree without leaves. It compares by value where it can."""

    _static = ("box",)

    def __init__(self, value: object) -> None:
        self.box = _Box(value)


class _Box:
    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Box) and self.key == other.key


def is_opaque(node: object) -> bool:
    """Whether `node` hides a Python object."""
    return isinstance(node, Opaque)


class Function(Module):
    """`fn(*inputs, *args)`. Arrays in `args`, and in `fn` if it is a pytree, are the leaves."""

    keeps_dtypes = True

    def __init__(
        self,
        fn: Callable[..., Any],
        name: str,
        args: tuple[Any, ...] = (),
        keywords: dict[str, Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be callable, but it is of type {type(fn).__name__}")
        if isinstance(fn, _JITTED) and not (args or keywords):
            fn = fn.__wrapped__  # its own jit would keep what it captures as constants
        self.parts = jax.tree.map(_as_leaf, (fn, args, keywords or {}))

    def __call__(self, *inputs: PyTree) -> Any:
        fn, args, keywords = _reveal(self.parts)
        return fn(*inputs, *args, **keywords)

    def __repr__(self) -> str:
        return "<function>"


def _as_leaf(leaf: Any) -> Any:
    if hasattr(leaf, "to_numpy"):  # pandas, which is mutable and so must not be a cache key
        leaf = leaf.to_numpy()
    return leaf if is_numeric(leaf) else Opaque(leaf)


def _reveal(parts: PyTree) -> PyTree:
    """Undo `_as_leaf`. A `Function` further in, such as a `Custom` in `args`, undoes its own."""
    return jax.tree.map(
        lambda v: v.box.value if is_opaque(v) else v,
        parts,
        is_leaf=lambda v: isinstance(v, Opaque | Function),
    )
