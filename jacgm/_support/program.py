"""A traced computation without its data. Programs that are equal compute the same function."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import lax

Values = Sequence[Any]
# Inside a custom derivative rule, the function to which the rule belongs.
Owner = Callable[[Values], Values] | None
Operation = Callable[[Values, Values, Owner], Values]


class Step(NamedTuple):
    """An operation, with the places of its data and of its operands."""

    operation: Operation
    data: tuple[int, ...]
    operands: tuple[int, ...]


@dataclass(frozen=True)
class Program:
    """Steps, each of which appends its results to a list that starts as the inputs."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, data: Values, inputs: Values, owner: Owner = None) -> Values:
        values = list(inputs)
        for operation, own, operands in self.steps:
            values += operation([data[i] for i in own], [values[i] for i in operands], owner)
        return [values[i] for i in self.outputs]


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
class Bind:
    """A primitive as it was traced. `key` stands for its parameters."""

    primitive: Any
    settings: Any
    key: Hashable
    params: dict[str, Any] = field(compare=False)

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        with self.settings.manager:
            result = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return result if self.primitive.multiple_results else [result]


@dataclass(frozen=True)
class Switch:
    """`lax.switch`, on the first operand."""

    branches: tuple[Program, ...]

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        branches = [lambda v, branch=branch: branch(data, v, owner) for branch in self.branches]
        return lax.switch(operands[0], branches, operands[1:])


@dataclass(frozen=True)
class While:
    """`lax.while_loop`, on the constants of the test, those of the body, and the carry."""

    test: Program
    body: Program
    body_from: int
    carry_from: int

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        i, j = self.body_from, self.carry_from
        return lax.while_loop(
            lambda carry: self.test(data, [*operands[:i], *carry], owner)[0],
            lambda carry: self.body(data, [*operands[i:j], *carry], owner),
            operands[j:],
        )


@dataclass(frozen=True)
class Scan:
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
            return results[: j - i], results[j - i :]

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

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        return jax.checkpoint(
            lambda v: self.body(data, v, owner), prevent_cse=self.prevent_cse, policy=self.policy
        )(operands)
