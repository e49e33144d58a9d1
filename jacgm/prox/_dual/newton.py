"""Proximal steps on the dual, each found by Newton's method: the method of multipliers.

A step minimises ‖z - v‖² / (2 T) plus the Moreau envelope of h at K z + p / sigma, which is smooth
and strongly convex. Its slope in K z is the next p. The steps lengthen with sigma, so that the
conditioning of K costs only a few more of them.

Between its kinks the envelope is flat, so Newton's method would meet them one at a time. A row
whose kink has cut a step short therefore keeps the curvature of its secant for the next steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import cholesky, vectors
from jacgm._linalg.conjugate_gradients import conjugate_gradients
from jacgm._linalg.vectors import Map, dots, largest, unravel
from jacgm._results import RUNNING
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.prox._dual.task import Answer, Task, is_refuted, status_of
from jacgm.prox._dual.terms import Stack

# sigma, in units in which the rows have length 1: at first, and its growth from step to step.
# Faster growth leaves Newton's method more kinks to cross at once.
_FIRST, _GROWTH = 30.0, 3.0
# Its limit in each precision. Second differences of 1,000 points have an eigenvalue of 1e-10.
_STIFFEST = {4: 1e10, 8: 1e14}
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
    stiffness: Array
    anchor: Array
    residual: Array
    steps: Array
    status: Array


class _Envelope(NamedTuple):
    """The envelope at one image: the prox there, and its slope and curvature."""

    u: Array
    p: Array
    bend: Map


def _envelope(stack: Stack, steps: PyTree, p: Array, image: Array) -> _Envelope:
    sigma = 1 / stack.flat(steps)
    w = image + p / sigma
    u, jacobian = jax.linearize(lambda w: stack.prox(w, steps), w)
    p = p + sigma * (image - u)
    if stack.h._has_slope(stack.images):
        # Where h is smooth that difference cancels, and its slope restores the digits.
        blur = 4 * vectors.epsilon(w) * sigma * (abs(w) + abs(image))
        slope = jax.grad(stack.value)(u)
        p = jnp.where(abs(slope - p) <= blur, slope, p)
    return _Envelope(u, p, lambda d: sigma * (d - jacobian(d)))


def _direction(stack: Stack, T: Array, bend: Map, gradient: Array, band: int | None) -> Array:
    def hessian(d: Array) -> Array:
        return d / T + stack.adjoint(bend(stack.apply(d)))

    eps = vectors.epsilon(T)
    L = cholesky.factor(hessian, T, band, _SHIFT * eps * (band or len(T)) ** 0.5)

    def apply(w: Array) -> tuple[Array, Array, None]:
        return L.forward(hessian(d := L.backward(w))), d / jnp.sqrt(T), None

    force = L.forward(-gradient)
    goal = eps * vectors.dot(force, force)
    found = conjugate_gradients(
        apply, force, 1, lambda it: (it.square > goal) & (it.steps < _MOST_PRODUCTS)
    )
    return found.answer * jnp.sqrt(T) + 0 * goal  # NaN, and not 0, if the factor is


class _Search(NamedTuple):
    low: Array
    high: Array
    share: Array
    following: Array
    slope: Array
    u: Array
    p: Array
    farthest: Array
    trials: Array


def solve(task: Task, p: Array, band: int | None, max_iter: int) -> tuple[Answer, Array]:
    """The prox to rounding, from the multipliers p; and a status."""
    stack, v, T, eps = task.stack(), task.v, task.T, vectors.epsilon(task.x)
    unit_steps, root = stack.steps(T), jnp.sqrt(T)
    rows, stiffest = jnp.sqrt(stack.flat(unit_steps)), _STIFFEST[v.dtype.itemsize]

    by_rows = stack.h.elementwise and not any(map(jnp.iscomplexobj, jax.tree.leaves(stack.images)))

    def rounding(z: Array, stiffness: Array) -> Array:
        """What rounding leaves of K z - u, and the value forgives. A z near 0 has that of v."""
        z = jnp.maximum(abs(z), stiffness / stiffest * abs(v))
        slack = stack.flat([term.slack(unravel(z, task.x), 0) for term in stack.terms])
        return jnp.minimum(4 * eps * rows * largest(z / root), slack / 4)

    def improve(it: _Iterate) -> _Iterate:
        steps = vectors.scale(1 / it.stiffness, unit_steps)
        here = _envelope(stack, steps, it.p, it.image)
        gradient = (it.z - v) / T + stack.adjoint(here.p)
        extra = jnp.maximum(it.secants - here.bend(jnp.ones_like(p)), 0) if by_rows else 0
        d = _direction(stack, T, lambda v: here.bend(v) + extra * v, gradient, band)
        change, (gain, square) = stack.apply(d), dots((-gradient, d), (d, d / T))

        def search(s: _Search) -> _Search:
            there = _envelope(stack, steps, it.p, it.image + s.following * change)
            rise, bend = dots((change, there.p - here.p), (change, there.bend(change)))
            slope = s.following * square + rise - gain
            low, high = vectors.where(slope > 0, (s.low, s.following), (s.following, s.high))
            aim = s.following - slope / (square + bend)
            aim = jnp.where((low < aim) & (aim < high), aim, (low + high) / 2)
            ends = there.u, there.p, jnp.where(s.trials == 0, there.p, s.farthest)
            return _Search(low, high, s.following, aim, slope, *ends, s.trials + 1)

        def is_steep(s: _Search) -> Array:
            steep = (abs(s.slope) > _LEVEL * gain) & (s.low < 1) & (gain > noise)
            return (s.trials == 0) | (steep & (s.trials < _MOST_HALVINGS))

        size, pull = vectors.norm(it.z / root) + vectors.norm(v / root), vectors.norm(rows * it.p)
        noise = eps**2 * ((size + pull) ** 2 + it.stiffness * jnp.sum((here.u / rows) ** 2))
        zero, one = jnp.zeros_like(gain), jnp.ones_like(gain)
        begun = _Search(zero, one, zero, one, gain, here.u, here.p, here.p, jnp.int32(0))
        end = packed_loop(is_steep, search, begun)
        secants = jnp.clip(vectors.ratio(end.farthest - here.p, change), 0, 1 / stack.flat(steps))
        secants = jnp.maximum((1 - end.share) * it.secants, secants * (end.share < 1))
        z, image = it.z + end.share * d, it.image + end.share * change

        r = image - end.u
        residual = vectors.norm(r / rows)
        exact = (end.share == 1) & (abs(end.slope) <= eps**0.5 * gain)
        lost = (end.trials >= _MOST_HALVINGS) & (end.share * gain <= noise)  # in rounding
        arrived = exact | lost | (gain <= _ENOUGH * it.stiffness * residual**2 + noise)
        limit = it.stiffness >= stiffest
        rate = jnp.clip(vectors.ratio(residual, it.residual), _FASTEST, 1)
        move = vectors.norm((z - it.anchor) / root)
        settled = rate * move <= _SETTLED * eps * size
        met = jnp.all(abs(r) <= rounding(z, it.stiffness) + 2 * eps * abs(end.u))
        # If the longest steps leave the residual as it is, it is rounding or a contradiction.
        stalled = arrived & limit & (residual >= _STALLED * it.residual)
        stalled &= ~met | (move <= eps**0.5 * size)
        refuted = stalled | is_refuted(task, z, vectors.dot(end.p, r), residual, eps**-0.5)
        status = status_of(
            arrived & met & (settled | stalled),
            arrived & refuted & stack.constrains,
            ~jnp.isfinite(gain + residual),
            it.steps + 1 >= min(max_iter, _MOST_STEPS + 2 * len(p)),
        )
        same = it._replace(z=z, image=image, secants=secants, steps=it.steps + 1, status=status)
        stiffness = jnp.minimum(_GROWTH * it.stiffness, stiffest)
        new = z, stack.apply(z), end.p, end.u, secants, stiffness, z, residual
        return vectors.where(arrived, _Iterate(*new, same.steps, status), same)

    z, first = v - T * stack.adjoint(p), jnp.asarray(_FIRST, v.dtype)
    start = _Iterate(
        z, stack.apply(z), p, p, 0 * p, first, z, first * jnp.inf, jnp.int32(0), jnp.int32(RUNNING)
    )
    end = packed_loop(lambda it: it.status == RUNNING, improve, start)
    # The direct penalty's own prox has its exact zeros and bounds.
    z = end.u[: len(v)] if task.has_direct else end.z
    # What is left of an x that goes to 0 is all rounding, and no tolerance relative to it holds.
    vanished = jnp.all(abs(z) <= 16 * eps * root * largest(v / root))
    z = jnp.where(vanished & jnp.isfinite(stack.value(0 * p)), 0, z)
    return Answer(z, end.u, end.p), end.status
