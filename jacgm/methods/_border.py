"""Algorithm 3 of Florea and Vorobyov: the border case gamma0 = A0 mu."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg.vectors import add_scaled, scale, sub
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm._support.arrays import Numeric
from jacgm._support.module import Condition
from jacgm.losses._base import Point
from jacgm.methods._base import R_D, Method, Weights


class BorderACGM(Method):
    """Border-case ACGM (Algorithm 3), for mu > 0: `ACGM` with A0 = 1 and gamma0 = mu.

        y  = x + sqrt(mu) d / (sqrt(L' + mu_psi) + sqrt(mu))
        d' = (sqrt((L' + mu_psi) / mu) - [x' is z]) (z - x)
        A' = A sqrt(L' + mu_psi) / (sqrt(L' + mu_psi) - sqrt(mu))

    The paper's d is sqrt(mu) times the one here, which means v - x in every form. The arguments
    are those of `ACGM`. The guarantee needs a finite F(x0).

    >>> BorderACGM(mu_f=0.1).mu_f
    0.1
    """

    def __init__(
        self,
        L0: Numeric = None,
        mu_f: Numeric = None,
        mu_psi: Numeric = None,
        r_u: Numeric = 2,
        r_d: Numeric = R_D,
        monotone: bool = True,
        restart: bool = True,
        line_search: bool = True,
    ) -> None:
        super().__init__(L0, mu_f, mu_psi, 1, 1, r_u, r_d, monotone, restart, line_search)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        if self.mu_f is not None and self.mu_psi is not None:
            yield self.mu > 0, "the border case needs mu = mu_f + mu_psi > 0"

    def _check(self, problem: Problem) -> None:
        with jax.ensure_compile_time_eval():
            self._with_mu(problem)._seal()

    def _resolve(self, problem: Problem, dtype: Any) -> Self:
        method = super()._resolve(problem, dtype)
        return method._replace(gamma0=method.mu)

    def _rescaled(self, factor: Numeric) -> Self:
        return super()._rescaled(factor)._replace(gamma0=self.gamma0 * factor)

    def _weights(self, state: State, L: Array) -> Weights:
        root_q = jnp.sqrt(self._q(L))
        return Weights(L, t=1 / root_q, q=self._q(L), growth=1 / (1 - root_q))

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        return add_scaled(state.x, 1 / (w.t + 1), state.d)

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        return scale(w.t - taken, sub(step.z, state.x))
