"""The linear system behind implicit derivatives, reduced to conjugate gradients.

At a fixed point of x = prox(x - tau grad f(x)), a tangent solves (I - P + P K) dx = r, where P is
the Jacobian of the prox and K is tau times the Hessian of f. That matrix is not symmetric. But P
is, with eigenvalues in [0, 1], so S = P - P² + P K P is positive semidefinite, and one solve with
S serves the system and its transpose without squaring the condition number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._support.arrays import PyTree
from jacgm._support.vectors import Map, add_scaled, dot, largest, norm, scale, sub, zeros_like


class Limits(NamedTuple):
    """A relative residual to reach, the most iterations to take, and whether to try at all."""

    tol: Array
    max_iter: Array
    trusted: Array


class _Iterate(NamedTuple):
    x: PyTree
    residual: PyTree
    direction: PyTree
    square: Array
    steps: Array


def conjugate_gradients(S: Map, b: PyTree, goal: Array, max_iter: Array) -> tuple[PyTree, Array]:
    """Solve S x = b to a residual norm of `goal`, and say whether that was reached."""

    def unfinished(it: _Iterate) -> Array:
        return (it.square > goal**2) & (it.steps < max_iter) & jnp.isfinite(it.square)

    def improve(it: _Iterate) -> _Iterate:
        image = S(it.direction)
        length = it.square / dot(it.direction, image)
        residual = add_scaled(it.residual, -length, image)
        square = dot(residual, residual)
        direction = add_scaled(residual, square / it.square, it.direction)
        x = add_scaled(it.x, length, it.direction)
        return _Iterate(x, residual, direction, square, it.steps + 1)

    first = _Iterate(zeros_like(b), b, b, dot(b, b), jnp.zeros((), jnp.int32))
    last = lax.while_loop(unfinished, improve, first)
    return last.x, last.square <= goal**2


def solve_fixed_point_system(P: Map, K: Map, r: PyTree, limits: Limits) -> PyTree:
    """Solve (I - P + P K) dx = r over real arrays. A failure gives NaN, in either mode."""

    def apply(v: PyTree) -> PyTree:
        return sub(v, P(sub(v, K(v))))

    def apply_transposed(v: PyTree) -> PyTree:
        s = P(v)
        return sub(v, sub(s, K(s)))

    def reduced(b: PyTree) -> tuple[PyTree, Array]:
        """P w, for S w = P b."""
        rhs = P(b)
        budget = jnp.where(limits.trusted, limits.max_iter, 0)
        w, reached = conjugate_gradients(lambda w: apply(P(w)), rhs, limits.tol * norm(rhs), budget)
        return P(w), reached

    def forward(r: PyTree) -> tuple[PyTree, Array]:
        s, reached = reduced(sub(r, K(r)))
        return add_scaled(r, 1, s), reached

    def transposed(c: PyTree) -> tuple[PyTree, Array]:
        s, reached = reduced(c)
        return add_scaled(c, 1, sub(s, K(s))), reached

    def checked(solve: Callable[[PyTree], tuple[PyTree, Array]], operator: Map) -> Callable:
        def run(_: Map, b: PyTree) -> PyTree:
            # Normalised, so that the squares of a tiny or huge right-hand side stay in range.
            peak = largest(b)
            unit = jax.tree.map(lambda leaf: (leaf / peak).astype(leaf.dtype), b)
            u, reached = solve(unit)
            # The recurrence can report success on a singular system, so look at the truth too.
            solved = reached & (norm(sub(operator(u), unit)) <= jnp.sqrt(limits.tol) * norm(unit))
            u = scale(jnp.where(solved & limits.trusted, peak, jnp.nan), u)
            return jax.tree.map(lambda leaf: jnp.where(peak == 0, 0, leaf), u)

        return run

    return lax.custom_linear_solve(
        apply, r, checked(forward, apply), checked(transposed, apply_transposed)
    )
