"""The parts of a linear model: its matrix, its intercept, and the sizes of its columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators.base import Matrix
from jacgm._support.arrays import BLOCK, Numeric, PyTree

# A column whose spread is within this many rounding errors of its mean is constant.
_CONSTANT = 64


class Moments(NamedTuple):
    """Under some weights on the rows: their sum, and each column's mean and mean square about it.

    The mean is None if the columns are not centred. A constant column has a `spread` of 0.
    """

    mass: Array
    mean: Array | None
    spread: Array


class Columns(NamedTuple):
    """The map from x to A x, or from (coefficients, intercept) to A coefficients + intercept."""

    A: Matrix
    intercept: bool

    def coefficients(self, x: PyTree) -> PyTree:
        """The part of x that A multiplies."""
        return x[0] if self.intercept else x

    def with_coefficients(self, coefficients: Array, x: PyTree) -> PyTree:
        """x, with that part replaced."""
        return (coefficients, x[1]) if self.intercept else coefficients

    def can_centre(self, x: PyTree) -> bool:
        """Whether the intercept can absorb the means of the columns."""
        return self.intercept and x[1].shape == x[0].shape[1:] and self.A.dtype.kind != "c"

    def gathered(self, x: PyTree, chosen: Array | None, mean: Array | None) -> Array | None:
        """Some centred columns, or all, in the type of x. The intercept's comes last.

        None unless all is real, and the result within a block.
        """
        (m, n), w = self.A.shape, self.coefficients(x)
        size = n + self.intercept if chosen is None else len(chosen)
        real = not vectors.is_complex((x, self.A))
        if not real or m * size > BLOCK or (B := self.A.dense_columns(chosen)) is None:
            return None
        mean = jnp.zeros(n, w.dtype) if mean is None else mean
        if chosen is None:
            return jnp.pad(B - mean, ((0, 0), (0, size - n)), constant_values=1)
        return jnp.where(chosen < n, B - mean[chosen], 1)

    def moments(self, weights: Array, centre: bool) -> Moments:
        """Measure the columns. Weights on the entries of a row count by their mean."""
        weights = weights.mean(range(1, weights.ndim))
        mass = vectors.add_up(weights)
        weights /= vectors.positive_or(mass)
        # Not a constant 0, or XLA would keep a squared copy of the matrix between outer iterations.
        mean = jnp.full(self.A.shape[1], 0 * mass)
        if centre:
            mean = self.A.adjoint(weights, mean)
        # What is only the rounding of the column, or of its mean, must not be magnified.
        eps = max(_CONSTANT * jnp.finfo(self.A.dtype).eps, self.A.shape[0] * np.finfo(float).eps)
        spread = self.A.column_spread(weights, mean)
        spread = jnp.where(spread > (float(eps) * mean) ** 2, spread, 0)
        return Moments(mass, mean if centre else None, spread)

    def lay_out(self, each_column: Array, intercept: Numeric, x: PyTree) -> PyTree:
        """A number for each column and one for the intercept, in shapes that broadcast to x's."""
        if each_column.ndim:
            each_column = jnp.expand_dims(each_column, range(1, self.coefficients(x).ndim))
        return (each_column, intercept) if self.intercept else each_column
