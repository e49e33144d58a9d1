"""The null space of f's Hessian, along which the penalty alone decides x.

A penalty below the Hessian's rounding is lost in the Newton system, though it makes x unique. Its
slope along a null direction still shows that x is not optimal. The next step then minimises
Psi(x + d) subject to H d = 0, by one pass of the method of multipliers:

    d = argmin  <y, d> + <d, H d> / 2 + boost Psi(x + d),    y += H d

That is the ordinary model, with the multiplier y for f's gradient, and a boost so large that the
penalty is resolved. So the ordinary Newton solve serves, for any penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._newton.model import MARGIN, ActiveSet, Model
from jacgm._newton.records import Goal, Outcome, Report, WeakSlope
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import row

# A pass gains about five digits, and one more confirms it. More than 8 are cycling on rounding.
# Where the boost had to be eased, a pass may gain only a third of a digit.
_MOST_PASSES, _MOST_IF_EASED = 8, 24


class State(NamedTuple):
    """The method of multipliers, between Newton steps.

    Attributes:
        is_due: whether the next step is one of its passes.
        boost, diagonal: those of its passes, as in `WeakSlope`.
        error: the relative length of its last pass, plus those of all steps since.
        is_eased: whether the boost was lowered, because it bent directions in which f curves.
    """

    is_due: Array
    multiplier: Array
    boost: Array
    diagonal: Array
    error: Array
    passes: Array
    is_eased: Array


def begin(size: int, zero: Array) -> State:
    """The state before any step."""
    no = jnp.asarray(False)
    return State(no, jnp.full(size, zero), zero, zero, zero + jnp.inf, jnp.int32(0), no)


def _resolvable_curvature(model: Model) -> float:
    """A curvature that keeps a quarter of its digits beside a unit diagonal."""
    return (MARGIN**2 * model.eps) ** 0.75


def weak_slope(
    model: Model, active: ActiveSet, p: Array, of_tilt: Numeric, is_factored: bool
) -> WeakSlope:
    """The penalty's slope s along a random null direction p, if the penalty needs a boost there.

    The error is the cosine of s and p's penalised part, times the root of the number of entries, as
    p is only one of the directions. `of_tilt` is the part of <s, p> that is known to be rounding.

    The boost lifts the penalty's curvature, taken as ‖s‖ / ‖x‖ as for a ridge, to a resolvable
    share of the mean D on the entries of p. Too large a boost swamps the small columns, so a
    factored solve takes about the geometric mean, and raises the boost if a pass shows it too
    small. Conjugate gradients would not show that, so they take the root mean square.
    """
    D, is_penalised = model.diagonal, abs(active.slope) > MARGIN * active.slope_error
    order = 1 / 32 if is_factored else 2  # of the power mean; 0 would be the geometric one
    s, weights = is_penalised * active.slope, is_penalised * D * p**2
    terms = [s * p, s**2 / D, D * p**2, is_penalised, weights]
    along, s_square, p_square, count, total, of_D, of_s, of_x = vectors.reduce(
        terms + [weights * v for v in (D**order, s**2, active.z**2)]
    )
    above = row([(along - of_tilt) ** 2 * count * total, of_x, of_D], D.dtype)
    ratios = above / row([s_square * p_square**2, of_s, total], D.dtype)
    error, x_over_s, diagonal = ratios ** np.array([0.5, 0.5, 1 / order], np.float32)
    boost = _resolvable_curvature(model) * diagonal * x_over_s
    # Conjugate gradients give p only half its digits. Rounding tilts it towards low curvatures too.
    is_seen = (error > max(MARGIN**2 * model.eps**0.5, model.least_move)) & (boost > 1)
    return WeakSlope(jnp.where(is_seen, error, 0), boost, diagonal)


def adapted(state: State, model: Model, goal: Goal) -> tuple[Model, Goal]:
    """The model and the goal of a pass if one is due, and else those given."""
    # A diagonal that is as even as the penalty keeps the null space well conditioned.
    of_pass = {
        "boost": state.boost,
        "gradient": state.multiplier,
        "diagonal": jnp.maximum(model.diagonal, state.diagonal),
    }
    chosen = vectors.where(state.is_due, of_pass, {name: getattr(model, name) for name in of_pass})
    exact = goal._replace(
        certifies=False,
        forcing=0,
        max_square=np.inf,
        singular_curvature=_resolvable_curvature(model),
    )
    return model.replace(**chosen), vectors.where(state.is_due, exact, goal)


def amend_report(state: State, report: Report, tol: Array, may_step: bool) -> tuple[Report, Array]:
    """The report with what the null space may hide, and whether a pass is wanted.

    Once a weak slope has been seen, x is optimal only if a pass has confirmed it. A pass ignores
    f's gradient, so it is itself no evidence for termination.
    """
    is_plain, is_unconfirmed = ~state.is_due, state.error > tol / 2
    is_open = is_plain & is_unconfirmed & ((report.weak_slope.error > 0) | (state.passes > 0))
    has_passes = state.passes < jnp.where(state.is_eased, _MOST_IF_EASED, _MOST_PASSES)
    wants_pass = is_open & has_passes & may_step
    # With no passes left, the last one's length is the best measure of what remains.
    hidden = jnp.where(has_passes, report.weak_slope.error, state.error)
    report = report._replace(
        is_reliable=report.is_reliable & is_plain & ~wants_pass,
        is_unbounded=report.is_unbounded & is_plain & is_unconfirmed,
        unresolved_error=report.unresolved_error + jnp.where(is_open, hidden, 0),
    )
    return report, wants_pass


def update(state: State, outcome: Outcome, error: Array, tol: Array, is_due: Array) -> State:
    """The state after a step whose relative length is `error`.

    The rounding of H d lies partly in the null space, where y must have no part. So y starts anew
    after a long pass. But a pass about as long as the last was undone, because it moved where f
    curves as little as the boosted penalty. From then on y is kept, and the boost is lower.
    """
    step, report = outcome.step, outcome.report
    of_pass = jnp.where(report.is_reliable & ~report.is_unbounded, error, jnp.inf)
    is_short = error**2 < tol
    # The last pass, and the steps that undid it, add up to a few times its length. The second
    # test also rules out a pass that was not reliable.
    is_repeated = (MARGIN * of_pass > state.error) & (of_pass < state.error) & ~is_short
    eases = state.is_due & outcome.is_factored & is_repeated & ~state.is_eased
    multiplier = (is_short | state.is_eased) * (step.gradient + step.change)
    # The first slope sets the boost. One that a factored pass leaves unresolved raises it.
    slope = report.weak_slope
    is_unresolved = outcome.is_factored & (slope.error > 0)
    is_new = jnp.where(state.is_due, is_unresolved, is_due & (state.passes == 0))
    boost = jnp.where(is_new, slope.boost * jnp.where(state.is_due, state.boost, 1), state.boost)
    return State(
        is_due,
        jnp.where(state.is_due, multiplier, state.multiplier),
        jnp.where(eases, boost / MARGIN, boost),
        jnp.where(is_new, slope.diagonal, state.diagonal),
        jnp.where(state.is_due, of_pass, state.error + error),
        state.passes + state.is_due,
        state.is_eased | eases,
    )
