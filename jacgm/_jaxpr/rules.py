"""Custom derivative rules as programs, so that what they close over is an argument too.

A user's rule says nothing of the values that the function closes over. Derivatives in those come
from the function's body, which is what such a rule exists to avoid. So they are NaN unless they
agree with a difference of its values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jacgm._jaxpr.program import Compound, Operation, Owner, Program, Values, Widening
from jacgm._linalg import vectors


def recur(data: Values, operands: Values, owner: Owner) -> Values:
    """The operation by which a rule calls its own function."""
    assert owner is not None
    return owner(operands)


@dataclass(frozen=True)
class Refusal:
    """A rule that could not be traced, which is an error only if a derivative needs it."""

    reason: str

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        raise TypeError(self.reason)


def trace_jvp(fn: Callable[..., Values], closed: int, types: Values) -> list[Any]:
    """The jaxpr from operands and tangents to results and tangents, for a `CustomJVP`."""
    free = _inexact(types, closed)

    def rule(operands: Values, tangents: Values) -> Values:
        varied, at = _restricted(fn, operands, free)
        results, changes = jax.jvp(varied, (at,), (tangents,))
        return [*results, [changes[i] for i in _inexact(results)]]

    return [jax.make_jaxpr(rule)(types, [types[i] for i in free])]


def trace_vjp(fn: Callable[..., Values], closed: int, types: Values) -> list[Any]:
    """The jaxprs of the forward pass and of the backward pass, for a `CustomVJP`."""

    def forward(operands: Values) -> Any:
        varied, at = _restricted(fn, operands, _inexact(types, closed))
        return jax.vjp(varied, at)

    def backward(pull_back: Any, cotangents: Values) -> Values:
        return pull_back(_tangents(cotangents, results))

    jaxpr, (results, pull_back) = jax.make_jaxpr(forward, return_shape=True)(types)
    return [jaxpr, jax.make_jaxpr(backward)(pull_back, [results[i] for i in _inexact(results)])]


@dataclass(frozen=True)
class _Custom(Compound, Widening):
    body: Program
    closed: int  # how many leading operands the function closed over
    rules: tuple[Operation, ...]

    def _evaluate(self, split: int, values: Values) -> Values:
        return self.body(values[:split], values[split:])

    def _rule(self, k: int, own: Values, operands: Values, call: Callable[..., Values]) -> Values:
        return self.rules[k](own, operands, lambda v: call(*own, *v))

    def _as_results(self, results: Values, split: int, values: Values) -> Values:
        """A rule's results in the types of the body's. Float64 may reach other values in each."""
        if not self.wide:
            return results
        return _cast(results, jax.make_jaxpr(partial(self._evaluate, split))(values).out_avals)


class CustomJVP(_Custom):
    """`jax.custom_jvp`."""

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        split, closed = len(data), len(data) + self.closed
        body = partial(self._evaluate, split)
        call = jax.custom_jvp(lambda *values: body(values))

        def rule(values: Values, tangents: Values) -> tuple[Values, Values]:
            given = [_dense(tangents[i]) for i in _inexact(values, closed)]
            own = values[:split]
            outputs = self._rule(0, own, [*values[split:], *given], call)
            count = len(self.body.outputs)
            results = self._as_results(outputs[:count], split, values)
            inexact = _inexact(results)
            changes = _cast(outputs[count:], [results[i] for i in inexact])
            moving = [i for i in _inexact(values[:closed]) if type(tangents[i]) is not SymbolicZero]
            if moving:
                varied, at = _restricted(body, values, moving)
                _, more = jax.jvp(varied, (at,), ([tangents[i] for i in moving],))
                # Through every tangent, since the body may claim that nothing depends on them.
                moved = sum(jnp.sum(tangents[i].real) for i in moving)
                fault = (_trust(varied, at, reverse=False) - 1) * moved
                more = [more[i] + fault.astype(more[i].dtype) for i in inexact]
                changes = [change + extra for change, extra in zip(changes, more, strict=True)]
            return results, _tangents(changes, results)

        call.defjvp(rule, symbolic_zeros=True)
        return call(*data, *operands)


class CustomVJP(_Custom):
    """`jax.custom_vjp`."""

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        split, closed = len(data), len(data) + self.closed
        body, types = partial(self._evaluate, split), list(map(jax.typeof, [*data, *operands]))
        free = _inexact(types, closed)
        call = jax.custom_vjp(lambda *values: body(values))

        def forward(*primals: Any) -> tuple[Values, Any]:
            values, count = [p.value for p in primals], len(self.body.outputs)
            own = values[:split]
            outputs = self._rule(0, own, values[split:], call)
            moving = {i: values[i] for i in _inexact(values[:closed]) if primals[i].perturbed}
            results = self._as_results(outputs[:count], split, values)
            return results, (own, outputs[count:], moving, values if moving else None)

        def backward(saved: Any, cotangents: Values) -> tuple[Any, ...]:
            own, residuals, moving, values = saved
            cotangents = [_dense(c) for c in cotangents]
            given = [cotangents[i] for i in _inexact(cotangents)]
            pulled = self._rule(-1, own, [*residuals, *given], call)
            result = _spread(_cast(pulled, [types[i] for i in free]), free, [None] * len(types))
            if moving:
                varied, at = _restricted(body, values, list(moving))
                trust, (slopes,) = _trust(varied, at, True), jax.vjp(varied, at)[1](cotangents)
                slopes = [slope * trust.astype(slope.dtype) for slope in slopes]
                result = _spread(slopes, list(moving), result)
            return tuple(result)

        call.defvjp(forward, backward, symbolic_zeros=True)
        return call(*data, *operands)


def _trust(body: Callable[[Values], Values], at: Values, reverse: bool) -> Any:
    """1 if the derivative of the body along an irregular change is that of its values; else NaN."""
    at = [jnp.asarray(v) for v in lax.stop_gradient(at)]

    def flat(step: Any) -> Any:
        results = body(vectors.add_scaled(at, step, change))
        return vectors.ravel([results[i] for i in _inexact(results)])

    sizes = jnp.abs(vectors.ravel(at))
    pattern = vectors.irregular(sizes.shape, sizes.dtype)
    change = vectors.unravel(vectors.positive_or(sizes) * (pattern + jnp.sign(pattern)) / 2, at)
    zero = jnp.zeros((), sizes.dtype)
    middle = flat(zero)
    eps = max(vectors.epsilon(at), vectors.epsilon(middle))
    h, weights = eps ** (1 / 3), vectors.irregular(middle.shape, middle.dtype)
    ahead, behind = ((flat(zero + step) - middle) / step * weights for step in (h, -h))
    measured = (ahead + behind) / 2
    # The gap between the two sides covers the error of a curve, or of a kink.
    doubt = eps**0.25 * abs(measured) + abs(ahead - behind) / 2 + 8 * eps / h * abs(middle)
    claimed = (
        jax.vjp(flat, zero)[1](weights)[0]
        if reverse
        else jax.jvp(flat, (zero,), (zero + 1,))[1] @ weights
    )
    agrees = abs(claimed - jnp.sum(measured)) <= vectors.norm(doubt) * 2
    return lax.stop_gradient(jnp.where(agrees | ~jnp.isfinite(jnp.sum(measured)), 1, jnp.nan))


def _inexact(values: Values, start: int = 0) -> list[int]:
    """The places, from `start` on, of the values that can have a derivative."""
    return [i for i in range(start, len(values)) if jnp.issubdtype(values[i].dtype, jnp.inexact)]


def _cast(values: Values, like: Values) -> Values:
    pairs = zip(values, like, strict=True)
    return [v if v.dtype == other.dtype else v.astype(other.dtype) for v, other in pairs]


def _spread(values: Values, places: list[int], others: Values) -> list[Any]:
    """`others`, with `values` at `places`."""
    placed = dict(zip(places, values, strict=True))
    return [placed.get(i, other) for i, other in enumerate(others)]


def _restricted(
    fn: Callable[[Values], Values], values: Values, places: list[int]
) -> tuple[Callable[[Values], Values], Values]:
    """`fn` as a function of the values at `places` alone, and those values."""
    return lambda some: fn(_spread(some, places, values)), [values[i] for i in places]


def _tangents(inexact: Values, results: Values) -> Values:
    """A tangent for each result, given those of the inexact ones."""
    given = dict(zip(_inexact(results), inexact, strict=True))
    return [given[i] if i in given else _zero(v) for i, v in enumerate(results)]


def _zero(like: Any) -> np.ndarray:
    """The tangent of an integer."""
    return np.zeros(like.shape, jax.dtypes.float0)


def _dense(tangent: Any) -> Any:
    if type(tangent) is not SymbolicZero:
        return tangent
    return _zero(tangent) if tangent.dtype == jax.dtypes.float0 else jnp.zeros_like(tangent)
