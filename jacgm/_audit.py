"""A second opinion on convergence, for a linear model whose columns differ in size.

One huge column sets L, and then the other coefficients take steps too short to tell from
convergence. One step with a length of its own for each column shows how far they still have to go.
"""

import jax
import jax.numpy as jnp

from jacgm._api.task import Task
from jacgm._coordinates import Conditioning, has_columns
from jacgm._outcome import Goal, Outcome
from jacgm._results import Counts, Status
from jacgm._support import vectors

# That step is an estimate too, so it overrules a solve only if it is this many times tol.
_BENEFIT_OF_DOUBT = 10
# The rounding errors allowed in a gradient that the prox almost cancels.
_NOISE = 64


def audit(task: Task, goal: Goal, outcome: Outcome) -> Outcome:
    """The outcome, with its claim of convergence withdrawn if that step is long."""
    scaled = goal.conditioning.auto or goal.conditioning.scale is not None
    if scaled or not (has_columns(task.problem.f) and task.problem.psi.elementwise):
        return outcome
    by_columns = Conditioning(auto=True, centre=goal.conditioning.centre, exact=True)
    (problem, _, u), coordinates = task._replace(start=outcome.state.x).conditioned(by_columns)
    gradient, L = problem.gradient(u), outcome.state.L
    step = vectors.sub(problem.descend(u, gradient, L), u)
    pushed = jax.tree.map(lambda g, s: jnp.where(s == 0, 0, g / L), gradient, step)
    step, pushed, x = map(coordinates.to_user, (step, pushed, u))
    length, drag, size, first = map(
        jnp.sqrt, vectors.dots(*((v, v) for v in (step, pushed, x, task.x0)))
    )
    # At a solution of 0, x is all error; the solve has then left next to nothing of x0.
    size = jnp.where(size <= goal.tol * first, first, size)
    residual = vectors.ratio(length, size)
    refuted = (residual > _BENEFIT_OF_DOUBT * goal.tol) & (
        length > _NOISE * vectors.epsilon(x) * drag
    )
    refuted &= outcome.status == Status.CONVERGED.value
    return outcome._replace(
        status=jnp.where(refuted, Status.PRECISION_LIMIT.value, outcome.status),
        residual=jnp.where(refuted, residual, outcome.residual),
        counts=outcome.counts.plus(Counts(grad=1, prox=1)),
    )
