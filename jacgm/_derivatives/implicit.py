"""Derivatives of a solution from its optimality condition, whatever method found it.

The solve runs on constants. `attach` then returns its results unchanged, with derivative rules
that call themselves, which gives every order and both modes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jacgm._derivatives.system import Limits, fail_unless, site_of, solve_fixed_point_system
from jacgm._jaxpr.lifting import without_branches
from jacgm._jaxpr.linearization import is_traceable
from jacgm._jaxpr.tracing import Staged
from jacgm._jaxpr.traits import Traits
from jacgm._linalg import vectors
from jacgm._linalg.vectors import ravel, unravel
from jacgm._metric import Metric
from jacgm._outer.settings import is_single
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._support.module import modules, unpacked


class Anchor(NamedTuple):
    """A solution x, its value, and the limits on its linear solves. All constants."""

    x: PyTree
    value: Array
    limits: Limits


def default_tolerance(eps: float) -> float:
    """A relative residual that conjugate gradients can reach in each precision."""
    return 1e-5 if is_single(eps) else 1e-9


def attach(problem: Problem, anchor: Anchor) -> tuple[PyTree, Array]:
    """The anchor's x and value, as differentiable functions of the problem's numbers."""
    x = _minimiser(problem, anchor)
    if problem.psi._has_value:
        return x, _minimum(problem, anchor)
    return x, problem.value(problem.f._lift(x))  # f alone, which is not stationary


@jax.custom_jvp
def _minimiser(problem: Problem, anchor: Anchor) -> PyTree:
    return anchor.x


@jax.custom_jvp
def _minimum(problem: Problem, anchor: Anchor) -> Array:
    return anchor.value


@vectors.standard_promotion()
def _minimiser_jvp(primals: tuple[Problem, Anchor], tangents: Any) -> tuple[PyTree, PyTree]:
    problem, anchor = primals
    x, limits = _minimiser(problem, anchor), anchor.limits
    rebuild, theta, d_theta = _perturbed(problem, tangents[0])
    moved = sum(
        (jnp.sum(jnp.real(d)).astype(anchor.value.dtype) for d in d_theta),
        jnp.zeros_like(anchor.value),
    )
    pair = theta, x
    if not is_traceable(lambda: jax.jvp(lambda p: rebuild(p[0]).gradient(p[1]), (pair,), (pair,))):
        return x, unravel(
            fail_unless(jnp.asarray(False), 0 * lax.stop_gradient(ravel(x)), moved), x
        )

    problem = unpacked(problem)
    constant = lax.stop_gradient(problem)
    site = site_of(constant, anchor.x)

    def onward(gradient: Array) -> Array:
        """The site's own input of the prox, with the derivatives of x - T gradient."""
        v = ravel(x) - site.steps * gradient
        return site.v + (v - lax.stop_gradient(v))

    def prox(problem: Problem, v: Array) -> Array:
        return ravel(problem.psi.prox(unravel(v, x), site.prox_steps))

    def fixed_point_map(theta: list[Array]) -> Array:
        varied = unpacked(rebuild(theta))
        return prox(varied, onward(ravel(varied.gradient(x))))

    traits = [module.traits for module in modules(problem) if isinstance(module, Staged)]
    r = _tangent(fixed_point_map, theta, d_theta, traits)
    if _can_transpose(problem.gradient, x, traits):
        gradient, H = jax.linearize(lambda v: ravel(problem.gradient(unravel(v, x))), ravel(x))
    else:  # only a higher derivative reads this H
        gradient, H = ravel(problem.gradient(x)), functools.partial(jnp.multiply, jnp.nan)
    _, P = jax.linearize(lambda v: prox(problem, v), onward(gradient))
    return x, unravel(solve_fixed_point_system(constant, site, P, H, r, moved, limits), x)


def _tangent(fn: vectors.Map, at: PyTree, change: PyTree, traits: list[Traits]) -> Array:
    """The derivative of `fn` along a change, in a form that can be batched and then transposed."""
    if _can_transpose(fn, at, traits):
        if any(each.has_branches for each in traits):
            return without_branches(jax.linearize(fn, at)[1])(change)
        return jax.jvp(fn, (at,), (change,))[1]

    def flat(v: Array) -> Array:
        return fn(unravel(v, at))

    if not any(each.has_refs for each in traits):
        return jax.jacfwd(flat)(ravel(at)) @ ravel(change)
    # JAX cannot batch the tangents of a ref either, so the Jacobian is formed row by row.
    rows = jnp.arange(jax.eval_shape(fn, at).size)
    jacobian = lax.map(lambda i: jax.grad(lambda v: flat(v)[i])(ravel(at)), rows)
    return jnp.sum(jacobian * ravel(change), axis=1)  # unlike `@`, this takes a sharded change


def _can_transpose(fn: vectors.Map, at: PyTree, traits: list[Traits]) -> bool:
    """It cannot be done for the tangents of a ref, or of a `while_loop` in a custom rule."""

    def pulled_back() -> PyTree:
        result, pull_back = jax.vjp(fn, at)
        return pull_back(result)

    if any(each.has_refs for each in traits):
        return False
    return not any(each.has_rules for each in traits) or is_traceable(pulled_back)


@vectors.standard_promotion()
def _minimum_jvp(primals: tuple[Problem, Anchor], tangents: Any) -> tuple[Array, Array]:
    # The envelope theorem needs no linear solve, so this holds where x is not unique. A constraint
    # acts through its multiplier -grad f(x), times the motion of its projection.
    problem, anchor = primals
    x = _minimiser(problem, anchor)
    gradient = problem.gradient(x)
    rebuild, theta, d_theta = _perturbed(problem, tangents[0])
    metric = Metric(site_of(lax.stop_gradient(unpacked(problem)), anchor.x).prox_steps)

    def lagrangian(theta: list[Array], at: PyTree) -> Array:
        varied = rebuild(theta)._replace(metric=metric)
        z = varied.descend(x, gradient, 1)
        return varied.f._value(varied.f._lift(at)) + varied.penalty(z) + vectors.dot(gradient, z)

    # Reverse mode, because an f with a custom_vjp has no other. In x too, so that every such rule
    # is applied, and none is left for a second derivative in forward mode.
    slopes = vectors.conj(jax.grad(lagrangian, (0, 1))(theta, x)[0])
    change = vectors.dot(slopes, d_theta) if theta else 0
    change *= jnp.where(anchor.limits.trusted, 1, jnp.nan)
    return _minimum(problem, anchor), jnp.asarray(change, anchor.value.dtype)


_minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)
_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)


def _perturbed(
    problem: Problem, tangent: Any
) -> tuple[Callable[[list[Array]], Problem], list[Array], list[Array]]:
    """The leaves that have a tangent, those tangents, and the problem as a function of the leaves.

    Leaving the rest out spares, for one, a product with a matrix of zeros.
    """
    leaves, structure = jax.tree.flatten(problem)
    tangents = vectors.branches(structure, tangent)
    moving = [
        i
        for i, leaf in enumerate(tangents)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]

    def rebuild(theta: list[Array]) -> Problem:
        changed = dict(zip(moving, theta, strict=True))
        return jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])

    return rebuild, [leaves[i] for i in moving], [tangents[i] for i in moving]
