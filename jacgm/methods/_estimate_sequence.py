"""Algorithm 1 of Florea and Vorobyov: generalized ACGM in estimate sequence form."""

from jax import Array

from jacgm._linalg.vectors import add_scaled, scale, sub
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm.losses._base import Point
from jacgm.methods._base import Method, Weights
from jacgm.methods._extrapolated import positive_root


class EstimateSequenceACGM(Method):
    """Generalized ACGM in estimate sequence form (Algorithm 1): the iterates of `ACGM`.

        a is the positive root of (L' - mu_f) a² - (gamma + A mu) a - A gamma
        A' = A + a,  gamma' = gamma + a mu
        y  = (A gamma' x + a gamma v) / (A gamma' + a gamma)
        v' = (gamma v + a (L' + mu_psi) z - a (L' - mu_f) y) / gamma'

    Scaling A and gamma together changes nothing, so each iteration takes gamma = 1, which keeps
    them from overflowing. The vertex is stored as d = v - x. The arguments are those of `ACGM`.

    >>> EstimateSequenceACGM(A0=1.0, gamma0=2.0).A0
    1.0
    """

    def _sequence(self, state: State, L: Array) -> tuple[Array, Array]:
        """A and a, for gamma = 1."""
        A = state.t**2 / (state.L + self.mu_psi)
        return A, positive_root(1 + A * self.mu, A * (L - self.mu_f)) / (L - self.mu_f)

    def _weights(self, state: State, L: Array) -> Weights:
        A, a = self._sequence(state, L)
        return Weights(L, t=(A + a) / a, q=self._q(L), growth=1 + a * self.mu)

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        A, a = self._sequence(state, w.L)
        return add_scaled(state.x, a / (A * w.growth + a), state.d)

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        _, a = self._sequence(state, w.L)
        # Every vector is measured from x, so that rounding in x is not multiplied by a L.
        v, y, z = state.d, sub(step.y, state.x), sub(step.z, state.x)
        v = add_scaled(add_scaled(v, a * (w.L + self.mu_psi), sub(z, y)), a * self.mu, y)
        return add_scaled(scale(1 / w.growth, v), -taken, z)
