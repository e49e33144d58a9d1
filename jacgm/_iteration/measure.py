"""The few scalars by which a trial is judged, and how much rounding they contain."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._problem import Problem, Step
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import only_if, row
from jacgm.prox._custom import users_parts
from jacgm.prox._elementwise import Zero

# Values of f decide the descent test while its margin is this many rounding errors wide.
_CLEAR_MARGIN = 16
# A step shorter than this many rounding errors says nothing about L.
NEGLIGIBLE = 4
# Below this many, noise in the gradient can fail a step at any L.
NOISY = 256
# The slopes of so many rows take longer than the rest of a small trial, so they are worth skipping.
_LONG_IMAGE = 1024


class Measure(NamedTuple):
    """A step s = z - y at the estimate L. Lengths are in the problem's metric.

    Attributes:
        length: ‖s‖.
        size: ‖z‖.
        alignment: <s, z - x>, negative if the step opposes the motion.
        moving: how many entries of z differ from x's. The rest are held by the penalty.
        sensitivity: Σ |grad f(y)| |z| + |psi(z)|, the change in F for a relative change of z.
        is_negligible, is_noisy: whether the step is within rounding, or too near that to trust.
        curvature: the least L at which the step passes the descent test; NaN if none would.
        f_z, psi_z: the values at z.
        support: <subgradient of Psi at z, x - z>, which a convex Psi keeps below Psi(x) - Psi(z).
            It is measured only for a penalty that the user wrote.
        is_finite: whether f and its gradient are finite at y.
        took_gradient: whether the curvature cost a gradient at z.
    """

    length: Array
    size: Array
    alignment: Array
    moving: Array
    sensitivity: Array
    is_negligible: Array
    is_noisy: Array
    curvature: Array
    f_z: Array
    psi_z: Array
    support: Array
    is_finite: Array
    took_gradient: Array


def measure(problem: Problem, x: PyTree, step: Step, L: Array, eps: float) -> Measure:
    """Measure a step, where x is the iterate that it would replace."""
    dots, psi_z = _inner_products(problem, x, step, L), problem.penalty(step.z.x)
    f_z, secant = problem.f._value_and_secant(step.y, step.gradient, step.z)
    f_z, (ss, zz, gz) = f_z.astype(L.dtype), (dots[key] for key in ("ss", "zz", "gz"))
    if problem.f._quadratic:  # its secant is exact, and `begin` has seen that its data is finite
        excess, took_gradient, is_finite = secant(), jnp.asarray(False), jnp.asarray(True)
    else:
        excess, took_gradient = _excess(problem, step, dots, f_z, secant, L, eps)
        is_finite = jnp.isfinite(step.f_y.astype(L.dtype) + dots["nan"])
    squares = row([ss, zz, dots["dd"], abs(f_z) * (1 / L)], L.dtype)
    length, size, drift, terms = _roots(squares)
    curvature = jnp.where(ss == 0, 0, excess / ss).astype(L.dtype)
    noise = eps * (size + drift)
    return Measure(
        length,
        size,
        dots["sm"],
        dots["moving"],
        sensitivity=gz + jnp.abs(psi_z),
        is_negligible=length <= NEGLIGIBLE * noise,
        # The second term is the rounding in a gradient whose terms, of size sqrt(L f), cancel.
        is_noisy=length <= NOISY * (noise + eps * terms),
        curvature=jnp.where(jnp.isfinite(f_z + ss + zz + gz), curvature, jnp.nan),
        f_z=f_z,
        psi_z=psi_z,
        support=L * dots["sm"] + dots.get("gm", 0),
        is_finite=is_finite,
        took_gradient=took_gradient,
    )


@jax.custom_jvp
def _roots(squares: Array) -> Array:
    """As `safe_sqrt`, whose selections cost each trial a kernel that only a derivative needs."""
    return jnp.sqrt(squares)


_roots.defjvp(functools.partial(jax.jvp, vectors.safe_sqrt))


def _inner_products(problem: Problem, x: PyTree, step: Step, L: Array) -> dict[str, Array]:
    """Those of s, z, the motion m = z - x, the gradient g, and d = g / L where s is not 0."""
    metric = problem.metric
    z, g = metric.centred(step.z.x), metric.centred_gradient(step.gradient)
    s, m = (metric.centred(vectors.sub(step.z.x, v)) for v in (step.y.x, x))
    # The prox cancels the gradient exactly in an entry that does not move.
    d = jax.tree.map(lambda g, s: jnp.where(s == 0, 0, g * (1 / L)), g, s)
    moved = jax.tree.map(lambda v: (v != 0).astype(v.real.dtype), m)
    pairs = {
        "moving": (moved, moved),
        "ss": (metric.lowered(s), s),
        "zz": (metric.lowered(z), z),
        "sm": (metric.lowered(s), m),
        "dd": (metric.raised(d), d),
        "gz": jax.tree.map(jnp.abs, (g, z)),
    }
    if not problem.f._quadratic:  # the second is 0, unless the gradient is not finite
        pairs |= {"gs": (g, s), "nan": (g, vectors.scale(0, g))}
    if users_parts(problem.psi):
        pairs["gm"] = g, m
    return dict(zip(pairs, vectors.dots(*pairs.values()), strict=True))


def _excess(
    problem: Problem, step: Step, dots: dict, f_z: Array, secant: Callable, L: Array, eps: float
) -> tuple[Array, Array]:
    """2 (f(z) - f(y) - <g, s>), which the descent test holds to L ‖s‖²; and if it took a gradient.

    Near the optimum that is all rounding. <grad f(z) - g, s> equals it to second order.
    """
    f, f_y = problem.f, step.f_y.astype(L.dtype)
    by_values = 2 * (f_z - f_y - dots["gs"])
    rounding = eps * (jnp.abs(f_y) + jnp.abs(f_z) + dots["gz"] + L * dots["zz"])
    is_unclear = (L * dots["ss"] <= _CLEAR_MARGIN * rounding) | (f_z == f_y)
    # Where f is finite and its slope is not, no step could follow. A prox may land just there.
    has_edges = f._traits.has_edges and not isinstance(problem.psi, Zero)
    if (f._costly_secant or vectors.real_size(step.z.image) > _LONG_IMAGE) and not has_edges:
        excess = only_if(is_unclear, lambda: secant().astype(L.dtype), by_values)
        return excess, is_unclear & f._costly_secant
    by_slopes = secant()
    excess = jnp.where(is_unclear, by_slopes, by_values) + (0 * by_slopes if has_edges else 0)
    return excess, jnp.asarray(f._costly_secant)


def is_convex(problem: Problem, m: Measure, L: Array, psi_x: Array) -> Array:
    """False if the step shows that f, or a penalty that the user wrote, is not convex."""
    concave = m.curvature < -2 / _CLEAR_MARGIN * L  # more than rounding can do at that margin
    if problem.psi._has_value and users_parts(problem.psi):
        rounding = vectors.epsilon(L) ** 0.5 * (m.sensitivity + L * m.length * m.size)
        concave |= m.psi_z + m.support - psi_x > rounding
    return m.is_noisy | ~concave
