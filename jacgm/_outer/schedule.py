"""How long ACGM runs before the next termination test and Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import loop
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._newton.budget import Descent, can_compare, cholesky_cost
from jacgm._outer.error import Evidence
from jacgm._outer.history import History
from jacgm._outer.settings import Settings
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm.methods._base import Method

# The active set counts as found once it has been steady for this many iterations. That is about
# what a local model and a short Newton solve cost, so neither a wait nor a false start wastes much.
_PATIENCE = 8
# ACGM waits for that at most this many times as long. A factored solve can find it too, so then
# the multiple is the cost of a factorisation, within these bounds.
_SHORTEST_WAIT, _LONGEST_WAIT = 2, 8
# While it outpaces a Newton step, it goes on for up to this many times that step's cost. Such steps
# then waste a fifth of the work at most.
_LONGEST_IF_FASTER = 4
# Without Newton steps, it runs for the iterations so far over this, which bounds the waste.
_RUN_DIVISOR = 4
# A step is shorter than the error by the condition number, so it must be well within tol.
_SHARE_OF_TOL = 0.03
# The support shows once the steps have fallen by this factor.
_FALL_FOR_SUPPORT = 1e-2
# The share of a working set that may be in use, so that others can enter.
ROOM = 0.85


class Schedule(NamedTuple):
    """What ends a run of ACGM: an active set steady so long, or a step this short beside x."""

    patience: Array
    length: Array


def begin(settings: Settings) -> Schedule:
    """The schedule of the first run."""
    return Schedule(jnp.int32(_PATIENCE), _SHARE_OF_TOL * settings.tol)


def update(
    old: Schedule, settings: Settings, run: Run, found: Evidence, history: History, share: Array
) -> Schedule:
    """The schedule after a Newton step, of which the line search took a `share`.

    The patience is 0 after a whole step that was factored and made progress, and 1 after any other
    whole step. After a cut step it is `_PATIENCE` in the first case, and doubles otherwise.
    """
    newton = found.newton
    doubled = jnp.clip(2 * old.patience, _PATIENCE, jnp.maximum(run.iterations, _PATIENCE))
    progresses = newton.is_factored & (share > 0) & (history.stalls == 0)
    is_whole = (share == 1) & ~newton.step.crosses_kinks
    if not found.model.is_small:
        # So costly a step is compared with ACGM, unless quadratic convergence makes it the last.
        is_far = (history.residual**2 > settings.tol) | newton.report.is_indefinite
        is_whole &= ~(newton.is_factored & is_far & can_compare(found.model, newton))
    patience = jnp.where(is_whole, ~progresses, jnp.where(progresses, _PATIENCE, doubled))
    if found.model.f._product_error and settings.newton:
        # Where the active set had to be factored, ACGM would follow the error of f's products.
        patience = jnp.where(newton.is_factored, 0, patience)
    # The error falls as the steps do, so this residual tells which step will be short enough.
    fall = _SHARE_OF_TOL * jnp.minimum(settings.tol / history.residual, 1)
    length = vectors.finite_or_zero(fall * run.last_step.length / run.last_step.size)
    return Schedule(patience, length.astype(old.length.dtype))


def is_crowded(run: Run) -> Array:
    """Whether the last step moved more entries than a working set has `ROOM` for.

    ACGM's first steps use far more than its last, so the support does not show until then.
    """
    return run.last_step.moving > ROOM * vectors.real_size(run.state.x.x)


def advance(
    problem: Problem,
    method: Method,
    run: Run,
    settings: Settings,
    schedule: Schedule,
    descent: Descent,
    found: Evidence,
    residual: Array,
) -> Run:
    """One run of ACGM. `residual` is only for the progress bar."""
    start, support_only = run.iterations, settings.support_only
    if_factored = min(max(int(cholesky_cost(found.model)), _SHORTEST_WAIT), _LONGEST_WAIT)
    wait = jnp.where(found.newton.is_factored, if_factored, _LONGEST_WAIT)
    without_newton = jnp.maximum(start // _RUN_DIVISOR, _PATIENCE)
    most = jnp.where(settings.newton | support_only, wait * schedule.patience, without_newton)
    most, longest = jnp.minimum(most, settings.max_iter - start), None
    if settings.newton and not found.model.is_small:
        # Half of the iterations are kept back, since it may take Newton steps to end the solve.
        longest = _LONGEST_IF_FASTER * descent.cost * (most > 0)
        longest = jnp.minimum(longest, (settings.max_iter - start) / 2)

    def continues(run: Run, start: Array, most: Array, plan: Schedule, *others: PyTree) -> Array:
        step, done, (descent, longest) = run.last_step, run.iterations - start, others
        is_steady = settings.newton & (step.steady >= plan.patience)
        # While L is coming down from far too high, a short step means nothing. A rescaled solve
        # starts with a unit diagonal, for which its L of 1 is not too high.
        is_L_settled = (run.search.L >= run.state.L) | (settings.rescale & (start == 0))
        is_short = step.is_negligible & is_L_settled
        is_short |= ~step.is_noisy & (step.length <= plan.length * step.size)
        is_short |= support_only & (step.length <= _FALL_FOR_SUPPORT * step.longest)
        goes_on = (done == 0) | ~(is_steady | is_short) | (support_only & is_crowded(run))
        goes_on &= done < most
        if longest is None:
            return goes_on
        return goes_on | ((done < longest) & ~is_short & descent.is_outpaced(run.value, done))

    def watch(run: Run) -> None:
        if settings.watch:
            shown = residual.astype(run.value.dtype)
            settings.watch(run.iterations, run.value, shown, run.counts.psi)

    run = run._replace(last_step=run.last_step._replace(steady=jnp.int32(0)))
    limits = start, most, schedule, descent, longest
    return loop.advance(problem, method, run, continues, *limits, watch=watch)
