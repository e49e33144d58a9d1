"""A traced computation without its data. Programs that are equal compute the same function.

A program that was traced in float32 may be given float64. Whatever depends on those inputs is then
computed in float64, and all else as it was traced, so masks and random draws stay the same.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params

from jacgm._support.arrays import WIDER, widened

Values = Sequence[Any]
# Inside a custom derivative rule, the function to which the rule belongs.
Owner = Callable[[Values], Values] | None
Operation = Callable[[Values, Values, Owner], Values]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


class Step(NamedTuple):
    """An operation, the places of its data and its operands, and which were traced in float32."""

    operation: Operation
    data: tuple[int, ...]
    operands: tuple[int, ...]
    singles: tuple[int, ...] = ()


@dataclass(frozen=True)
class Program:
    """Steps, each of which appends its results to a list that starts as the inputs."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, data: Values, inputs: Values, owner: Owner = None) -> Values:
        values = list(inputs)
        for operation, own, places, singles in self.steps:
            operands = [values[i] for i in places]
            if isinstance(operation, Widening) and any(_is_wide(values[i]) for i in singles):
                operation, operands = replace(operation, wide=True), widened(operands)
            values += operation([data[i] for i in own], operands, owner)
        return [values[i] for i in self.outputs]

    @property
    def widens(self) -> bool:
        """Whether every step that takes float32 can take float64."""
        return all(
            getattr(step.operation, "widens", True)
            for step in self.steps
            if step.singles or not isinstance(step.operation, Bind)
        )


def _is_wide(value: Any) -> bool:
    return value.dtype in WIDER.values()


@dataclass(frozen=True)
class Widening:
    """An operation whose operands must agree in precision. If `wide`, all are in float64."""

    wide: bool = field(default=False, kw_only=True)

    @property
    def widens(self) -> bool:
        """Whether it can be `wide`."""
        parts = jax.tree.leaves(list(vars(self).values()))
        return all(part.widens for part in parts if isinstance(part, Program))

    def _fit(self, values: Values) -> Values:
        return widened(list(values)) if self.wide else values


def load(data: Values, operands: Values, owner: Owner) -> Values:
    """The operation that reads data."""
    return data


@dataclass(frozen=True)
class Constant:
    """A number that is part of the program."""

    key: Hashable
    value: Any = field(compare=False)

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        return [self.value]


@dataclass(frozen=True)
class Bind(Widening):
    """A primitive as it was traced. `key` stands for its parameters.

    `wide_params` gives those for float64, if it has any.
    """

    primitive: Any
    settings: Any
    key: Hashable
    params: dict[str, Any] = field(compare=False)
    wide_params: Callable[[], dict[str, Any]] | None = field(default=None, compare=False)

    @property
    def widens(self) -> bool:
        return self.wide_params is not None

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        params = self.wide_params() if self.wide and self.wide_params else self.params
        with self.settings.manager:
            result = self.primitive.bind(*operands, **self.primitive.get_bind_params(params))
        return result if self.primitive.multiple_results else [result]


@dataclass(frozen=True)
class Switch(Widening):
    """`lax.switch`, on the first operand."""

    branches: tuple[Program, ...]

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        branches = [lambda v, b=b: self._fit(b(data, v, owner)) for b in self.branches]
        return lax.switch(operands[0], branches, operands[1:])


@dataclass(frozen=True)
class While(Widening):
    """`lax.while_loop`, on the constants of the test, those of the body, and the carry."""

    test: Program
    body: Program
    body_from: int
    carry_from: int

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        i, j = self.body_from, self.carry_from
        return lax.while_loop(
            lambda carry: self.test(data, [*operands[:i], *carry], owner)[0],
            lambda carry: self._fit(self.body(data, [*operands[i:j], *carry], owner)),
            operands[j:],
        )


@dataclass(frozen=True)
class Scan(Widening):
    """`lax.scan`, on constants, a carry and sequences."""

    body: Program
    carry_from: int
    sequences_from: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        i, j = self.carry_from, self.sequences_from

        def body(carry: Values, items: Values) -> tuple[Values, Values]:
            results = self.body(data, [*operands[:i], *carry, *items], owner)
            return self._fit(results[: j - i]), results[j - i :]

        carry, stacked = lax.scan(
            body, operands[i:j], operands[j:], self.length, self.reverse, self.unroll
        )
        return [*carry, *stacked]


@dataclass(frozen=True)
class Checkpoint:
    """`jax.checkpoint`."""

    body: Program
    prevent_cse: bool
    policy: Any

    @property
    def widens(self) -> bool:
        """As for a `Program`."""
        return self.body.widens

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        return jax.checkpoint(
            lambda v: self.body(data, v, owner), prevent_cse=self.prevent_cse, policy=self.policy
        )(operands)
