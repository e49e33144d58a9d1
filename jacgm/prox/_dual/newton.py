"""Proximal steps on the dual, each found by Newton's method: the method of multipliers.

A step minimises ‖z - v‖² / (2 T) plus the Moreau envelope of h at K z + p / sigma, which is smooth
and strongly convex. Its slope in K z is the next p. The steps lengthen with sigma, so that the
conditioning of K costs only a few more of them.

Between its kinks the envelope is flat, so Newton's method would meet them one at a time. A row
whose kink has cut a step short therefore keeps the curvature of its secant for the next steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import cholesky, vectors
from jacgm._linalg.conjugate_gradients import System, conjugate_gradients
from jacgm._linalg.vectors import Map, dots, largest, unravel
from jacgm._results import RUNNING, Status, first_status
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.prox._dual.task import Answer, Task, is_refuted
from jacgm.prox._dual.terms import Stack

# sigma, in units in which the rows have length 1: at first, and its growth from step to step.
# Faster growth leaves Newton's method more kinks to cross at once.
_FIRST, _GROWTH = 30.0, 3.0
# Its limit in each precision. Second differences of 1,000 points have an eigenvalue of 1e-10.
_LARGEST = {4: 1e10, 8: 1e14}
# Rounding errors added to the diagonal, so that it factors. Conjugate gradients take them out.
_SHIFT, _MOST_PRODUCTS = 8, 200
# Newton's method has done enough once it would gain this share of the dual step's own gain.
_ENOUGH = 0.1
# The line search cuts the slope to this share, in at most as many halvings as float64 has bits.
_LEVEL, _MOST_HALVINGS = 0.01, 53
# z has settled once the next dual step would move it by this many rounding errors. Moves shrink as
# the residual does, but are not trusted to shrink faster than this.
_SETTLED, _FASTEST = 30, 0.03
# At the limit of sigma, a residual that keeps this share will never vanish.
_STALLED = 0.99
# Beyond two steps a row, which would let every row meet its kink alone, and leave it again.
_MOST_STEPS = 500


class _Iterate(NamedTuple):
    """`image` follows K z by increments, which keeps digits that a large sigma would magnify."""

    z: Array
    image: Array
    p: Array
    u: Array
    secants: Array
    sigma: Array
    anchor: Array
    residual: Array
    steps: Array
    status: Array


class _Envelope(NamedTuple):
    """The envelope at one image: the prox there, and its slope and curvature."""

    u: Array
    p: Array
    curvature: Map


def _envelope(stack: Stack, steps: PyTree, p: Array, image: Array) -> _Envelope:
    sigma = 1 / stack.flat(steps)
    w = image + p / sigma
    u, jacobian = jax.linearize(lambda w: stack.prox(w, steps), w)
    p = p + sigma * (image - u)
    if stack.h._has_slope(stack.images):
        # Where h is smooth that difference cancels, and its slope restores the digits.
        rounding = 4 * vectors.epsilon(w) * sigma * (abs(w) + abs(image))
        slope = jax.grad(stack.value)(u)
        p = jnp.where(abs(slope - p) <= rounding, slope, p)
    return _Envelope(u, p, lambda d: sigma * (d - jacobian(d)))


def _direction(stack: Stack, T: Array, curvature: Map, gradient: Array, band: int | None) -> Array:
    def hessian(d: Array) -> Array:
        return d / T + stack.adjoint(curvature(stack.apply(d)))

    eps = vectors.epsilon(T)
    inverse = cholesky.inverse_of_map(hessian, T, band, _SHIFT * eps * (band or len(T)) ** 0.5)
    found = conjugate_gradients(
        System(lambda d: (hessian(d), d, None), 1 / T, eps, inverse),
        -gradient,
        lambda it: (it.square > eps * it.first_square) & (it.products < _MOST_PRODUCTS),
    )
    return found.step + 0 * found.first_square  # NaN, and not 0, if the factor is


class _Search(NamedTuple):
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


def _search(
    along: Callable[[Array], _Envelope],
    here: _Envelope,
    change: Array,
    gain: Array,
    square: Array,
    noise: Array,
) -> _Search:
    """The share a of a step at which the slope is level, by Newton's method within a bracket.

    slope(a) = a square + <change, p(a) - p(0)> - gain, where `along(a)` gives p(a).
    """

    def attempt(s: _Search) -> _Search:
        there = along(s.following)
        rise, curvature = dots((change, there.p - here.p), (change, there.curvature(change)))
        slope = s.following * square + rise - gain
        low, high = vectors.where(slope > 0, (s.low, s.following), (s.following, s.high))
        aim = s.following - slope / (square + curvature)
        aim = jnp.where((low < aim) & (aim < high), aim, (low + high) / 2)
        whole = jnp.where(s.trials == 0, there.p, s.whole)
        return _Search(low, high, s.following, aim, slope, there.u, there.p, whole, s.trials + 1)

    def is_steep(s: _Search) -> Array:
        steep = (abs(s.slope) > _LEVEL * gain) & (s.low < 1) & (gain > noise)
        return (s.trials == 0) | (steep & (s.trials < _MOST_HALVINGS))

    zero, one = jnp.zeros_like(gain), jnp.ones_like(gain)
    first = _Search(zero, one, zero, one, gain, here.u, here.p, here.p, jnp.int32(0))
    return packed_loop(is_steep, attempt, first)


class _Solver:
    """The method of multipliers on one task. Lengths are over `root` for z, and `rows` for K z."""

    def __init__(self, task: Task, band: int | None, max_iter: int) -> None:
        self.task, self.band, self.max_iter = task, band, max_iter
        self.stack, self.eps = task.stack(), vectors.epsilon(task.x)
        self.unit_steps, self.root = self.stack.steps(task.T), jnp.sqrt(task.T)
        self.rows = jnp.sqrt(self.stack.flat(self.unit_steps))
        self.largest_sigma = _LARGEST[task.v.dtype.itemsize]

    def size(self, z: Array) -> Array:
        """‖z‖ + ‖v‖."""
        return vectors.norm(z / self.root) + vectors.norm(self.task.v / self.root)

    def newton_step(self, it: _Iterate) -> tuple[_Iterate, _Search, Array]:
        """The iterate after one step at its p and sigma, the search, and if that solves them."""
        stack, T, steps = self.stack, self.task.T, vectors.scale(1 / it.sigma, self.unit_steps)
        here = _envelope(stack, steps, it.p, it.image)
        gradient, extra = (it.z - self.task.v) / T + stack.adjoint(here.p), 0 * it.secants
        if stack.h.elementwise and not vectors.is_complex(stack.images):
            extra = jnp.maximum(it.secants - here.curvature(jnp.ones_like(it.p)), 0)
        d = _direction(stack, T, lambda v: here.curvature(v) + extra * v, gradient, self.band)
        change, (gain, square) = stack.apply(d), dots((-gradient, d), (d, d / T))
        size = self.size(it.z) + vectors.norm(self.rows * it.p)
        noise = self.eps**2 * (size**2 + it.sigma * jnp.sum((here.u / self.rows) ** 2))
        end = _search(
            lambda a: _envelope(stack, steps, it.p, it.image + a * change),
            here,
            change,
            gain,
            square,
            noise,
        )
        secants = jnp.clip(vectors.ratio(end.whole - here.p, change), 0, 1 / stack.flat(steps))
        secants = jnp.maximum((1 - end.share) * it.secants, secants * (end.share < 1))
        it = it._replace(
            z=it.z + end.share * d, image=it.image + end.share * change, secants=secants
        )
        dual_gain = it.sigma * vectors.norm((it.image - end.u) / self.rows) ** 2
        is_exact = (end.share == 1) & (abs(end.slope) <= self.eps**0.5 * gain)
        is_lost = (end.trials >= _MOST_HALVINGS) & (end.share * gain <= noise)  # in rounding
        return it, end, is_exact | is_lost | (gain <= _ENOUGH * dual_gain + noise)

    def is_met(self, it: _Iterate, u: Array) -> Array:
        """Whether K z = u to rounding, which the value forgives. A z near 0 has that of v."""
        task, stack = self.task, self.stack
        z = jnp.maximum(abs(it.z), it.sigma / self.largest_sigma * abs(task.v))
        slack = stack.flat([term.slack(unravel(z, task.x), 0) for term in stack.terms])
        rounding = jnp.minimum(4 * self.eps * self.rows * largest(z / self.root), slack / 4)
        return jnp.all(abs(it.image - u) <= rounding + 2 * self.eps * abs(u))

    def improve(self, old: _Iterate) -> _Iterate:
        """A Newton step; and once those have solved for p and sigma, the next p and sigma."""
        it, end, is_solved = self.newton_step(old)
        r, eps, size = it.image - end.u, self.eps, self.size(old.z)
        residual, move = vectors.norm(r / self.rows), vectors.norm((it.z - it.anchor) / self.root)
        rate = jnp.clip(vectors.ratio(residual, it.residual), _FASTEST, 1)
        is_settled, is_met = rate * move <= _SETTLED * eps * size, self.is_met(it, end.u)
        # If the largest sigma leaves the residual as it is, it is rounding or a contradiction.
        has_stalled = (it.sigma >= self.largest_sigma) & (residual >= _STALLED * it.residual)
        has_stalled &= ~is_met | (move <= eps**0.5 * size)
        refuted = is_refuted(self.task, it.z, vectors.dot(end.p, r), residual, eps**-0.5)
        status = first_status(
            (~jnp.isfinite(end.slope + residual), Status.NON_FINITE),
            (is_solved & is_met & (is_settled | has_stalled), Status.CONVERGED),
            (is_solved & (has_stalled | refuted) & self.stack.constrains, Status.INFEASIBLE),
            (it.steps + 1 >= min(self.max_iter, _MOST_STEPS + 2 * len(r)), Status.MAX_ITER),
        )
        it = it._replace(steps=it.steps + 1, status=status)
        sigma = jnp.minimum(_GROWTH * it.sigma, self.largest_sigma)
        new = it._replace(image=self.stack.apply(it.z), p=end.p, u=end.u, sigma=sigma)
        return vectors.where(is_solved, new._replace(anchor=it.z, residual=residual), it)


def solve(task: Task, p: Array, band: int | None, max_iter: int) -> tuple[Answer, Array]:
    """The prox to rounding, from the multipliers p; and a status."""
    solver, v = _Solver(task, band, max_iter), task.v
    stack, root = solver.stack, solver.root
    z, sigma = v - task.T * stack.adjoint(p), jnp.asarray(_FIRST, v.dtype)
    counters = sigma * jnp.inf, jnp.int32(0), jnp.int32(RUNNING)
    first = _Iterate(z, stack.apply(z), p, p, 0 * p, sigma, z, *counters)
    end = packed_loop(lambda it: it.status == RUNNING, solver.improve, first)
    # The direct penalty's own prox has its exact zeros and bounds.
    z = end.u[: len(v)] if task.has_direct else end.z
    # What is left of an x that goes to 0 is all rounding, and no tolerance relative to it holds.
    vanished = jnp.all(abs(z) <= 16 * solver.eps * root * largest(v / root))
    z = jnp.where(vanished & jnp.isfinite(stack.value(0 * p)), 0, z)
    return Answer(z, end.u, end.p), end.status
