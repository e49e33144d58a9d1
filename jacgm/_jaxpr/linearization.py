"""The derivative of a gradient. Users owe only the gradient, so JAX's own is a claim to check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import batching, partial_eval

from jacgm._jaxpr.primitives import equations
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, positive_or, ravel, unravel
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.call import Batch, call

# What JAX raises where a derivative does not exist.
_MISSING = (TypeError, ValueError, NotImplementedError)


class Linearization(NamedTuple):
    """A function at a point, to second order.

    Attributes:
        product: of the Hessian with a vector. It can be batched.
        exact: whether that is JAX's derivative, and not a difference of gradients.
        widest: the most numbers that a step of it holds.
    """

    value: Array
    gradient: PyTree
    product: Map
    exact: Numeric = True
    widest: int = 1


def linearize(
    fn: Callable[[PyTree], tuple[PyTree, Array]], x: PyTree, doubted: bool, eps: float
) -> Linearization:
    """`fn` gives a gradient and a value, with a relative error of `eps`.

    If JAX's derivative is `doubted`, it serves only where it agrees with a difference.
    """
    found = _by_jax(fn, x)
    gradient, value = fn(x) if found is None else found[:2]
    flat = jnp.abs(ravel(x))

    def sizes() -> Array:
        return positive_or(flat, positive_or(vectors.reduce([flat])[0] / len(flat)))

    def difference(v: PyTree) -> PyTree:
        # Over the length that balances rounding and truncation.
        h = eps**0.5 / positive_or(vectors.reduce(peaks=[jnp.abs(ravel(v)) / typical])[0])
        return vectors.scale(1 / h, vectors.sub(fn(vectors.add_scaled(x, h, v))[0], gradient))

    def either(v: PyTree) -> PyTree:
        assert found is not None
        return lax.cond(exact, found[2], difference, v)

    exact: Numeric = found is not None
    if found is not None and not doubted:
        product, traced = found[2:]
    else:
        typical = sizes()
        if found is not None:
            v = unravel(typical * vectors.irregular(flat.shape, flat.dtype), x)
            exact = _agree(v, found[2](v), difference(v), gradient, value, eps)
        product = difference if found is None else either
        traced = _traced(product, x)
    widest = max((getattr(v.aval, "size", 1) for e in traced for v in e.outvars), default=1)
    if not all(map(_is_batchable, traced)):
        product = jax.tree_util.Partial(call, product, batched=Batch.in_turn)
    return Linearization(value, gradient, product, exact, widest)


def _agree(
    v: PyTree, claimed: PyTree, measured: PyTree, gradient: PyTree, value: Array, eps: float
) -> Array:
    """Whether two products agree to half the digits of the difference, in units of f."""
    v, claimed, measured, gradient = map(ravel, (v, claimed, measured, gradient))
    gap, size, work = vectors.reduce([abs(v * u) for u in (claimed - measured, claimed, gradient)])
    rounding = 16 * eps**0.5 * (work + jnp.sqrt(size * jnp.abs(value)))
    return (gap <= eps**0.25 * size + rounding) | ~jnp.isfinite(jnp.sum(measured))


def _by_jax(fn: Callable[..., Any], x: PyTree) -> tuple[PyTree, Array, Map, list[Any]] | None:
    """The gradient, the value, the product and its steps, in a mode that can be run."""

    def forward() -> tuple[PyTree, Map, Array]:
        return jax.linearize(fn, x, has_aux=True)

    def reverse() -> tuple[PyTree, Map, Array]:  # the Hessian is symmetric
        gradient, pull_back, value = jax.vjp(fn, x, has_aux=True)
        return gradient, lambda v: vectors.conj(pull_back(vectors.conj(v))[0]), value

    for mode in (forward, reverse):
        try:
            gradient, product, value = mode()
            traced = _traced(product, x)
        except _MISSING:
            continue
        if _can_run(traced):
            return gradient, value, product, traced
    return None


def _traced(fn: Map, x: PyTree) -> list[Any]:
    jaxpr = jax.make_jaxpr(lambda x: fn(x))(x).jaxpr
    return list(equations(partial_eval.dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars))[0]))


def _can_run(traced: list[Any]) -> bool:
    """The forward mode of a `custom_vjp` is a placeholder, which fails only once it is compiled."""
    placeholders = "custom_lin", "call_hi_primitive_linearized"
    return all(eqn.primitive.name not in placeholders for eqn in traced)


def _is_batchable(eqn: Any) -> bool:
    has_rule = eqn.primitive in batching.fancy_primitive_batchers
    is_call = eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call", "closed_call")
    return (has_rule or is_call) and eqn.params.get("vmap_method", "") is not None


def has_derivative(fn: Map, x: PyTree) -> bool:
    """Whether JAX can run the forward mode of `fn`, as it cannot through a call to the host."""
    try:
        traced = _traced(lambda x: jax.jvp(fn, (x,), (x,))[1], x)
    except _MISSING:
        return False
    return _can_run(traced)


def is_traceable(fn: Callable[[], PyTree]) -> bool:
    """Whether JAX has the derivatives that `fn` asks for."""
    try:
        jax.eval_shape(fn)
    except _MISSING:
        return False
    return True
