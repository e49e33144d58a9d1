"""Derivatives through the iterations themselves.

The loop runs first, on constants, and notes its decisions. A scan then repeats the accepted trials
alone, so a rejected trial, which may be NaN, never enters a derivative. The scan is checkpointed
at two levels, and reverse mode holds about 2 sqrt(max_iter) states.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._iteration import first_estimate, loop
from jacgm._iteration.run import Run, first_state, lifted
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._results import State
from jacgm._support.arrays import PyTree
from jacgm.methods._base import Method


class _Decision(NamedTuple):
    """One iteration. `iterations` and `backtracks` are totals so far."""

    made: Array
    L: Array
    iterations: Array
    backtracks: Array
    dropped_before: Array
    taken: Array
    restarted_after: Array


def _blocks(max_iter: int) -> tuple[int, int]:
    inner = max(math.isqrt(max_iter), 1)
    return -(-max_iter // inner), inner


def memory_needed(problem: Problem, x: PyTree, max_iter: int) -> int:
    """The bytes that the decisions and the checkpoints take."""
    point = jax.eval_shape(lambda f, x: f._lift(x), problem.f, x)
    return 24 * max_iter + sum(_blocks(max_iter)) * 2 * vectors.nbytes(point)


def repeat(
    problem: Problem, method: Method, start: PyTree, iterations: Array, max_iter: int
) -> tuple[State, Array]:
    """The state after so many iterations, and F there, as differentiable functions."""
    fixed = lax.stop_gradient((problem, method))

    def record(run: Run, k: Array) -> tuple[Run, _Decision]:
        new = loop.advance(*fixed, run, lambda run: run.iterations < jnp.minimum(k + 1, iterations))
        made, at_rest = new.iterations > run.iterations, new.search.at_rest
        return new, _Decision(
            made,
            L=new.state.L,
            iterations=new.iterations,
            backtracks=new.counts.backtracks,
            dropped_before=new.counts.restarts - run.counts.restarts > at_rest,
            taken=new.counts.overshoots == run.counts.overshoots,
            restarted_after=at_rest,
        )

    shape = _blocks(max_iter)
    first = first_estimate.begin_with_estimate(*fixed, lifted(fixed[0], lax.stop_gradient(start)))
    _, decisions = lax.scan(record, first, jnp.arange(math.prod(shape), dtype=jnp.int32))
    decisions = jax.tree.map(lambda a: a.reshape(shape), decisions)
    state = _replay(problem, method, lifted(problem, start), first, decisions)
    return state._replace(x=state.x.x, d=state.d.x), problem.value(state.x, landed=max_iter > 0)


def _replay(
    problem: Problem, method: Method, start: PyTree, first: Run, decisions: _Decision
) -> State:
    L0 = first.state.L
    if method.L0 is None and not isinstance(start, State):
        L0 *= lax.cond(
            first.search.steepest > 0,  # else the probe may have been NaN
            lambda: _unit(first_estimate.estimate(problem, start).L0),
            lambda: jnp.ones_like(L0),
        )
    state = first_state(problem, method, start, L0)
    L0 = state.L

    def iterate(state: State, decision: _Decision) -> State:
        L = decision.L * _unit(L0)
        if method.line_search:
            L *= _unit(method.r_d) ** decision.iterations * _unit(method.r_u) ** decision.backtracks
        state = vectors.where(decision.dropped_before, loop.without_momentum(method, state), state)
        w, step = loop.propose(problem, method, state, L)
        state = loop.commit(problem, method, state, w, step, decision.taken)
        return vectors.where(decision.restarted_after, loop.without_momentum(method, state), state)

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
