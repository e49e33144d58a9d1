"""The Moreau envelope of h at K z + p / sigma, and the line search on a quadratic plus that."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, dots
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.prox._dual.terms import Stack

# The line search cuts the slope to this share, in at most as many halvings as float64 has bits.
_LEVEL, _MOST_HALVINGS = 0.01, 53
# A whole step is extended only if this share of its slope is left. In a flat direction, the shift
# of the factorisation has then set its length.
_SHORT = 0.9


class Envelope(NamedTuple):
    """The envelope at one image: the prox u there, and its slope p and curvature."""

    u: Array
    p: Array
    curvature: Map


def envelope(stack: Stack, steps: PyTree, p: Array, image: Array) -> Envelope:
    """u = prox_h(image + p / sigma) and p + sigma (image - u), where the steps are 1 / sigma."""
    sigma = 1 / stack.flat(steps)
    w = image + p / sigma
    u, jacobian = jax.linearize(lambda w: stack.prox(w, steps), w)
    p = jnp.where(u == w, 0, p + sigma * (image - u))
    if stack.h._has_slope(stack.images):
        # Where h is smooth that difference cancels, and its slope restores the digits.
        rounding = 4 * vectors.epsilon(w) * sigma * (abs(w) + abs(image))
        slope = jax.grad(stack.value)(u)
        p = jnp.where(abs(slope - p) <= rounding, slope, p)
    return Envelope(u, p, lambda d: sigma * (d - jacobian(d)))


class Line(NamedTuple):
    """A Newton step, along which the slope at a share a is

    a square + <change, p(a) - p(0)> - gain.

    Attributes:
        change: K times the step.
        square: the quadratic's curvature along it.
        noise: the rounding in `gain`.
    """

    change: Array
    gain: Array
    square: Array
    noise: Array


class Search(NamedTuple):
    """A bracket on the share of a step, and the last trial in it with its slope, prox and p.

    Attributes:
        following: the share to try next.
        whole: p at the end of the whole step.
    """

    low: Array
    high: Array
    share: Array
    following: Array
    slope: Array
    u: Array
    p: Array
    whole: Array
    trials: Array

    def is_whole(self, line: Line) -> Array:
        """Whether the whole step reaches the lowest point along its line."""
        return (self.share >= 1) & (abs(self.slope) <= _LEVEL * line.gain)

    def is_noise(self, line: Line) -> Array:
        """Whether the step gains only rounding, or the search could find no more of it."""
        gain = jnp.where(self.trials >= _MOST_HALVINGS, self.share * line.gain, line.gain)
        return gain <= line.noise


def search(along: Callable[[Array], Envelope], here: Envelope, line: Line) -> Search:
    """The share of a step at which the slope is level, by Newton's method within a bracket."""
    change, gain, square, noise = line

    def attempt(s: Search) -> Search:
        there = along(s.following)
        rise, curvature = dots((change, there.p - here.p), (change, there.curvature(change)))
        slope = s.following * square + rise - gain
        low, high = vectors.where(slope > 0, (s.low, s.following), (s.following, s.high))
        aim = s.following - slope / (square + curvature)
        middle = jnp.where(high < jnp.inf, (low + high) / 2, low)
        aim = jnp.where((low < aim) & (aim < high), aim, middle)
        whole = jnp.where(s.trials == 0, there.p, s.whole)
        return Search(low, high, s.following, aim, slope, there.u, there.p, whole, s.trials + 1)

    def is_steep(s: Search) -> Array:
        steep = (abs(s.slope) > _LEVEL * gain) & (s.following != s.share) & (gain > noise)
        steep &= (s.low != 1) | (s.share > 1) | (s.slope < -_SHORT * gain)
        return (s.trials == 0) | (steep & (s.trials < _MOST_HALVINGS))

    zero, one = jnp.zeros_like(gain), jnp.ones_like(gain)
    first = Search(zero, one * jnp.inf, zero, one, gain, here.u, here.p, here.p, jnp.int32(0))
    return packed_loop(is_steep, attempt, first)
