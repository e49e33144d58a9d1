"""The Newton system on one active set, solved by a damped Cholesky factorisation.

With S the system and M = S + damping, t = damping / M is 1 along a null direction, and near 0 along
all that the precision resolves. Powers of t therefore project on the null space. If the force along
that is only rounding, the step is (1 - t)² (1 + 3 t) / M times the force, which drops it and is
otherwise exact to t². If not, it is the damped step, which runs along the null space to a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._linalg import cholesky, vectors
from jacgm._linalg.vectors import Map, matmul
from jacgm._newton import null_space
from jacgm._newton.model import MARGIN, ActiveSet, Model
from jacgm._newton.records import Report
from jacgm._newton.scales import FEW
from jacgm._support.arrays import SINGLE_EPS, Numeric
from jacgm._transforms.control import once


def least_damping(model: Model) -> float:
    """Well above the rounding in the eigenvalues of a Hessian with a unit diagonal."""
    return MARGIN * len(model.x) ** 0.5 * model.eps


class _System(NamedTuple):
    """M w = right_side(force), with about a unit diagonal. The step is step_of(w)."""

    inverse: Map
    damping: Array
    right_side: Map
    step_of: Map


class _NullPart(NamedTuple):
    """The null part w of a solution, with ‖w‖² and <w, S w>.

    The others are Σ D d², <g, d> and <d, H d> for its step d.
    """

    w: Array
    square: Array
    energy: Array
    raw_square: Array
    slope: Array
    curvature_of_f: Array


def _factored(model: Model, H: Array, active: ActiveSet, damping: Array) -> _System:
    """S is H + the penalty's curvature for a sum over entries, and else C H C + C - C² / T."""
    identity = lax.broadcasted_iota(jnp.int32, H.shape, 0) == jnp.arange(len(H), dtype=jnp.int32)
    if active.curvature is not None:
        scale = active.tangent(lax.rsqrt(model.diagonal + jnp.maximum(active.curvature, 0)))
        own = jnp.where(scale > 0, active.curvature * scale**2 + damping, 1)
        inverse = cholesky.inverse(scale * H * scale[:, None] + identity * own)
        return _System(inverse, damping, scale.__mul__, scale.__mul__)
    # Where J is neither 0 nor 1, its rounding sets the scale, and not H.
    T, C = model.steps, active.matrix
    J, rounding = jnp.diagonal(C) / T, model.prox_eps / model.eps / len(H)
    scale = lax.rsqrt(T) * lax.rsqrt(jnp.where(J * (1 - J) == 0, T * model.diagonal, rounding))
    basis = C * scale
    # Through a bisection, JAX's J is an oblique projection. With C.T, its C - C² / T is still 0.
    S = matmul(basis.T, matmul(H, basis) + (identity - C.T / T[:, None]) * scale)
    inverse = cholesky.inverse(S + identity * jnp.where(active.is_free, damping, 1))
    return _System(inverse, damping, lambda force: matmul(force, basis), lambda w: matmul(basis, w))


def solve(
    model: Model, active: ActiveSet, force: Array, H: Array, damping: Array
) -> tuple[Array, Report, Array]:
    """The step that balances a force, the report on it, and whether the damping was enough.

    A random force, the probe, is solved for beside it. Its response is large if t is not tiny.
    """
    system, no = _factored(model, H, active, damping), jnp.asarray(False)
    b = system.right_side(force)
    probe = system.right_side(vectors.irregular(b.shape, b.dtype) * jnp.sqrt(model.diagonal))
    both = system.inverse(jnp.where(np.array([True, False]), b[:, None], probe[:, None]))
    square, response = vectors.reduce([both[:, 0] ** 2, both[:, 1] ** 2])
    is_definite, zero = jnp.isfinite(square + response), jnp.zeros_like(square)
    return once(
        is_definite & (damping**2 * response > model.eps),
        lambda _: _solve_if_singular(model, active, H, system, b, both),
        (system.step_of(both[:, 0]), Report.regular(~no, zero), is_definite),
    )


