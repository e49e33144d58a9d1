"""Preconditioned conjugate gradients, which also measure the curvature that they meet."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import dots, epsilon, ratio, reduce
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.control import packed_loop, row


class Iterate(NamedTuple):
    """Progress on S w = b. Lengths are in the norms of the preconditioner.

    Attributes:
        answer, extra: the two linear images of w that are wanted.
        square, extent: the squared lengths of the residual and of the answer.
        least: the squared length of the shortest residual that so many products could leave. No
            part of b that S takes to 0 is longer.
        energy: <w, S w>.
        softest: the least curvature along any one direction so far.
        flagged: how many entries of the answer are marked.
        singular: whether the last direction had no curvature beyond rounding, or a negative one.
            The answer has then followed it a long way downhill.
    """

    answer: Array
    extra: Numeric
    residual: Array
    direction: Array
    square: Array
    extent: Array
    least: Array
    energy: Array
    softest: Array
    flagged: Array
    singular: Array
    steps: Array

    @property
    def flatness(self) -> Array:
        """The curvature along the answer, which the flattest directions dominate; 1 at first."""
        return jnp.where(self.extent > 0, self.energy / self.extent, 1)

    @property
    def flattest(self) -> Array:
        """The least curvature seen. This shows a flat direction with a small part in b, too."""
        return jnp.minimum(self.flatness, self.softest)


def conjugate_gradients(
    apply: Callable[[Array], tuple[Array, Array, Array | None]],
    b: Array,
    diagonal: Numeric,
    unfinished: Callable[..., Array],
    floor: float | None = None,
    flags: Callable[[Array], Array] = jnp.zeros_like,
    limits: tuple[PyTree, ...] = (),
) -> Iterate:
    """Improve w, from 0, while `unfinished(iterate, *limits)`.

    `apply(w)` gives S w for a symmetric S, the answer that w stands for, and None or one more
    linear image of w. `diagonal` is about that of S, and a curvature below `floor` times it
    is none; by default, below rounding. `flags` marks entries of an answer, to be counted.
    """
    rounding = epsilon(b) if floor is None else floor

    def improve(it: Iterate, *_: PyTree) -> Iterate:
        product, image, extra = apply(it.direction)
        curvature, size = dots((it.direction, product), (image, diagonal * image))
        length = ratio(it.square, jnp.maximum(curvature, rounding * size))
        answer, residual = it.answer + length * image, it.residual - length * product
        square, extent, flagged = reduce(
            [residual**2 / diagonal, diagonal * answer**2, flags(answer)]
        )
        ratios = row([square, it.least, curvature], b.dtype) / row(
            [it.square, it.least + square, size], b.dtype
        )
        direction = residual / diagonal + ratios[0] * it.direction
        energy, singular = it.energy + length * it.square, curvature <= rounding * size
        extra = it.extra if extra is None else it.extra + length * extra
        return Iterate(
            answer,
            extra,
            residual,
            direction,
            square,
            extent,
            square * ratios[1],
            energy,
            jnp.minimum(it.softest, jnp.where(size > 0, ratios[2], 1)),
            flagged,
            singular,
            it.steps + 1,
        )

    def continues(it: Iterate, *limits: PyTree) -> Array:
        return unfinished(it, *limits) & ~it.singular & (it.square > 0) & (it.square < jnp.inf)

    (square,) = dots((b, b / diagonal))
    origin, zero, no = jnp.zeros_like(b), jnp.zeros_like(square), jnp.asarray(False)
    sizes = square, zero, square, zero, zero + 1, zero
    first = Iterate(origin, origin, b, b / diagonal, *sizes, no, jnp.int32(0))
    return packed_loop(continues, improve, first, *limits, uneven=True)
