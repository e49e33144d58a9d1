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

    `working_set` says whether a working set or a Gram matrix may be used.
    """

    _static = ("working_set",)

    def __init__(self, tol: Array, max_iter: Array, trusted: Array, working_set: bool) -> None:
        self.tol, self.max_iter, self.trusted = tol, max_iter, trusted
        self.working_set = working_set


class Anchor(NamedTuple):
    """A solution x, its value, its multipliers if they are known, and limits. All constants."""

    x: PyTree
    value: Array
    answer: Answer | None
    limits: Limits


def fail_unless(trusted: Array, like: Array, moved: Array) -> Array:
    """A tangent of 0, which is NaN in both modes unless it is `trusted`."""

    def solver(b: Array) -> tuple[Array, Array]:
        return b, trusted

    return linear_solve(lambda v: v, (solver, solver), 0 * lax.stop_gradient(like), moved, trusted)


def linear_solve(
    apply: Map, solvers: tuple[Solver, Solver], r: Array, moved: Array, trusted: Array
) -> Array:
    """Solve by the first solver, and transposed by the second. A failure gives NaN.

    On its way back to the arguments, a NaN would be masked wherever the prox has no slope. So the
    system has one more unknown, `moved`: any scalar that depends on all the tangents that gave r.
    A failure reaches them through it, unless the cotangent is 0.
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
        checked(solvers[0], False),
        checked(solvers[1], True),
    )[:-1]
