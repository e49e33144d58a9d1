"""The method of multipliers for a quadratic plus h(K z), with Newton steps on each subproblem.

A subproblem is the quadratic plus the Moreau envelope of h at K z + p / sigma, whose slope in K z
is the next p. p converges faster as sigma grows, so K's conditioning costs only a few updates.

The envelope of a penalty such as L1 curves only in a narrow zone, which a step would jump, so that
Newton's method would meet the kinks one at a time. A row whose kink has cut a step short therefore
keeps the curvature of its secant for the next steps. A constraint curves all the way beyond its
bound, and needs no such help.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import reduce
from jacgm._results import RUNNING, Status, first_status
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import packed_loop, row
from jacgm.prox._dual import feasibility
from jacgm.prox._dual.envelope import Line, Search, envelope, search
from jacgm.prox._dual.system import Quadratic, direction, natural_units
from jacgm.prox._dual.task import Answer
from jacgm.prox._dual.terms import Stack

# sigma, in units in which the rows have length 1: at first, and its growth from update to update.
# Fast growth leaves Newton's method more kinks to cross at once, so it waits until one step serves.
FIRST_SIGMA, _GROWTH, _FAST_GROWTH = 30.0, 3.0, 30.0
# Its limit for data of each width. Second differences of 1,000 points have an eigenvalue of 1e-10.
_LARGEST_SIGMA = {4: 1e10, 8: 1e14}
# Newton's method has done enough once it would gain this share of the update's own gain. But a step
# that is cut to under half has misjudged its gain.
_ENOUGH = 0.1
# z has settled once the next update would move it by this many rounding errors. Moves shrink as
# the residual does, but are not trusted to shrink faster than this.
_SETTLED, _FASTEST = 30, 0.03
# A residual that keeps this share has stopped falling. At the limit of sigma, it never will again.
_STALLED = 0.99
# The rounding errors in a prox that mixes entries, as an eigendecomposition does. They lie in all
# directions, where those of an elementwise one lie only across its kinks.
_PROX_ERRORS = 8
# Beyond two steps a row, which would let every row meet its kink alone, and leave it again.
_MOST_STEPS = 500


class Start(NamedTuple):
    """Where the method starts, and whether no feasible point is known."""

    z: Array
    p: Array
    sigma: Numeric
    may_be_empty: Numeric


class Outcome(NamedTuple):
    """The answer; the damping at which it was found, relative to 1 / T; the steps; and a status."""

    answer: Answer
    damping: Array
    T: Array
    steps: Array
    status: Array


class _Iterate(NamedTuple):
    """The method between two Newton steps.

    Attributes:
        image, slope: K z, and the gradient of the undamped quadratic. They follow z by increments,
            which keeps digits that a large sigma would magnify.
        anchor, residual: z and ‖K z - u‖ at the last update of p.
        is_fresh: whether that came just before.
    """

    z: Array
    image: Array
    slope: Array
    p: Array
    u: Array
    secants: Array
    sigma: Array
    damping: Array
    anchor: Array
    residual: Array
    is_fresh: Array
    steps: Array
    status: Array


class _Solver:
    """The method on one problem. `reach` is about the size of each entry of z without h."""

    def __init__(self, stack: Stack, q: Quadratic, start: Start) -> None:
        self.stack, self.q, self.may_be_empty = stack, q, start.may_be_empty
        self.units = natural_units(stack, q, start.p)
        self.reach = abs(q.x) + self.units.T * (abs(q.gradient) + abs(stack.adjoint(start.p)))
        self.eps, self.user_eps = vectors.epsilon(q.x), vectors.epsilon(stack.user_x)
        self.largest_sigma = _LARGEST_SIGMA[vectors.scalar_dtype(stack.user_x).itemsize]

    def newton_step(self, it: _Iterate) -> tuple[_Iterate, Line, Search]:
        """The iterate after one step at its p and sigma, with the line and the search along it."""
        stack, q, (T, unit_steps, rows) = self.stack, self.q, self.units
        steps = vectors.scale(1 / it.sigma, unit_steps)
        here = envelope(stack, steps, it.p, it.image)
        gradient = it.slope + it.damping / T * (it.z - q.x) + stack.adjoint(here.p)
        extra: Numeric = 0
        if stack.is_penalised is not None:
            extra = jnp.maximum(stack.is_penalised * it.secants - here.curvature(0 * rows + 1), 0)
        d = direction(
            stack,
            q._replace(T=T, damping=it.damping),
            lambda v: here.curvature(v) + extra * v,
            gradient,
            (it.sigma, self.largest_sigma),
        )
        change, curved, sizes = stack.apply(d), q.times(d), abs(it.z) + self.reach
        gain, energy, length, size = reduce([-gradient * d, d * curved, d**2 / T, sizes**2 / T])
        forces, images = reduce([(rows * it.p) ** 2, (here.u / rows) ** 2])
        if not stack.h.elementwise:
            forces += (_PROX_ERRORS * it.sigma) ** 2 * images
        noise = self.eps * jnp.sqrt((size + forces) * length) + self.eps**2 * it.sigma * images
        line = Line(change, gain, energy + it.damping * length, noise)
        end = search(lambda a: envelope(stack, steps, it.p, it.image + a * change), here, line)
        if stack.is_penalised is not None:
            secants = jnp.clip(vectors.ratio(end.whole - here.p, change), 0, it.sigma / rows**2)
            secants = jnp.maximum((1 - end.share) * it.secants, secants * (end.share < 1))
            it = it._replace(secants=secants)
        moved = vectors.add_scaled((it.z, it.image, it.slope), end.share, (d, change, curved))
        return it._replace(z=moved[0], image=moved[1], slope=moved[2]), line, end

    def improve(self, old: _Iterate) -> _Iterate:
        """A Newton step; and once those have solved the subproblem, the next p and sigma.

        If the system is not positive definite, the damping rises instead.
        """
        it, line, end = self.newton_step(old)
        residual = jnp.sqrt(reduce([((it.image - end.u) / self.units.rows) ** 2])[0])
        is_definite, is_noise = jnp.isfinite(end.slope), end.is_noise(line)
        is_exact = (end.share == 1) & (abs(end.slope) <= self.eps**0.5 * line.gain)
        is_enough = (end.share >= 0.5) & (line.gain <= _ENOUGH * it.sigma * residual**2)
        is_solved = is_exact | is_noise | is_enough
        is_final = is_noise | (is_solved & end.is_whole(line))
        status = self.status(it, end, residual, is_noise, is_final)

        growth = jnp.where(it.is_fresh & (end.share == 1), _FAST_GROWTH, _GROWTH)
        updated = it._replace(
            image=self.stack.apply(it.z),
            p=end.p,
            u=end.u,
            sigma=jnp.minimum(growth * it.sigma, self.largest_sigma),
            anchor=it.z,
            residual=residual,
        )
        it = vectors.where(is_solved, updated, it)._replace(is_fresh=is_solved)
        # It takes large strides through the range of rounding errors.
        damped = old._replace(damping=jnp.maximum(4 * old.damping, jnp.sqrt(old.damping) / 16))
        return vectors.where(is_definite, it, damped)._replace(steps=it.steps + 1, status=status)

    def status(
        self, it: _Iterate, end: Search, residual: Array, is_noise: Array, is_final: Array
    ) -> Array:
        """The status after a step, which `is_final` if it has solved the subproblem for certain."""
        stack, units = self.stack, self.units
        squares = reduce([v**2 / units.T for v in (it.z - it.anchor, it.z, self.reach)])
        move, size, reach = jnp.sqrt(row(squares, residual.dtype))
        rate = jnp.clip(vectors.ratio(residual, it.residual), _FASTEST, 1)
        is_settled = is_noise | (rate * move <= _SETTLED * self.user_eps * (size + reach))
        # A z near 0 has the rounding of the terms that cancel in it.
        least = it.sigma / self.largest_sigma * self.eps / self.user_eps * self.reach
        is_met, is_forgiven = feasibility.is_met(
            stack, units, jnp.maximum(abs(it.z), least), end.u, it.image
        )
        has_stalled = is_final & (it.sigma >= self.largest_sigma) & (rate >= _STALLED)
        has_stalled &= ~is_met | (move <= self.user_eps**0.5 * (size + reach))
        is_found = is_final & is_settled & (is_met | (is_forgiven & (rate >= _STALLED)))
        is_empty: Numeric = False
        if stack.constrains:
            is_empty = feasibility.is_refuted(stack, units, it.image, size, has_stalled)
        most_steps = min(stack.plan.max_iter, _MOST_STEPS + 2 * len(end.u))
        can_damp = (it.damping > 0) & (it.damping < 1 / self.eps)
        return first_status(
            (~jnp.isfinite(end.slope) & ~can_damp, Status.NON_FINITE),
            (is_found | (is_met & has_stalled), Status.CONVERGED),
            (is_empty & ~is_forgiven & self.may_be_empty, Status.INFEASIBLE),
            (has_stalled, Status.PRECISION_LIMIT),
            (it.steps + 1 >= most_steps, Status.MAX_ITER),
        )


def solve(stack: Stack, q: Quadratic, start: Start) -> Outcome:
    """The minimiser of the quadratic plus h(K z), to the rounding of the user's precision."""
    solver, (z, p, sigma, _) = _Solver(stack, q, start), start
    zero, slope = jnp.zeros((), z.dtype), q.gradient + q.times(z - q.x)
    secants = zero if stack.is_penalised is None else 0 * p
    arrays = z, stack.apply(z), slope, p, p, secants, zero + sigma, zero + q.damping, z
    first = _Iterate(*arrays, zero + jnp.inf, jnp.asarray(False), jnp.int32(0), jnp.int32(RUNNING))
    end = packed_loop(lambda it: it.status == RUNNING, solver.improve, first, uneven=True)
    # The direct penalty's own prox has its exact zeros and bounds.
    z = end.u[: len(z)] if stack.has_direct else end.z
    # What is left of a z that goes to 0 is all rounding, and no tolerance relative to it holds.
    left, given = reduce(peaks=[abs(z) / solver.units.root, solver.reach / solver.units.root])
    z = jnp.where((left <= 16 * solver.eps * given) & jnp.isfinite(stack.value(0 * p)), 0, z)
    return Outcome(Answer(z, end.u, end.p), end.damping, solver.units.T, end.steps, end.status)
