"""Preconditioned conjugate gradients, which also measure the curvature that they meet."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import Map, dots, ratio, reduce
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.control import packed_loop, row


class System(NamedTuple):
    """A symmetric system S w = b, whose unknown w stands for a step.

    The curvature along a step is <w, S w> over its squared length, Σ diagonal step².

    Attributes:
        apply: maps w to S w, to its step, and to None or another linear image that is wanted.
        floor: a step that curves less than this is a null direction, as far as rounding shows.
        inverse: the preconditioner P, if it is not 1 / diagonal. A residual's square is <r, P r>.
    """

    apply: Callable[[Array], tuple[Array, Array, Array | None]]
    diagonal: Numeric
    floor: float
    inverse: Map | None = None


class Iterate(NamedTuple):
    """Progress on a `System`.

    Attributes:
        step, image: the two linear images of w that `apply` gives.
        first_square, square: the squared norm of the residual, at the start and now.
        least_square: the least that any method could reach with these products, as MINRES does.
            It bounds the part of b that lies in the null space.
        length_square, energy: the squared length of the step, and <w, S w>.
        curvature: that along the step, which the flattest directions dominate; 1 at the start.
        least_curvature: along any one search direction so far.
        marks: how many entries of the step are marked.
        met_null: whether the last direction was null, or curved downwards. The step has followed
            it as if its curvature were the `floor`.
    """

    step: Array
    image: Array
    residual: Array
    direction: Array
    first_square: Array
    square: Array
    least_square: Array
    length_square: Array
    energy: Array
    curvature: Array
    least_curvature: Array
    marks: Array
    met_null: Array
    products: Array


def conjugate_gradients(
    system: System,
    b: Array,
    is_unfinished: Callable[..., Array],
    *limits: PyTree,
    mark: Map = jnp.zeros_like,
) -> Iterate:
    """Improve w from 0 while `is_unfinished(iterate, *limits)`, and no null direction is met.

    alpha = <r, P r> / <p, S p>,  w += alpha p,  r -= alpha S p,  p = P r + beta p

    beta is the ratio of the new <r, P r> to the old.
    """
    diagonal = system.diagonal

    def precondition(r: Array) -> tuple[Array, Array]:
        """P r, and the terms of <r, P r>."""
        if system.inverse is None:
            return r / diagonal, r**2 / diagonal
        return (descent := system.inverse(r)), r * descent

    def improve(it: Iterate, *_: PyTree) -> Iterate:
        product, change, image = system.apply(it.direction)
        energy, length_square = dots((it.direction, product), (change, diagonal * change))
        least_energy = system.floor * length_square
        alpha = ratio(it.square, jnp.maximum(energy, least_energy))
        step, residual = it.step + alpha * change, it.residual - alpha * product
        descent, terms = precondition(residual)
        square, step_square, marks = reduce([terms, diagonal * step**2, mark(step)])
        step_energy = it.energy + alpha * it.square
        above = row([square, it.least_square, step_energy, energy], b.dtype)
        below = row([it.square, it.least_square + square, step_square, length_square], b.dtype)
        beta, shrinkage, of_step, of_direction = above / below
        return Iterate(
            step,
            it.image if image is None else it.image + alpha * image,
            residual,
            descent + beta * it.direction,
            it.first_square,
            square,
            shrinkage * square,
            step_square,
            step_energy,
            jnp.where(step_square > 0, of_step, 1),
            jnp.minimum(it.least_curvature, jnp.where(length_square > 0, of_direction, 1)),
            marks,
            energy <= least_energy,
            it.products + 1,
        )

    def continues(it: Iterate, *limits: PyTree) -> Array:
        return is_unfinished(it, *limits) & ~it.met_null & (it.square > 0) & (it.square < jnp.inf)

    descent, terms = precondition(b)
    (square,) = reduce([terms])
    origin, zero = jnp.zeros_like(b), jnp.zeros_like(square)
    one, no = zero + 1, jnp.asarray(False)
    scalars = square, square, square, zero, zero, one, one, zero, no, jnp.int32(0)
    return packed_loop(
        continues, improve, Iterate(origin, origin, b, descent, *scalars), *limits, uneven=True
    )
