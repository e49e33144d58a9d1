"""The paper's loop and nothing else, until the gradient mapping is short."""

from collections.abc import Callable

from jax import Array

from jacgm._iteration import loop
from jacgm._iteration.first_estimate import begin_with_estimate
from jacgm._iteration.line_search import SLACK
from jacgm._iteration.run import Run, ceiling
from jacgm._problem import Problem
from jacgm._results import RUNNING, Solution, State, Status, first_status
from jacgm.losses._base import Point
from jacgm.methods._base import Method


def gradient_norm(method: Method, run: Run) -> Array:
    """The norm of the gradient mapping (L + mu_psi)(y - z) at the last step; infinite before it."""
    return (run.state.L + method.mu_psi) * run.last_step.length


def solve(
    problem: Problem,
    method: Method,
    start: State | Point,
    tol: Array,
    max_iter: Array,
    watch: Callable[[Array, Array, Array, Array], None] | None,
) -> Solution:
    """Iterate until that norm is within `tol`, at a step that x has taken, with F not higher."""
    run = begin_with_estimate(problem, method, start)
    eps = problem.epsilon(run.state.x.x)
    highest = ceiling(problem.psi, run.value, eps)

    def is_short(run: Run) -> Array:
        step, L = run.last_step, run.state.L
        # While L is coming down from far too high, a step is lost in the rounding of x.
        is_lost = step.is_negligible & (run.search.L < L)
        has_risen = run.value > highest + SLACK * eps * L * step.size**2
        return (gradient_norm(method, run) <= tol) & step.taken & ~is_lost & ~has_risen

    def show(run: Run) -> None:
        if watch:
            watch(run.iterations, run.value, gradient_norm(method, run), run.counts.psi)

    run = loop.advance(
        problem, method, run, lambda r: ~is_short(r) & (r.iterations < max_iter), watch=show
    )
    status = first_status(
        (run.status != RUNNING, run.status),
        (run.stays_infeasible, Status.NON_FINITE),
        (is_short(run), Status.CONVERGED),
        (run.last_step.is_noisy, Status.PRECISION_LIMIT),
        (True, Status.MAX_ITER),
    )
    A = run.guarantee.A * problem.metric.discount
    return run.solution(status, gradient_norm(method, run), A)
