"""Which stand-ins pay, judged from shapes alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jacgm._operators import Dense, Matrix
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm.prox._base import Sparsifier

# With fewer entries than this, a product costs less than the rest of a trial.
_LEAST_ENTRIES = 100_000
# A Gram matrix of n columns costs about n / 25 trials, and a solve may need as few as 30.
_MOST_GRAM_COLUMNS = 768
# A working set holds at most this share of the matrix.
_LARGEST_SHARE = 1 / 4
# With fewer columns than this, that share has too little room for a support to grow in.
_LEAST_COLUMNS = 512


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


def can_select(problem: Problem, x: PyTree) -> bool:
    """Whether a working set is possible."""
    psi = problem.coefficient_penalty
    return _is_real_vector_model(problem, x) and isinstance(psi, Sparsifier) and psi._sparsifies


def make_plan(problem: Problem, x: PyTree, insist: bool) -> Plan:
    """The levels to go through, smallest first. `insist` asks for a working set at any size."""
    columns = problem.f._columns
    if columns is None or not _is_real_vector_model(problem, x):
        return ()
    A, n = columns.A, columns.A.shape[1]

    def gram_pays(size: int) -> bool:
        small = size <= min(_MOST_GRAM_COLUMNS, 2 * A.shape[0])
        return small and problem.f._quadratic and isinstance(A, Dense)

    large = A.selectable >= _LEAST_ENTRIES
    if large and gram_pays(n) and not insist:
        return (Level(None, 1.0, gram=True),)
    if insist or (large and can_select(problem, x) and n >= _LEAST_COLUMNS):
        return tuple(Level(size, share, gram_pays(size)) for size, share in _ladder(A))
    return ()


def _is_real_vector_model(problem: Problem, x: PyTree) -> bool:
    columns = problem.f._columns
    if columns is None or not columns.A.selectable or problem.coefficient_penalty is None:
        return False
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves((x, problem.f))))
    one_dtype = len({leaf.dtype for leaf in jax.tree.leaves(x)}) == 1
    return real and one_dtype and [v.ndim for v in jax.tree.leaves(x)] in ([1], [1, 0])


def _ladder(A: Matrix) -> list[tuple[int, float]]:
    m, n = A.shape
    if not isinstance(A, Dense):
        # Long columns are the likeliest to be picked, so the storage outgrows the count.
        return [(max(int(n * _LARGEST_SHARE / 2), 1), 2 * _LARGEST_SHARE)]
    # A lasso has at most m non-zeros.
    last = max(min(int(n * _LARGEST_SHARE), -(-m // 128) * 128), 1)
    first = last if last < 512 else 256
    sizes = {first, last} | ({math.isqrt(first * last)} if last > 8 * first else set())
    # Seconds of compiling are not repaid by a level that is only a few times faster than no set.
    return [
        (size, 1.0) for size in sorted(sizes) if size == first or size <= n * _LARGEST_SHARE / 2
    ]
