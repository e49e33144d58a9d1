"""What the primitives of a user's function show, so that a plain one is spared some checks."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, jaxprs_in_params

from jacgm._support.program import equations

# Only through these can JAX's derivative of a gradient differ from the true one.
_RULES = {"custom_jvp_call", "custom_vjp_call", "stop_gradient"}
# The rules of JAX's own mathematics hold to every order. In a tail, as of `logaddexp`, they are
# better than a difference.
_LIBRARY = tuple(
    str(Path(jax.__file__).parent / "_src" / part) for part in ("lax/other.py", "nn", "scipy")
)
# Only through these can a finite value have a slope that is not.
_EDGES = {"sqrt", "cbrt", "pow", "log", "log1p", "asin", "acos", "acosh", "custom_vjp_call"}
_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")


class Traits(NamedTuple):
    """Whether a function may have each of those, and the axes over which it sums a part of x.

    The `bare_axes` are those for which it leaves the derivative of the sum to JAX.
    """

    has_rules: bool = False
    has_edges: bool = False
    axes: frozenset[Any] = frozenset()
    bare_axes: frozenset[Any] = frozenset()


def traits(jaxpr: Any, inputs: int) -> Traits:
    """Those of a jaxpr whose last so many inputs are x."""
    names = {eqn.primitive.name for eqn in equations(jaxpr) if not _is_library_rule(eqn)}
    varying, steps = set(jaxpr.invars[len(jaxpr.invars) - inputs :]), []
    for eqn in jaxpr.eqns:
        if any(v in varying for v in eqn.invars if not isinstance(v, Literal)):
            varying.update(eqn.outvars)
            steps.append(eqn)
    axes = (_axes(steps, {"shard_map", *closed}) for closed in ((), _RULES))
    return Traits(bool(names & _RULES), bool(names & _EDGES), *axes)


def _is_library_rule(eqn: Any) -> bool:
    rule = eqn.params.get("jvp_jaxpr_fun")
    return rule is not None and (rule.debug_info.func_filename or "").startswith(_LIBRARY)


def collective_axes(eqn: Any) -> frozenset[Any]:
    """The axes over which an equation itself communicates."""
    if not eqn.primitive.name.startswith(_COLLECTIVES):
        return frozenset()
    axes = eqn.params.get("axes", eqn.params.get("axis_name", ()))
    return frozenset(axes if isinstance(axes, tuple) else [axes])


def _axes(eqns: Any, closed: set[str]) -> frozenset[Any]:
    """Those of some equations at any depth, but not inside the `closed` primitives."""
    inner = (j for e in eqns if e.primitive.name not in closed for j in jaxprs_in_params(e.params))
    return frozenset().union(*map(collective_axes, eqns), *(_axes(j.eqns, closed) for j in inner))
