"""Carry Python objects through JAX inside a pytree, such as a model's activation functions."""

import numbers
from typing import Any

import jax

from jacgm._support.arrays import PyTree
from jacgm._support.module import Module


class Opaque(Module):
    """Any Python object as a pytree without leaves. It compares by value where it can."""

    _static = ("box",)

    def __init__(self, value: object) -> None:
        self.box = _Box(value)

    def __hash__(self) -> int:
        return hash(self.box)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.box == other.box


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


def hide(tree: PyTree) -> PyTree:
    """`tree` with only numbers and arrays for leaves. Functions, flags and the like turn opaque.

    The tree keeps its containers, so whatever was laid out like it still is. A lone object is no
    model, and is left for the caller to refuse.
    """

    def visit(leaf: object) -> object:
        is_number = isinstance(leaf, numbers.Number | range) and not isinstance(leaf, bool)
        is_array = isinstance(leaf, jax.Array) or hasattr(leaf, "__array__")
        return leaf if is_number or is_array or leaf is tree else Opaque(leaf)

    return jax.tree.map(visit, tree)


def reveal(tree: PyTree) -> PyTree:
    """Undo `hide`. A node with `reveals_itself` set, such as a user's function, is left alone."""
    return jax.tree.map(
        lambda v: v.box.value if is_opaque(v) else v,
        tree,
        is_leaf=lambda v: is_opaque(v) or hasattr(type(v), "reveals_itself"),
    )


def without_hidden(tree: PyTree) -> PyTree:
    """`tree` with None for each hidden object, which is how updates to a model are laid out."""
    return jax.tree.map(lambda v: None if is_opaque(v) else v, tree, is_leaf=is_opaque)
