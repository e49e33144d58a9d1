"""The options and the set-up that every form of the method shares."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._problem import Problem, Step
from jacgm._results import State
from jacgm._support.arrays import Numeric, as_scalar, is_zero, with_precision
from jacgm._support.module import Condition, Module
from jacgm.losses._base import Point

R_D = 0.9 ** (2 / 3)  # gives ACGM the line-search overhead of AMGS at 0.9; see `jacgm.analysis`


class Weights(NamedTuple):
    """The scalars of a trial: the next L, t and q, and growth = gamma_{k+1} / gamma_k."""

    L: Array
    t: Array
    q: Array
    growth: Array


class Method(Module):
    """One form of the algorithm: its options, its scalars and its extrapolation.

    The loop, the line search and the stopping rule are shared. In the three methods that a form
    defines, `state.x` and `state.d` are `Point`s, so their cached images follow along.
    """

    _static = ("monotone", "restart", "line_search", "_mu_was_read", "_jumps_to_curvature")
    L0: Numeric
    mu_f: Numeric
    mu_psi: Numeric
    _mu_was_read = False  # from the problem, for both f and psi
    _jumps_to_curvature = False  # whether a failed trial raises L straight to the curvature it met
    _has_momentum = True
    _extra_calls = 0  # of the gradient and of the prox, in each trial, beyond the step itself

    def __init__(
        self,
        L0: Numeric = None,
        mu_f: Numeric = None,
        mu_psi: Numeric = None,
        A0: Numeric = 0,
        gamma0: Numeric = 1,
        r_u: Numeric = 2,
        r_d: Numeric = R_D,
        monotone: bool = True,
        restart: bool = True,
        line_search: bool = True,
    ) -> None:
        if L0 is None and not line_search:
            raise ValueError("L0 must be given when line_search=False: it sets the fixed step")
        self.L0 = None if L0 is None else as_scalar(L0, "L0")
        self.mu_f = None if mu_f is None else as_scalar(mu_f, "mu_f")
        self.mu_psi = None if mu_psi is None else as_scalar(mu_psi, "mu_psi")
        self.A0 = as_scalar(A0, "A0")
        self.gamma0 = as_scalar(gamma0, "gamma0")
        self.r_u = as_scalar(r_u, "r_u")
        self.r_d = as_scalar(r_d, "r_d")
        self.monotone = bool(monotone)
        self.restart = bool(restart)
        self.line_search = bool(line_search)
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        for name in ("mu_f", "mu_psi", "A0"):
            if (value := getattr(self, name)) is not None:
                yield (value >= 0) & (value < np.inf), f"{name} must be finite and not negative"
        for name in ("L0", "gamma0"):
            if (value := getattr(self, name)) is not None:
                yield (value > 0) & (value < np.inf), f"{name} must be finite and positive"
        yield (self.r_u > 1) & (self.r_u < np.inf), "r_u must be finite and greater than 1"
        yield (self.r_d > 0) & (self.r_d <= 1), "r_d must be above 0 and at most 1"
        if not self.line_search and self.mu_f is not None:
            yield self.mu_f <= self.L0, "a fixed L0 cannot be below mu_f"

    @property
    def mu(self) -> Numeric:
        """mu_f + mu_psi, once a problem has filled them in."""
        return self.mu_f + self.mu_psi

    @property
    def _is_free(self) -> bool:
        """Whether the options leave the route to the solver, or ask for particular iterates."""
        return self.restart and self.L0 is None and self._leaves_mu

    @property
    def _leaves_mu(self) -> bool:
        return self._mu_was_read or (self.mu_f is None and self.mu_psi is None)

    def _check(self, problem: Problem) -> None:
        """Raise if the method visibly cannot serve the problem."""

    def _with_mu(self, problem: Problem) -> Self:
        """Read each missing mu from the problem."""
        mu_f = problem.f.mu if self.mu_f is None else self.mu_f
        mu_psi = problem.psi.mu if self.mu_psi is None else self.mu_psi
        return self._replace(mu_f=mu_f, mu_psi=mu_psi, _mu_was_read=self._leaves_mu)

    def _resolve(self, problem: Problem, dtype: Any) -> Self:
        """Every option as a number in the precision of the solve, but for an unknown L0."""
        method = self._with_mu(problem)._replace(monotone=self.monotone and problem.psi._has_value)
        absent = {name: 0 for name in ("mu_f", "mu_psi") if is_zero(getattr(method, name))}
        return with_precision(method, dtype)._replace(**absent)

    def _rescaled(self, factor: Numeric) -> Self:
        """The resolved method in variables where strong convexity is `factor` times as large."""
        if is_zero(self.mu):
            return self
        return self._replace(mu_f=self.mu_f * factor, mu_psi=self.mu_psi * factor)

    def _t0(self, L: Array) -> Array:
        """t at a start, or at a restart."""
        return jnp.sqrt(L + self.mu_psi) * vectors.safe_sqrt(self.A0 / self.gamma0)

    def _q(self, L: Array) -> Array:
        return jnp.zeros_like(L) if is_zero(self.mu) else self.mu / (L + self.mu_psi)

    def _weights(self, state: State, L: Array) -> Weights:
        """The scalars of a trial at the estimate L."""
        raise NotImplementedError

    def _extrapolate(self, state: State, w: Weights, problem: Problem) -> Point:
        """The auxiliary point y."""
        raise NotImplementedError

    def _momentum(
        self, state: State, w: Weights, step: Step, taken: Array, problem: Problem
    ) -> Point:
        """The next d. `taken` is 1 if the next x is z, and 0 if x stays."""
        raise NotImplementedError

    def _curvature(self, measured: Array, step: Step, problem: Problem) -> Array:
        """What L must reach: the `measured` curvature, unless the method has a test of its own."""
        return measured
