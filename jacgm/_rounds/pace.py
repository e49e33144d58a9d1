"""How long the method runs before it is worth looking at x again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration import loop
from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._rounds.rules import Rules
from jacgm._rounds.verdict import Review
from jacgm._support.arrays import Numeric
from jacgm.methods._base import Method

# The face counts as found once it has been steady for this many iterations: about what a look and
# the shortest Newton solve cost, so that neither a wait nor a false start wastes much.
PATIENCE = 8
# A round waits for that at most this many times as long; less where a look finds the face itself.
_LONGEST_WAIT, _LONGEST_WAIT_IF_FACTORED = 8, 2
# Without Newton steps, a round is the iterations so far over this, which bounds the waste.
_ROUND_SHARE = 4
# A step is shorter than the error by the condition number, so it must promise well within tol.
_AIM = 0.03
# A rough round need only show which entries are 0, as a fall of the steps by this factor does.
_ROUGH_FALL = 1e-2
# The share of a working set that may be in use, so that others can enter. The method's first steps
# use far more entries than its last, so a rough round goes on while it exceeds this.
ROOM = 0.85


class Pace(NamedTuple):
    """What ends the next round: a face that is steady so long, or a step this short beside x."""

    patience: Array
    length: Array


def begin(rules: Rules) -> Pace:
    """The pace of the first round."""
    return Pace(jnp.int32(PATIENCE), _AIM * rules.tol)


def following(
    old: Pace, run: Run, rules: Rules, review: Review, factored: Array, whole: Array
) -> Pace:
    """The pace after a look, from whether a `factored` step was taken, and any step `whole`."""
    residual = review.residual
    patience = jnp.clip(2 * old.patience, PATIENCE, jnp.maximum(run.iterations, PATIENCE))
    # The error falls as the steps do, so this look tells which step will be short enough.
    length = _AIM * run.stride.length / run.stride.size * jnp.minimum(rules.tol / residual, 1)
    # While factored steps pay, the method is left to smooth those that the line search has cut.
    paying = factored & (review.stalls == 0)
    patience = jnp.where(whole, ~paying, jnp.where(paying, PATIENCE, patience))
    return Pace(patience, vectors.finite_or_zero(length).astype(old.length.dtype))


def is_crowded(run: Run) -> Array:
    """Whether the last step moved more of the entries than a working set has `ROOM` for."""
    return run.stride.moving > ROOM * vectors.real_size(run.state.x.x)


def advance(
    problem: Problem,
    method: Method,
    run: Run,
    rules: Rules,
    pace: Pace,
    factored: Numeric,
    residual: Array,
) -> Run:
    """One round's iterations. `residual` is only shown."""
    start = run.iterations
    length = jnp.maximum(start // _ROUND_SHARE, PATIENCE)
    wait = jnp.where(factored, _LONGEST_WAIT_IF_FACTORED, _LONGEST_WAIT)
    length = jnp.where(rules.newton | rules.rough, wait * pace.patience, length)
    length = jnp.minimum(length, rules.max_iter - start)

    def wanted(run: Run) -> Array:
        stride, done = run.stride, run.iterations - start
        steady = rules.newton & (stride.steady >= pace.patience)
        # While L is coming down from far too high, a short step means nothing. A rescaled solve
        # starts with a unit diagonal, for which its L of 1 is not too high.
        short = stride.quiet & ((run.search.L >= run.state.L) | (rules.rescale & (start == 0)))
        short |= ~stride.murky & (stride.length <= pace.length * stride.size)
        short |= rules.rough & (stride.length <= _ROUGH_FALL * stride.longest)
        crowded = rules.rough & is_crowded(run)
        return (done < length) & ((done == 0) | ~(steady | short) | crowded)

    def watch(run: Run) -> None:
        if rules.watch:
            rules.watch(run.iterations, run.value, residual.astype(run.value.dtype), run.counts.psi)

    run = run._replace(stride=run.stride._replace(steady=jnp.int32(0)))
    return loop.advance(problem, method, run, wanted, watch)
