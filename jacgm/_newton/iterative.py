"""The Newton system on one active set, solved by conjugate gradients with products of the Hessian.

The right side, or force, has almost no part along a direction of low curvature, so its solve would
not show one. Near a solution a faint random force is therefore added, the probe. What that finds is
kept for as long as the active set stays the same. A solve costs too much to repeat at each kink, so
the step crosses them, which its `marks` count, and the line search projects it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.conjugate_gradients import Iterate, System, conjugate_gradients
from jacgm._newton import null_space
from jacgm._newton.budget import Budget
from jacgm._newton.model import MARGIN, ActiveSet, Model
from jacgm._newton.records import ILL_CONDITIONED, Goal, Outcome, Report, Step, WeakSlope
from jacgm._newton.scales import MOST_FACTORED

# A random vector has under this share of its usual part along a direction about once in 1,000.
_UNLUCKY = 1e-3
# A step that crosses a kink, or whose model is far from exact, is worth this relative residual.
_LOOSE_FORCING = 0.05
# While a gradient step moves x by more than this share, its active set is not worth a probe.
_SETTLED = 1e-2
# The solve's own error may take this share of what tol allows.
_SHARE_OF_TOL = 0.3


class Probe(NamedTuple):
    """What is known of the curvature on an active set, whose free entries have this `signature`.

    Unless it `is_complete`, the least curvature is only the least that was seen.
    """

    signature: Array
    is_complete: Array
    least_curvature: Array
    weak_slope: WeakSlope

    def assumed(self, goal: Goal) -> Array:
        """The least curvature off the null space."""
        probed = vectors.positive_or(self.least_curvature, goal.singular_curvature)
        return jnp.minimum(probed, goal.valley_curvature)


def unprobed(zero: Array) -> Probe:
    """What is known at the start."""
    return Probe(zero, jnp.asarray(False), zero + 1, WeakSlope(zero, zero, zero))


def right_side(model: Model, active: ActiveSet, force: Array) -> Array:
    """J^T force, for the `system` whose step balances that force."""
    return active.tangent(force) / (model.steps if active.curvature is None else 1)


def system(model: Model, active: ActiveSet) -> System:
    """H + the penalty's curvature for a sum over entries; else J^T H J + J^T (1 - J) / T."""
    T, curvature = model.steps, active.curvature

    def apply(w: Array) -> tuple[Array, Array, Array]:
        change = model.times(d := active.tangent(w / T) if curvature is None else w)
        of_penalty = (w - d) / T if curvature is None else curvature * d
        return right_side(model, active, change + of_penalty), d, change

    diagonal = model.diagonal + (0 if curvature is None else jnp.maximum(curvature, 0))
    floor = MARGIN * (model.prox_eps if curvature is None else model.eps)
    return System(apply, diagonal, floor)