def _solve_if_singular(
    model: Model, active: ActiveSet, H: Array, system: _System, b: Array, both: Array
) -> tuple[Array, Report, Array]:
    """The same, where the system may be singular. `both` is [b, probe] / M, and tk is t^k b / M."""
    powers, damping = [both.T], system.damping
    for _ in range(3):
        powers.append(damping * system.inverse(powers[-1].T).T)
    (t0, _), (t1, _), (t2, probe2), (t3, probe3) = powers
    error = model.null_slope_error() + MARGIN * active.slope_error
    error = system.right_side(error * vectors.irregular(b.shape, b.dtype))
    d, energy = system.step_of(t3), damping * t3 * (t2 - t3)
    # For a sum over entries, <d, H d> follows from the energy, which saves a product's kernels.
    of_f = d * matmul(H, d) if active.curvature is None else energy - active.curvature * d**2
    of_null = [t3**2, energy, model.raw_diagonal * d**2, model.gradient * d, of_f]
    whole, before, after, rounding, *sums = vectors.reduce(
        [v**2 for v in (t0, probe2, probe3, error)] + of_null
    )
    null = _NullPart(t3, *sums)
    # Rounding explains no slope along a real curvature. A flag of its own would cost kernels.
    rounding = jnp.where(_is_in_valley(model, system, null), -1, rounding)
    is_sloped, is_singular = damping**2 * null.square > rounding, 4 * after > before  # t > 1 / 2
    w = t0 + jnp.where(is_sloped, 0, t1 - 5 * t2 + 3 * t3)
    Mw = b + jnp.where(is_sloped, 0, damping * (t0 - 5 * t1 + 3 * t2))
    p = system.step_of(damping * probe3)
    nearly_cancels, of_tilt = _through_columns(model, system, p, active.slope)
    report = Report(
        is_reliable=~(rounding < 0) & (~is_singular | ~nearly_cancels),
        is_singular=is_singular,
        is_unbounded=is_sloped & (4 * null.square > whole),
        is_indefinite=jnp.asarray(False),
        unresolved_error=jnp.zeros_like(whole),
        weak_slope=null_space.weak_slope(model, active, is_singular * p, of_tilt, is_factored=True),
    )
    return system.step_of(w), report, ~_follows_data_rounding(model, system, w, Mw, b, rounding)


def _is_in_valley(model: Model, system: _System, null: _NullPart) -> Numeric:
    """Whether the null part curves as rounded data could not make it, and has far to go.

    Then it lies in a valley, as that of a matrix factorisation or a sum of exponentials. Its slope
    is real, and it falls short by the ratio of the damping to the curvature.
    """
    if not model.may_have_valleys():
        return False
    energy, damped = abs(null.energy), system.damping * null.square
    to_x = jnp.sqrt(vectors.ratio(model.x_square, null.raw_square))
    # Even float64 may hold data that float32 has rounded.
    of_data = (SINGLE_EPS / model.eps + 4) * least_damping(model)
    is_curved = of_data * null.square < energy
    d = system.step_of(to_x * null.w)
    is_curved |= model.is_curved_along(d, to_x * null.slope, to_x**2 * null.curvature_of_f)
    # The slope is damping ‖w‖. A large curvature here may all come from lying off the floor.
    has_slope = system.damping > model.off_floor**2 * to_x
    on_floor = jnp.minimum(energy, model.off_floor * null.square)
    goes_far = damped > model.least_move * to_x * on_floor
    return is_curved & has_slope & goes_far & (damped > energy / 4)


def _follows_data_rounding(
    model: Model, system: _System, w: Array, Mw: Array, b: Array, rounding: Array
) -> Array:
    """Whether a sizeable step has only the curvature and the slope that rounded data would give a
    null direction. More damping then makes it one again."""
    eps, raw = vectors.epsilon(model.user_x), model.raw_diagonal * system.step_of(w) ** 2
    square, energy, slope, raw_square = vectors.reduce([w**2, w * Mw, w * b, raw])
    is_flat = energy <= 5 * system.damping * square + (2 * eps) ** 2 * raw_square
    is_sizeable = raw_square > model.least_move**2 * model.x_square
    return is_flat & (slope**2 <= rounding * square) & is_sizeable


def _through_columns(model: Model, system: _System, p: Array, s: Array) -> tuple[Array, Numeric]:
    """What A p shows of a linear model's null direction p. It has twice the digits of <p, H p>.

    First, whether the columns cancel along p nearly, but not to rounding. x is then unique, and the
    Hessian too coarse to find it. Second, the false part of the penalty's slope <s, p>. The
    rounding in H tilts p by H p / M, about eps over the least curvature, which adds <s / M, H p>.
    """
    at = model.at
    if not (at.f._columns and at.curvature) or model.entries is not None:
        return jnp.asarray(False), 0
    response = system.step_of(system.inverse(system.right_side(s)))
    directions = jnp.stack([p, p * vectors.irregular(p.shape, p.dtype), response])
    image, terms, of_s = jax.vmap(lambda v: at.f._image(model.tree(v)))(directions)
    left, size, of_tilt = vectors.dots((image, image), (terms, terms), (of_s, at.curvature(image)))
    rounding = max((MARGIN * vectors.epsilon(model.user_x)) ** 2, model.eps / 100)
    nearly_cancels = (len(p) <= FEW) & (left > rounding * size) & (left < model.eps**0.5 * size)
    return nearly_cancels, vectors.finite_or_zero(of_tilt)
