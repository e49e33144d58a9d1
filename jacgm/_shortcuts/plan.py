"""Which shortcuts pay, judged from shapes alone."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._api.task import Task
from jacgm._coordinates import has_columns, has_free_intercept
from jacgm._operators import Dense, Sparse
from jacgm._oracle import Problem
from jacgm._results import State
from jacgm._support.arrays import is_traced
from jacgm.losses import LeastSquares
from jacgm.prox._base import Penalty, Sparsifier

# With fewer entries than this, a product costs less than the rest of a trial.
_LEAST_ENTRIES = 100_000
# A smaller budget asks for a truncated run of the method itself.
_LEAST_ITERATIONS = 200
# A Gram matrix of n columns costs about n / 25 trials, and a solve may need as few as 30.
_MOST_GRAM_COLUMNS = 768
# A working set holds at most this share of the matrix.
_LARGEST_SHARE = 1 / 4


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


def coefficient_penalty(problem: Problem) -> Penalty | None:
    """The penalty on a linear model's coefficients; None if it touches the intercept too."""
    f, psi = problem
    if not getattr(f, "intercept", False):
        return psi
    return getattr(psi, "tree", [psi])[0] if has_free_intercept(problem) else None


def make_plan(task: Task, working_set: Any, max_iter: int | Array, unrolled: bool) -> Plan:
    """The levels to go through, smallest first. With none, the solve is plain."""
    if working_set not in ("auto", True, False):
        raise ValueError(f'working_set must be "auto", True or False, but it is {working_set!r}')
    psi = (
        coefficient_penalty(task.problem) if _is_real_vector_model(task) and not unrolled else None
    )
    sparsifies = isinstance(psi, Sparsifier) and psi._sparsifies
    f: Any = task.problem.f
    if working_set != "auto":
        if working_set and not sparsifies:
            raise ValueError(
                "working_set=True needs a loss with a real matrix (a sparse one built outside "
                "jit), a real vector of coefficients, an L1, elastic net or group penalty, and "
                'diff="implicit"'
            )
        return _ladder(f) if working_set else ()

    truncated = not is_traced(max_iter) and max_iter < _LEAST_ITERATIONS
    if psi is None or truncated or isinstance(task.start, State) or not task.method._is_free:
        return ()
    m, n = f.A.shape
    if (m * n if isinstance(f.A, Dense) else f.A.by_column.values.size) < _LEAST_ENTRIES:
        return ()
    if _gram_pays(f, n):
        return (Level(None, 1.0, gram=True),)
    return _ladder(f) if sparsifies and n >= 512 else ()


def _is_real_vector_model(task: Task) -> bool:
    f: Any = task.problem.f
    if not has_columns(f) or (isinstance(f.A, Sparse) and not f.A.is_ordered):
        return False
    coefficients = f._coefficients(task.x0)
    dtypes = {jnp.dtype(leaf.dtype) for leaf in (task.x0 if f.intercept else [task.x0])}
    real = not any(map(jnp.iscomplexobj, (coefficients, f._target))) and f.A.dtype.kind == "f"
    scalar_intercept = not f.intercept or task.x0[1].ndim == 0
    return real and coefficients.ndim == 1 and len(dtypes) == 1 and scalar_intercept


def _gram_pays(f: Any, columns: int) -> bool:
    small = columns <= min(_MOST_GRAM_COLUMNS, 2 * f.A.shape[0])
    return small and isinstance(f, LeastSquares) and isinstance(f.A, Dense)


def _ladder(f: Any) -> Plan:
    m, n = f.A.shape
    if isinstance(f.A, Sparse):
        # Long columns are the likeliest to be picked, so the storage outgrows the count.
        return tuple(
            Level(max(int(n * share / 2), 1), share, gram=False)
            for share in (_LARGEST_SHARE / 8, _LARGEST_SHARE)
        )
    # A lasso has at most m non-zeros.
    last = max(min(int(n * _LARGEST_SHARE), -(-m // 128) * 128), 1)
    first = min(last, 256 if last >= 512 else 128)
    sizes = {first, last} | ({math.isqrt(first * last)} if last > 8 * first else set())
    return tuple(Level(k, 1.0, _gram_pays(f, k)) for k in sorted(sizes))
