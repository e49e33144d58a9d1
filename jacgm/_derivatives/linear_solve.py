"""Where a solution is differentiated, and a linear solve whose failure shows in the derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg.vectors import Map
from jacgm._support.arrays import PyTree
from jacgm._support.module import Module
from jacgm.prox._dual.task import Answer

# From a right side to the solution, and whether that could be found.
Solver = Callable[[Array], tuple[Array, Array]]


class Limits(Module):
    """A relative residual to reach, the most products to take, and whether to try at all.

    Attributes:
        working_set: whether a working set or a Gram matrix may be used.
        falls_back_to_zero: whether a derivative that cannot be found is 0, and not NaN.
    """

    _static = ("working_set", "falls_back_to_zero")

    def __init__(
        self, tol: Array, max_iter: Array, trusted: Array, working_set: bool, to_zero: bool
    ) -> None:
        self.tol, self.max_iter, self.trusted = tol, max_iter, trusted
        self.working_set, self.falls_back_to_zero = working_set, to_zero


class Anchor(NamedTuple):
    """A solution x, its value, its multipliers if they are known, and limits. All constants."""

    x: PyTree
    value: Array
    answer: Answer | None
    limits: Limits


def failure(like: Array, moved: Array, limits: Limits) -> Array:
    """The tangent that cannot be found."""

    def solver(b: Array) -> tuple[Array, Array]:
        return b, jnp.asarray(False)

    limits = limits._replace(trusted=jnp.asarray(False))
    return linear_solve(lambda v: v, (solver, solver), 0 * lax.stop_gradient(like), moved, limits)


def linear_solve(
    apply: Map, solvers: tuple[Solver, Solver], r: Array, moved: Array, limits: Limits
) -> Array:
    """Solve by the first solver, and transposed by the second. A failure gives the fallback.

    On its way back to the arguments, a NaN would be masked wherever the prox has no slope. So the
    system has one more unknown, `moved`: any scalar that depends on all the tangents that gave r.
    A failure reaches them through it, unless the cotangent is 0.
    """

    def checked(solver: Solver, spares_zero: bool) -> Callable[[Map, Array], Array]:
        def run(_: Map, b: Array) -> Array:
            u, solved = solver(b[:-1])
            zero = ~jnp.any(b[:-1]) & (spares_zero | limits.trusted)
            found, is_right = jnp.append(jnp.where(zero, 0, u), b[-1]), solved & limits.trusted
            if limits.falls_back_to_zero:
                return jnp.where(is_right & jnp.all(jnp.isfinite(found)), found, 0)
            return found + jnp.where(is_right | zero, 0, jnp.nan)

        return run

    # As one vector, because a part without a tangent could not be transposed.
    return lax.custom_linear_solve(
        lambda v: jnp.append(apply(v[:-1]), v[-1]),
        jnp.append(r, moved),
        checked(solvers[0], False),
        checked(solvers[1], True),
    )[:-1]
