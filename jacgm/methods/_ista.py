"""The proximal gradient method, without momentum."""

import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import zeros_like
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm.losses._base import Point
from jacgm.methods._base import Method, Weights


class ISTA(Method):
    """See `ista`. The state holds t = sqrt(L A), and d = 0."""

    _has_momentum = False

    def _weights(self, state: State, L: Array) -> Weights:
        t = jnp.sqrt(1 + state.t**2 * L / state.L)
        return Weights(L, t, self._q(L), growth=jnp.ones_like(L))

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        return state.x

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        return zeros_like(state.d)
