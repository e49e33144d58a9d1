"""What the primitives of a user's function show, so that a plain one is spared some checks."""

import functools
import inspect
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jacgm._jaxpr import primitives
from jacgm._jaxpr.dependence import Reach, Use, uses

_CUSTOM_JVP = {"custom_jvp_call", "CustomJVPTraced"}
# The primitives whose derivative is what the user says it is.
_RULES = {*_CUSTOM_JVP, "custom_vjp_call", "CustomVJPTraced"}
_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")


class Traits(NamedTuple):
    """What a function may do.

    Attributes:
        has_rules: JAX's derivative of its gradient may differ from the true one.
        has_edges: its slope may be infinite where its value is finite.
        has_branches, has_refs: it calls `lax.cond` or `lax.switch`; `jax.new_ref`.
        may_have_clock: it takes a decision, such as t < 0.3, on an entry of an array that depends
            on x. If that entry does not, float64 would round it differently, and could change the
            decision at every x.
        needs_own_precision: numbers that do not depend on x were indeed put into that array.
        axes: those over which it sums a part of x.
        bare_axes: those for which it leaves the derivative of the sum to JAX.
    """

    has_rules: bool = False
    has_edges: bool = False
    has_branches: bool = False
    has_refs: bool = False
    may_have_clock: bool = False
    needs_own_precision: bool = False
    axes: frozenset[Any] = frozenset()
    bare_axes: frozenset[Any] = frozenset()


def traits(jaxpr: Any, inputs: int) -> Traits:
    """Those of a jaxpr whose last so many inputs are x."""
    varying, steps = set(jaxpr.invars[len(jaxpr.invars) - inputs :]), []
    for eqn in jaxpr.eqns:
        if any(v in varying for v in eqn.invars if not isinstance(v, Literal)):
            varying.update(eqn.outvars)
            steps.append(eqn)
    eqns, of_x = list(primitives.equations(jaxpr)), uses(jaxpr, inputs)
    names = set(map(primitives.name_of, eqns))
    clocks = [v for use in of_x if _jumps(use.eqn) for v in use.operands if Reach.PICKED in v]
    return Traits(
        has_rules=not all(map(_has_true_derivatives, eqns)),
        has_edges=any(map(_may_have_an_edge, of_x)),
        has_branches="cond" in names,
        has_refs="new_ref" in names,
        may_have_clock=bool(clocks),
        needs_own_precision=any(Reach.MIXED in v for v in clocks),
        axes=_axes(steps, {"shard_map"}),
        bare_axes=_axes(steps, {"shard_map", *_RULES}),
    )


def _has_true_derivatives(eqn: Any) -> bool:
    name = primitives.name_of(eqn)
    return (
        _rule_file(eqn).startswith(_library()) if name in _CUSTOM_JVP else name in primitives.PLAIN
    )


def _rule_file(eqn: Any) -> str:
    return primitives.rule_source(eqn).partition(" at ")[2].rpartition(":")[0]


@functools.cache
def _library() -> tuple[str, ...]:
    """Where JAX keeps the rules of its own mathematics, as three of its functions show.

    Those hold to every order. In a tail, as of `logaddexp`, they are better than a difference.
    """
    traced = primitives.equations(jax.make_jaxpr(jnp.logaddexp)(0.0, 0.0).jaxpr)
    files = (_rule_file(eqn) for eqn in traced if primitives.name_of(eqn) in _CUSTOM_JVP)
    folders = (Path(inspect.getfile(fn)).parent for fn in (jax.nn.gelu, jax.scipy.special.betaln))
    return (*filter(None, files), *map(str, folders))


def _may_have_an_edge(use: Use) -> bool:
    name = primitives.name_of(use.eqn)
    if name == "div":
        return bool(use.operands[1])
    if name == "integer_pow":
        return use.eqn.params["y"] < 0
    return name not in primitives.WITHOUT_EDGES


def _jumps(eqn: Any) -> bool:
    name, operands = primitives.name_of(eqn), eqn.invars
    if name == "convert_element_type":
        return not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact)
    is_nan_test = name == "ne" and operands[0] is operands[1]
    return name in primitives.JUMPS and not is_nan_test


def collective_axes(eqn: Any) -> frozenset[Any]:
    """The axes over which an equation itself communicates."""
    is_collective = eqn.primitive.name.startswith(_COLLECTIVES)
    return primitives.named_axes(eqn) if is_collective else frozenset()


def _axes(eqns: Any, closed: set[str]) -> frozenset[Any]:
    """Those of some equations at any depth, but not inside the `closed` primitives."""
    opened = (eqn for eqn in eqns if primitives.name_of(eqn) not in closed)
    inner = (jaxpr for eqn in opened for jaxpr in primitives.inner_jaxprs(eqn))
    return frozenset().union(*map(collective_axes, eqns), *(_axes(j.eqns, closed) for j in inner))
