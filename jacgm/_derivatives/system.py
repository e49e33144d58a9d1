"""The linear system behind implicit derivatives, which is that of a Newton step.

At a fixed point of x = prox(x - T grad f(x)), a tangent solves (I - P + P T H) dx = r, where P is
the Jacobian of the prox and H the Hessian of f. Let G turn a force into the step on the active set
that balances it, as a Newton solve does. Then dx = r + G (1 / T - H) r, and since G is symmetric,
it serves the transposed system too.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jacgm._derivatives import shortcuts
from jacgm._derivatives.linear_solve import Limits, Solver, linear_solve
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, ravel, unravel
from jacgm._newton import active_set, direct, iterative, scales, solve
from jacgm._newton.budget import Budget, factoring_cost
from jacgm._newton.model import ActiveSet, Model, Precision, best_precision
from jacgm._newton.records import Goal
from jacgm._newton.scales import Scales
from jacgm._problem import Problem
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.call import call
from jacgm.losses._dissected import dissected


class Site(NamedTuple):
    """A solution x, with its scales, its steps T in both layouts, and the prox's input there."""

    x: PyTree
    scales: Scales
    prox_steps: PyTree
    steps: Array
    v: Array


def site_of(problem: Problem, x: PyTree) -> Site:
    """The site at a solution, where any step will do. Everything must be constant."""
    problem = problem._replace(f=dissected(problem.f, x, pair=False)[0])
    precision = Precision(problem.f, problem.epsilon(x))
    at = problem.f._expand(problem.f._lift(x), precision.eps)
    measured = scales.measure(problem, at)[0]
    model = Model(problem, precision, x, at, measured).with_steps(1)
    # Centring takes out of the gradient what the rounding of the intercept has put in.
    v = ravel(x) - model.steps * model.gradient
    return Site(x, measured, model.prox_steps, model.steps, v)


class _Tangent(Model):
    """-<force, d> + <d, (H + the penalty's curvature) d> / 2, on the active set of the solution.

    Its minimiser is G force. It has no kinks, and its gradient has no rounding. A slope along a
    null direction of under `null_slope` is ignored, even if that is the floor of a curved valley.
    """

    null_slope: Array

    def with_steps(self, L: Numeric) -> Self:
        return self

    def active_set(self, v: Array, as_matrix: bool = False) -> ActiveSet:
        active = super().active_set(self.prox_input, as_matrix)
        return active._replace(z=self.x, slope=jnp.zeros_like(v), slope_error=0)

    def kinks(self, z: Array, d: Array) -> tuple[Array, Array]:
        return jnp.full_like(z, jnp.inf), z

    def entering(self, active: ActiveSet, z: Array, gradient: Array, error: Array) -> Array:
        return jnp.zeros_like(z)

    def gradient_error(self, x_share: Numeric) -> Array:
        return jnp.zeros_like(self.x)

    def may_have_valleys(self) -> bool:
        return False

    def null_slope_error(self) -> Array:
        return self.null_slope * jnp.sqrt(self.diagonal / len(self.x))


@vectors.standard_promotion()
def _respond(
    problem: Problem, site: Site, limits: Limits, b: Array, transposed: bool
) -> tuple[Array, Array]:
    """The solution of the system, or of its transpose, and whether that could be found."""
    problem = problem._replace(f=dissected(problem.f, site.x, pair=False)[0])
    precision = best_precision(problem, site.x)
    if problem.psi.elementwise:  # at a tie, the active set must be the one that gave the right side
        precision = precision._replace(widens_prox=False)
    at = precision.f._expand(precision.lift(site.x), precision.eps)
    u, T, v = (a.astype(at.value.dtype) for a in (b, site.steps, site.v))
    model = _Tangent(problem, precision, site.x, at, site.scales)
    model = model.replace(prox_steps=site.prox_steps, steps=T, prox_input=v)

    def shifted(d: Array) -> Array:
        return d / T - at.times(d)

    force = unravel(u if transposed else shifted(u), at.point.x)
    force = ravel(model.frame.centred_gradient(force))
    # Normalised, so that the squares of a tiny or huge force stay in range. The step is scaled back
    # by the peak itself: XLA may compute a force that cancels twice, and get 0 only once.
    (peak,) = vectors.reduce(peaks=[abs(force) * lax.rsqrt(model.diagonal)])
    step, is_solved = _balance(problem, model, force / vectors.positive_or(peak), limits)
    step = peak * ravel(model.tree(step))
    return (u + (shifted(step) if transposed else step)).astype(b.dtype), is_solved & at.exact


def _balance(
    problem: Problem, model: _Tangent, force: Array, limits: Limits
) -> tuple[Array, Array]:
    """G force, and whether that could be found. A factorisation counts a product for each entry."""
    active, products = model.active_set(model.prox_input), limits.trusted * limits.max_iter
    (square,) = vectors.reduce([active.is_free * force**2 / model.diagonal])
    step, enough = jnp.zeros_like(force), limits.tol**2 * square
    if not model.is_small:
        step, force = shortcuts.head_start(
            problem, model, force, enough, products, limits.working_set
        )

    # At a minimiser only rounding makes the Hessian indefinite, which bounds the damping.
    most_damping = model.least_bend / direct.least_damping(model)
    attempts = 1 + max(int(math.log(most_damping, active_set.DAMPING_GROWTH)), 0)
    factorisations = attempts * (min(len(force), scales.MOST_FACTORED) <= products)
    # ACGM cannot find a derivative, so all of this work is productive, and may run to its limit.
    budget = Budget(
        products, products, factorisations, jnp.minimum(factoring_cost(model), products)
    )
    model = model.replace(gradient=-force, null_slope=jnp.sqrt(limits.tol * square))
    goal = Goal(certifies=False, residual_square=enough)
    (found, report, *_), _ = solve.minimise(model, goal, budget, iterative.unprobed(0 * square))
    return step + found.move, report.is_reliable & ~report.is_unbounded


def solve_fixed_point_system(
    problem: Problem, site: Site, P: Map, H: Map, r: Array, moved: Array, limits: Limits
) -> Array:
    """Solve (I - P + P T H) dx = r. `moved` is as in `linear_solve`."""

    def solver(transposed: bool) -> Solver:
        respond = functools.partial(_respond, transposed=transposed)
        return lambda b: call(respond, problem, site, limits, b, x64=True)

    def apply(v: Array) -> Array:
        return v - P(v - site.steps * H(v))

    return linear_solve(apply, (solver(False), solver(True)), r, moved, limits)
