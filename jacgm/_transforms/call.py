"""A call that keeps its 64-bit mode and has a batching rule of its own.

JAX traces again when it batches or lowers a program, in whatever mode holds then, and that would
round float64 to float32. `custom_vmap` mends only the first, and hides the batch from collectives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval

from jacgm._jaxpr.primitives import equations, named_axes
from jacgm._support.arrays import PyTree, is_x64

# The parameters of primitives that can tell a part from the batch: collectives, calls to the host
# or to foreign code, and users' batching rules.
_SEES_THE_BATCH = {"axis_name", "axis_index_groups", "callback", "vmap_method", "rule"}
_HAVE_FLOAT64 = {"cpu", "gpu", "cuda", "rocm"}
# Any other effect, such as that of `checkify.check`, needs a rule for each primitive around it. So
# code that has one runs in line, and in the caller's mode.
_CARRIED_EFFECTS = {
    "DebugEffect",
    "OrderedDebugEffect",
    "IOEffect",
    "OrderedIOEffect",
    "NamedAxisEffect",
}


class Batch(NamedTuple):
    """A call under `vmap`. An operand whose axis is 0 has one entry for each instance."""

    jaxpr: Any
    operands: Sequence[Array]
    axes: Sequence[int | None]
    size: Any
    name: Any

    def one(self, *operands: Array) -> list[Array]:
        """The results for one instance."""
        return _evaluate(*operands, jaxpr=self.jaxpr)

    def together(self) -> list[Array]:
        """The results, as `vmap` finds them."""
        return jax.vmap(self.one, tuple(self.axes), 0, self.name, self.size)(*self.operands)

    def in_turn(self) -> list[Array]:
        """The results, of one instance after another."""
        return lax.map(lambda i: self.one(*self.part(lambda v: v[i])), jnp.arange(self.size))

    def part(self, pick: Callable[[Array], Any]) -> list[Array]:
        """The operands of the instances that `pick` takes."""
        pairs = zip(self.operands, self.axes, strict=True)
        return [v if axis is None else pick(v) for v, axis in pairs]

    @property
    def is_divisible(self) -> bool:
        """Whether parts of the batch can run in turn, and it may pay.

        An accelerator wants all at once, slicing a sharded batch would gather it, and an exported
        program may not know its size.
        """
        alone = jax.default_backend() == "cpu" and jax.device_count() == 1
        plain = not self.jaxpr.effects and not _sees_the_batch(self.jaxpr)
        return alone and plain and isinstance(self.size, int)


def call(
    fn: Callable[..., PyTree],
    *inputs: PyTree,
    batched: Callable[[Batch], list[Array]] = Batch.together,
    x64: bool = False,
) -> PyTree:
    """`fn(*inputs)`, which has no derivative. With `x64`, it may use float64 inside.

    The operands of the `Batch` are the leaves of the inputs, and then whatever `fn` closes over.
    With `x64` it may close over no tracer, since a platform without float64 traces it again.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat(*leaves: Array) -> PyTree:
        return fn(*jax.tree.unflatten(structure, leaves))

    widens = x64 and not is_x64() and jax.default_backend() in _HAVE_FLOAT64
    return _bind(flat, list(map(jnp.asarray, leaves)), batched, flat if widens else None)


def _bind(
    fn: Callable[..., PyTree],
    leaves: Sequence[Array],
    batched: Callable[[Batch], list[Array]],
    narrow: Callable[..., PyTree] | None,
) -> PyTree:
    """`fn(*leaves)`. If there is a `narrow` one to fall back on, `fn` runs in 64-bit mode."""
    x64, count = is_x64() or narrow is not None, len(leaves)
    with jax.enable_x64(x64):
        traced, output = jax.make_jaxpr(lambda *v: fn(*v), return_shape=True)(*leaves)
        if traced.consts:
            leaves, body = [*leaves, *traced.consts], partial(jax.core.eval_jaxpr, traced.jaxpr)
            traced = jax.make_jaxpr(lambda *v: body(v[count:], *v[:count]))(*leaves)
        jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)
        if all(type(effect).__name__ in _CARRIED_EFFECTS for effect in _effects(jaxpr)):
            fallback = narrow and (lambda *v: jax.tree.leaves(narrow(*v[:count])))
            results = _call.bind(*leaves, jaxpr=jaxpr, x64=x64, batched=batched, narrow=fallback)
            return jax.tree.unflatten(jax.tree.structure(output), results)
    if narrow:
        return narrow(*leaves[:count])
    return jax.tree.unflatten(jax.tree.structure(output), _evaluate(*leaves, jaxpr=jaxpr))


def _effects(jaxpr: Any) -> set[Any]:
    """Those that show outside. A ref that is made inside does not, and goes as it is lowered."""
    return {e for e in jaxpr.effects if type(e).__name__ != "InternalMutableArrayEffect"}


def _evaluate(*operands: Array, jaxpr: Any, **_: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def _run(*operands: Array, jaxpr: Any, x64: bool, **_: Any) -> list[Array]:
    with jax.enable_x64(x64):
        return _evaluate(*operands, jaxpr=jaxpr)


def _lower(context: Any, *operands: Any, jaxpr: Any, x64: bool, narrow: Any, **_: Any) -> Any:
    # An export's symbolic sizes, and its choice of platform, are integers of the caller's width.
    platforms = context.platforms or context.module_context.platforms
    falls_back = narrow and (context.dim_var_values or not _HAVE_FLOAT64.issuperset(platforms))
    with jax.enable_x64(x64 and not falls_back):
        fn = narrow if falls_back else partial(_evaluate, jaxpr=jaxpr)
        return mlir.lower_fun(fn)(context, *operands)


def _batch(axis: Any, operands: Any, axes: Any, **params: Any) -> Any:
    jaxpr, narrow = params["jaxpr"], params["narrow"]
    # Only an operation that names its axis notices a batch of no operands.
    naming = (axis.name in named_axes(eqn) for eqn in equations(jaxpr))
    if all(a is None for a in axes) and not any(naming):
        results = _call.bind(*operands, **params)
        return results, [None] * len(results)
    fronts = [None if a is None else 0 for a in axes]

    def fn(*operands: Array) -> list[Array]:
        moved = [jnp.moveaxis(v, a, 0) if a else v for v, a in zip(operands, axes, strict=True)]
        return params["batched"](Batch(jaxpr, moved, fronts, axis.size, axis.name))

    fallback = None
    if params["x64"] and not is_x64():
        fallback = jax.vmap(narrow, tuple(axes), 0, axis.name, axis.size) if narrow else fn
    is_sealed = fallback or _effects(jaxpr) != jaxpr.effects  # float64 and refs must stay inside
    results = _bind(fn, operands, Batch.together, fallback) if is_sealed else fn(*operands)
    return results, [0] * len(results)


def _sees_the_batch(jaxpr: Any) -> bool:
    return any(_SEES_THE_BATCH & eqn.params.keys() for eqn in equations(jaxpr))


_call = Primitive("jacgm_call")
_call.multiple_results = True
# Its operands are plain arrays, and high-level primitives inside expand as it is lowered.
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_call.def_impl(_run)
_call.def_effectful_abstract_eval(
    lambda *_, jaxpr, **__: ([v.aval for v in jaxpr.outvars], _effects(jaxpr))
)
mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
