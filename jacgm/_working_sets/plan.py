"""Which working sets and Gram matrices pay, judged from shapes alone."""

import math
from typing import NamedTuple

import jax
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators import Dense, Matrix
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm.prox._base import Penalty, Sparsifier

# With fewer entries than this, a product costs less than the rest of a trial.
_LEAST_ENTRIES = 100_000
# A Gram matrix of n columns costs about n / 25 trials, and a solve may need as few as 30.
_MOST_GRAM_COLUMNS = 768
# A working set holds at most this share of the matrix.
_LARGEST_SHARE = 1 / 4
# With fewer columns than this, that share has too little room for a support to grow in.
_LEAST_COLUMNS = 512
# A set of this many columns stays in the cache, and is factored in about a millisecond.
_SMALL_SET = 256


class Level(NamedTuple):
    """One size of working set. Each level compiles a loop of its own, so there are few.

    Attributes:
        columns: how many it takes; None for all.
        share: how much of a sparse matrix's storage they may fill.
        gram: whether to iterate on their Gram matrix.
    """

    columns: int | None
    share: float
    gram: bool


Plan = tuple[Level, ...]


def has_sets(plan: Plan) -> bool:
    """Whether a solve by this plan picks its columns."""
    return any(level.columns for level in plan)


def is_wide(x: PyTree) -> bool:
    """Whether x has enough rows for a working set to pay, as far as can be told before tracing."""
    return any(v.shape[:1] >= (_LEAST_COLUMNS,) for v in jax.tree.leaves(x))


def can_select(problem: Problem, x: PyTree, insist: bool) -> bool:
    """Whether a working set is likely to have room, or if the user does `insist`, possible."""
    psi, w = problem.coefficient_penalty, _real_coefficients(problem, x)
    return psi is not None and w is not None and psi._sparsifies(w, insist)


def make_plan(problem: Problem, x: PyTree, insist: bool) -> Plan:
    """The levels to go through, smallest first. `insist` asks for a working set at any size."""
    columns, psi = problem.f._columns, problem.coefficient_penalty
    if columns is None or psi is None or (w := _real_coefficients(problem, x)) is None:
        return ()
    A, n = columns.A, len(w)

    def gram_pays(size: int) -> bool:
        small = size <= min(_MOST_GRAM_COLUMNS, 2 * A.shape[0]) and w.ndim == 1
        return small and problem.f._quadratic and isinstance(A, Dense)

    if A.selectable >= _LEAST_ENTRIES and gram_pays(n) and not insist:
        return (Level(None, 1.0, gram=True),)
    # A set shortens the rest of a trial too, so it pays sooner.
    large = 2 * A.selectable * (w.size // n) >= _LEAST_ENTRIES and is_wide(w)
    # A sparse set gains by leaving out the unlikely columns, and at a bound none is unlikely.
    large &= isinstance(A, Dense) or isinstance(psi, Sparsifier)
    if insist or (large and can_select(problem, x, False)):
        return tuple(Level(*step, gram_pays(step[0])) for step in _ladder(A, psi))
    return ()


def _real_coefficients(problem: Problem, x: PyTree) -> Array | None:
    """What the matrix multiplies, if its columns can be picked and all is real, in one type."""
    columns, leaves = problem.f._columns, jax.tree.leaves(x)
    if columns is None or not columns.A.selectable or len({v.dtype for v in leaves}) > 1:
        return None
    real = not vectors.is_complex((x, problem.f))
    return leaves[0] if real and all(v.ndim < leaves[0].ndim for v in leaves[1:]) else None


def _ladder(A: Matrix, psi: Penalty) -> list[tuple[int, float]]:
    m, n = A.shape
    if not isinstance(A, Dense):
        # Long columns are the likeliest to be picked, so the storage outgrows the count.
        return [(max(int(n * _LARGEST_SHARE / 2), 1), 2 * _LARGEST_SHARE)]
    # A lasso has at most m non-zeros, and a group lasso m groups.
    last = max(min(int(n * _LARGEST_SHARE), -(-m * psi._group_size // 128) * 128), 1)
    # Under bounds alone a large support is mostly an exact fit, which all the columns make easier.
    last = last if isinstance(psi, Sparsifier) else min(last, _SMALL_SET)
    first = last if last <= _MOST_GRAM_COLUMNS else _SMALL_SET
    sizes = {first, last} | ({math.isqrt(first * last)} if last > 8 * first else set())
    # Seconds of compiling are not repaid by a level that is only a few times faster than no set.
    return [
        (size, 1.0) for size in sorted(sizes) if size == first or size <= n * _LARGEST_SHARE / 2
    ]
