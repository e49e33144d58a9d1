"""The termination test of the outer loop: named predicates, and one ordered choice of status."""

from functools import cached_property

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._newton.model import MARGIN
from jacgm._newton.scales import least_in_range
from jacgm._outer import history, valley
from jacgm._outer.error import Evidence
from jacgm._outer.history import TAIL_STEPS, History
from jacgm._outer.settings import Settings, is_single
from jacgm._results import RUNNING, Status, first_status

# Outer iterations in a row without progress that end a solve: near rounding, and otherwise.
_STALLS_NEAR_ROUNDING, _STALLS = 4, 8
HALFWAY_TO_STALL = _STALLS_NEAR_ROUNDING // 2
# An L this far above any curvature of f has been driven up by steps that failed to lower F.
_UNEXPLAINED = 1e3
# A start with one right digit has most of its active set, and is in the reach of Newton's method.
_WARM = 0.1


def check(settings: Settings, run: Run, found: Evidence, old: History) -> tuple[Run, History]:
    """The run with its status, and the history, after a test.

    The first test only notes F, unless its step shows that the start is warm.
    """
    noted, is_first = history.at_start(old, found.model, run, settings), old.checks == 0
    seen = history.update(vectors.where(is_first, noted, old), run, found, settings)
    test = _Test(settings, run, found, seen)
    residual = jnp.maximum(test.residual, jnp.where(test.ends_in_valley, 1, 0))
    later = test.status, test.history._replace(residual=residual)
    report = found.newton.report
    is_warm = report.is_reliable & ~report.is_indefinite & (found.error.overall <= _WARM)
    status, seen = vectors.where(is_first & ~is_warm, (run.status, noted), later)
    return run._replace(status=status), seen


