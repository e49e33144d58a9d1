"""Trace users' functions on every call, and find the compiled program by what was traced.

A closure hides arrays from `jit`, which would bake them in as constants, and hides tracers from
the derivative rules. And what it reads may have changed since the last call. So each call traces
it anew, to a program that compares by value and to data that becomes an ordinary argument.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jacgm._support.arrays import PyTree
from jacgm._support.lifting import lift
from jacgm._support.module import Module
from jacgm._support.program import Program

MAX_PROGRAMS = 128  # few scripts alternate between more than this many
# On the CPU a compiled solve takes 400 to 1,500 memory maps, and Linux ends a process at 65,530.
_MAX_EXECUTABLES = 40


@dataclass(frozen=True, eq=False)
class _Traced:
    """A program and the type of its result. `_shared` makes equal ones identical."""

    program: Program
    structure: Any
    types: tuple[Any, ...]


_shared = functools.lru_cache(MAX_PROGRAMS)(_Traced)


class Staged(Module):
    """`apply(owner, *inputs)` as a pytree that holds all the data, for inputs of one type."""

    _static = ("_traced",)
    keeps_dtypes = True

    def __init__(self, apply: Callable[..., Any], owner: PyTree, *inputs: PyTree) -> None:
        # JAX gets a new function of leaves only, so that its caches neither answer nor keep any.
        leaves, structure = jax.tree.flatten((owner, *inputs))
        jaxpr, output = jax.make_jaxpr(
            lambda *leaves: apply(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*leaves)
        program, self._captured = lift(jaxpr)
        types, layout = jax.tree.flatten(output)
        self._traced = _shared(program, layout, tuple(types))
        self._owned = jax.tree.leaves(owner)

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return jax.tree.unflatten(self._traced.structure, self._traced.types)

    def __call__(self, *inputs: PyTree) -> PyTree:
        arguments = [_typed(v) for v in (*self._owned, *jax.tree.leaves(inputs))]
        results = self._traced.program(self._captured, arguments)
        return jax.tree.unflatten(self._traced.structure, results)


def _typed(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)


def compiled(fn: Callable[..., Any], *args: PyTree) -> Any:
    """`jax.jit(fn)(*args)`, but only the programs that were used last are kept."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    return _executable(fn, structure, shapes)(*leaves)


@functools.lru_cache(_MAX_EXECUTABLES)
def _executable(fn: Callable[..., Any], structure: Any, shapes: Any) -> Callable[..., Any]:
    # `jit` itself tells dtypes and JAX's settings apart. It would keep thousands of shapes.
    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = fn.__name__
    return jax.jit(flat)
