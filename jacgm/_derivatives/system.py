"""The linear system behind implicit derivatives, which is that of a Newton step.

At a fixed point of x = prox(x - T grad f(x)), a tangent solves (I - P + P T H) dx = r, where P is
the Jacobian of the prox and H the Hessian of f. Let G turn a force into the step along the face
that balances it. Then dx = r + G (1 / T - H) r, and since G is symmetric, it serves the transposed
system too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._linalg.conjugate_gradients import Iterate
from jacgm._linalg.vectors import Map, ravel, unravel
from jacgm._problem import Problem
from jacgm._rounds import curvature, factored, krylov, look
from jacgm._rounds.curvature import Scales
from jacgm._rounds.model import Face, Model, Precision, best_precision
from jacgm._stand_ins.hessian import cheap_hessian
from jacgm._stand_ins.plan import make_plan
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import Module
from jacgm._transforms.call import call
from jacgm._transforms.control import once, packed_loop
from jacgm.losses._dissected import dissected

# A cheaper solve is repeated on what it left, while that cuts the residual by this factor.
_WORTH_REPEATING = 0.1


class Limits(Module):
    """A relative residual to reach, the most products to take, and whether to try at all.

    `stand_ins` says whether a Gram matrix or a working set may be used.
    """

    _static = ("stand_ins",)

    def __init__(self, tol: Array, max_iter: Array, trusted: Array, stand_ins: bool) -> None:
        self.tol, self.max_iter, self.trusted, self.stand_ins = tol, max_iter, trusted, stand_ins


class Site(NamedTuple):
    """A solution x, with its scales, its steps, and the input of the prox that gives x."""

    x: PyTree
    scales: Scales
    layout: PyTree
    steps: Array
    v: Array


def site_of(problem: Problem, x: PyTree) -> Site:
    """The site at a solution, where any step will do. Everything must be constant."""
    problem = problem._replace(f=dissected(problem.f, x, pair=False)[0])
    precision = Precision(problem.f, problem.epsilon(x))
    at = precision.expand(x)
    scales = curvature.known_scales(problem.f, at, problem.can_centre(x))
    if scales is None and factored.is_few(x):
        scales = Scales(jnp.abs(jnp.diagonal(curvature.hessian(at))))
    elif scales is None:
        scales = Scales(curvature.balance(at, vectors.ravel_factors(1, x), jnp.asarray(True))[0])
    model = Model(problem, precision, x, at, scales).with_steps(1)
    # Centring takes out of the gradient what the rounding of the intercept has put in.
    return Site(x, scales, model.layout, model.steps, ravel(x) - model.steps * model.gradient)


@vectors.standard_promotion()
def _respond(
    problem: Problem, site: Site, limits: Limits, b: Array, transposed: bool
) -> tuple[Array, Array]:
    """The solution of the system, or of its transpose, and whether that could be found."""
    x = site.x
    problem = problem._replace(f=dissected(problem.f, x, pair=False)[0])
    precision = best_precision(problem, x)
    if problem.psi.elementwise:  # at a tie, the face must be the one that gave the right side
        precision = precision._replace(wide_prox=False)
    at = precision.expand(x)
    model = Model(problem, precision, x, at, site.scales)
    model, u = model.with_steps(1, site.layout), b.astype(model.x.dtype)

    def stiff(v: Array) -> Array:
        return v / model.steps - curvature.times(at, v)

    force = ravel(model.frame.centred_gradient(unravel(u if transposed else stiff(u), at.point.x)))
    # Normalised, so that the squares of a tiny or huge force stay in range. The step is scaled back
    # by the peak itself: XLA may compute a force that cancels twice, and get 0 only once.
    (peak,) = vectors.reduce(peaks=[abs(force) * lax.rsqrt(model.diagonal)])
    force /= vectors.positive_or(peak)
    step, solved = _balance(problem, model, site.v.astype(u.dtype), force, limits)
    step = peak * ravel(model.tree(step))
    return (u + (stiff(step) if transposed else step)).astype(b.dtype), solved & at.exact


def _balance(
    problem: Problem, model: Model, v: Array, force: Array, limits: Limits
) -> tuple[Array, Array]:
    """G force, and whether that could be found. A factorisation counts a product for each entry."""
    face = model.face(v)

    def factor(_: PyTree) -> tuple[Array, Array]:
        part = factored.gather(model, face)
        H, on, load = part.hessian(), part.face(part.take(v), formed=True), part.take(force)
        (square,) = vectors.reduce([on.free * load**2 / part.diagonal])
        excuse = jnp.sqrt(limits.tol * square * part.diagonal / len(H))

        def attempt(carry: tuple[factored.Solved, Array]) -> tuple[factored.Solved, Array]:
            found = factored.solve(part, H, on, load, excuse, carry[1])
            return found, carry[1] * factored.RAISE

        # At a minimiser, only rounding can make the Hessian indefinite.
        no, most = jnp.asarray(False), vectors.epsilon(model.like) ** 0.5
        first = factored.Solved(part.x, no, no, no, no), factored.least_damping(part)
        found, _ = packed_loop(lambda c: ~c[0].damped & (c[1] < most), attempt, first)
        solved = found.damped & found.resolved & ~found.unbounded
        return part.put(found.step), solved & (len(H) <= limits.max_iter)

    if factored.is_few(model.like):
        return factor(None)
    small = look.fits(model, face)
    budget = jnp.where(small, jnp.minimum(look.allowance(model), limits.max_iter), limits.max_iter)
    found = _by_products(problem, model, face, force, limits, budget * limits.trusted, small)
    # A product that is NaN has run out of iterations inside, and would do so for every column.
    may_help = small & ~found[1] & jnp.isfinite(vectors.reduce([found[0]])[0])
    affordable = min(len(force), factored.MOST_ENTRIES) <= limits.max_iter
    return once(limits.trusted & may_help & affordable, factor, found, singly=True)


class _Progress(NamedTuple):
    """A step, the right side that it leaves and its squared length, and the products to spare."""

    step: Array
    b: Array
    square: Array
    budget: Array


def _by_products(
    problem: Problem,
    model: Model,
    face: Face,
    force: Array,
    limits: Limits,
    budget: Array,
    small: Array,
) -> tuple[Array, Array]:
    """The step for many unknowns. The true system finishes what a cheaper solve leaves."""
    system, flatness = krylov.System(model, face, model.times), jnp.where(small, krylov.FLAT, 0)
    goal = limits.tol**2 * vectors.reduce([face.free * force**2 / system.diagonal])[0]

    def solve(system: krylov.System, b: Array, aim: Array, budget: Array) -> Iterate:
        return system.solve(
            b, lambda it: (it.square > aim) & (it.steps < budget) & (it.flatness >= flatness)
        )

    def on_stand_in(at: _Progress) -> tuple[Array, Array, Numeric]:
        aim = jnp.maximum(goal / 4, krylov.FLAT**2 * at.square * (plan[-1].columns is None))
        found = solve(system._replace(times=cheap), at.b, aim, at.budget)
        left = found.residual - system.load(system.times(found.answer) - found.extra)
        return found.answer, left, found.steps

    def refine(at: _Progress, correct: Callable[[_Progress], tuple[Array, ...]]) -> _Progress:
        def improve(at: _Progress) -> _Progress:
            change, left, products = correct(at)
            new = _Progress(at.step + change, left, system.square(left), at.budget - products)
            worth = new.square < _WORTH_REPEATING**2 * at.square
            return vectors.where(worth, new, at._replace(budget=0 * at.budget))

        return lax.while_loop(lambda at: (at.square > goal) & (at.budget > 0), improve, at)

    b = system.load(force)
    at = _Progress(0 * force, b, system.square(b), budget)
    if limits.stand_ins and (plan := make_plan(problem, model.like, False)):
        cheap, holds = cheap_hessian(problem, model.like, model.mean, plan[-1])
        at = refine(at._replace(budget=budget * holds), on_stand_in)
    if face.bend is None and not problem.psi._has_faces(model.like):
        by_prox = functools.partial(_preconditioned_by_prox, system, goal)
        at = refine(at._replace(budget=budget), by_prox)
    found = solve(system, at.b, goal, budget)
    return at.step + found.answer + 0 * found.square, found.square <= goal


def _preconditioned_by_prox(
    system: krylov.System, goal: Array, at: _Progress
) -> tuple[Array, Array, Array]:
    """A step, what it leaves, and its products, where each product with C is a solve of its own.

    With M = 1 / T - H and g = T b, the step is g + e, where (1 / C - M) e = M g. Conjugate
    gradients on that, preconditioned by C, do not meet the condition number of C. They need no
    inverse, since a direction is C times its `source`. An inexact C leaves them half its digits.
    """
    T, C = system.model.steps, system.face.tangent

    def M(d: Array) -> Array:
        return d / T - system.times(d)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, residual, direction, source, last, _, products = carry
        preconditioned = C(residual)
        size = vectors.dot(residual, preconditioned)
        direction = preconditioned + size / last * direction
        source = residual + size / last * source
        product = source - M(direction)
        length = vectors.positive_or(size / vectors.dot(direction, product), 0)
        left = (length > 0) * system.square(preconditioned / T)
        step, residual = step + length * direction, residual - length * product
        return step, residual, direction, source, size, left, products + 1

    g, aim = T * at.b, jnp.maximum(goal / 4, system.model.eps * at.square)
    one = jnp.ones_like(aim)
    first: tuple[Array, ...] = g, M(g), 0 * g, 0 * g, one, at.square, 0 * at.budget
    step, *_, products = lax.while_loop(
        lambda carry: (carry[-2] > aim) & (carry[-1] < at.budget), improve, first
    )
    return step, at.b - (step - C(M(step))) / T, products + 1


def solve_fixed_point_system(
    problem: Problem, site: Site, P: Map, H: Map, r: Array, moved: Array, limits: Limits
) -> Array:
    """Solve (I - P + P T H) dx = r. `moved` is any sum over the tangents that gave r."""

    def solver(transposed: bool) -> Solver:
        respond = functools.partial(_respond, transposed=transposed)
        return lambda b: call(respond, problem, site, limits, b, x64=True)

    def apply(v: Array) -> Array:
        return v - P(v - site.steps * H(v))

    return _solve(apply, solver(False), solver(True), r, moved, limits.trusted)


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
