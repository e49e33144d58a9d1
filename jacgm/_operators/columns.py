"""The parts of a linear model: its matrix, its intercept, and the sizes of its columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._operators.base import Matrix
from jacgm._operators.dense import Dense
from jacgm._support import vectors
from jacgm._support.arrays import PyTree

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

    def whole(self, x: PyTree) -> Array | None:
        """The map as one array, if A is dense and x a real vector of its type."""
        alike = (
            all(v.dtype == self.A.dtype for v in jax.tree.leaves(x)) and self.A.dtype.kind == "f"
        )
        if not isinstance(self.A, Dense) or not alike or self.coefficients(x).ndim > 1:
            return None
        return self.A.with_ones(self.intercept)

    def moments(self, weights: Array, centre: bool) -> Moments:
        """Measure the columns. Weights on the entries of a row count by their mean."""
        weights = weights.mean(range(1, weights.ndim))
        mass = jnp.sum(weights)
        weights /= vectors.positive_or(mass)
        # Not a constant 0, or XLA would keep a squared copy of the matrix from round to round.
        mean = jnp.full(self.A.shape[1], 0 * mass)
        if centre:
            mean = self.A.adjoint(weights, mean)
        spread = self.varying(self.A.column_spread(weights, mean), mean)
        return Moments(mass, mean if centre else None, spread)

    @staticmethod
    def varying(spread: Array, mean: Array) -> Array:
        """The spreads, with 0 for those that are only rounding, which must not be magnified."""
        return jnp.where(spread > (_CONSTANT * vectors.epsilon(mean) * mean) ** 2, spread, 0)

    def lay_out(self, each_column: Array, intercept: Array, x: PyTree) -> PyTree:
        """A number for each column and one for the intercept, in shapes that broadcast to x's."""
        if each_column.ndim:
            each_column = jnp.expand_dims(each_column, range(1, self.coefficients(x).ndim))
        return (each_column, intercept) if self.intercept else each_column

    def over_targets(self, numbers: PyTree) -> PyTree:
        """Numbers laid out like x, averaged over the targets or classes."""
        w = self.coefficients(numbers)
        each_column = w.mean(range(1, w.ndim))
        return self.lay_out(each_column, numbers[1].mean() if self.intercept else w, numbers)
