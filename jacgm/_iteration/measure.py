"""The few scalars by which a trial is judged, and how much rounding they contain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._oracle import Problem, Step
from jacgm._support import vectors
from jacgm._support.arrays import PyTree

# Values of f decide the descent test while its margin is this many rounding errors wide.
_CLEAR_MARGIN = 16


class Measure(NamedTuple):
    """A step s = z - y at the estimate L. Lengths are in the units of x.

    Attributes:
        length: ‖s‖.
        size: ‖z‖.
        along: <s, z - x>, negative if the step opposes the motion.
        outward: the sum over entries of s / y, the relative rate at which they grow.
        drag: ‖grad f(y)‖ / L over the entries that moved; the prox cancels the rest exactly.
        work: sum |grad f(y)| |z| + |psi(z)|, the change in F that relative changes of z cause.
        noise: the length below which a step is rounding.
        curvature: the least L at which the step passes the descent test; NaN if none would.
        f_z, psi_z: the values at z.
        sound: whether f and its gradient are finite at y.
        took_gradient: whether the curvature cost a gradient at z.
    """

    length: Array
    size: Array
    along: Array
    outward: Array
    drag: Array
    work: Array
    noise: Array
    curvature: Array
    f_z: Array
    psi_z: Array
    sound: Array
    took_gradient: Array


def measure(problem: Problem, x: PyTree, step: Step, L: Array, eps: float) -> Measure:
    """Measure a step, where x is the iterate that it would replace."""
    z, gradient = step.z.x, step.gradient
    s = vectors.sub(z, step.y.x)
    moving = jax.tree.map(lambda g, s: jnp.where(s == 0, 0, g * (1 / L)), gradient, s)
    ss, zz, along, outward, dd, gz = vectors.dots(
        (s, s),
        (z, z),
        (s, vectors.sub(z, x)),
        (s, jax.tree.map(_reciprocal, step.y.x, s)),
        (moving, moving),
        jax.tree.map(jnp.abs, (gradient, z)),
    )
    psi_z = problem.psi(z)
    work = gz + jnp.abs(psi_z)
    f_z, secant = problem.f._value_and_secant(step.y, gradient, step.z)
    f_y, f_z = step.f_y.astype(L.dtype), f_z.astype(L.dtype)

    # The descent test asks whether 2 (f(z) - f(y) - <grad f(y), s>) <= L ‖s‖². Near the optimum
    # the left side is all rounding. <grad f(z) - grad f(y), s> equals it to second order.
    took_gradient = jnp.asarray(False)
    if problem.f._quadratic:
        bend = secant()
        sound = jnp.asarray(True)  # its domain is everything, and `begin` has seen its data
    else:
        sound = jnp.isfinite(f_y + vectors.largest(gradient))
        by_values = 2 * (f_z - f_y - vectors.dot(gradient, s))
        rounding = eps * (jnp.abs(f_y) + jnp.abs(f_z) + gz + L * zz)
        unclear = (L * ss <= _CLEAR_MARGIN * rounding) | (f_z == f_y)
        if problem.f._costly_secant:
            bend = lax.cond(unclear, lambda: secant().astype(L.dtype), lambda: by_values)
            took_gradient = unclear
        else:
            bend = jnp.where(unclear, secant(), by_values)

    length, size, drag = jnp.sqrt(ss), jnp.sqrt(zz), jnp.sqrt(dd)
    curvature = jnp.where(ss == 0, 0, bend / ss).astype(L.dtype)
    curvature = jnp.where(jnp.isfinite(f_z + ss + zz + gz), curvature, jnp.nan)
    noise = eps * (size + drag)
    return Measure(
        length, size, along, outward, drag, work, noise, curvature, f_z, psi_z, sound, took_gradient
    )


def _reciprocal(y: Array, s: Array) -> Array:
    """About 1 / y, but bounded by 1 / s, so that no one entry can dominate."""
    square = vectors.times(y, y) + vectors.times(s, s)
    return y / jnp.where(square == 0, 1, square)
