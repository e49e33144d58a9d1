"""Whether K z meets the constraints to rounding, or shows that no z can."""

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import reduce
from jacgm.prox._dual.terms import Stack, Units, forgiven

# A certificate rules out all points within this many times the size of z. The multipliers that
# show so much take a penalty whose square is at the limit of float64.
_FAR = 1e7
# Rows count as dependent if a combination of them cancels to this many rounding errors.
_DEPENDENT = 8


def gap(stack: Stack, units: Units, image: Array) -> Array:
    """An image less its projection on the domain of h, in units in which the rows have length 1."""
    vanishing = vectors.scale(vectors.vanishing(image), units.steps)
    return (image - stack.prox(image, vanishing)) / units.rows


def is_met(stack: Stack, units: Units, sizes: Array, u: Array, image: Array) -> tuple[Array, Array]:
    """Whether image = u to the rounding of a z with these `sizes`; and to what a value forgives.

    The first aims well below the user's rounding if the work is in a wider precision.
    """
    eps, user_eps = vectors.epsilon(u), vectors.epsilon(stack.user_x)
    plain, scaled = reduce(peaks=[sizes, sizes / units.root])
    # The value's own slack is in the user's units, and may be far larger than that in ours.
    slack = forgiven(stack.user_x) / 3 * jnp.minimum(plain * stack.row_sums, scaled * units.rows)
    least = 4 * eps if stack.h.elementwise else forgiven(u) / 4
    rounding = jnp.minimum(max(least, user_eps / 8) * scaled * units.rows, slack)
    miss = abs(image - u) - max(2 * eps, user_eps / 2) * abs(u)
    beyond_rounding, beyond_slack = reduce(peaks=[miss - rounding, miss - slack])
    return beyond_rounding <= 0, beyond_slack <= 0


def is_refuted(stack: Stack, units: Units, image: Array, size: Array, has_stalled: Array) -> Array:
    """Whether the gap r at K z is Farkas's certificate that no point is feasible.

    r is normal to the domain, so any feasible y has ‖r‖² <= <K^T r, z - y>. A small K^T r puts y
    out of reach. Once nothing else can be gained, K^T r need only be 0 to rounding.
    """
    r = gap(stack, units, image)
    length, slope = (
        jnp.sqrt(reduce([v**2])[0]) for v in (r, units.root * stack.adjoint(r / units.rows))
    )
    rounding = vectors.epsilon(stack.user_x) * length + vectors.epsilon(r) * size
    cancels = (slope < _DEPENDENT * rounding) & (length > forgiven(stack.user_x) * size)
    return (_FAR * (size + length) * slope < length**2) | (has_stalled & cancels)
