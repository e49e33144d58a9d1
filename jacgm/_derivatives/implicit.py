"""Derivatives of a solution from its optimality condition, whatever method found it.

The solve runs on constants. `attach` then returns its results unchanged, with derivative rules
that call themselves, which gives every order and both modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jacgm._coordinates import Conditioning
from jacgm._oracle import Problem
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.linear_solve import Limits, solve_fixed_point_system
from jacgm._support.module import unpacked


class Anchor(NamedTuple):
    """A solution x = T_L(x), its value, and the limits on its linear solves. All constants."""

    x: PyTree
    value: Array
    L: Array
    limits: Limits
    conditioning: Conditioning


def default_tolerance(eps: float) -> float:
    """A relative residual that conjugate gradients can reach in each precision."""
    return 1e-9 if eps < 1e-10 else 1e-5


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
    solution, L = _minimiser(problem, anchor), anchor.L
    rebuild, theta, d_theta = _perturbed(problem, tangents[0])
    # The linear system is solved in the coordinates that served the solve.
    coordinates = anchor.conditioning.choose(problem, anchor.x)
    x, problem = coordinates.from_user(solution), coordinates.wrap(unpacked(problem))

    def fixed_point_map(theta: list[Array]) -> PyTree:
        varied = coordinates.wrap(unpacked(rebuild(theta)))
        return _to_real(varied.descend(x, varied.gradient(x), L))

    def over_reals(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        return lambda parts: _to_real(fn(_from_real(parts, x)))

    _, r = jax.jvp(fixed_point_map, (theta,), (d_theta,))
    step, K = jax.linearize(
        over_reals(lambda x: vectors.scale(1 / L, problem.gradient(x))), _to_real(x)
    )
    _, P = jax.linearize(
        over_reals(lambda v: problem.psi.prox(v, 1 / L)), vectors.sub(_to_real(x), step)
    )
    dx = _from_real(solve_fixed_point_system(P, K, r, anchor.limits), x)
    return solution, coordinates.to_user(dx)


@vectors.standard_promotion()
def _minimum_jvp(primals: tuple[Problem, Anchor], tangents: Any) -> tuple[Array, Array]:
    # The envelope theorem needs no linear solve, so this holds where x is not unique. A constraint
    # acts through its multiplier -grad f(x), times the motion of its projection.
    problem, anchor = primals
    x = _minimiser(problem, anchor)
    gradient = problem.gradient(x)
    rebuild, theta, d_theta = _perturbed(problem, tangents[0])

    def lagrangian(theta: list[Array]) -> Array:
        varied = rebuild(theta)
        z = varied.descend(x, gradient, anchor.L)
        return varied.f._value(varied.f._lift(x)) + varied.psi(z) + vectors.dot(gradient, z)

    # Reverse mode, because an f with a custom_vjp has no other.
    slopes = vectors.conj(jax.grad(lagrangian)(theta))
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


def _to_real(x: PyTree) -> Array:
    """x as one real vector. In pieces, a part without a tangent could not be transposed."""
    parts = jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, x)
    return jnp.concatenate([part.ravel() for part in jax.tree.leaves(parts)])


def _from_real(vector: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    pieces = jnp.split(vector, np.cumsum([vectors.real_size(leaf) for leaf in leaves])[:-1])

    def restore(piece: Array, leaf: Array) -> Array:
        piece = jax.lax.complex(*jnp.split(piece, 2)) if jnp.iscomplexobj(leaf) else piece
        return piece.reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.unflatten(structure, map(restore, pieces, leaves))
