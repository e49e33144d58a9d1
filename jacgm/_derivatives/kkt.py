"""Implicit derivatives under penalties on K x, from the conditions on x and its multipliers p.

`prox/_dual/derivative` has those conditions and their linear solve. No prox is differentiated
through its own iteration.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._derivatives import system
from jacgm._derivatives.linear_solve import Anchor, Limits, Solver, failure, linear_solve
from jacgm._derivatives.perturbation import Perturbation
from jacgm._linalg import cholesky, vectors
from jacgm._linalg.vectors import ravel, unravel
from jacgm._newton import quadratic
from jacgm._newton.model import best_precision
from jacgm._newton.scales import MOST_FACTORED
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree, with_precision
from jacgm._support.module import unpacked
from jacgm._transforms.call import call
from jacgm.losses._dissected import dissected
from jacgm.prox._dual import derivative, solve
from jacgm.prox._dual.derivative import Site
from jacgm.prox._dual.system import Quadratic
from jacgm.prox._dual.terms import Plan
from jacgm.prox._elementwise import Zero
from jacgm.prox._splitting import as_task


def minimiser_jvp(plan: Plan, problem: Problem, anchor: Anchor, tangent: Any) -> PyTree:
    """x and its tangent."""
    primals = problem, *_with_site(plan, problem, anchor)
    (x, _), (dx, _) = _saddle_point_jvp(plan, primals, (tangent,))
    return x, dx


def minimum_tangent(plan: Plan, problem: Problem, anchor: Anchor, tangent: Any) -> Array:
    """By the envelope theorem, that of f(x) + h(u) + <p, K x - u>, where u follows its prox."""
    anchor, site = _with_site(plan, problem, anchor)
    x, p = _saddle_point(plan, problem, anchor, site)

    def of_penalty(varied: Problem) -> Array:
        stack = as_task(varied.psi, x).stack()
        u = stack.prox(derivative.prox_input(stack, site, ravel(x), p), site.steps)
        return stack.h._landed(unravel(u, stack.images)) + vectors.dot(p, stack.apply(ravel(x)) - u)

    return Perturbation(problem, tangent, anchor.limits).of_minimum(x, of_penalty)


def _with_site(plan: Plan, problem: Problem, anchor: Anchor) -> tuple[Anchor, Site]:
    """The anchor with its multipliers, and the site.

    If the solve has not handed them on, one prox at x - T g finds them.
    """
    problem, (x, _, answer, limits) = lax.stop_gradient(unpacked(problem)), anchor
    local, gradient = system.site_of(problem._replace(psi=Zero()), x), problem.gradient(x)
    if answer is None:
        steps = problem.psi._steps(local.prox_steps)
        v = vectors.sub(x, vectors.multiply(steps, gradient))
        answer, is_found, _ = solve.find(plan, as_task(problem.psi, v, steps))
        limits = limits._replace(trusted=limits.trusted & is_found)
    curved = jnp.mean(local.scales.diagonal > 0, dtype=local.steps.dtype)
    q = Quadratic(ravel(x), ravel(gradient), jnp.asarray, None, local.steps, curved)
    site = derivative.site_of(as_task(problem.psi, x).stack(plan), q, answer)
    return anchor._replace(answer=answer, limits=limits), site


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _saddle_point(plan: Plan, problem: Problem, anchor: Any, site: Site) -> tuple[PyTree, Array]:
    return anchor.x, anchor.answer.p


@vectors.standard_promotion()
def _saddle_point_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    problem, anchor, site = primals
    x, p = _saddle_point(plan, *primals)
    change = Perturbation(problem, tangents[0], anchor.limits)
    z, moved, limits = ravel(x), change.moved(anchor.value), anchor.limits
    n, y, problem = len(z), jnp.concatenate([z, p]), unpacked(problem)
    if not change.has_hessian(x):
        dy = failure(y, moved, limits)
        return (x, p), (unravel(dy[:n], x), dy[n:])

    def conditions(problem: Problem, gradient: Array, y: Array) -> Array:
        stack = as_task(problem.psi, x).stack()
        return derivative.conditions(stack, site, gradient, y[:n], y[n:])

    constant = lax.stop_gradient(problem)

    def solver(transposed: bool) -> Solver:
        run = functools.partial(_respond, plan, transposed)
        return lambda b: call(run, constant, anchor.x, site, limits, b, x64=True)

    r = -change.of_vector(lambda varied: conditions(varied, ravel(varied.gradient(x)), y))
    gradient, H = change.linearized_gradient(problem, x)
    _, P = jax.linearize(functools.partial(conditions, problem), gradient, y)
    solvers = solver(False), solver(True)
    dy = linear_solve(lambda v: P(H(v[:n]), v), solvers, r, moved, limits)
    return (x, p), (unravel(dy[:n], x), dy[n:])


_saddle_point.defjvp(_saddle_point_jvp, symbolic_zeros=True)


@vectors.standard_promotion()
def _respond(
    plan: Plan, transposed: bool, problem: Problem, x: PyTree, site: Site, limits: Limits, b: Array
) -> tuple[Array, Array]:
    """The solution of the system or of its transpose, and whether that could be found.

    One solve can afford a dense factor wherever that fits, whatever the band of H.
    """
    problem, n = problem._replace(f=dissected(problem.f, x, pair=False)[0]), len(site.T)
    band = plan.band if n > MOST_FACTORED else None
    stack = as_task(problem.psi, x).widened(plan._replace(band=band))[0]
    model, q = quadratic.expand(problem, best_precision(problem._replace(psi=Zero()), x), x, stack)
    site, peak = with_precision(site, q.x.dtype), vectors.largest(b)
    fits = cholesky.is_banded(q.times, q.x, band) if band else True

    def corner(d: Array) -> Array:
        return jnp.where(fits, q.times(d), d / site.T)

    unit = (b / vectors.positive_or(peak)).astype(q.x.dtype)
    force = ravel(model.frame.centred_gradient(unravel(unit[:n], stack.x)))
    budget = limits.tol, limits.trusted * limits.max_iter
    y, is_solved = derivative.respond(
        stack, q, site, jnp.concatenate([force, unit[n:]]), budget, transposed, corner
    )
    dx = ravel(model.frame.centred(unravel(y[:n], stack.x), -1))
    return peak * jnp.concatenate([dx, y[n:]]).astype(b.dtype), is_solved & model.at.exact
