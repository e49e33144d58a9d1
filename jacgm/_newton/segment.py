"""The line search from x towards the minimiser z of the damped model with its penalty.

Psi is convex, so a share t of the step d changes it by at most t (Psi(z) - Psi(x)). The search
therefore needs only f, and serves from an x that is infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import finite_or_zero, positive_or, reduce
from jacgm._newton.line_search import FARTHEST, evaluate, is_quadratic
from jacgm._newton.model import MARGIN, Model
from jacgm._support.arrays import PyTree
from jacgm._transforms.control import packed_loop
from jacgm.prox._dual.system import Quadratic

# The error of f's model may take this share of the fall that it predicts.
_MOST_EXCESS = 0.9
# Enough halvings to undo the least damping, along a direction in which the model is flat.
MOST_TRIALS = 50


class Trial(NamedTuple):
    """A share of the step, and its end in the user's precision.

    Attributes:
        excess: f there less its model, beyond rounding.
    """

    share: Array
    x: PyTree
    f: Array
    excess: Array
    is_accepted: Array
    number: Array


def search(
    model: Model, q: Quadratic, z: Array, penalties: tuple[Array, ...], most: Array
) -> Trial:
    """Halve the step until F falls. `penalties` holds Psi(x) and Psi(z).

    The model falls by at least <d, H d> / 2 + damping ‖d‖², which stands in if Psi(x) is infinite.
    """
    at, d = model.at, z - q.x
    terms = q.gradient * d, d * q.times(d) / 2, d**2 / q.T, q.x**2 / q.T
    slope, energy, square, x_square = reduce(terms)
    by_values = finite_or_zero(penalties[0] - penalties[1] - slope - energy)
    fall = jnp.maximum(energy + q.damping * square, by_values)
    rounding = model.value_error(finite_or_zero(penalties[0]))
    f_error = MARGIN * model.eps * (model.f_size + model.x_square + model.sensitivity)

    def attempt(trial: Trial, _: Array) -> Trial:
        t = trial.share
        x, point, f, secant = evaluate(model, jnp.where(t == 1, z, q.x + t * d))
        f = f.astype(t.dtype)
        taken = vectors.ravel(model.frame.centred(point.x)) - q.x
        excess = f - at.value - reduce([taken * (q.gradient + q.times(taken) / 2)])[0]
        excess -= jnp.clip(excess, -f_error, f_error)
        if model.trusts_slopes:
            excess = jnp.where((t == 1) & is_quadratic(model, 2 * energy, secant(), f), 0, excess)
        predicted = t * fall + t * (1 - t) * energy
        is_accepted = jnp.isfinite(f) & (excess <= _MOST_EXCESS * predicted + rounding)
        shorter = jnp.minimum(t / 2, positive_or(FARTHEST * jnp.sqrt(x_square / square)))
        return Trial(
            jnp.where(is_accepted, t, shorter), x, f, excess, is_accepted, trial.number + 1
        )

    one = jnp.ones_like(fall)
    first = Trial(one, model.user_x, one, one, jnp.asarray(False), jnp.int32(0))
    return packed_loop(lambda t, most: ~t.is_accepted & (t.number < most), attempt, first, most)
