"""Find the linear map with which a function begins, so that f(x) = g(image of x), exactly.

Only primitives that are linear by definition count. Anything else, such as a custom derivative rule
or a change of precision, ends the map.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jacgm._support.arrays import PyTree
from jacgm._support.program import Bind

# Linear in either operand if the other is constant. The first four are what is worth carrying.
_COSTLY = {"dot_general", "conv_general_dilated", "bcoo_dot_general", "fft"}
_PRODUCTS = _COSTLY | {"mul"}
# Linear in all their operands together; some keep each entry in its place.
_IN_PLACE = {"add", "add_any", "sub", "neg", "copy", "real", "imag", "conj"}
_MOVES = {"reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev", "concatenate"}
_SUMS = _IN_PLACE | _MOVES | {"split", "reduce_sum", "cumsum"}


class Dissection:
    """A function of x, cut after its last costly linear step.

    Attributes:
        cut: the variables of the image: those results, and any part of x that g reads too. It is
            empty if there is no such step.
    """

    def __init__(self, fn: Callable[[PyTree], Array], x: PyTree) -> None:
        traced = jax.make_jaxpr(fn)(x)
        jaxpr = traced.jaxpr
        self.inputs, self.output, self.cut = list(jaxpr.invars), jaxpr.outvars[0], []
        self.constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        varying, linear, fixed, steps = set(self.inputs), set(self.inputs), [], []
        for eqn in _needed(jaxpr.eqns, [self.output]):
            operands = [v for v in _variables(eqn.invars) if v in varying]
            (steps if operands else fixed).append(eqn)
            if operands:
                varying.update(eqn.outvars)
                if linear.issuperset(operands) and _is_linear(eqn, operands):
                    linear.update(eqn.outvars)
        costly = [e.outvars[0] for e in steps if e.primitive.name in _COSTLY]
        costly = [v for v in costly if v in linear]
        if costly and not jaxpr.effects:
            self.constants = _evaluate(fixed, self.constants)
            self.steps = steps
            self._cut_after(_needed(steps, costly))

    def _cut_after(self, head: list[JaxprEqn]) -> None:
        self.head, self.tail = head, [e for e in self.steps if not any(e is h for h in head)]
        read = {v for e in self.tail for v in _variables(e.invars)} | {self.output}
        self.cut = [v for v in (*self.inputs, *(v for e in head for v in e.outvars)) if v in read]

    def image(self, x: PyTree) -> tuple[Array, ...]:
        """The linear map."""
        values = _evaluate(
            self.head, self.constants | dict(zip(self.inputs, jax.tree.leaves(x), strict=True))
        )
        return tuple(values[v] for v in self.cut)

    def outer(self, image: PyTree) -> Array:
        """g."""
        given = dict(zip(self.cut, jax.tree.leaves(image), strict=True))
        return _evaluate(self.tail, self.constants | given)[self.output]

    def matrix(self) -> tuple[Array, int] | None:
        """If the map's only step is a matrix times a leaf of x: the matrix, and which leaf."""
        if len(self.head) != 1 or self.head[0].primitive.name != "dot_general":
            return None
        (eqn,), side = self.head, int(self.head[0].invars[0] in self.inputs)
        (contracted, batch), A, v = (
            eqn.params["dimension_numbers"],
            *(eqn.invars[i] for i in (side, 1 - side)),
        )
        plain = not batch[0] and A.aval.ndim == 2 and tuple(contracted[1 - side]) == (0,)
        alike = A.aval.dtype == v.aval.dtype == eqn.outvars[0].aval.dtype
        if not (plain and alike and v.aval.ndim in (1, 2 - side) and A in self.constants):
            return None
        values = self.constants[A]
        return values if tuple(contracted[side]) == (1,) else values.T, self.inputs.index(v)

    def absorb_intercept(self) -> bool:
        """Extend the map to A w + c, if g reads neither part in any other way; say whether it did."""
        if len(self.cut) != 2 or self.cut[0] not in self.inputs:
            return False
        (c, u), head = self.cut, self.head
        spread, row = [], u.aval.shape[1:]
        for eqn in self.tail:
            name, operands = eqn.primitive.name, set(_variables(eqn.invars))
            if (
                name == "broadcast_in_dim"
                and operands == {c}
                and eqn.outvars[0].aval.shape == (1, *row)
            ):
                spread, c = [eqn], eqn.outvars[0]
            elif name == "add" and operands == {c, u} and self.cut[0].aval.shape == row:
                self._cut_after([*head, *spread, eqn])
                if self.cut == [eqn.outvars[0]] and self.cut[0].aval.shape == u.aval.shape:
                    return True
                self._cut_after(head)
                break
        return False

    def is_separable_quadratic(self) -> bool:
        """Whether g is a polynomial of degree 2 at most, in which no two entries meet."""
        # A variable's degree. One that is linear but has moved its entries cannot be multiplied.
        degrees: dict[Any, float] = dict.fromkeys(self.cut, 1)
        for eqn in self.tail:
            name, known = (
                eqn.primitive.name,
                [degrees[v] for v in _variables(eqn.invars) if v in degrees],
            )
            power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
            if name == "pow" and isinstance(eqn.invars[1], Literal):
                power = eqn.invars[1].val
            in_place = all(
                v.aval.shape == eqn.outvars[0].aval.shape
                for v in _variables(eqn.invars)
                if v in degrees
            )
            if power is not None and known == [1]:
                degree = 2.0 if power == 2 else math.inf
            elif known == [1, 1] and name in ("mul", "dot_general"):
                inner = name == "dot_general" and all(v.aval.ndim == 1 for v in eqn.invars)
                degree = (
                    2.0
                    if (name == "mul" and in_place) or (inner and not eqn.outvars[0].aval.ndim)
                    else math.inf
                )
            elif name in _SUMS or _is_linear(
                eqn, [v for v in _variables(eqn.invars) if v in degrees]
            ):
                kept = in_place and name in _IN_PLACE | {"mul", "div", "convert_element_type"}
                degree = max(known) if kept else max(*known, 1.5)
            else:
                degree = math.inf
            degrees.update(dict.fromkeys(eqn.outvars, degree))
        return len(self.cut) == 1 and degrees[self.output] <= 2


def _is_linear(eqn: JaxprEqn, varying: Sequence[Any]) -> bool:
    """Whether a step is linear in the operands that vary."""
    name, first = eqn.primitive.name, eqn.invars[0]
    if name in _SUMS:
        return len(varying) == len(eqn.invars)
    if name == "convert_element_type":
        before, after = first.aval.dtype, eqn.outvars[0].aval.dtype
        return (
            after.kind in "fc"
            and after.itemsize >= before.itemsize
            and before.kind != "c"
            or before == after
        )
    return len(varying) == 1 and (name in _PRODUCTS or (name == "div" and varying[0] is first))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[JaxprEqn]:
    """The steps that lead to some results, in their order."""
    wanted, kept = set(_variables(results)), []
    for eqn in reversed(eqns):
        if wanted.intersection(eqn.outvars):
            wanted.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _evaluate(eqns: Sequence[JaxprEqn], known: dict[Any, Any]) -> dict[Any, Any]:
    values = dict(known)
    for eqn in eqns:
        operands = [v.val if isinstance(v, Literal) else values[v] for v in eqn.invars]
        results = Bind(eqn.primitive, eqn.ctx, None, eqn.params)((), operands, None)
        values.update(zip(eqn.outvars, results, strict=True))
    return values
