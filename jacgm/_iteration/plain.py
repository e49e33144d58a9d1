"""The paper's loop and nothing else, until the gradient mapping is short."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import loop
from jacgm._iteration.line_search import SLACK
from jacgm._iteration.run import Run
from jacgm._iteration.survey import begin_surveyed
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status
from jacgm.losses._base import Point
from jacgm.methods._base import Method


def gradient_norm(method: Method, run: Run) -> Array:
    """The norm of the gradient mapping (L + mu_psi)(y - z) at the last step; infinite before it."""
    return (run.state.L + method.mu_psi) * run.stride.length


def solve(
    problem: Problem,
    method: Method,
    start: State | Point,
    tol: Array,
    max_iter: Array,
    watch: Callable[[Array, Array, Array, Array], None] | None,
) -> Solution:
    """Iterate until that norm is within `tol`, at a step that x has taken, with F not higher."""
    run = begin_surveyed(problem, method, start)
    eps, first = problem.epsilon(run.state.x.x), run.value if problem.psi._has_value else jnp.inf

    def is_short(run: Run) -> Array:
        # While L is coming down from far too high, a step is lost in the rounding of x.
        is_lost = run.stride.quiet & (run.search.L < run.state.L)
        rounding = eps**0.5 * jnp.abs(first) + SLACK * eps * run.state.L * run.stride.size**2
        has_risen = run.value > first + rounding
        return (gradient_norm(method, run) <= tol) & run.stride.taken & ~is_lost & ~has_risen

    def show(run: Run) -> None:
        if watch:
            watch(run.iterations, run.value, gradient_norm(method, run), run.counts.psi)

    run = loop.advance(
        problem, method, run, lambda r: ~is_short(r) & (r.iterations < max_iter), show
    )
    status = jnp.where(run.stride.murky, Status.PRECISION_LIMIT.value, Status.MAX_ITER.value)
    status = jnp.where(is_short(run), Status.CONVERGED.value, status)
    status = jnp.where(run.stays_infeasible, Status.NON_FINITE.value, status)
    status = jnp.where(run.status == RUNNING, status, run.status).astype(jnp.int32)
    state, guarantee = run.plain_state, run.ledger.A / problem.metric.stretch
    residual = jnp.where(status == Status.NON_FINITE, jnp.inf, gradient_norm(method, run))
    return Solution(
        state.x, run.value, status, run.iterations, residual, guarantee, run.counts, state, None
    )
