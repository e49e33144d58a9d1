"""Pick the columns that matter, in a static shape."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm._oracle import Problem
from jacgm._shortcuts.plan import Level, coefficient_penalty
from jacgm._support.arrays import PyTree
from jacgm.prox import Separable


class WorkingSet(NamedTuple):
    """The problem on some columns, with the other coefficients at 0.

    Attributes:
        columns: their indices, where one past the end marks an empty place; None for all.
        crowded: whether a column that wants to enter was left out.
    """

    problem: Problem
    columns: Array | None
    crowded: Array

    def take(self, x: PyTree) -> PyTree:
        """The part of a full vector that is in the set."""
        return self._on_coefficients(lambda v: v.at[self.columns].get(mode="fill", fill_value=0), x)

    def put(self, part: PyTree, x: PyTree) -> PyTree:
        """x, with `part` in the set's places."""
        full = x[0] if isinstance(x, tuple) else x
        return self._on_coefficients(lambda v: full.at[self.columns].set(v, mode="drop"), part)

    def _on_coefficients(self, change: Any, x: PyTree) -> PyTree:
        if self.columns is None:
            return x
        return (change(x[0]), x[1]) if isinstance(x, tuple) else change(x)


def select(problem: Problem, level: Level, x: PyTree, gradient: PyTree) -> WorkingSet:
    """The support of x, and then the columns whose gradient presses hardest on the penalty."""
    if level.columns is None:
        return WorkingSet(problem, None, jnp.asarray(False))
    f: Any = problem.f
    psi: Any = coefficient_penalty(problem)
    coefficients, pressure = f._coefficients(x), psi._pressure(-f._coefficients(gradient))
    # In float32, for which XLA has a top_k ten times as fast.
    rank = jnp.minimum(pressure, jnp.finfo(jnp.float32).max).astype(jnp.float32)
    _, columns = lax.top_k(jnp.where(coefficients != 0, jnp.inf, rank), level.columns)
    A, held = f.A.take_columns(columns, level.share)
    part = psi._restrict(columns, coefficients)
    columns = jnp.where(held, columns, len(coefficients))
    left_out = jnp.ones(len(coefficients), bool).at[columns].set(False, mode="drop")
    return WorkingSet(
        Problem(f._replace(A=A), Separable((part, None)) if f.intercept else part),
        columns,
        crowded=jnp.any(left_out & (pressure > 1)),
    )


def has_room(problem: Problem, level: Level, x: PyTree, share: float) -> Array:
    """Whether the support of x fills less than `share` of a set of this level."""
    if level.columns is None:
        return jnp.asarray(True)
    f: Any = problem.f
    return f.A.load(f._coefficients(x) != 0, level.columns, level.share) < share
