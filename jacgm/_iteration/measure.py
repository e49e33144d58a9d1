"""The few scalars by which a trial is judged, and how much rounding they contain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._problem import Problem, Step
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import row
from jacgm.prox._custom import users_parts
from jacgm.prox._elementwise import Zero

# Values of f decide the descent test while its margin is this many rounding errors wide.
_CLEAR_MARGIN = 16
# A step shorter than this many rounding errors says nothing about L.
QUIET = 4
# Below this many, noise in the gradient can fail a step at any L.
_MURKY = 256
# The slopes of so many rows take longer than the rest of a small trial, so they are worth skipping.
_LONG_IMAGE = 1024


class Measure(NamedTuple):
    """A step s = z - y at the estimate L. Lengths are in the problem's metric.

    Attributes:
        length: ‖s‖.
        size: ‖z‖.
        along: <s, z - x>, negative if the step opposes the motion.
        moving: how many entries of z differ from x's. The rest are held by the penalty.
        work: sum |grad f(y)| |z| + |psi(z)|, the change in F that relative changes of z cause.
        quiet, murky: whether the step is within rounding of y, or too near it to be trusted.
        curvature: the least L at which the step passes the descent test; NaN if none would.
        f_z, psi_z: the values at z.
        support: <subgradient of Psi at z, x - z>, which a convex Psi keeps below Psi(x) - Psi(z).
            It is measured only for a penalty that the user wrote.
        sound: whether f and its gradient are finite at y.
        took_gradient: whether the curvature cost a gradient at z.
    """

    length: Array
    size: Array
    along: Array
    moving: Array
    work: Array
    quiet: Array
    murky: Array
    curvature: Array
    f_z: Array
    psi_z: Array
    support: Array
    sound: Array
    took_gradient: Array


def measure(problem: Problem, x: PyTree, step: Step, L: Array, eps: float) -> Measure:
    """Measure a step, where x is the iterate that it would replace."""
    f, _, metric = problem
    z, gradient = metric.centred(step.z.x), metric.centred_gradient(step.gradient)
    s, motion = (metric.centred(vectors.sub(step.z.x, v)) for v in (step.y.x, x))
    # The prox cancels the gradient exactly in an entry that does not move.
    drag = jax.tree.map(lambda g, s: jnp.where(s == 0, 0, g * (1 / L)), gradient, s)
    moved = jax.tree.map(lambda v: (v != 0).astype(v.real.dtype), motion)
    pairs = {
        "ss": (metric.lowered(s), s),
        "zz": (metric.lowered(z), z),
        "along": (metric.lowered(s), motion),
        "dd": (metric.raised(drag), drag),
        "gz": jax.tree.map(jnp.abs, (gradient, z)),
    }
    if not f._quadratic:  # the second is 0, unless the gradient is not finite
        pairs |= {"gs": (gradient, s), "nan": (gradient, vectors.scale(0, gradient))}
    if users_parts(problem.psi):
        pairs["gm"] = gradient, motion
    moving, *found = vectors.dots((moved, moved), *pairs.values())
    (ss, zz, along, dd, gz), sums = found[:5], dict(zip(pairs, found, strict=True))
    psi_z = problem.penalty(step.z.x)
    f_z, secant = f._value_and_secant(step.y, step.gradient, step.z)
    f_y, f_z = step.f_y.astype(L.dtype), f_z.astype(L.dtype)

    # The descent test asks whether 2 (f(z) - f(y) - <grad f(y), s>) <= L ‖s‖². Near the optimum
    # the left side is all rounding. <grad f(z) - grad f(y), s> equals it to second order.
    took_gradient = jnp.asarray(False)
    if f._quadratic:
        bend = secant()
        sound = jnp.asarray(True)  # its domain is everything, and `begin` has seen its data
    else:
        sound = jnp.isfinite(f_y + sums["nan"])
        by_values = 2 * (f_z - f_y - sums["gs"])
        rounding = eps * (jnp.abs(f_y) + jnp.abs(f_z) + gz + L * zz)
        unclear = (L * ss <= _CLEAR_MARGIN * rounding) | (f_z == f_y)
        # Where f is finite and its slope is not, no step could follow. A prox may land just there.
        edges = f._traits.has_edges and not isinstance(problem.psi, Zero)
        if (f._costly_secant or vectors.real_size(step.z.image) > _LONG_IMAGE) and not edges:
            bend = lax.cond(unclear, lambda: secant().astype(L.dtype), lambda: by_values)
            took_gradient = unclear & f._costly_secant
        else:
            by_slopes, took_gradient = secant(), jnp.asarray(f._costly_secant)
            bend = jnp.where(unclear, by_slopes, by_values) + (0 * by_slopes if edges else 0)

    length, size, drift, terms = jnp.sqrt(row([ss, zz, dd, jnp.abs(f_z) * (1 / L)], L.dtype))
    curvature = jnp.where(ss == 0, 0, bend / ss).astype(L.dtype)
    noise = eps * (size + drift)
    return Measure(
        length,
        size,
        along,
        moving,
        work=gz + jnp.abs(psi_z),
        quiet=length <= QUIET * noise,
        # The second term is the rounding in a gradient whose terms, of size sqrt(L f), cancel.
        murky=length <= _MURKY * (noise + eps * terms),
        curvature=jnp.where(jnp.isfinite(f_z + ss + zz + gz), curvature, jnp.nan),
        f_z=f_z,
        psi_z=psi_z,
        support=L * along + sums.get("gm", 0),
        sound=sound,
        took_gradient=took_gradient,
    )


def is_convex(problem: Problem, m: Measure, L: Array, psi_x: Array) -> Array:
    """False if the step shows that f, or a penalty that the user wrote, is not convex."""
    concave = m.curvature < -2 / _CLEAR_MARGIN * L  # more than rounding can do at that margin
    if problem.psi._has_value and users_parts(problem.psi):
        doubt = vectors.epsilon(L) ** 0.5 * (m.work + L * m.length * m.size)
        concave |= m.psi_z + m.support - psi_x > doubt
    return m.murky | ~concave
