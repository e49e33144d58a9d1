"""Algorithm 2 of Florea and Vorobyov: generalized ACGM in extrapolated form."""

import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import add_scaled, scale, sub
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm.losses._base import Point
from jacgm.methods._base import Method, Weights


class ACGM(Method):
    """The generalized Accelerated Composite Gradient Method, in extrapolated form (Algorithm 2).

    Each iteration tries L' = r_d L, and multiplies it by r_u until z passes the descent test:

        q' = mu / (L' + mu_psi)
        t' = (1 - q t² + sqrt((1 - q t²)² + 4 t² (L' + mu_psi) / (L + mu_psi))) / 2
        y  = x + (1 - q' t') / ((1 - q') t') d
        z  = prox(y - grad f(y) / L', 1 / L')

    Then x' is the better of z and x, and d' = (t' - [x' is z]) (z - x).

    Args:
        L0: the first estimate of grad f's Lipschitz constant. None measures the curvature at x0.
        mu_f, mu_psi: strong convexity of f and of Psi. None reads it from the loss or the penalty.
        A0, gamma0: the weights in Delta_0 = A0 (F(x0) - F*) + gamma0/2 ‖x0 - x*‖².
        r_u, r_d: the factors by which the line search raises and lowers L.
        monotone: keep x if z is worse. Otherwise x' = z.
        restart: start afresh from x' when the step opposes the motion, <y - z, z - x> > 0.
        line_search: if False, L stays at L0.

    With `restart=False` and a given `L0`, the iterates are the paper's.

    >>> ACGM(L0=4.0, restart=False).monotone
    True
    """

    def _weights(self, state: State, L: Array) -> Weights:
        q = self._q(L)
        b = 1 - state.q * state.t**2
        c = (L + self.mu_psi) / (state.L + self.mu_psi) * state.t**2
        t = positive_root(b, c)
        return Weights(L, t, q, growth=1 / (1 - q * t))

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        return add_scaled(state.x, (1 - w.q * w.t) / ((1 - w.q) * w.t), state.d)

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        return scale(w.t - taken, sub(step.z, state.x))


def positive_root(b: Array, c: Array) -> Array:
    """The positive root of t² - b t - c, without cancellation where b is negative."""
    larger = (jnp.abs(b) + jnp.sqrt(b**2 + 4 * c)) / 2
    return jnp.where(b >= 0, larger, c / larger)
