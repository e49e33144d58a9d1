"""The linear system behind implicit derivatives, which is that of a Newton step.

At a fixed point of x = prox(x - T grad f(x)), a tangent solves (I - P + P T H) dx = r, where P is
the Jacobian of the prox and H the Hessian of f. Let G turn a force into the step along the face
that balances it. Then dx = r + G (1 / T - H) r, and since G is symmetric, it serves the transposed
system too.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jacgm._problem import Problem
from jacgm._rounds import curvature, factored, krylov, spectrum
from jacgm._rounds.model import Model
from jacgm._stand_ins.hessian import CheapHessian, cheap_hessian
from jacgm._stand_ins.plan import make_plan
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.control import once
from jacgm._support.module import Module
from jacgm._support.vectors import Map, ravel, unravel
from jacgm.losses._dissected import dissected

# A stand-in's solve is repeated on what it left, while that cuts the residual by this factor.
_WORTH_REPEATING = 0.1


class Limits(Module):
    """A relative residual to reach, the most products to take, and whether to try at all.

    `stand_ins` says whether a Gram matrix or a working set may be used.
    """

    _static = ("stand_ins",)

    def __init__(self, tol: Array, max_iter: Array, trusted: Array, stand_ins: bool) -> None:
        self.tol, self.max_iter, self.trusted, self.stand_ins = tol, max_iter, trusted, stand_ins


def model_at(problem: Problem, x: PyTree) -> Model:
    """The model at a solution, scaled as the solve's last look scaled it."""
    problem = problem._replace(f=dissected(problem.f, x, pair=False)[0])
    point = problem.f._lift(x)
    gradient, product = curvature.linearize(problem.f, point)
    found = curvature.measure(problem, point, product, curvature.is_few(x))
    # At a solution any step will do, so take L = 0, which stands for the longest.
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Model(problem, point, gradient, product, found, L=zero, value=zero)


def _balance(model: Model, force: Array, limits: Limits) -> tuple[Array, Array]:
    """G force, and whether that could be found."""
    force = model.flat_gradient(unravel(force, model.point.x))
    # Normalised, so that the squares of a tiny or huge force stay in range.
    peak = vectors.positive_or(jnp.max(jnp.abs(force) * lax.rsqrt(model.diagonal)))
    force /= peak
    face = model.face(model.x - model.steps * model.gradient)
    if model.matrix is None:
        step, solved = _by_products(krylov.System(model, face), force, limits)
    else:

        def carefully(_: spectrum.Solved) -> spectrum.Solved:
            exact, found = face._replace(slope=0 * force, blur=0 * force), spectrum.analyse(model)
            excuse = limits.tol**0.5 * vectors.norm(force * found.scale * face.free)
            return spectrum.solve(
                model, found, exact, -force, spectrum.Noise(0 * force[None], excuse, 0 * force)
            )

        plain = factored.solve_plainly(model, face, force)
        step, _, _, adrift, sound = once(limits.trusted & ~plain.sound, carefully, plain)
        solved = sound & ~adrift & (len(force) <= limits.max_iter)
    return peak * ravel(model.tree(step)), solved


def _by_products(system: krylov.System, force: Array, limits: Limits) -> tuple[Array, Array]:
    """The step for many unknowns. The true Hessian finishes what a stand-in for it leaves."""
    model, b = system.model, system.load(force)
    goal = limits.tol**2 * vectors.dot(system.face.free * force, force / system.diagonal)
    step, budget = 0 * b, jnp.where(limits.trusted, limits.max_iter, 0)
    if limits.stand_ins and (plan := make_plan(model.problem, model.point.x, False)):
        step, b = _refine(system, cheap_hessian(model, plan[-1]), b, goal, budget)
    found = system.solve(b, lambda it: (it.square > goal) & (it.steps < budget))
    return step + system.root * found.answer, found.square <= goal


def _refine(
    system: krylov.System, cheap: CheapHessian, b: Array, goal: Array, budget: Array
) -> tuple[Array, Array]:
    """A step from solves with the stand-in, and the right side that it leaves to the system."""
    stand_in = system._replace(model=system.model.through(cheap.product))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, b, square, budget = carry
        aim = jnp.maximum(goal / 4, cheap.resolution**2 * square)
        found = stand_in.solve(b, lambda it: (it.square > aim) & (it.steps < budget))
        change = system.root * found.answer
        left = found.residual - system.load(system.model.times(change) - found.extra)
        better = step + change, left, system.square(left), budget - found.steps
        worth = better[2] < _WORTH_REPEATING**2 * square
        return vectors.where(worth, better, (step, b, square, 0 * budget))

    first: tuple[Array, ...] = 0 * b, b, system.square(b), jnp.where(cheap.holds, budget, 0)
    step, b, *_ = lax.while_loop(lambda c: (c[2] > goal) & (c[3] > 0), improve, first)
    return step, b


def solve_fixed_point_system(
    model: Model, P: Map, H: Map, r: Array, moved: Array, limits: Limits
) -> Array:
    """Solve (I - P + P T H) dx = r. `moved` is any sum over the tangents that gave r."""

    def stiff(v: Array) -> Array:
        return v / model.steps - H(v)

    def forward(r: Array) -> tuple[Array, Array]:
        step, solved = _balance(model, stiff(r), limits)
        return r + step, solved

    def transposed(c: Array) -> tuple[Array, Array]:
        step, solved = _balance(model, c, limits)
        return c + stiff(step), solved

    return _solve(
        lambda v: v - P(v - model.steps * H(v)), forward, transposed, r, moved, limits.trusted
    )


def fail_unless(trusted: Array, r: Array, moved: Array) -> Array:
    """r, as a tangent that is NaN in both modes unless it is `trusted`."""
    return _solve(lambda v: v, lambda v: (v, trusted), lambda v: (v, trusted), r, moved, trusted)


Solver = Callable[[Array], tuple[Array, Array]]


def _solve(
    apply: Map, forward: Solver, transposed: Solver, r: Array, moved: Array, trusted: Array
) -> Array:
    """A linear solve whose failure gives NaN, unless the cotangent is 0.

    On its way back to the arguments, a NaN would be masked wherever the prox has no slope. So the
    system has one more unknown, `moved`, through which a failure reaches all of them directly.
    """

    def checked(solver: Solver, spares_zero: bool) -> Callable[[Map, Array], Array]:
        def run(_: Map, b: Array) -> Array:
            u, solved = solver(b[:-1])
            zero = ~jnp.any(b[:-1]) & (spares_zero | trusted)
            fault = jnp.where((solved & trusted) | zero, 0, jnp.nan)
            return jnp.append(jnp.where(zero, 0, u), b[-1]) + fault

        return run

    # As one vector, because a part without a tangent could not be transposed.
    return lax.custom_linear_solve(
        lambda v: jnp.append(apply(v[:-1]), v[-1]),
        jnp.append(r, moved),
        checked(forward, False),
        checked(transposed, True),
    )[:-1]