class _Test:
    """The predicates at one x. `value` is F there, and `eps` the precision of x."""

    def __init__(self, settings: Settings, run: Run, found: Evidence, seen: History) -> None:
        self.settings, self.run, self.history = settings, run, seen
        self.model, self.norms, self.error = found.model, found.norms, found.error
        self.report, self.stiffest = found.newton.report, found.stiffest
        self.is_in_valley = settings.newton and valley.holds_x(found)
        self.value, self.eps = self.model.at.value + run.penalty, vectors.epsilon(self.model.user_x)

    @cached_property
    def status(self) -> Array:
        """The first that applies. Any end but a strict minimum is `NO_MINIMUM` if x has run off."""
        run = self.run
        status = first_status(
            (jnp.isnan(run.value), Status.NON_FINITE),
            (run.status != RUNNING, run.status),
            (run.stays_infeasible, Status.NON_FINITE),
            (self.has_converged, Status.CONVERGED),
            (self.has_stalled & self.is_near_rounding, Status.PRECISION_LIMIT),
            (self.has_stalled, Status.LINE_SEARCH_FAILED),
            (run.iterations >= self.settings.max_iter, Status.MAX_ITER),
        )
        # Far out, rounding hides the slope of F, and a null direction passes for one in which x is
        # merely not unique. Where the squares of slopes underflow, no test can be trusted again.
        is_doubtful = (status != RUNNING) & ((status != Status.CONVERGED) | self.report.is_singular)
        is_doubtful |= jnp.abs(self.value) < vectors.vanishing(run.value)
        return jnp.where(self.has_run_off & is_doubtful, jnp.int32(Status.NO_MINIMUM), status)

    @cached_property
    def has_converged(self) -> Array:
        """A reliable step shows an error within the tolerance, and F is no worse than at first."""
        tol = jnp.where(self.is_stagnating, self.settings.final_tol, self.settings.tol)
        is_bounded = ~self.report.is_unbounded | (
            self.has_negligible_null_slope & self.is_stagnating
        )
        if is_single(self.model.eps):  # following a slope soon adds enough rounding to hide it
            is_bounded &= ~(self.history.has_open_slope & self.report.is_singular)
        is_no_worse = jnp.isfinite(self.value) & (self.value <= self.history.ceiling)
        is_sound = self.report.is_reliable & is_bounded & is_no_worse & self.is_in_range
        # Near a saddle the damped step is short, however far descent would go on.
        is_sound &= ~self.report.is_indefinite | self.is_stagnating
        return is_sound & jnp.logical_not(self.is_in_valley) & (self.residual <= tol)

    @cached_property
    def ends_in_valley(self) -> Array:
        """There no digit of x is known, unless a reliable step gains only what rounding x lost."""
        is_noise = self.report.is_reliable & (self.history.gain <= self.eps**2 * self.norms.scaled)
        return self.is_in_valley & ~is_noise & (self.status != RUNNING)

    @cached_property
    def residual(self) -> Array:
        """The relative error in x. Once progress is ending, a more lenient one if that passes."""
        passes = self.is_stagnating & (self.lenient_residual <= self.settings.final_tol)
        # The length of a step along a downward bend says only that no digit is known.
        most = jnp.where(self.report.is_indefinite, 1, jnp.inf)
        return jnp.where(passes, self.lenient_residual, jnp.minimum(self.error.residual, most))

    @cached_property
    def lenient_residual(self) -> Array:
        """The error without the parts of x that have no size to compare it with."""
        error, norms = self.error, self.norms
        # The minor entries may be 0 but for their error, and so may all of x.
        residual = jnp.maximum(error.overall, jnp.where(MARGIN * error.minor < 2, error.minor, 0))
        is_zero = norms.scaled + error.scaled_square <= (MARGIN * self.eps) ** 2 * abs(self.value)
        residual = jnp.where(is_zero, self.eps, residual)
        # Ignore null directions along which F cannot fall, and judge the others by their gain.
        return jnp.where(self.has_negligible_null_slope, error.by_gain, residual)

    @cached_property
    def has_negligible_null_slope(self) -> Array:
        """The step follows a slope too faint to lower F by `tol`, even over a way as long as x."""
        fall = self.settings.final_tol * abs(self.value) + self.eps**2 * self.model.x_square
        is_faint = self.history.gain <= self.error.scaled * fall
        return self.gains_nothing & self.report.is_singular & self.report.is_unbounded & is_faint

    @cached_property
    def gains_nothing(self) -> Array:
        """A reliable step would lower F by less than its rounding."""
        gain, rounding = self.history.gain, self.model.value_error(self.run.penalty)
        return self.report.is_reliable & (gain > 0) & (gain <= rounding)

    @cached_property
    def is_near_rounding(self) -> Array:
        """Rounding, or the error of a projection, is what keeps the steps from making progress."""
        is_inexact = self.model.projection_error**2 > self.eps**2 * self.norms.plain
        is_unexplained = _UNEXPLAINED * len(self.model.x) * self.stiffest < self.run.state.L
        # Only the allowance for rounding lets a step raise F.
        has_risen = self.settings.newton & (self.value > self.history.ceiling)
        has_noisy_steps = (self.run.last_step.is_noisy | is_inexact | has_risen) & ~is_unexplained
        return has_noisy_steps | self.gains_nothing | ~self.is_in_range

    @cached_property
    def has_stalled(self) -> Array:
        """Too many outer iterations have made no progress."""
        is_spent = self.is_near_rounding & jnp.logical_not(self.is_in_valley)
        limit = jnp.where(is_spent, _STALLS_NEAR_ROUNDING, _STALLS)
        return self.history.stalls >= limit

    @cached_property
    def is_stagnating(self) -> Array:
        """The solve has stalled, or is halfway there near rounding."""
        is_halfway = self.history.stalls >= HALFWAY_TO_STALL
        return self.has_stalled | (self.is_near_rounding & is_halfway)

    @cached_property
    def has_run_off(self) -> Array:
        """x has followed a tail of F, or a null direction far down, or F is about to overflow."""
        seen, largest = self.history, float(jnp.finfo(self.run.value.dtype).max)
        has_fallen = seen.was_unbounded & (self.value < seen.floor)
        return (seen.tail_steps >= TAIL_STEPS) | has_fallen | (self.value < -(largest**0.75))

    @cached_property
    def is_in_range(self) -> Array:
        """The precision can judge x: the square of an error neither underflows nor overflows.

        If F, here and at the start, is below the user's range, x must also be a strict minimum to
        within `tol`, as seen in a wider precision.
        """
        norms, pulled, least = self.norms, self.error.pulled, least_in_range(self.value.dtype)
        has_squares = jnp.minimum(norms.plain, norms.scaled) > least
        has_squares &= norms.plain + norms.scaled < jnp.inf
        size = jnp.maximum(abs(self.history.ceiling), abs(self.value))
        is_faint = size < MARGIN * least_in_range(self.run.value.dtype)
        is_faint &= (size > 0) | (pulled > 0)  # else x solves a problem whose F is 0
        is_strict = (self.error.residual <= self.settings.tol) & (size > MARGIN * least)
        is_strict &= (self.model.uncurved == 0) & ~self.report.is_singular
        is_zero = norms.is_zero_optimal | (norms.count + pulled == 0)
        return (has_squares & (~is_faint | is_strict)) | is_zero
