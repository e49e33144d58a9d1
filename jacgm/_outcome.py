"""A solve without shortcuts, and its result in the user's coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm import _coordinates
from jacgm._api.task import Task
from jacgm._coordinates import Conditioning, Coordinates
from jacgm._iteration import loop as _loop
from jacgm._iteration.loop import Run
from jacgm._results import Counts, State, Status
from jacgm._stopping import RUNNING
from jacgm._support.arrays import Numeric


class Goal(NamedTuple):
    """When a solve may stop, and in which coordinates it runs."""

    tol: Array
    max_iter: Array
    conditioning: Conditioning


class Outcome(NamedTuple):
    """A `Solution` before its derivatives and its aux are added."""

    state: State
    value: Array
    status: Array
    iterations: Array
    residual: Array
    guarantee: Array
    counts: Counts


def conclude(task: Task, coordinates: Coordinates, run: Run) -> Outcome:
    """The outcome of a run on a conditioned task."""
    status = jnp.where(run.status == RUNNING, Status.MAX_ITER.value, run.status)
    # If psi calls its own prox infeasible, its set is empty or its two functions disagree.
    infeasible = (run.tally.iterations > 0) & ~jnp.isfinite(run.value)
    return Outcome(
        state=_coordinates.convert(coordinates.to_user, run.state),
        value=run.value,
        status=jnp.where(infeasible, Status.NON_FINITE.value, status),
        iterations=run.tally.iterations,
        residual=jnp.where(infeasible, jnp.inf, run.monitor.residual),
        guarantee=run.ledger.A / coordinates.stretch,
        counts=_loop.counts(task.problem, task.method, run.tally),
    )


def solve_plainly(
    task: Task, goal: Goal, watch: Callable[[Run], None] | None = None, horizon: Numeric = 0
) -> Outcome:
    """Run the method on the whole problem."""
    task, coordinates = task.conditioned(goal.conditioning)
    run = _loop.begin(*task, horizon=horizon)
    run = _loop.advance(task.problem, task.method, run, goal.tol, goal.max_iter, watch)
    return conclude(task, coordinates, run)
