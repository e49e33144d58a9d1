"""A problem with tangents for some of its numbers, and derivatives along those."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jacgm._derivatives.linear_solve import Limits
from jacgm._jaxpr.lifting import without_branches
from jacgm._jaxpr.linearization import is_traceable
from jacgm._jaxpr.tracing import Staged
from jacgm._linalg import vectors
from jacgm._linalg.vectors import Map, ravel, unravel
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree
from jacgm._support.module import modules, unpacked


class Perturbation:
    """The leaves `theta` that have a tangent, and those tangents.

    Leaving the rest out spares, for one, a product with a matrix of zeros.
    """

    def __init__(self, problem: Problem, tangent: Any, limits: Limits) -> None:
        self.limits = limits
        self.leaves, self.structure = jax.tree.flatten(problem)
        tangents = vectors.branches(self.structure, tangent)
        self.moving = [
            i
            for i, leaf in enumerate(tangents)
            if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
        ]
        self.theta = [self.leaves[i] for i in self.moving]
        self.d_theta = [tangents[i] for i in self.moving]
        if limits.falls_back_to_zero:  # a selection stops even the NaN of a failed instance's data
            self.d_theta = [jnp.where(limits.trusted, d, 0) for d in self.d_theta]
        self.traits = [module.traits for module in modules(problem) if isinstance(module, Staged)]

    def problem_at(self, theta: list[Array]) -> Problem:
        """The problem as a function of those leaves."""
        changed = dict(zip(self.moving, theta, strict=True))
        leaves = [changed.get(i, v) for i, v in enumerate(self.leaves)]
        return jax.tree.unflatten(self.structure, leaves)

    def moved(self, like: Array) -> Array:
        """A scalar that depends on all the tangents."""
        terms = (jnp.sum(jnp.real(d)).astype(like.dtype) for d in self.d_theta)
        return sum(terms, jnp.zeros_like(like))

    def has_hessian(self, x: PyTree) -> bool:
        """Whether JAX can differentiate the gradient of f, in x and in the leaves."""
        pair = self.theta, x
        return is_traceable(
            lambda: jax.jvp(lambda p: self.problem_at(p[0]).gradient(p[1]), (pair,), (pair,))
        )

    def linearized_gradient(self, problem: Problem, x: PyTree) -> tuple[Array, Map]:
        """The flat gradient, and the product with H, which only a higher derivative reads."""
        if not self._can_transpose(problem.gradient, x):
            return ravel(problem.gradient(x)), functools.partial(jnp.multiply, jnp.nan)
        return jax.linearize(lambda v: ravel(problem.gradient(unravel(v, x))), ravel(x))

    def of_vector(self, fn: Callable[[Problem], Array]) -> Array:
        """The derivative of `fn`, in a form that can be batched and then transposed."""
        at, change = self.theta, self.d_theta

        def of_leaves(theta: list[Array]) -> Array:
            return fn(unpacked(self.problem_at(theta)))

        if self._can_transpose(of_leaves, at):
            if any(each.has_branches for each in self.traits):
                return without_branches(jax.linearize(of_leaves, at)[1])(change)
            return jax.jvp(of_leaves, (at,), (change,))[1]

        def flat(v: Array) -> Array:
            return of_leaves(unravel(v, at))

        if not any(each.has_refs for each in self.traits):
            return jax.jacfwd(flat)(ravel(at)) @ ravel(change)
        # JAX cannot batch the tangents of a ref either, so the Jacobian is formed row by row.
        rows = jnp.arange(jax.eval_shape(of_leaves, at).size)
        jacobian = lax.map(lambda i: jax.grad(lambda v: flat(v)[i])(ravel(at)), rows)
        return jnp.sum(jacobian * ravel(change), axis=1)  # unlike `@`, this takes a sharded change

    def of_minimum(self, x: PyTree, rest: Callable[[Problem], Array]) -> Array:
        """The derivative of f(x) + `rest`, at a fixed x."""

        def lagrangian(theta: list[Array], at: PyTree) -> Array:
            varied = self.problem_at(theta)
            return varied.f._value(varied.f._lift(at)) + rest(varied)

        # Reverse mode, because an f with a custom_vjp has no other. In x too, so that every such
        # rule is applied, and none is left for a second derivative in forward mode.
        slopes = vectors.conj(jax.grad(lagrangian, (0, 1))(self.theta, x)[0])
        change = vectors.dot(slopes, self.d_theta) if self.theta else jnp.zeros(())
        if self.limits.falls_back_to_zero:
            return jnp.where(self.limits.trusted, change, 0)
        return change * jnp.where(self.limits.trusted, 1, jnp.nan)

    def _can_transpose(self, fn: Map, at: PyTree) -> bool:
        """It cannot be done for the tangents of a ref, or of a `while_loop` in a custom rule."""

        def pulled_back() -> PyTree:
            result, pull_back = jax.vjp(fn, at)
            return pull_back(result)

        if any(each.has_refs for each in self.traits):
            return False
        return not any(each.has_rules for each in self.traits) or is_traceable(pulled_back)
