"""The two-way search for L, the monotone rule and the restart, all made safe from rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.measure import NEGLIGIBLE, Measure
from jacgm._linalg.vectors import epsilon, finite_or_zero, vanishing
from jacgm._problem import Problem
from jacgm._results import Status, first_status
from jacgm.methods._base import Method
from jacgm.prox._custom import projects

# Enough doublings to cross the whole range of float64. It bounds an iteration whatever r_u is.
_MAX_BACKTRACKS = 2500
# F(z) may exceed F(x) by this many rounding errors and still count as no worse.
SLACK = 4


class Search(NamedTuple):
    """What the search remembers.

    Attributes:
        L: the estimate to try next.
        backtracks: rejected trials since the last accepted one.
        steepest: the largest curvature that was measured clear of rounding; 0 if none was.
        at_rest: whether the momentum is known to be 0, so that y = x.
    """

    L: Array
    backtracks: Array
    steepest: Array
    at_rest: Array


class Decision(NamedTuple):
    """What becomes of a trial.

    Attributes:
        descended: it passed the descent test.
        accepted: it completes an iteration.
        taken: x moves to z.
        dropped: it failed through its momentum, and not through L.
        restarted: the momentum is dropped, for that reason or as a restart.
        status: `RUNNING`, unless no trial can succeed.
    """

    descended: Array
    accepted: Array
    taken: Array
    dropped: Array
    restarted: Array
    status: Array


def admissible(method: Method, L: Array) -> Array:
    """L, held off 0 and off mu_f: the formulas divide by L - mu_f, and square 1 / L."""
    return jnp.maximum(L, jnp.maximum(method.mu_f * (1 + epsilon(L) ** 0.5), vanishing(L)))


def begin(method: Method, L: Array, steepest: Array, at_rest: bool) -> Search:
    """The search before the first trial from an estimate L."""
    first = admissible(method, method.r_d * L) if method.line_search else L
    return Search(first, jnp.zeros((), jnp.int32), steepest, jnp.asarray(at_rest))


def decide(
    search: Search, problem: Problem, method: Method, m: Measure, value: Array, eps: float
) -> tuple[Decision, Search]:
    """Decide on a trial from an x with F(x) = `value`, and set up the next one."""
    descended = _descends(search, m, eps)
    accepted = m.is_finite & (descended if method.line_search else ~jnp.isnan(m.curvature))
    taken = accepted & _improves(m, value, search.L, eps) if method.monotone else accepted
    if projects(problem.psi):
        # A step from x itself lowers F but for the projection's error, which must not pin x.
        taken |= accepted & descended & search.at_rest
    # If f breaks down at y, the momentum has left its domain, and no L would bring it back.
    has_broken = ~m.is_finite if method.line_search else ~accepted
    dropped = has_broken & ~search.at_rest
    restarted = dropped | (accepted & (m.alignment < 0) & method.restart)

    seen = jnp.where(accepted & ~m.is_noisy, jnp.minimum(m.curvature, search.L), 0)
    new = Search(
        jnp.where(dropped, search.L, _next_estimate(search, method, m, accepted)),
        backtracks=jnp.where(accepted, 0, search.backtracks + ~dropped),
        steepest=jnp.maximum(search.steepest, seen),
        at_rest=restarted | (search.at_rest & ~accepted),
    )
    exhausted = (new.backtracks > _MAX_BACKTRACKS) | jnp.isinf(new.L)
    status = first_status(
        (has_broken & search.at_rest, Status.NON_FINITE), (exhausted, Status.LINE_SEARCH_FAILED)
    )
    return Decision(descended, accepted, taken, dropped, restarted, status), new


def _descends(search: Search, m: Measure, eps: float) -> Array:
    """The descent test. Noise may not push L far past every curvature that was really seen."""
    is_high_enough = (search.steepest > 0) & (2 * search.steepest <= search.L)
    excused = m.is_negligible | (is_high_enough & m.is_noisy)
    return (m.curvature <= search.L * (1 + NEGLIGIBLE * eps)) | (excused & ~jnp.isnan(m.curvature))


def _next_estimate(search: Search, method: Method, m: Measure, accepted: Array) -> Array:
    """Lower L after a success and raise it after a failure."""
    L = search.L
    if not method.line_search:
        return L
    # An L above anything that f or psi accounts for may be what makes the step negligible.
    too_high = (L - search.steepest) * m.size**2 > m.sensitivity
    too_high &= m.sensitivity + search.steepest > 0
    lowered = jnp.where(m.is_negligible & ~too_high, L, admissible(method, method.r_d * L))
    raised = method.r_u * L
    if method._jumps_to_curvature:  # to where backtracking would end, on average
        needed = jnp.where(m.is_noisy, 0, finite_or_zero(m.curvature))
        raised = jnp.maximum(raised, jnp.sqrt(method.r_u) * needed)
    return jnp.where(accepted, lowered, raised)


def _improves(m: Measure, value: Array, L: Array, eps: float) -> Array:
    """The monotone test F(z) <= F(x) = `value`, with an allowance for rounding.

    The descent test and convexity give F(z) - F(x) <= (L + mu_psi) (‖s‖² / 2 - <s, z - x>). Where
    that proves descent, the allowance also covers cancellation inside f and an inexact prox, which
    would otherwise pin x to one luckily low value.
    """
    slack = min(eps, float(jnp.finfo(L.dtype).eps)) * (jnp.abs(m.f_z) + jnp.abs(m.psi_z))
    hidden = eps * (jnp.abs(m.f_z) + m.sensitivity + L * m.size**2)
    slack = SLACK * (slack + jnp.where(m.alignment >= m.length**2 / 2, hidden, 0))
    return jnp.isinf(value) | (m.f_z + m.psi_z - value <= jnp.where(jnp.isfinite(slack), slack, 0))
