"""Narrow, curved valleys, in which a short Newton step does not mean a small error.

Off the floor of a valley, its walls add curvature that shortens each step, however far descent
would go on. A valley so flat that it looks like a null direction is found in `direct`.
"""

import jax.numpy as jnp
from jax import Array

from jacgm._newton.model import Model
from jacgm._newton.records import ILL_CONDITIONED
from jacgm._outer.error import Evidence
from jacgm._outer.settings import LEAST_STEP_SHARE, default_tolerance, is_single
from jacgm._support.arrays import SINGLE_EPS, Numeric

# In a valley the steps stay about as long as float32's default tol, unless they converge. A flat
# step shows that they do once it is too short to be worth taking at that tol.
_SHORT = LEAST_STEP_SHARE * default_tolerance(SINGLE_EPS)


def _can_show(model: Model) -> bool:
    """The flat directions of a linear model are straight, and float32 hides a valley's slope."""
    is_straight = model.f._quadratic or model.f._columns is not None
    return model.may_have_valleys() and not (is_straight or is_single(model.eps))


def holds_x(found: Evidence) -> Numeric:
    """Whether the step is flat and has a real slope, or is factored and left one unresolved."""
    model, error, report = found.model, found.error, found.newton.report
    if not _can_show(model):
        return False
    is_moving = (error.scaled > _SHORT) & (error.curvature < ILL_CONDITIONED)
    is_moving &= error.curvature * error.scaled > model.off_floor**2
    return is_moving | (found.newton.is_factored & report.is_singular & ~report.is_reliable)


def least_curvature(old: Array, found: Evidence, share: Array, tol: Array) -> Array:
    """That of the valley which x follows, after the line search took a `share` of a step.

    A valley bends away from a long, flat step, which is then cut. A long, steep one has left it,
    and the curvature is then infinite.
    """
    if not _can_show(found.model):
        return old
    curvature = found.error.curvature
    is_long = (found.error.scaled > tol) & (curvature > 0) & ~found.newton.report.is_unbounded
    least = jnp.where(is_long & (share < 1), jnp.minimum(curvature, old), old)
    return jnp.where(is_long & (curvature >= ILL_CONDITIONED), jnp.inf, least)
