"""Nesterov's Accelerated Multistep Gradient Scheme (2007), the paper's other baseline."""

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import add_scaled, dot, sub
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm.losses._base import Point
from jacgm.methods._base import Method, Weights
from jacgm.methods._extrapolated import positive_root


class AMGS(Method):
    """See `amgs`. The state holds t = sqrt((L + mu_psi) A) and d = x0 - G - x.

    So x + d is the vertex before its prox: the vertex alone would not be enough to resume from.
    """

    _extra_calls = 1

    def _sequence(self, state: State, L: Array) -> tuple[Array, Array]:
        """A and a."""
        A = self._A(state)
        b = 2 * (1 + self.mu_psi * A)
        return A, positive_root(b, b * A * L) / L

    def _A(self, state: State) -> Array:
        return state.t**2 / (state.L + self.mu_psi)

    def _shrinkage(self, state: State) -> Array:
        """The factor that holds A where its guarantee is below rounding, short of overflow."""
        limit = 1 / vectors.epsilon(state.t)
        return (limit / jnp.maximum(state.t, limit)) ** 2

    def _weights(self, state: State, L: Array) -> Weights:
        A, a = self._sequence(state, L)
        t = jnp.sqrt((L + self.mu_psi) * (A + a) * self._shrinkage(state))
        return Weights(L, t, self._q(L), growth=jnp.ones_like(L))

    def _vertex(self, state: State, problem: Problem) -> Point:
        A = self._A(state)
        v = problem.prox(add_scaled(state.x.x, 1, state.d.x), jnp.where(A > 0, A, 1))
        return problem.f._lift(vectors.where(A > 0, v, state.x.x))

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        A, a = self._sequence(state, w.L)
        return add_scaled(state.x, a / (A + a), sub(self._vertex(state, problem), state.x))

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        _, a = self._sequence(state, w.L)
        d = add_scaled(sub(state.x.x, step.z.x), 1, state.d.x)
        d = add_scaled(d, -a, problem.metric.direction(problem.f._gradient(step.z)))
        return state.d._replace(x=vectors.scale(self._shrinkage(state), d))

    def _curvature(self, measured: Array, step: Step, problem: Problem) -> Array:
        # Nesterov's test <s, y - z> >= ‖s‖² / L, with s = L (y - z) + change, solved for L.
        change = sub(problem.f._gradient(step.z), step.gradient)
        size = dot(change, problem.metric.direction(change))
        own = jnp.where(size == 0, 0, size / jnp.abs(dot(change, sub(step.z.x, step.y.x))))
        return jnp.where(jnp.isnan(measured), jnp.nan, own)
