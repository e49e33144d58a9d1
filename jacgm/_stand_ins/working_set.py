"""Pick the columns that matter, in a static shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._operators.columns import Columns
from jacgm._problem import Problem
from jacgm._stand_ins.plan import Level
from jacgm._support.arrays import PyTree
from jacgm.prox import Separable

# When a column enters, it moves the pressure of the others by up to about this share of its excess.
_SWAY = 0.05


class WorkingSet(NamedTuple):
    """The problem on some columns, with the other coefficients at 0.

    Attributes:
        whole: the problem on all of them.
        chosen: their indices, where one past the end marks an empty place.
    """

    problem: Problem
    whole: Problem
    chosen: Array

    def take(self, x: PyTree) -> PyTree:
        """The part of a full vector that is in the set."""
        columns = _columns(self.whole)
        part = columns.coefficients(x).at[self.chosen].get(mode="fill", fill_value=0)
        return columns.with_coefficients(part, x)

    def put(self, part: PyTree, x: PyTree) -> PyTree:
        """x, with `part` in the set's places."""
        columns = _columns(self.whole)
        full = columns.coefficients(x).at[self.chosen].set(columns.coefficients(part), mode="drop")
        return columns.with_coefficients(full, part)

    def lacks(self, pressure: Array) -> Array:
        """Whether a column outside the set wants to enter."""
        return jnp.max(pressure.at[self.chosen].set(0, mode="drop")) > 1

    def may_lack(self, x: PyTree, pressure: Array) -> Array:
        """Whether one is likely to, once those in the set have entered x."""
        entering = (_columns(self.whole).coefficients(x) == 0) & (pressure < jnp.inf)
        return self.lacks(pressure + _SWAY * (jnp.max(jnp.where(entering, pressure, 1)) - 1))


def _columns(problem: Problem) -> Columns:
    assert problem.f._columns is not None
    return problem.f._columns


def pressure(problem: Problem, gradient: PyTree) -> Array:
    """For each column, its gradient over the most that the penalty can resist at 0."""
    psi: Any = problem.coefficient_penalty
    return psi._pressure(-_columns(problem).coefficients(gradient))


def select(problem: Problem, level: Level, x: PyTree, pressure: Array) -> WorkingSet:
    """The support of x, and then the columns whose gradient presses hardest on the penalty."""
    psi: Any = problem.coefficient_penalty
    columns = _columns(problem)
    coefficients = columns.coefficients(x)
    # In float32, as `take_columns` wants: XLA's top_k is ten times as fast for that.
    rank = jnp.minimum(pressure, jnp.finfo(jnp.float32).max).astype(jnp.float32)
    ranks = jnp.where(coefficients != 0, jnp.inf, rank)
    A, chosen = columns.A.take_columns(ranks, level.columns or 0, level.share)
    part = psi._restrict(chosen, coefficients)
    part = Problem(problem.f._replace(A=A), Separable((part, None)) if columns.intercept else part)
    return WorkingSet(part, problem, chosen)


def has_room(problem: Problem, level: Level, x: PyTree, share: float) -> Array:
    """Whether the support of x fills at most `share` of a set of this level."""
    columns = _columns(problem)
    return columns.A.fits(columns.coefficients(x) != 0, level.columns or 0, level.share, share)
