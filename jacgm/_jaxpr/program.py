"""A traced computation without its data. Programs that are equal compute the same function.

A program that was traced in float32 may be given float64. Whatever depends on those inputs is then
computed in float64, and all else as it was traced, so masks and random draws stay the same. That
holds for each value apart, inside loops, branches and custom rules too.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jacgm._support.arrays import WIDER, widened

Values = Sequence[Any]
# Inside a custom derivative rule, the function to which the rule belongs.
Owner = Callable[[Values], Values] | None
Operation = Callable[[Values, Values, Owner], Values]

# The float64 copies of the constants of the scans that are being traced, by the originals' ids.
_copies: ContextVar[dict[int, Any] | None] = ContextVar("copies", default=None)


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
                operation = replace(operation, wide=True)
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
class Compound:
    """An operation that holds programs."""

    @property
    def widens(self) -> bool:
        """As for a `Program`."""
        parts = jax.tree.leaves(list(vars(self).values()))
        return all(part.widens for part in parts if isinstance(part, Program))


@dataclass(frozen=True)
class Widening:
    """An operation that is told whether it is `wide`: given float64 where it had float32."""

    wide: bool = field(default=False, kw_only=True)


def _in_agreement(trace: Callable[[Callable[[Values], Values]], Values]) -> Values:
    """`trace(agree)`, where a value from `agree` is in float64 if any other in its place is.

    A loop's carry keeps its types from pass to pass, and branches return the same types. Which of
    those are float64 shows only while they are traced, so the trace starts again when one turns.
    """
    wide: set[int] | None = None

    class Turned(Exception):
        pass

    def agree(values: Values) -> Values:
        nonlocal wide
        found = {i for i, value in enumerate(values) if _is_wide(value)}
        known = found if wide is None else wide
        wide = known | found
        if wide != known:
            raise Turned
        return [widened(value) if i in wide else value for i, value in enumerate(values)]

    while True:
        with contextlib.suppress(Turned):
            return trace(agree)


def _widen(values: Values) -> Values:
    copies = _copies.get() or {}
    return widened([copies.get(id(value), value) for value in values])


@contextlib.contextmanager
def _widened_ahead(constants: Values) -> Iterator[None]:
    """Convert a scan's constants before it, for the steps inside that need them in float64.

    From JAX 0.12.2 on, a derivative would otherwise keep a copy of each for every pass.
    """
    copies = dict(zip(map(id, constants), _widen(constants), strict=True))
    token = _copies.set((_copies.get() or {}) | copies)
    try:
        yield
    finally:
        _copies.reset(token)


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
        params = self.params
        if self.wide and self.wide_params:
            params, operands = self.wide_params(), _widen(operands)
        with self.settings.manager:
            result = self.primitive.bind(*operands, **self.primitive.get_bind_params(params))
        return result if self.primitive.multiple_results else [result]


@dataclass(frozen=True)
class Bitcast:
    """The bits of a number in the `given` type, which special functions read to scale by 2**k."""

    bind: Operation
    given: Any

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        if operands[0].dtype != self.given:
            operands = [operands[0].astype(self.given)]
        return self.bind(data, operands, owner)


@dataclass(frozen=True)
class Switch(Compound):
    """`lax.switch`, on the first operand."""

    branches: tuple[Program, ...]

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        def trace(agree: Callable[[Values], Values]) -> Values:
            branches = [lambda v, b=b: agree(b(data, v, owner)) for b in self.branches]
            return lax.switch(operands[0], branches, operands[1:])

        return _in_agreement(trace)


class Select(Switch):
    """A `Switch` among linear maps that runs them all, and gives zeros to those not chosen.

    `vmap` does the like to a `lax.switch`, but with a `stop_gradient`, which has no transpose.
    """

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        index, *given = operands
        results = []
        for k, branch in enumerate(self.branches):
            own = [
                jnp.where(index == k, v, 0) if jnp.issubdtype(v.dtype, jnp.inexact) else v
                for v in given
            ]
            results.append(branch(data, own, owner))
        return [lax.select_n(index, *column) for column in zip(*results, strict=True)]


@dataclass(frozen=True)
class While(Compound):
    """`lax.while_loop`, on the constants of the test, those of the body, and the carry.

    A loop that was `batched` has a test for each instance, along the first axes of the carry.
    """

    test: Program
    body: Program
    body_from: int
    carry_from: int
    batched: bool

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        i, j = self.body_from, self.carry_from

        def going(carry: Values) -> Any:
            return self.test(data, [*operands[:i], *carry], owner)[0]

        def advance(carry: Values) -> Values:
            new = self.body(data, [*operands[i:j], *carry], owner)
            if not self.batched:
                return new
            each = going(carry)
            return [
                jnp.where(jnp.expand_dims(each, range(each.ndim, a.ndim)), a, b)
                for a, b in zip(new, carry, strict=True)
            ]

        return _in_agreement(
            lambda agree: lax.while_loop(
                lambda c: jnp.any(going(c)), lambda c: agree(advance(c)), agree(operands[j:])
            )
        )


@dataclass(frozen=True)
class Scan(Compound, Widening):
    """`lax.scan`, on constants, a carry and sequences."""

    body: Program
    carry_from: int
    sequences_from: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        i, j = self.carry_from, self.sequences_from

        def trace(agree: Callable[[Values], Values]) -> Values:
            def body(carry: Values, items: Values) -> tuple[Values, Values]:
                results = self.body(data, [*operands[:i], *carry, *items], owner)
                return agree(results[: j - i]), results[j - i :]

            options = self.length, self.reverse, self.unroll
            carry, stacked = lax.scan(body, agree(operands[i:j]), operands[j:], *options)
            return [*carry, *stacked]

        with _widened_ahead([*data, *operands[:i]] if self.wide else []):
            return _in_agreement(trace)


@dataclass(frozen=True)
class Checkpoint(Compound):
    """`jax.checkpoint`."""

    body: Program
    prevent_cse: bool
    policy: Any

    def __call__(self, data: Values, operands: Values, owner: Owner) -> Values:
        return jax.checkpoint(
            lambda v: self.body(data, v, owner), prevent_cse=self.prevent_cse, policy=self.policy
        )(operands)
