"""Give LAPACK one matrix at a time, where jaxlib would share a batch out among XLA's threads.

It then waits for them, on one of those threads. So two batched calls at once can wait for each
other forever, and no order within one solve could prevent that, since two solves may run at once.
The primitive here stands for one of LAPACK's, and so do those in its derivatives and batches.
"""

import math
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# From 0.12 on, jaxlib works through a batch on the calling thread.
SHARES_BATCHES = tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 12)
# The primitives whose first operand is a stack of matrices, and whose others are stacked alike.
_NAMES = {
    *("cholesky", "triangular_solve", "lu", "qr", "geqrf", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
}

# From a function of arrays to the same function, with this primitive in place of LAPACK's.
Guard = Callable[[Callable[..., Any]], Callable[..., Any]]


def needs_guard(eqn: Any) -> bool:
    """Whether an equation could deadlock once it is batched."""
    return SHARES_BATCHES and eqn.primitive.name in _NAMES


def in_place_of(original: Primitive, params: dict[str, Any], guard: Guard) -> dict[str, Any]:
    """The parameters with which `primitive` stands for another."""
    return {"original": original, "settings": tuple(params.items()), "guard": guard}


def _original(*operands: Array, original: Primitive, settings: Any, **_: Any) -> list[Array]:
    results = original.bind(*operands, **dict(settings))
    return results if original.multiple_results else [results]


def _in_turn(*operands: Array, **params: Any) -> list[Array]:
    stack = operands[0].shape[:-2]
    if not stack:
        return _original(*operands, **params)
    flat = [v.reshape(math.prod(stack), *v.shape[len(stack) :]) for v in operands]
    results = lax.map(lambda one: _original(*one, **params), flat)
    return [v.reshape(*stack, *v.shape[1:]) for v in results]


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    # Slicing a batch that may be sharded would gather it.
    is_sharded = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    return mlir.lower_fun(_original if is_sharded else _in_turn)(context, *operands, **params)


def _types(*types: Any, original: Primitive, settings: Any, **_: Any) -> list[Any]:
    results, _effects = original.abstract_eval(*types, **dict(settings))
    return list(results) if original.multiple_results else [results]


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[list[Array], list[int]]:
    results = params["guard"](jax.vmap(partial(_original, **params), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _of_some(operands: Any, places: list[int], params: dict[str, Any]) -> Callable[..., Any]:
    """The original as a function of the operands at `places` alone."""

    def fn(some: list[Array]) -> list[Array]:
        given = dict(zip(places, some, strict=True))
        return _original(*(given.get(i, v) for i, v in enumerate(operands)), **params)

    return fn


def _jvp(operands: Any, tangents: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    jvp = params["guard"](partial(jax.jvp, _of_some(operands, moving, params)))
    return jvp(([operands[i] for i in moving],), ([tangents[i] for i in moving],))


def _transpose(cotangents: Any, matrix: Array, right_side: Any, **params: Any) -> list[Any]:
    """That of a triangular solve, the only linear one."""
    solve = _of_some((matrix, None), [1], params)
    transposed = params["guard"](jax.linear_transpose(solve, [right_side.aval]))
    return [None, transposed(list(map(ad.instantiate_zeros, cotangents)))[0][0]]


primitive = Primitive("jacgm_lapack")
primitive.multiple_results = True
primitive.def_impl(_original)
primitive.def_abstract_eval(_types)
mlir.register_lowering(primitive, mlir.lower_fun(_original))
mlir.register_lowering(primitive, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[primitive] = _batch
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transpose
