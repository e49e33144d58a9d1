"""The record of a running solve, and how one begins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import guarantee, line_search
from jacgm._iteration.guarantee import Guarantee
from jacgm._iteration.measure import Measure
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._results import RUNNING, Counts, Solution, State, Status
from jacgm._support.arrays import Numeric, PyTree
from jacgm._support.module import is_valid
from jacgm._transforms import manual
from jacgm.losses._base import Point
from jacgm.methods._base import Method
from jacgm.prox._base import Penalty

# Among thousands of entries a few always come and go, and a Newton step can put up with those.
_UNSTEADY_SHARE = 2e-3


class LastStep(NamedTuple):
    """The last accepted step.

    Attributes:
        length, size, curvature, moving, is_negligible, is_noisy: as in `Measure`.
        steady: for how many steps about the same number of entries has moved.
        longest: the length of the longest step so far.
        taken: whether x moved to its end.
    """

    length: Array
    size: Array
    curvature: Array
    moving: Array
    is_negligible: Array
    is_noisy: Array
    steady: Array
    longest: Array
    taken: Array

    def following(self, m: Measure, taken: Array) -> "LastStep":
        """After another step. Near rounding, an entry may stand still by chance."""
        same = jnp.abs(m.moving - self.moving) <= _UNSTEADY_SHARE * m.moving
        steady = jnp.where(same | m.is_noisy, self.steady + 1, 0)
        curvature = jnp.where(m.is_noisy, self.curvature, m.curvature)
        kept = m.length, m.size, curvature, m.moving, m.is_negligible, m.is_noisy
        return LastStep(*kept, steady, jnp.maximum(self.longest, m.length), taken)


class Run(NamedTuple):
    """The state, whose x and d are `Point`s, and all that travels beside it.

    Attributes:
        value, penalty: F(x) and Psi(x).
        iterations, counts: the work so far.
        hints: where the next prox starts, if it is found by iteration.
    """

    state: State
    value: Array
    penalty: Array
    search: line_search.Search
    guarantee: Guarantee
    last_step: LastStep
    iterations: Array
    counts: Counts
    status: Array
    hints: PyTree

    @property
    def plain_state(self) -> State:
        """The state without its images."""
        return self.state._replace(x=self.state.x.x, d=self.state.d.x)

    @property
    def stays_infeasible(self) -> Array:
        """Whether F is infinite after a prox: the set is empty, or psi's two functions disagree."""
        return (self.iterations > 0) & jnp.isinf(self.value)

    def spend(self, iterations: Numeric = 0, **counts: Numeric) -> "Run":
        """The run with some more work on record."""
        spent = self.counts._replace(**{k: getattr(self.counts, k) + v for k, v in counts.items()})
        return self._replace(iterations=self.iterations + iterations, counts=spent)

    def solution(self, status: Array, residual: Array, A: Array) -> Solution:
        """The run as a solve's result, with the guarantee A."""
        state, status = self.plain_state, status.astype(jnp.int32)
        residual = jnp.where(status == Status.NON_FINITE, jnp.inf, residual.astype(A.dtype))
        return Solution(
            state.x, self.value, status, self.iterations, residual, A, self.counts, state, None
        )


def ceiling(psi: Penalty, first: Array, eps: float) -> Array:
    """The highest F that is no worse than the `first`, to half the digits; infinite if unknown."""
    return first + (eps**0.5 * jnp.abs(first) if psi._has_value else jnp.inf)


def first_state(problem: Problem, method: Method, start: State | Point, L0: Array) -> State:
    """The state at a point, or from a resumed `State`, of which nothing cached is trusted."""
    if isinstance(start, State):
        L = line_search.admissible(method, start.L if method.line_search else method.L0)
        t = start.t * jnp.sqrt((L + method.mu_psi) / (start.L + method.mu_psi))
        return State(problem.f._lift(start.x), problem.f._lift(start.d), L, t, method._q(L))
    L = line_search.admissible(method, L0 if method.L0 is None else method.L0)
    # x - x is sharded as x is; a constant 0 would be replicated.
    return State(start, vectors.sub(start, start), L, method._t0(L), method._q(L))


def lifted(problem: Problem, start: PyTree) -> State | Point:
    """A start as `begin` takes it."""
    return start if isinstance(start, State | Point) else problem.f._lift(start)


def begin(
    problem: Problem, method: Method, start: State | Point, L0: Numeric = 1, steepest: Numeric = 0
) -> Run:
    """The run before its first trial. `L0` serves if neither the method nor the start has one."""
    resumed = isinstance(start, State)
    zero, no = jnp.zeros((), vectors.scalar_dtype(start.x)), jnp.asarray(False)
    state = first_state(problem, method, start, zero + L0)
    x, d = state.x.x, state.d.x
    f_x = problem.f._value(state.x).astype(zero.dtype)
    penalty = problem.penalty(x, landed=False)
    value = f_x + penalty
    is_sound = is_valid((problem, method)) & problem.f._is_sound(x) & ~jnp.isnan(value)
    is_sound &= jnp.isfinite(f_x + vectors.total(vectors.dots((x, x), (d, d))) + state.t)
    is_sound &= manual.are_copies((problem.psi, method, x, d, state[2:]), problem.f._copied_along)
    return Run(
        state,
        value,
        penalty,
        line_search.begin(method, state.L, zero + steepest, at_rest=not resumed),
        guarantee.begin(method, value, fresh=not resumed and problem.psi._convex),
        LastStep(zero + jnp.inf, zero, zero + steepest, zero, no, no, jnp.int32(0), zero, no),
        iterations=jnp.int32(0),
        counts=Counts(*map(jnp.int32, Counts(f=1, psi=1))),
        status=jnp.where(is_sound, RUNNING, Status.NON_FINITE.value).astype(jnp.int32),
        hints=problem.psi._first_hint(x, 0),
    )
