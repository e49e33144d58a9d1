"""The model's minimiser by an active-set method, where the Hessian is small enough to factor.

Each pass solves for the Newton step on the active set, and follows it to the nearest kink. An entry
that meets a kink is held there until a step is whole. The model then falls from one whole step to
the next, so no active set comes twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import matmul
from jacgm._newton import direct
from jacgm._newton.model import MARGIN, Model
from jacgm._newton.records import Outcome, Report, Step
from jacgm._transforms.control import packed_loop

# The damping rises by this factor until the Hessian can be factored, as that of a convex f can.
DAMPING_GROWTH = 30


class _State(NamedTuple):
    """The active-set method between passes.

    Attributes:
        move, change: from x, and what that adds to the gradient.
        is_free, inputs: the entries that are off their kinks; and inputs to the prox that it maps
            to the kinks of the others.
        was_cut: whether the last step ended at a kink, so that those entries are held.
        horizon: a kink counts as met within this many times the way to the nearest. The first
            active set may have far too many entries, so it doubles until a step is whole, or
            until f has risen by more than Σ D x², the size of its terms.
    """

    move: Array
    change: Array
    is_free: Array
    inputs: Array
    was_cut: Array
    horizon: Array
    damping: Array
    gain: Array
    report: Report
    is_finished: Array
    passes: Array


def minimise(model: Model, H: Array, factorisations: Array) -> Outcome:
    """Take Newton steps on the model until its active set stays the same."""
    zero, no = jnp.zeros_like(model.x), jnp.asarray(False)
    horizon, damping, gain = zero[0] + 1, zero[0] + direct.least_damping(model), zero[0]
    scalars = horizon, damping, gain, Report.regular(~no, zero[0])
    first = _State(zero, zero, model.x != 0, zero, no, *scalars, no, jnp.int32(0))
    # Each entry may come and go twice, once the damping is found.
    most = jnp.minimum(factorisations, 4 * len(zero) + 32)
    end = packed_loop(
        lambda s, _, most: ~s.is_finished & (s.passes < most),
        lambda s, psi, _: _one_pass(model.replace(psi=psi), H, s),
        first,
        model.psi,
        most,
        uneven=True,
    )
    report = end.report._replace(
        is_reliable=end.report.is_reliable & end.is_finished,
        is_indefinite=end.damping > DAMPING_GROWTH * model.least_bend,
        # Without a factorisation there is no step, and no digit of x is known.
        unresolved_error=_cancellation_error(model, H) + (end.passes == 0),
    )
    step = Step(model.x, end.move, model.gradient, end.change, end.gain, crosses_kinks=no)
    return Outcome(step, report, products=0, proxes=2 * end.passes, is_factored=True)


def _one_pass(model: Model, H: Array, s: _State) -> _State:
    """Solve, test the ratios, and update."""
    v = model.x + s.move - model.steps * (model.gradient + s.change)
    v = jnp.where(s.was_cut & ~s.is_free, s.inputs, v)
    active = model.active_set(v, as_matrix=True)
    start = active.z - model.x
    force = -(model.gradient + matmul(H, start) + active.slope)
    step, report, is_definite = direct.solve(model, active, force, H, s.damping)
    step = jnp.where(is_definite, step, 0)

    reach, inputs = model.kinks(active.z, step)
    lengths = model.diagonal * (start**2 + step**2)
    length_square, gain, nearest = vectors.reduce([lengths, force * step], [-reach])
    share = jnp.minimum(-nearest, 1)
    turns_back = ~s.is_free & (step * (start - s.move) < 0)  # to a kink that it has just left
    is_hit = (reach <= share) | ((reach < 1) & (turns_back | (reach <= s.horizon * share)))

    move = start + share * step
    change = matmul(H, move)
    error = MARGIN * model.gradient_error(model.at.f._columns is None)
    error += direct.least_damping(model) * jnp.sqrt(length_square * model.diagonal)
    entering = model.entering(active, model.x + move, model.gradient + change, error)
    entering, rise = vectors.reduce([entering, move * (model.gradient + change / 2)])
    # Entries that are put on kinks ahead of time can raise f, and without bound where they couple.
    looks_ahead = rise <= model.x_square
    return _State(
        move,
        change,
        is_free=active.is_free & ~is_hit,
        inputs=jnp.where(is_hit, inputs, v),
        was_cut=share < 1,
        horizon=s.horizon * looks_ahead * jnp.where(share < 1, 2, ~is_definite),
        damping=s.damping * jnp.where(is_definite, 1, DAMPING_GROWTH),
        gain=s.gain + share * gain,
        report=report._replace(is_reliable=report.is_reliable & s.report.is_reliable),
        is_finished=is_definite & (share == 1) & (entering == 0),
        passes=s.passes + 1,
    )


def _cancellation_error(model: Model, H: Array) -> Array:
    """The error from rounding x itself, relative to the part <w, H w> of f that it explains.

    It is large where large terms cancel. It is 0 if there is nothing to explain: f is 0, and x lies
    in the null space. w is x without its intercept.
    """
    w, eps = model.x, vectors.epsilon(model.user_x)
    if model.mean is not None:
        w *= model.is_coefficient()
    explained, rounding = jnp.abs(vectors.add_up(w * matmul(H, w))), (eps / 2) ** 2 * model.x_square
    matters = MARGIN**2 * rounding < explained + model.f_size
    return jnp.sqrt(jnp.where(matters, rounding / (explained + eps**0.5 * model.f_size), 0))
