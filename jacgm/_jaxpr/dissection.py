"""Find the linear map with which a function begins, so that f(x) = g(image of x), exactly.

Only primitives that are linear by definition count. Anything else, such as a custom derivative rule
or a loss of precision, ends the map.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jacgm._jaxpr.program import Bind
from jacgm._support.arrays import PyTree

Equation = Any  # of a jaxpr
Variable = Any

# Linear in one operand if any other is constant. All but the last are worth carrying.
_COSTLY = {"dot_general", "conv_general_dilated", "bcoo_dot_general", "fft"}
_PRODUCTS = _COSTLY | {"mul"}
# Linear in all their operands together.
_ENTRYWISE_SUMS = {"add", "add_any", "sub", "neg", "copy", "real", "imag", "conj"}
_MOVES = {"reshape", "transpose", "broadcast_in_dim", "squeeze", "slice", "rev", "concatenate"}
_SUMS = _ENTRYWISE_SUMS | _MOVES | {"split", "reduce_sum", "cumsum"}
# The degree of a linear result whose entries have mixed or moved: any square of it is above 2.
_MIXED = 1.5


class Dissection:
    """A function of x, cut into a `head` that ends with its last costly linear step, and a `tail`.

    Attributes:
        like: the type of x.
        cut: the variables of the image: what the tail reads of the head and of x. It is empty if
            there is no costly linear step.
    """

    def __init__(self, fn: Callable[[PyTree], Array], x: PyTree) -> None:
        traced: Any = jax.make_jaxpr(fn)(x)
        self.inputs, (self.output,) = list(traced.jaxpr.invars), traced.jaxpr.outvars
        self.like = jax.tree.unflatten(jax.tree.structure(x), traced.in_avals)
        self.cut: list[Variable] = []
        needed = _needed(traced.jaxpr.eqns, [self.output])
        varying, linear = set(self.inputs), set(self.inputs)
        for eqn in needed:
            if operands := [v for v in _variables(eqn.invars) if v in varying]:
                varying.update(eqn.outvars)
                if linear.issuperset(operands) and _is_linear(eqn, operands):
                    linear.update(eqn.outvars)
        costly = [e.outvars[0] for e in needed if e.primitive.name in _COSTLY]
        if linear.intersection(costly) and not traced.jaxpr.effects:
            self.steps = [eqn for eqn in needed if eqn.outvars[0] in varying]
            self.constants = _evaluate(
                [eqn for eqn in needed if eqn.outvars[0] not in varying],
                dict(zip(traced.jaxpr.constvars, traced.consts, strict=True)),
            )
            self._cut_after(_needed(self.steps, [v for v in costly if v in linear]))

    def _cut_after(self, head: list[Equation]) -> None:
        self.head, self.tail = head, [e for e in self.steps if not any(e is h for h in head)]
        read = {v for eqn in self.tail for v in _variables(eqn.invars)} | {self.output}
        self.cut = [v for v in (*self.inputs, *(v for e in head for v in e.outvars)) if v in read]

    def image(self, x: PyTree) -> tuple[Array, ...]:
        """The linear map."""
        given = dict(zip(self.inputs, jax.tree.leaves(x), strict=True))
        values = _evaluate(self.head, self.constants | given)
        return tuple(values[v] for v in self.cut)

    def outer(self, image: PyTree) -> Array:
        """g."""
        given = dict(zip(self.cut, jax.tree.leaves(image), strict=True))
        return _evaluate(self.tail, self.constants | given)[self.output]

    def matrix(self) -> tuple[Array, int] | None:
        """If the head is a matrix times a leaf of x that nothing else reads: it, and the leaf."""
        (eqn, *others) = self.head
        if others or eqn.primitive.name != "dot_general" or len(_variables(eqn.invars)) < 2:
            return None
        side = int(eqn.invars[0] in self.inputs)
        A, v = eqn.invars[side], eqn.invars[1 - side]
        contracted, batch = eqn.params["dimension_numbers"]
        plain = A.aval.ndim == 2 and v.aval.ndim in (1, 2 - side) and not batch[0]
        alike = v.aval.dtype == eqn.outvars[0].aval.dtype
        if not (plain and alike and tuple(contracted[1 - side]) == (0,)) or v in self.cut:
            return None
        values = self.constants[A].astype(v.aval.dtype)
        return values if tuple(contracted[side]) == (1,) else values.T, self.inputs.index(v)

    def absorb_intercept(self) -> bool:
        """Extend the head from A w to A w + c, if nothing else reads either; say whether it did."""
        if len(self.inputs) != 2 or len(self.cut) != 2:
            return False
        (c, u), head = self.cut, self.head
        sums = [e for e in self.tail if e.primitive.name == "add" and u in _variables(e.invars)]
        if not sums or c.aval.shape != u.aval.shape[1:] or c.aval.dtype != u.aval.dtype:
            return False
        *between, addition = _needed(self.tail, sums[0].outvars)
        # On its way to the sum, c may only get an axis for the rows.
        row = between[0].outvars[0] if between else c
        spread = [(e.primitive.name, _variables(e.invars), row.aval.shape) for e in between]
        if spread not in ([], [("broadcast_in_dim", [c], (1, *c.aval.shape))]):
            return False
        self._cut_after([*head, *between, addition])
        absorbed = self.cut == addition.outvars and set(_variables(addition.invars)) == {row, u}
        if not absorbed:
            self._cut_after(head)
        return absorbed

    def is_separable_quadratic(self) -> bool:
        """Whether g is a polynomial of degree 2 at most, in which no two entries meet."""
        degrees: dict[Variable, float] = dict.fromkeys(self.cut, 1)
        for eqn in self.tail:
            operands = [v for v in _variables(eqn.invars) if v in degrees]
            degree = _degree(eqn, operands, [degrees[v] for v in operands])
            degrees.update(dict.fromkeys(eqn.outvars, degree))
        return len(self.cut) == 1 and degrees[self.output] <= 2


def _degree(eqn: Equation, varying: Sequence[Variable], degrees: list[float]) -> float:
    """The degree of a step's result, from those of the operands that vary."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    in_place = all(v.aval.shape == shape for v in varying)
    power = eqn.invars[1].val if name == "pow" and isinstance(eqn.invars[1], Literal) else None
    if name == "square" or power == 2 or (name == "integer_pow" and eqn.params["y"] == 2):
        return 2 * degrees[0]
    inner = name == "dot_general" and not shape and varying[0].aval.ndim == 1
    if len(varying) == 2 and (inner or (name == "mul" and in_place)):
        return sum(degrees)
    if name not in _SUMS and not _is_linear(eqn, varying):
        return math.inf
    entrywise = in_place and name in _ENTRYWISE_SUMS | {"mul", "div", "convert_element_type"}
    return max(*degrees, 1 if entrywise else _MIXED)


def _is_linear(eqn: Equation, varying: Sequence[Variable]) -> bool:
    """Whether a step is linear in the operands that vary."""
    name, first = eqn.primitive.name, eqn.invars[0]
    if name in _SUMS:
        return len(varying) == len(eqn.invars)
    if name == "convert_element_type":
        return np.can_cast(first.aval.dtype, eqn.outvars[0].aval.dtype)
    return len(varying) == 1 and (name in _PRODUCTS or (name == "div" and varying[0] is first))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(eqns: Sequence[Equation], results: Sequence[Any]) -> list[Equation]:
    """The steps that lead to some results, in their order."""
    wanted, kept = set(_variables(results)), []
    for eqn in reversed(eqns):
        if wanted.intersection(eqn.outvars):
            wanted.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _evaluate(eqns: Sequence[Equation], known: dict[Any, Any]) -> dict[Any, Any]:
    values = dict(known)
    for eqn in eqns:
        operands = [v.val if isinstance(v, Literal) else values[v] for v in eqn.invars]
        results = Bind(eqn.primitive, eqn.ctx, None, eqn.params)((), operands, None)
        values.update(zip(eqn.outvars, results, strict=True))
    return values
