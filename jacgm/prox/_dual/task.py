"""One prox as the dual solver sees it, and what it answers."""

import functools
import operator
from typing import NamedTuple, Self

from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, is_x64, widened, with_precision
from jacgm._support.module import unpacked, widens
from jacgm.prox._base import Penalty
from jacgm.prox._dual.terms import Plan, Stack, Term


class Task(NamedTuple):
    """Minimise direct(z) + the terms at z + ‖z - x‖² / (2 step)."""

    direct: Penalty
    terms: tuple[Term, ...]
    x: PyTree
    step: PyTree

    @property
    def v(self) -> Array:
        """x, flat."""
        return vectors.ravel(self.x)

    @property
    def T(self) -> Array:
        """The step of each entry of v."""
        return vectors.ravel_factors(self.step, self.x)

    def is_linear(self) -> Numeric:
        """False if a map that the user wrote proves not to be."""
        return functools.reduce(operator.and_, (term.is_linear(self.x) for term in self.terms))

    def stack(self, plan: Plan = Plan()) -> Stack:  # noqa: B008
        """The terms, led by the direct penalty if there is one."""
        return Stack(self.terms, self.x, self.direct, plan)

    def widened(self, plan: Plan) -> tuple[Stack, Self]:
        """The stack and the task in float64, if the device and the user's functions allow it."""
        if not (is_x64() and widens(self)):
            return self.stack(plan), self
        direct, terms, step = unpacked(with_precision((*unpacked(self[:2]), self.step), float))
        wide = self._replace(direct=direct, terms=terms, x=widened(self.x), step=step)
        return Stack(terms, wide.x, direct, plan, user_x=self.x), wide


class Answer(NamedTuple):
    """The minimiser z. In the rows of `Task.stack`, u is about K z, and p a subgradient at u."""

    z: Array
    u: Array
    p: Array
