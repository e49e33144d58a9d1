"""Run inside `shard_map` as if on one device.

There, a type names the mesh axes along which a value varies, and a loop must be started with the
types that it ends with. So a solve takes those names off its inputs, and puts them on its results.
Only the collectives in a user's function get them back, for a moment.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jacgm._support.arrays import PyTree, is_traced

Axes = frozenset[Any]
NONE: Axes = frozenset()


def varying(tree: PyTree) -> Axes:
    """The axes along which some leaf varies. Leaves may be values or types."""
    types = (getattr(leaf, "aval", leaf) for leaf in jax.tree.leaves(tree))
    return NONE.union(*(getattr(getattr(t, "manual_axis_type", 0), "varying", ()) for t in types))


def with_axes(aval: Any, axes: Axes) -> Any:
    """A type that varies along just these axes."""
    if varying(aval) == axes:
        return aval
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def retyped(value: Any, axes: Axes) -> Any:
    """The value with such a type. Unlike `pcast`, this has a transpose that sums nothing."""
    return value if varying(value) == axes else _retype.bind(value, varies=axes)


def _own_copy(value: Any, axes: Axes) -> Any:
    """The value without its axes. If devices along `axes` share it, their cotangents add up."""
    if is_traced(value) and (shared := axes - varying(value)):
        value = lax.pcast(value, tuple(shared), to="varying")
    return retyped(value, NONE)


def on_one_device(fn: Callable[[PyTree], PyTree], inputs: PyTree, summed: Axes) -> PyTree:
    """`fn(inputs)`, whose result varies as they do, but for the axes over which it has `summed`."""
    if not varying(inputs):
        return fn(inputs)
    axes = varying(inputs) - summed
    results = fn(jax.tree.map(lambda v: _own_copy(v, axes), inputs))
    return jax.tree.map(lambda v: retyped(jnp.asarray(v), varying(v) | axes), results)


@dataclass(frozen=True)
class Collective:
    """An operation on operands that vary along the `given` axes; with no `operation`, a cast.

    Each device along the `shared` axes goes on with its own copy of the results.
    """

    operation: Callable[..., Sequence[Any]] | None
    given: tuple[Axes, ...]
    shared: Axes

    def __call__(self, data: Sequence[Any], operands: Sequence[Any], owner: Any) -> Sequence[Any]:
        if self.operation:
            operands = self.operation(data, list(map(retyped, operands, self.given)), owner)
        return [_own_copy(v, self.shared) for v in operands]


def unchecked(axes: Axes) -> tuple[Any, ...]:
    """Those of the axes that are manual, and that types do not name, as under `pmap`."""
    manual = [axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis in axes]
    return tuple(axis for axis in manual if axis not in varying(lax.axis_index(axis)))


def as_copies(tree: PyTree, axes: tuple[Any, ...]) -> PyTree:
    """A value that the devices along unchecked axes share, so that its cotangents are averaged.

    JAX takes each device's copy for a variable of its own, and each device's result for a term of
    one sum. The mean of those gradients is that of the shared result in the shared variable.
    """
    return jax.tree.map(lambda v: _copies.bind(v, axes=axes), tree) if axes else tree


def are_copies(tree: PyTree, axes: tuple[Any, ...]) -> Any:
    """Whether the devices along some axes hold the same numbers. All get the same answer."""
    if not axes:
        return True
    leaves = lax.stop_gradient([jnp.asarray(v) for v in jax.tree.leaves(tree)])
    parts = [v for leaf in leaves if _is_number(leaf) for v in (leaf.real, leaf.imag)]
    return lax.psum(sum(jnp.sum(v != lax.pmax(v, axes)) for v in parts), axes) == 0


def _is_number(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.number)


_copies = Primitive("jacgm_copies")
_copies.def_impl(lambda value, axes: value)
_copies.def_abstract_eval(lambda aval, axes: aval)
mlir.register_lowering(_copies, lambda _, value, axes: [value])
ad.deflinear2(_copies, lambda cotangent, _, axes: [lax.pmean(cotangent, axes)])
batching.defvectorized(_copies)

_retype = Primitive("jacgm_retype")
_retype.def_impl(lambda value, varies: value)
_retype.def_abstract_eval(lambda aval, varies: with_axes(aval, varies))
mlir.register_lowering(_retype, lambda _, value, varies: [value])
ad.deflinear2(_retype, lambda cotangent, value, varies: [retyped(cotangent, varying(value.aval))])
batching.defvectorized(_retype)
