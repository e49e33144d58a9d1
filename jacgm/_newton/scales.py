"""The diagonal of the Hessian, which gives each entry of x its scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.vectors import positive_or
from jacgm._newton.hessian import each, hessian
from jacgm._problem import Problem
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.control import once, packed_loop
from jacgm.losses._base import Expansion
from jacgm.prox._base import Penalty

# Up to this many unknowns, forming and factoring the Hessian costs about as much as the hundred
# products that an easy problem needs without that.
FEW = 128
# The most entries to factor: that takes 8 MB, and about 10 ms.
MOST_FACTORED = 1024
# With this many products, the logarithm of a row's estimated size has a deviation of 0.27. Rows
# count as balanced until they deviate by twice that, or one of them by a factor of 10.
_SAMPLES, _TYPICAL_IMBALANCE, _WORST_IMBALANCE = 8, 0.55, 2.3


class Scales(NamedTuple):
    """The scale of each entry of `ravel(x)`.

    Attributes:
        diagonal: about that of the Hessian after centring; 0 where f has no curvature.
        mean: as in `Metric`, with each row weighted by its curvature.
    """

    diagonal: Array
    mean: Array | None = None


def is_small(problem: Problem, x: PyTree) -> bool:
    """Whether the Hessian is always formed: x is small, and f offers no cheaper products."""
    return vectors.real_size(x) <= FEW and not problem.f._product_error


def from_loss(problem: Problem, at: Expansion) -> Any:
    """The scales, if the loss can read them off its matrix; else None."""
    f = problem.f if problem.f._product_error else at.f
    known = f._diagonal(at, problem.can_centre(at.point.x))
    return known and Scales(vectors.ravel_factors(known[0], at.point.x), known[1])


def measure(
    problem: Problem, at: Expansion, old: Scales | None = None, is_stale: Numeric = True
) -> tuple[Scales, Array | None, Numeric]:
    """The scales at a point, the Hessian if it was formed for them, and the products taken."""
    if old is None and (known := from_loss(problem, at)):
        return known, None, 0
    if at.f._columns is not None:
        return once(is_stale, lambda _: from_loss(problem, at), old), None, 0
    if is_small(problem, at.point.x):
        matrix = hessian(at)
        return Scales(_covering(matrix)), matrix, len(matrix)
    guess = vectors.ravel_factors(1, at.point.x) if old is None else old.diagonal
    diagonal, products = _equilibrate(at, guess, jnp.asarray(is_stale))
    return Scales(diagonal), None, products


def _covering(H: Array) -> Array:
    """|diag H|, raised until H_ij² <= D_i D_j, which holds already if f is convex.

    Elsewhere a diagonal entry can be small by chance, and its long step would leave the basin. The
    smaller of the two is raised.
    """
    sizes = jnp.abs(H)
    D = jnp.diagonal(sizes)
    larger = jnp.maximum(jnp.maximum(D, D[:, None]), sizes)
    return jnp.max(sizes * vectors.ratio(sizes, larger), axis=1)


def _equilibrate(at: Expansion, diagonal: Array, is_wanted: Array) -> tuple[Array, Array]:
    """A diagonal D that gives the rows of D^-1/2 H D^-1/2 one size, and the products taken.

    Each pass estimates the rows' sizes from products with random signs, and multiplies D by them.
    Differences between rows that are balanced already are mostly chance, and are ignored.
    """

    def one_pass(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        diagonal, top, passes, left = carry
        scale = lax.rsqrt(positive_or(diagonal, top))
        signs = jnp.sign(vectors.irregular((_SAMPLES, len(scale)), scale.dtype, passes))
        rows = jnp.abs(each(at, at.times, scale * signs))
        sizes = scale * vectors.total(rows[k] for k in range(_SAMPLES)) / _SAMPLES
        curved, logs = sizes > 0, jnp.log(positive_or(sizes))
        count, total, square, high, low, top = vectors.reduce(
            [curved, logs, logs**2],
            [jnp.where(curved, v, -jnp.inf) for v in (logs, -logs, sizes / scale**2)],
        )
        centre = total / jnp.maximum(count, 1)
        is_balanced = square - total * centre <= _TYPICAL_IMBALANCE**2 * count
        is_balanced &= jnp.maximum(high - centre, low + centre) <= _WORST_IMBALANCE
        # The last three passes after an imbalance take half steps, which average out the chance.
        share = jnp.where(is_balanced, jnp.where(passes > 0, 0.5, 0), 1)
        diagonal = jnp.where(curved, jnp.exp(centre + share * (logs - centre)) / scale**2, 0)
        return diagonal, positive_or(top), passes + 1, jnp.where(is_balanced, left - 1, 3)

    # A pass at least halves the logarithm of the imbalance, so 14 cross the range of float64.
    first = diagonal, jnp.ones((), diagonal.dtype), jnp.int32(0), is_wanted.astype(jnp.int32)
    diagonal, _, passes, _ = packed_loop(lambda c: (c[3] > 0) & (c[2] < 14), one_pass, first)
    return diagonal, _SAMPLES * passes


def uncentred(at: Expansion, scales: Scales) -> Array:
    """The Hessian's diagonal without centring: D_j + mean_j² D_intercept.

    It is the scale of a constant column, whose centred gradient is only the rounding of its mean.
    """
    (diagonal, mean), x = scales, at.point.x
    if mean is None or not (columns := at.f._columns):
        return diagonal
    return diagonal + diagonal[-1] * vectors.ravel_factors(columns.lay_out(mean**2, 0, x), x)


def least_in_range(dtype: Any) -> float:
    """The least curvature or square that can serve as a scale, with room for its digits."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def usable(diagonal: Array, x: PyTree) -> Array:
    """A flat diagonal with 0 where it is out of range, and one scale for each complex entry."""
    if vectors.is_complex(x):
        parts = vectors.unravel(diagonal, x)
        means = jax.tree.map(lambda v: (v.real + v.imag) / (1 + jnp.iscomplexobj(v)), parts)
        diagonal = vectors.ravel_factors(means, x)
    in_range = (diagonal > least_in_range(diagonal.dtype)) & (diagonal < jnp.inf)
    return jnp.where(in_range, diagonal, 0)


def steps_for(psi: Penalty, diagonal: Array, x: PyTree) -> PyTree:
    """The steps that give the Hessian a unit diagonal, as far as the penalty allows."""
    return psi._steps(jax.tree.map(jnp.real, vectors.unravel(1 / diagonal, x)))
