"""MINRES, of Paige and Saunders, for a symmetric system that may be indefinite or singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import Map, positive_or, reduce
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import packed_loop, row


class _Iterate(NamedTuple):
    """The solution so far, and the last two of each of the recurrences' terms, oldest first.

    Attributes:
        basis, preconditioned, beta: the Lanczos vectors, of which the last has the length beta; and
            the preconditioner times that.
        cosines, sines: of the rotations that make the Lanczos matrix triangular.
        residual: its length, with a sign.
    """

    x: Array
    basis: tuple[Array, Array]
    preconditioned: Array
    beta: Array
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    residual: Array
    is_null: Array
    products: Array


def minres(
    apply: Map, inverse: Map, b: Array, tol: Numeric, most: Numeric, null: float
) -> tuple[Array, Array]:
    """x, and whether its residual is within `tol` of b or is the least possible.

    `inverse` is a positive definite preconditioner, with which the system has a norm of about 1.
    Lengths are in its norm. A residual that the system shortens to the share `null` counts as a
    null vector, and so as the least.
    """

    def improve(it: _Iterate, *_: Array) -> _Iterate:
        (c0, c1), (s0, s1) = it.cosines, it.sines
        v, z = it.basis[1] / it.beta, it.preconditioned / it.beta
        product = apply(z)
        (alpha,) = reduce([z * product])
        following = product - alpha * v - it.beta * it.basis[0]
        preconditioned = inverse(following)
        beta = jnp.sqrt(abs(reduce([following * preconditioned])[0]))

        lead = c1 * alpha - c0 * s1 * it.beta
        pivot, image = jnp.sqrt(row([lead**2 + beta**2, lead**2 + (c1 * beta) ** 2], b.dtype))
        above = (
            s0 * it.beta * it.directions[0] + (s1 * alpha + c0 * c1 * it.beta) * it.directions[1]
        )
        direction, is_null = (z - above) / positive_or(pivot), image <= null
        cosine, sine = row([lead, beta], b.dtype) / positive_or(pivot)
        return _Iterate(
            jnp.where(is_null, it.x, it.x + cosine * it.residual * direction),
            (v, following),
            preconditioned,
            beta,
            (it.directions[1], direction),
            (c1, cosine),
            (s1, sine),
            -sine * it.residual,
            is_null,
            it.products + 1,
        )

    def continues(it: _Iterate, goal: Array, most: Array) -> Array:
        return (abs(it.residual) > goal) & ~it.is_null & (it.products < most)

    preconditioned, origin = inverse(b), jnp.zeros_like(b)
    length = jnp.sqrt(reduce([b * preconditioned])[0])
    zero, one = jnp.zeros_like(length), jnp.ones_like(length)
    recurrences = (origin, b), preconditioned, length, (origin, origin), (one, one), (zero, zero)
    first = _Iterate(origin, *recurrences, length, jnp.asarray(False), jnp.int32(0))
    end = packed_loop(continues, improve, first, tol * length, most, uneven=True)
    return end.x, (abs(end.residual) <= tol * length) | end.is_null
