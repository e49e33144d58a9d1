"""Trace users' functions on every call, and find the compiled program by what was traced.

A closure hides arrays from `jit`, which would bake them in as constants, and hides tracers from
the derivative rules. And what it reads may have changed since the last call. So each call traces
it anew, to a program that compares by value and to data that becomes an ordinary argument.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jacgm._jaxpr.lifting import lift
from jacgm._jaxpr.program import Program
from jacgm._jaxpr.traits import Traits, traits
from jacgm._support.arrays import BLOCK, WIDER, PyTree, is_traced
from jacgm._support.module import Module, modules
from jacgm._transforms import manual, memory_maps

MAX_PROGRAMS = 128  # few scripts alternate between more than this many
# So many usual solves, at 600 memory maps each, take about a third of what Linux allows.
_MAX_EXECUTABLES = 40


@dataclass(frozen=True, eq=False)
class _Traced:
    """A program, the type of its result and its inputs' size. `_shared` makes equal ones one."""

    program: Program
    structure: Any
    types: tuple[Any, ...]
    size: int
    traits: Traits


_shared = functools.lru_cache(MAX_PROGRAMS)(_Traced)


class Staged(Module):
    """`apply(owner, *inputs)` as a pytree that holds all the data, for inputs of one type."""

    _static = ("_traced",)
    keeps_dtypes = True

    def __init__(self, apply: Callable[..., Any], owner: PyTree, *inputs: PyTree) -> None:
        leaves, structure = jax.tree.flatten((owner, *inputs))
        count = len(jax.tree.leaves(owner))

        def trace(*fixed: type) -> tuple[list[int], Any, PyTree]:
            places = [i for i, v in enumerate(leaves) if i >= count or not isinstance(v, fixed)]

            # JAX gets a new function of leaves only, so its caches neither answer nor keep any.
            def flat(*given: Any) -> Any:
                found = dict(zip(places, given, strict=True))
                filled = [found.get(i, leaf) for i, leaf in enumerate(leaves)]
                return apply(*jax.tree.unflatten(structure, filled))

            return places, *jax.make_jaxpr(flat, return_shape=True)(*(leaves[i] for i in places))

        # A flag shapes the program. An integer is data, unless the function needs its value.
        try:
            places, jaxpr, output = trace(bool, np.bool_)
        except Exception:
            if not any(isinstance(v, int | np.integer) for v in leaves[:count]):
                raise
            places, jaxpr, output = trace(int, np.bool_, np.integer)
        found = traits(jaxpr.jaxpr, len(leaves) - count)
        program, self._captured = lift(jaxpr, found.axes)
        types, layout = jax.tree.flatten(output)
        size = sum(math.prod(getattr(v, "shape", ())) for v in leaves[count:])
        self._traced = _shared(program, layout, tuple(types), size, found)
        self._owned = [leaves[i] for i in places if i < count]

    @property
    def traits(self) -> Traits:
        """What its primitives show."""
        return self._traced.traits

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return jax.tree.unflatten(self._traced.structure, self._traced.types)

    @property
    def _widens(self) -> bool:
        return self.widens_but_for(0)

    def widens_but_for(self, spared: int) -> bool:
        """Whether it can take float64 with no large copy of a matrix, but of `spared` entries."""
        data = map(jax.typeof, (*self._captured, *self._owned))
        copied = sum(v.size for v in data if v.ndim > 1 and v.dtype in WIDER) - spared
        same = self._traced.program.widens and not self.traits.needs_own_precision
        return same and copied <= BLOCK + 4 * self._traced.size

    def __call__(self, *inputs: PyTree) -> PyTree:
        arguments = [_typed(v) for v in (*self._owned, *jax.tree.leaves(inputs))]
        program, summed = self._traced.program, self.traits.axes
        results = manual.on_one_device(lambda v: program(*v), (self._captured, arguments), summed)
        if summed:  # an aux may be each device's own
            results = [
                manual.retyped(v, manual.varying(v) | (manual.varying(like) & summed))
                for v, like in zip(results, self._traced.types, strict=True)
            ]
        return jax.tree.unflatten(self._traced.structure, results)


def _typed(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)


def compiled(fn: Callable[..., Any], *args: PyTree) -> Any:
    """`jax.jit(fn)(*args)`, but only the programs that were used last are kept."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    result = _executable(fn, structure, shapes)(*map(_strong, leaves))
    if is_traced(result):
        memory_maps.make_room()
    return result


def _strong(leaf: Any) -> Any:
    """A number in a definite type, so that 1.0 and an entry of an array share a program."""
    if isinstance(leaf, float):
        return np.float64(leaf)
    is_weak = getattr(leaf, "weak_type", False) and leaf.dtype.kind == "f"
    return leaf.astype(leaf.dtype) if is_weak else leaf


@functools.lru_cache(_MAX_EXECUTABLES)
def _executable(fn: Callable[..., Any], structure: Any, shapes: Any) -> Callable[..., Any]:
    # `jit` itself tells dtypes and JAX's settings apart. It would keep thousands of shapes.
    def flat(*leaves: Any) -> Any:
        # Where the caller's `jit` closes over a matrix, XLA would multiply it out as it compiles.
        held = [lax.optimization_barrier(v) if v.ndim > 1 else v for v in leaves]
        args = jax.tree.unflatten(structure, held)
        summed = (module.traits.axes for module in modules(args) if isinstance(module, Staged))
        return manual.on_one_device(lambda args: fn(*args), args, manual.NONE.union(*summed))

    memory_maps.make_room()
    flat.__name__ = fn.__name__
    return jax.jit(flat)
