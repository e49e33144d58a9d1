"""Derivatives through the iterations themselves.

The loop runs first, on constants, and notes its decisions. A scan then repeats the accepted trials
alone, so a rejected trial, which may be NaN, never enters a derivative. The scan is checkpointed
at two levels, and reverse mode holds about 2 sqrt(max_iter) states.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._api.task import Task
from jacgm._iteration import loop as _loop
from jacgm._iteration import survey as _survey
from jacgm._iteration.loop import Run
from jacgm._results import State
from jacgm._support import vectors


class _Decision(NamedTuple):
    """One iteration. `iterations` and `backtracks` are totals so far."""

    made: Array
    L: Array
    iterations: Array
    backtracks: Array
    dropped_before: Array
    taken: Array
    halted_after: Array


def _blocks(max_iter: int) -> tuple[int, int]:
    inner = max(math.isqrt(max_iter), 1)
    return -(-max_iter // inner), inner


def memory_needed(task: Task, max_iter: int) -> int:
    """The bytes that the decisions and the checkpoints take."""
    point = jax.eval_shape(lambda f, x: f._lift(x), task.problem.f, task.x0)
    return 24 * max_iter + sum(_blocks(max_iter)) * 2 * vectors.nbytes(point)


def solve(task: Task, tol: Array, max_iter: int, watch: Callable[[Run], None] | None) -> Run:
    """The finished run, with a differentiable state and value."""
    problem, method, start = lax.stop_gradient(task)

    def record(run: Run, k: Array) -> tuple[Run, _Decision]:
        new = _loop.advance(problem, method, run, tol, jnp.minimum(k + 1, max_iter), watch)
        change = vectors.sub(new.tally, run.tally)
        return new, _Decision(
            made=change.iterations > 0,
            L=new.state.L,
            iterations=new.tally.iterations,
            backtracks=_loop.backtracks(new.tally),
            dropped_before=change.drops > 0,
            taken=change.overshoots == 0,
            halted_after=new.at_rest,
        )

    shape = _blocks(max_iter)
    first = _loop.begin(problem, method, start)
    run, decisions = lax.scan(record, first, jnp.arange(math.prod(shape), dtype=jnp.int32))
    state = _replay(task, first, jax.tree.map(lambda a: a.reshape(shape), decisions))
    return run._replace(state=_loop.split(state)[0], value=task.problem.value(state.x))


def _replay(task: Task, first: Run, decisions: _Decision) -> State:
    problem, method, start = task
    L0 = first.state.L
    if method.L0 is None and not isinstance(start, State):
        L0 *= lax.cond(
            first.search.steepest > 0,  # else the probe may have been NaN
            lambda: _unit(
                _survey.survey(problem, problem.f._lift(start), problem.epsilon(start)).L0
            ),
            lambda: jnp.ones_like(L0),
        )
    state = _loop.first_state(problem, method, start, L0)
    L0 = state.L

    def iterate(state: State, decision: _Decision) -> State:
        L = decision.L * _unit(L0)
        if method.line_search:
            L *= _unit(method.r_d) ** decision.iterations * _unit(method.r_u) ** decision.backtracks
        state = vectors.where(decision.dropped_before, _loop.halt(method, state), state)
        w, step = _loop.propose(problem, method, state, L)
        state = _loop.commit(problem, method, state, w, step, decision.taken)
        return vectors.where(decision.halted_after, _loop.halt(method, state), state)

    @jax.checkpoint
    def one(state: State, decision: _Decision) -> tuple[State, None]:
        return lax.cond(decision.made, iterate, lambda state, _: state, state, decision), None

    @jax.checkpoint
    def block(state: State, decisions: _Decision) -> tuple[State, None]:
        def scan(state: State) -> State:
            return lax.scan(one, state, decisions)[0]

        return lax.cond(decisions.made[0], scan, lambda state: state, state), None

    return lax.scan(block, state, decisions)[0]


def _unit(a: Array) -> Array:
    """Exactly 1, with the derivative of log(a)."""
    constant = lax.stop_gradient(a)
    return 1 + (a - constant) / constant
