"""The linear map A of a loss: a dense matrix, a sparse matrix or a function."""

from typing import Any

from jax.experimental.sparse import BCOO

from jacgm._operators.base import Matrix, Operator
from jacgm._operators.dense import Dense
from jacgm._operators.function import LinearFunction
from jacgm._operators.rows import Rows
from jacgm._operators.sparse import Sparse, as_sparse, is_sparse

__all__ = ["Dense", "Matrix", "Operator", "Sparse", "as_operator"]


def as_operator(A: Any, name: str = "A") -> Operator:
    """Wrap whatever the user gave as a linear map."""
    if isinstance(A, Operator):
        return A
    if isinstance(A, BCOO) and (A.n_batch, A.n_sparse, A.n_dense) == (1, 1, 0):
        return Rows(A, name)
    if is_sparse(A):
        return as_sparse(A, name)
    if callable(A):
        return LinearFunction(A, name)
    return Dense(A, name)
