"""The variables in which the method runs: a step for each entry, and centred columns.

The method on rescaled and centred variables is the method on the user's variables with another
norm. So x itself is never converted, a bound stays exact, and a sparse matrix stays sparse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree


class Metric(NamedTuple):
    """The norm ‖v‖² = Σ centred(v)² / steps. With neither field, it is the Euclidean norm.

    Attributes:
        steps: each entry's step at L = 1, in a layout that the penalty's prox takes.
        mean: the column means of a linear model whose x is (coefficients, free intercept).
    """

    steps: PyTree = None
    mean: Array | None = None

    def centred(self, v: PyTree, sign: int = 1) -> PyTree:
        """v, with the intercept that goes with centred columns. A `sign` of -1 undoes that."""
        if self.mean is None:
            return v
        return v[0], v[1] + sign * vectors.matmul(self.mean, v[0])

    def centred_gradient(self, gradient: PyTree, sign: int = 1) -> PyTree:
        """The gradient in the centred variables. A `sign` of -1 undoes that."""
        if self.mean is None:
            return gradient
        return gradient[0] - sign * jnp.tensordot(self.mean, gradient[1], 0), gradient[1]

    def norm(self, v: PyTree) -> Array:
        """‖v‖."""
        return vectors.norm(self._times(lax.rsqrt, self.centred(v)))

    def gradient_norm(self, gradient: PyTree) -> Array:
        """The dual norm."""
        return vectors.norm(self._times(jnp.sqrt, self.centred_gradient(gradient)))

    def lowered(self, v: PyTree) -> PyTree:
        """v / steps, for a centred v. Its inner product with v is the squared norm."""
        return self._times(jnp.reciprocal, v)

    def raised(self, gradient: PyTree) -> PyTree:
        """steps gradient, for a centred gradient."""
        return self._times(jnp.asarray, gradient)

    def direction(self, gradient: PyTree) -> PyTree:
        """The direction of steepest ascent in this norm."""
        return self.centred(self.raised(self.centred_gradient(gradient)), -1)

    def _times(self, change: Callable[[Array], Array], v: PyTree) -> PyTree:
        if self.steps is None:
            return v
        return vectors.multiply(jax.tree.map(change, self.steps), v)

    def times(self, step: Numeric) -> PyTree:
        """Each entry's share of a step."""
        return step if self.steps is None else jax.tree.map(lambda s: step * s, self.steps)

    @property
    def least_step(self) -> Numeric:
        """The factor by which a strong convexity parameter carries over to this norm."""
        return 1 if self.steps is None else vectors.least(self.steps)

    @property
    def coefficient_step(self) -> Numeric:
        """The least step, but for that of a centred intercept."""
        return self.least_step if self.mean is None else vectors.least(self.steps[0])

    @property
    def discount(self) -> Numeric:
        """What a guarantee keeps: a bound, at most 1, on v's Euclidean square over ‖v‖²."""
        shear = 1 if self.mean is None else 1 + vectors.norm(self.mean)
        return 1 if self.steps is None else jnp.minimum(self.least_step, 1) / shear**2
