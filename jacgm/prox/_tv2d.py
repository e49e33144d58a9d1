"""Total variation of an image."""

from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_scalar
from jacgm._support.module import Condition
from jacgm.prox._base import Penalty, non_negative, require_array, weighted
from jacgm.prox._composed import Limits, Split
from jacgm.prox._dual.terms import Stencil, Term
from jacgm.prox._elementwise import L1
from jacgm.prox._norms import Norm
from jacgm.prox._shrink import scaled, shrink_factor

# Differences are conditioned well enough that, beyond this many pixels, cheap steps win.
_MOST_FACTORED = 128


class TV2D(Split):
    """Psi(X) = lam sum_ij sqrt(|X[i+1, j] - X[i, j]|² + |X[i, j+1] - X[i, j]|²), for an image X.

    Differences across the border are 0. The prox has no closed form, and is found from its dual:
    to rounding for up to 128 pixels, and otherwise until the duality gap is at most `tol * Psi`.
    A solve then treats `tol` as its machine epsilon, and finds each prox as well as it needs to.

    Args:
        lam: a non-negative scalar.
        isotropic: if False, sum the absolute differences instead.
        tol: the relative gap. It shapes the program, so it cannot be traced.
        max_iter: the most inner iterations. If they do not reach `tol`, the prox is NaN.

    >>> TV2D(1.0).prox(jnp.array([[0.0, 4.0]]), 1.0).round(3).tolist()
    [[1.0, 3.0]]
    """

    _static = (*Split._static, "isotropic", "tol", "max_iter")
    __repr__ = Penalty.__repr__

    def __init__(
        self, lam: Numeric, isotropic: bool = True, *, tol: float = 1e-7, max_iter: int = 100_000
    ) -> None:
        self.isotropic, self.max_iter = bool(isotropic), int(max_iter)
        self.tol = float(as_scalar(tol, "tol"))
        self.lam = as_scalar(lam, "lam")
        self._limits = Limits(self.tol, self.max_iter, _MOST_FACTORED)
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative(self.lam, "lam")
        yield 0 < self.tol < 1, "tol must be between 0 and 1"
        yield self.max_iter > 0, "max_iter must be positive"

    def _parts(self) -> tuple[Penalty, tuple[Term, ...]]:
        norm = (_Lengths(0.0) if self.isotropic else L1(0.0))._replace(lam=self.lam)
        return self._direct, (Term(norm, (_Differences(),)),)

    def _bind(self, x: PyTree) -> Self:
        return super()._bind(require_array(self, x, complex_ok=True, ndim=2))

    def _prox_and_hints(self, x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
        steps = jnp.broadcast_to(step, require_array(self, x, complex_ok=True, ndim=2).shape)
        steps = steps.astype(x.real.dtype)
        shares = jnp.where(steps == 0, 1, vectors.least(steps) / jnp.where(steps == 0, 1, steps))
        mean = jnp.sum(shares * x) / jnp.sum(shares)
        # No weight this large leaves an edge.
        flat = scaled(vectors.least(steps), self.lam) > jnp.sum(shares * jnp.abs(x - mean))
        rest = self._replace(lam=jnp.where(flat, 0, self.lam))
        z, hint = Split._prox_and_hints(rest, x - mean, step)
        return mean + jnp.where(flat, 0, z), hint


class _Lengths(Norm):
    """lam times the sum of the lengths of a field of pairs."""

    def _lengths(self, field: Array) -> Array:
        return vectors.safe_sqrt(vectors.total(vectors.times(part, part) for part in field))

    def _steps(self, wanted: PyTree) -> PyTree:
        return jnp.minimum(wanted[:1], wanted[1:])

    def _value(self, x: PyTree) -> Array:
        return weighted(self.lam, jnp.sum(self._lengths(x)))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return shrink_factor(self._lengths(x), scaled(step, self.lam)) * x


class _Differences(Stencil):
    """An image's differences down and across, stacked."""

    def image_type(self, x: PyTree) -> PyTree:
        return jax.ShapeDtypeStruct((2, *x.shape), x.dtype)

    def apply(self, x: PyTree) -> Array:
        down = jnp.pad(x[1:] - x[:-1], ((0, 1), (0, 0)))
        return jnp.stack([down, jnp.pad(x[:, 1:] - x[:, :-1], ((0, 0), (0, 1)))])

    def adjoint(self, r: Array, like: PyTree) -> PyTree:
        down, across = jnp.pad(r[0, :-1], ((1, 1), (0, 0))), jnp.pad(r[1, :, :-1], ((0, 0), (1, 1)))
        return down[:-1] - down[1:] + across[:, :-1] - across[:, 1:]

    def magnitude(self, sizes: Array) -> Array:
        # Where a difference cancels, its two pixels are of one size.
        return jnp.broadcast_to(2 * sizes, (2, *sizes.shape))