class _Stop(NamedTuple):
    """When conjugate gradients may stop.

    Attributes:
        may_factor: whether an ill-conditioned system may be left to a factorisation.
        probes, probe_square, free: whether there is a probe; its square in each entry; how many.
        rank: with more free entries than this, flat directions are likely. For a matrix, whose
            columns often nearly repeat others, it is None: they always are.
        floor: the squared residual that is rounding, or is enough in any case.
        curvature: the least that the active set is assumed to have, off its null space.
    """

    goal: Goal
    budget: Budget
    may_factor: Array
    probes: Array
    probe_square: Array
    free: Array
    rank: float | None
    floor: Array
    curvature: Array

    def is_solved(self, it: Iterate) -> Array:
        """The step's error is at most the residual over the least curvature."""
        goal, curvature = self.goal, jnp.minimum(it.curvature, self.curvature)
        forcing = jnp.where(it.marks > 0, _LOOSE_FORCING, jnp.minimum(goal.forcing, _LOOSE_FORCING))
        by_error = (_SHARE_OF_TOL * goal.tol * curvature) ** 2 * goal.x_square
        by_residual = jnp.maximum(self.floor, forcing**2 * it.first_square)
        return it.square <= jnp.maximum(by_error, by_residual)

    def is_probed(self, it: Iterate) -> Array:
        """The residual is small enough to reveal a null direction 999 times in 1,000.

        Past its allowance, a solve that has no reason to expect one, and no factorisation to turn
        to, vouches for what it has resolved: all directions that are not ill-conditioned.
        """
        goal, has_rank = self.goal, self.rank is not None and self.free <= self.rank
        looks_regular = has_rank & (it.curvature >= ILL_CONDITIONED)
        vouches = (it.products >= self.budget.allowance) & looks_regular & ~self.may_factor
        vouches &= it.square <= (_SHARE_OF_TOL * goal.tol * ILL_CONDITIONED) ** 2 * goal.x_square
        return it.met_null | vouches | (it.least_square <= _UNLUCKY**2 * self.probe_square / 3)

    def is_unfinished(self, it: Iterate) -> Array:
        """There is more to do, the budget allows it, and factoring would not be cheaper."""
        is_open = ~self.is_solved(it) & (it.length_square < self.goal.max_square)
        is_open &= it.products < self.budget.allowance
        is_open = jnp.where(self.probes, ~self.is_probed(it), is_open)
        gives_up = self.may_factor & (self.is_costly(it) | (it.curvature < ILL_CONDITIONED))
        return is_open & (it.products < self.budget.products) & ~gives_up

    def is_costly(self, it: Iterate) -> Array:
        """The products so far would have paid for factoring."""
        return it.products + 1 >= self.budget.products_before_factoring


def solve(
    model: Model, active: ActiveSet, goal: Goal, budget: Budget, known: Probe
) -> tuple[Outcome, Probe, Array]:
    """The step, what is then known of its active set, and whether to factor that instead."""
    gradient, reduced = model.gradient + model.times(active.z - model.x), system(model, active)
    force, D = -(gradient + active.slope), reduced.diagonal
    stop, known = _plan(model, active, force, goal, budget, known)
    probe = _probe(model, jnp.sqrt(stop.probe_square * D))
    b, marks = right_side(model, active, force + probe), lambda d: model.kinks(active.z, d)[0] < 1
    it = conjugate_gradients(reduced, b, lambda it, stop: stop.is_unfinished(it), stop, mark=marks)

    bends_down = it.least_curvature < -model.least_bend
    least = jnp.minimum(it.curvature, it.least_curvature)
    least = jnp.where(it.met_null & ~bends_down, 0, least)
    slope = null_space.weak_slope(model, active, it.met_null * it.step, 0, is_factored=False)
    probed = Probe(known.signature, stop.is_probed(it), least, slope)
    known = vectors.where(stop.probes, probed, known)
    # Where the curvature is low, the response to the probe swamps the step.
    is_swamped = stop.probes & (least < ILL_CONDITIONED)
    move, change, gain = vectors.where(is_swamped, (0, 0, 0), (it.step, it.image, it.energy))
    step = Step(active.z, move, gradient, change, gain, crosses_kinks=it.marks > 0)
    runs_off = (it.length_square >= goal.max_square) & (it.curvature < model.eps**0.5)
    report = Report(
        is_reliable=jnp.where(goal.certifies, known.is_complete & ~is_swamped, stop.is_solved(it)),
        is_singular=known.least_curvature <= 0,
        is_unbounded=~stop.probes & (it.met_null | runs_off),
        is_indefinite=bends_down | (known.is_complete & (known.least_curvature < 0)),
        unresolved_error=_unresolved_error(model, active, step, it, stop, known),
        weak_slope=known.weak_slope,
    )
    # A step that crosses kinks is on the wrong active set, whose conditioning does not matter.
    is_hard = (it.curvature < ILL_CONDITIONED) & ~step.crosses_kinks
    is_hard |= (stop.probes & ~report.is_reliable) | stop.is_costly(it)
    # Along a downward bend, a factored step is damped until it is little better than ACGM's.
    is_hard &= ~(bends_down & goal.certifies) | (budget.products_before_factoring <= 0)
    return Outcome(step, report, 1 + it.products, 2, False), known, stop.may_factor & is_hard


