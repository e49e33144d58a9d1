"""What a loss asks of its linear map."""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jacgm._support.arrays import Numeric, PyTree, is_traced
from jacgm._support.module import Module, on_host

# Indexing that skips the checks on indices, which cost as much as the look-up.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Operator(Module):
    """A linear map and its adjoint."""

    @property
    def workspace(self) -> int:
        """The numbers that a product may hold for each vector, beyond its operand and result."""
        return sum(leaf.size for leaf in jax.tree.leaves(self) if leaf.dtype.kind == "i")

    def apply(self, x: PyTree) -> Array:
        """A x."""
        raise NotImplementedError

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        """A^H r, in the space of `like`."""
        raise NotImplementedError

    def bind(self, x: PyTree) -> Self:
        """A copy that is ready to be applied to points like x, with no data hidden in closures."""
        return self

    def image_type(self, x: PyTree) -> PyTree:
        """The shapes and dtypes of A x, once bound."""
        raise NotImplementedError

    def is_linear(self, like: PyTree) -> Numeric:
        """Whether the map is linear, as far as one probe in the space of `like` can tell."""
        return True


class Matrix(Operator):
    """An operator whose entries are known. It acts on vectors, and on matrices by columns."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        raise NotImplementedError

    def image_type(self, x: PyTree) -> PyTree:
        # A solve casts the matrix to the precision of x.
        dtype = np.result_type(x.dtype, np.complex64) if self.dtype.kind == "c" else x.dtype
        return jax.ShapeDtypeStruct((self.shape[0], *x.shape[1:]), dtype)

    def column_spread(self, weights: Array, centre: Array) -> Array:
        """For each column j, sum_i weights_i |A_ij - centre_j|²."""
        raise NotImplementedError

    def dense_columns(self, chosen: Array | None) -> Array | None:
        """Some distinct columns, or all, as a dense array; None if they cannot be had.

        For an index past the end, any column will do.
        """
        return None

    @property
    def selectable(self) -> int:
        """How many entries it stores, if it can `take_columns`; else 0."""
        return 0

    def fits(self, wanted: Array, columns: int, share: float, fill: float = 1) -> Array:
        """Whether the `wanted` columns `fill` at most so much of the room in `take_columns`."""
        return wanted.sum() <= int(fill * columns)

    def take_columns(self, ranks: Array, columns: int, share: float) -> tuple["Matrix", Array]:
        """The matrix of so many columns of the highest float32 ranks, and their indices.

        A sparse matrix spends at most `share` of its storage, and takes no column whose rank is
        well below 1. An index of one past the end marks a column that it left empty.
        """
        raise NotImplementedError

    def bind(self, x: PyTree) -> Self:
        shape = x.shape if isinstance(x, jax.Array) else jax.tree.map(np.shape, x)
        if not isinstance(x, jax.Array) or x.ndim not in (1, 2) or shape[0] != self.shape[1]:
            raise ValueError(
                f"x0 has shape {shape}, but the matrix has shape {self.shape}: x0 must be one "
                f"array with {self.shape[1]} rows"
            )
        return self


def require_finite(values: Numeric, name: str) -> None:
    """Refuse NaN and infinity. Where they are traced, they reach f and so the status."""
    if not is_traced(values):
        with jax.ensure_compile_time_eval():
            values = on_host(values)
            xp = jax.numpy if isinstance(values, jax.Array) else np
            if not xp.isfinite(values).all():
                raise ValueError(f"{name} contains NaN or infinity")
