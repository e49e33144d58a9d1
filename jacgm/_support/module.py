"""The pytree base class of losses, penalties and methods, with their checks on values."""

import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._support.arrays import Numeric, PyTree, is_traced

Condition = tuple[Numeric, str]


class Module:
    """An object whose attributes are the children of a pytree, except those named in `_static`.

    JAX rebuilds pytrees around tracers and placeholders, so unflattening bypasses `__init__`.

    A subclass states what its numbers must satisfy once, in `_conditions`, and ends `__init__`
    with `_seal()`. A broken condition is then an error if the value is visible, and makes
    `is_valid` false if it is traced.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(name for name in fields if name not in self._static)
        static = tuple((name, fields[name]) for name in self._static if name in fields)
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, layout: Any, children: Iterable[Any]) -> Self:
        names, static = layout
        module = object.__new__(cls)
        vars(module).update(zip(names, children, strict=True), **dict(static))
        return module

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, and no checks."""
        module = object.__new__(type(self))
        vars(module).update(vars(self), **changes)
        return module

    def _conditions(self) -> Iterable[Condition]:
        """Pairs of a Boolean array that must be all true and the error to give if it is not.

        Write them with operators, which serve NumPy and JAX alike, and so that NaN fails.
        """
        return ()

    @property
    def _widens(self) -> bool:
        """Whether its own part of the work follows an x of float64, whatever it was made for."""
        return True

    def _unpack(self) -> Self:
        """A copy that holds whatever its calls in a loop would each compute again."""
        return self

    def _seal(self) -> None:
        """Raise on a visibly broken condition, then move host arrays to the device."""
        with np.errstate(invalid="ignore"), jax.ensure_compile_time_eval():
            for holds, message in jax.tree.map(on_host, self)._conditions():
                if not is_traced(holds) and not np.all(holds):
                    raise ValueError(f"{type(self).__name__}: {message}")
        vars(self).update(vars(jax.tree.map(_on_device, self)))

    def __repr__(self) -> str:
        shown = (f"{k}={_brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def is_valid(tree: PyTree) -> Array:
    """Whether every module in `tree`, at any depth, meets its conditions."""
    checks = [jnp.all(holds) for module in modules(tree) for holds, _ in module._conditions()]
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def widens(tree: PyTree) -> bool:
    """Whether every module in `tree`, at any depth, follows an x of float64."""
    return all(module._widens for module in modules(tree))


def unpacked(tree: PyTree) -> PyTree:
    """`tree` with every module unpacked, at any depth. Call it once, before a loop."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Module):
            return node
        children = {key.name: unpacked(child) for key, child in node._flatten()[0]}
        return node._replace(**children)._unpack()

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Module))


def modules(tree: PyTree) -> Iterable[Module]:
    """Every module in `tree`, outermost first."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield node
            yield from modules([child for _, child in node._flatten()[0]])


def on_host(leaf: Numeric) -> Numeric:
    """A NumPy view of a visible CPU array, on which checks need no compilation."""
    if isinstance(leaf, jax.Array) and not is_traced(leaf):
        devices: Any = leaf.sharding.device_set
        if len(devices) == 1 and next(iter(devices)).platform == "cpu":
            return np.asarray(leaf)
    return leaf


def _on_device(leaf: Numeric) -> Numeric:
    return jnp.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def _brief(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"{value.dtype}{list(value.shape)}" if value.size > 4 else str(value)
    return repr(value)