def _probe(model: Model, sizes: Array) -> Array:
    """A random force, but none that would shift several free intercepts alike.

    A softmax is blind to that shift, which would pass for ill conditioning and be factored.
    """
    force = sizes * vectors.irregular(sizes.shape, sizes.dtype)
    if model.free_intercepts <= 1:
        return force
    on_coefficients, on_intercepts = jnp.split(force, [vectors.real_size(model.user_x[0])])
    return jnp.concatenate([on_coefficients, on_intercepts - on_intercepts.mean()])


def _unresolved_error(
    model: Model, active: ActiveSet, step: Step, it: Iterate, stop: _Stop, known: Probe
) -> Array:
    """What is left of the force, on the active set and off it, over the least curvature and x."""
    error, gradient = MARGIN * model.gradient_error(1), step.gradient + it.image
    entering = model.entering(active, active.z + it.step, gradient, error) / model.steps
    left = it.square + stop.floor + stop.free * stop.probe_square
    left += vectors.reduce([entering**2 / system(model, active).diagonal])[0]
    least = known.assumed(stop.goal)
    return jnp.sqrt(vectors.ratio(left, jnp.minimum(it.curvature, least) ** 2 * stop.goal.x_square))


def _plan(
    model: Model, active: ActiveSet, force: Array, goal: Goal, budget: Budget, known: Probe
) -> tuple[_Stop, Probe]:
    """A probe is due once the force is within tol or rounding, unless the active set is known."""
    D, x_square = system(model, active).diagonal, goal.x_square
    known, count, moving = _known_without_probe(model, active, D, known)
    curvature = known.assumed(goal)
    # Rounding in A x reaches the gradient through A^T, so it scales with the curvature's root.
    errors = (model.gradient_error(v) for v in (1, curvature if model.at.f._columns else 1))
    square, rounding, floor = vectors.reduce(
        [right_side(model, active, force) ** 2 / D],
        [active.is_free * (error + active.slope_error) ** 2 / D for error in errors],
    )
    is_settled = square <= jnp.maximum(jnp.minimum(goal.tol, _SETTLED) ** 2 * x_square, rounding)
    probes = goal.certifies & is_settled & ~known.is_complete
    # So faint that the response to it is within tol, unless the active set is ill-conditioned.
    faint = (_SHARE_OF_TOL * ILL_CONDITIONED) ** 2 * jnp.maximum(goal.tol**2 * x_square, square)
    may_factor = (moving <= MOST_FACTORED) & (budget.factorisations > 0)
    rank = None if model.at.f._columns else model.at.f._rank(model.at.point)
    probe = probes, probes * faint / jnp.maximum(count, 1), count, rank
    return _Stop(goal, budget, may_factor, *probe, floor + goal.residual_square, curvature), known


def _known_without_probe(
    model: Model, active: ActiveSet, D: Array, old: Probe
) -> tuple[Probe, Array, Array]:
    """A bound that follows from the problem, or else the last probe, complete only if it was on
    this active set. Also how many entries are free, and how many move.
    """
    f, is_free = model.at.f, active.is_free
    # A convex f adds to the penalty's curvature. After centring, a lone intercept is on its own.
    is_coupled = is_free & model.is_coefficient() if model.free_intercepts == 1 else is_free
    hashes = is_free * vectors.irregular(D.shape, D.dtype)
    count, moving, signature, slopes, share_of_f = vectors.reduce(
        [is_free, is_free | (active.z != model.x), hashes, active.slope != 0],
        [jnp.where(is_coupled, model.diagonal / D if f._convex else 1, 0)],
    )
    # A step that relies on such a bound takes fewer products than a probe.
    is_bounded = 1 - share_of_f >= 10 * ILL_CONDITIONED
    # With more free entries than f has rows, and no penalty on them, x is certainly not unique.
    is_singular = (count > f._rank(model.at.point)) & (slopes == 0) & (active.curvature is not None)
    bound = unprobed(0 * count)._replace(least_curvature=jnp.where(is_singular, 0, 1 - share_of_f))
    known = vectors.where(is_bounded | is_singular, bound, old)
    is_complete = is_bounded | is_singular | (old.is_complete & (signature == old.signature))
    return known._replace(signature=signature, is_complete=is_complete), count, moving
