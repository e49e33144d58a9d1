"""Derivatives of a solution from its optimality condition, whatever method found it.

The solve runs on constants. `attach` then returns its results unchanged, with derivative rules
that call themselves, which gives every order and both modes. The condition is x = prox(x - T g),
unless the penalty has multipliers, which `kkt` takes into the system.
"""

from typing import Any

import jax
from jax import Array, lax

from jacgm._derivatives import kkt
from jacgm._derivatives.linear_solve import Anchor, failure
from jacgm._derivatives.perturbation import Perturbation
from jacgm._derivatives.system import site_of, solve_fixed_point_system
from jacgm._linalg import vectors
from jacgm._linalg.vectors import ravel, unravel
from jacgm._metric import Metric
from jacgm._outer.settings import is_single
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._support.module import unpacked
from jacgm.prox._splitting import joint_plan


def default_tolerance(eps: float) -> float:
    """A relative residual that conjugate gradients can reach in each precision."""
    return 1e-5 if is_single(eps) else 1e-9


def attach(problem: Problem, anchor: Anchor) -> tuple[PyTree, Array]:
    """The anchor's x and value, as differentiable functions of the problem's numbers."""
    return _minimiser(problem, anchor), _minimum(problem, anchor)


@jax.custom_jvp
def _minimiser(problem: Problem, anchor: Anchor) -> PyTree:
    return anchor.x


@jax.custom_jvp
def _minimum(problem: Problem, anchor: Anchor) -> Array:
    return anchor.value


@vectors.standard_promotion()
def _minimiser_jvp(primals: tuple[Problem, Anchor], tangents: Any) -> tuple[PyTree, PyTree]:
    problem, anchor = primals
    if plan := joint_plan(problem.psi, anchor.x):
        return kkt.minimiser_jvp(plan, problem, anchor, tangents[0])
    x, change = _minimiser(problem, anchor), Perturbation(problem, tangents[0], anchor.limits)
    moved = change.moved(anchor.value)
    if not change.has_hessian(x):
        return x, unravel(failure(ravel(x), moved, anchor.limits), x)

    problem = unpacked(problem)
    constant = lax.stop_gradient(problem)
    site = site_of(constant, anchor.x)

    def onward(gradient: Array) -> Array:
        """The site's own input of the prox, with the derivatives of x - T gradient."""
        v = ravel(x) - site.steps * gradient
        return site.v + (v - lax.stop_gradient(v))

    def prox(problem: Problem, v: Array) -> Array:
        return ravel(problem.psi.prox(unravel(v, x), site.prox_steps))

    r = change.of_vector(lambda varied: prox(varied, onward(ravel(varied.gradient(x)))))
    gradient, H = change.linearized_gradient(problem, x)
    _, P = jax.linearize(lambda v: prox(problem, v), onward(gradient))
    return x, unravel(solve_fixed_point_system(constant, site, P, H, r, moved, anchor.limits), x)


@vectors.standard_promotion()
def _minimum_jvp(primals: tuple[Problem, Anchor], tangents: Any) -> tuple[Array, Array]:
    problem, anchor = primals
    plan = joint_plan(problem.psi, anchor.x)
    inputs = problem, anchor, tangents[0]
    change = kkt.minimum_tangent(plan, *inputs) if plan else _minimum_tangent(*inputs)
    return _minimum(problem, anchor), change.astype(anchor.value.dtype)


def _minimum_tangent(problem: Problem, anchor: Anchor, tangent: Any) -> Array:
    """The envelope theorem needs no linear solve, so this holds where x is not unique.

    A constraint acts through its multiplier -grad f(x), times the motion of its projection.
    """
    x = _minimiser(problem, anchor)
    gradient = problem.gradient(x)
    metric = Metric(site_of(lax.stop_gradient(unpacked(problem)), anchor.x).prox_steps)

    def of_penalty(varied: Problem) -> Array:
        z = varied._replace(metric=metric).descend(x, gradient, 1)
        return varied.penalty(z) + vectors.dot(gradient, z)

    return Perturbation(problem, tangent, anchor.limits).of_minimum(x, of_penalty)


_minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)
_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)
