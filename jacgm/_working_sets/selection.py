"""Pick the columns that matter, in a static shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators.columns import Columns
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._working_sets.plan import Level
from jacgm.prox import Separable

# When a column enters, it moves the excess of the others by up to about this share of its own.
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

    def lacks(self, excess: Array) -> Array:
        """Whether a column outside the set wants to enter."""
        return vectors.reduce(peaks=[excess.at[self.chosen].set(0, mode="drop")])[0] > 0

    def may_lack(self, x: PyTree, excess: Array) -> Array:
        """Whether one is likely to, once those in the set have entered x."""
        entering = jnp.where(_needed(self.whole, x, excess), 0, excess)
        return self.lacks(excess + _SWAY * jnp.maximum(vectors.reduce(peaks=[entering])[0], 0))


def _columns(problem: Problem) -> Columns:
    assert problem.f._columns is not None
    return problem.f._columns


def _needed(problem: Problem, x: PyTree, excess: Array) -> Array:
    """The columns that x uses, and those that the penalty cannot hold at 0."""
    w = _columns(problem).coefficients(x)
    return (w != 0).any(range(1, w.ndim)) | (excess == jnp.inf)


def excess(problem: Problem, gradient: PyTree) -> Array:
    """For each column, the share by which its gradient exceeds what the penalty can resist at 0."""
    psi: Any = problem.coefficient_penalty
    each = psi._excess(-_columns(problem).coefficients(gradient))
    return each.max(range(1, each.ndim))


def select(problem: Problem, level: Level, x: PyTree, excess: Array) -> WorkingSet:
    """The support of x, and then the columns whose gradient presses hardest on the penalty."""
    psi: Any = problem.coefficient_penalty
    columns = _columns(problem)
    # In float32, as `take_columns` wants: XLA's top_k is ten times as fast for that.
    rank = jnp.minimum(1 + excess, jnp.finfo(jnp.float32).max).astype(jnp.float32)
    ranks = jnp.where(_needed(problem, x, excess), jnp.inf, rank)
    A, chosen = columns.A.take_columns(ranks, level.columns or 0, level.share)
    part = psi._restrict(chosen, columns.coefficients(x))
    part = Problem(problem.f._replace(A=A), Separable((part, None)) if columns.intercept else part)
    return WorkingSet(part, problem, chosen)


def has_room(problem: Problem, level: Level, x: PyTree, excess: Array, share: float) -> Array:
    """Whether the support of x fills at most `share` of a set of this level."""
    needed = _needed(problem, x, excess)
    return _columns(problem).A.fits(needed, level.columns or 0, level.share, share)
