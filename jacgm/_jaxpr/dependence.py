"""Follow x through a jaxpr, to see which steps its digits reach."""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal

from jacgm._jaxpr import primitives


class Reach(enum.Flag):
    """How x reaches a floating-point array.

    Attributes:
        X: some entry depends on x.
        MIXED: other numbers were put beside those, as a state (y, t) holds the time.
        PICKED: it was picked out of an array, and has met only scalars since. So it may be one of
            the entries that do not depend on x.
    """

    NONE = 0
    X = enum.auto()
    MIXED = enum.auto()
    PICKED = enum.auto()


class Use(NamedTuple):
    """An equation that x reaches, and how it reaches each operand."""

    eqn: Any
    operands: Sequence[Reach]


def uses(jaxpr: Any, inputs: int) -> list[Use]:
    """The uses of x at any depth, in a jaxpr whose last so many inputs are x."""
    found: list[Use] = []
    _follow(jaxpr, [Reach.X] * inputs, found)
    return found


def _follow(jaxpr: Any, given: Sequence[Reach], found: list[Use]) -> list[Reach]:
    """The reach in the results, from that in the last inputs. Uses are added to `found`."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars[::-1], given[::-1], strict=False))

    def read(atom: Any) -> Reach:
        if isinstance(atom, Literal) or not _is_inexact(atom):
            return Reach.NONE
        return known.get(atom, Reach.NONE)

    for eqn in jaxpr.eqns:
        if any(operands := list(map(read, eqn.invars))):
            found.append(Use(eqn, operands))
            known.update(zip(eqn.outvars, _results(eqn, operands, found), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(eqn: Any, operands: list[Reach], found: list[Use]) -> list[Reach]:
    name, inner = primitives.name_of(eqn), primitives.inner_jaxprs(eqn)
    if name == "scan":
        return _loop(inner[0], operands, range(*primitives.scan_layout(eqn)), found)
    if name == "while":
        carried = range(len(operands) - len(eqn.outvars), len(operands))
        carry = _loop(eqn.params["body_jaxpr"], operands, carried, found)
        _follow(eqn.params["cond_jaxpr"], [*operands[: eqn.params["cond_nconsts"]], *carry], found)
        return carry
    if inner and all(_is_called_by(eqn, jaxpr) for jaxpr in inner):
        branches = [_follow(jaxpr, operands, found) for jaxpr in inner]
        return list(map(_joined, zip(*branches, strict=True)))

    reach = _joined(operands)
    for jaxpr in inner:
        _follow(jaxpr, [reach] * len(jaxpr.invars), found)
    others = [v for v, r in zip(eqn.invars, operands, strict=True) if _is_inexact(v) and not r]
    if name in primitives.PICKS:
        reach |= Reach.PICKED
    elif name in primitives.PACKS:
        reach = reach & ~Reach.PICKED | (Reach.MIXED if others else Reach.NONE)
    elif name.startswith("reduce_") and not eqn.outvars[0].aval.shape:
        reach = Reach.X  # a sum or a norm over all entries depends on x if any of them does
    elif any(v.aval.shape for v in others) or Reach.X in operands:
        reach &= ~Reach.PICKED
    return [reach] * len(eqn.outvars)


def _joined(reaches: Iterable[Reach]) -> Reach:
    return functools.reduce(operator.or_, reaches)


def _is_called_by(eqn: Any, jaxpr: Any) -> bool:
    """Whether the jaxpr maps the equation's operands, or all but an index, to its results."""

    def shapes(variables: Sequence[Any]) -> list[Any]:
        return [getattr(v.aval, "shape", None) for v in variables]

    takes_operands = shapes(jaxpr.invars) in (shapes(eqn.invars), shapes(eqn.invars[1:]))
    return takes_operands and shapes(jaxpr.outvars) == shapes(eqn.outvars)


def _loop(body: Any, operands: list[Reach], carried: range, found: list[Use]) -> list[Reach]:
    """The reach in a loop's results, once another pass would change nothing."""
    given, outputs = list(operands), getattr(body, "jaxpr", body).outvars
    while True:
        results, before = _follow(body, given, found), list(given)
        for k, i in enumerate(carried):
            # An array that starts without x may have entries that x never reaches.
            partly = results[k] and not operands[i] and outputs[k].aval.shape
            given[i] = results[k] = given[i] | results[k] | (Reach.MIXED if partly else Reach.NONE)
        if given == before:
            return results


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
