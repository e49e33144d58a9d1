"""The relative error in x, as the Newton step from x estimates it.

So that no entry can hide another, it is measured in three norms: in the user's units; scaled by the
root of the Hessian's diagonal, which no choice of units changes; and scaled, but without the
dominant entry. That is the intercept if f has one, and else the largest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import ratio
from jacgm._newton.model import Model
from jacgm._newton.records import Outcome, Step
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import row

# No relative error can show that 0 is a minimiser, so there x is compared with this share of x0.
ORIGIN_SHARE = 1e-3


class Norms:
    """The three norms at the model's point. `origin` is added to the sizes of the entries.

    Attributes:
        plain, scaled, minor: the square of x in each.
        least: the smallest of the three, with the plain one converted to the scaled norm. A scaled
            error of tol times its root, spread evenly over the entries, is within tol in all three.
        count: how many entries have a size.
        is_zero_optimal: whether the test at 0 has found it a minimiser.
    """

    def __init__(self, model: Model, origin: Array) -> None:
        x, D = vectors.ravel(model.at.point.x), model.diagonal
        is_minor = model.is_coefficient() if model.at.f.intercept else D * x**2 < model.largest_term
        self.weights, sizes = (1, D, jnp.where(is_minor, D, 0)), jnp.abs(x) + origin
        self.plain, self.scaled, self.minor, self.count, inverse_trace, origins = vectors.reduce(
            [*(w * sizes**2 for w in self.weights), sizes > 0, (sizes > 0) / D, origin]
        )
        self.is_zero_optimal = origins > 0
        as_plain = ratio(self.count * self.plain, inverse_trace)
        self.least = jnp.minimum(vectors.positive_or(self.minor, self.scaled), as_plain)


class Error(NamedTuple):
    """What a Newton step shows.

    Attributes:
        scaled, minor: the relative error in those norms.
        reach: 1 / scaled, the share of the step that is as long as x.
        by_gain: the error that the Newton decrement implies, if the scaled curvature is 1.
        curvature: that along the step, relative to the Hessian's diagonal.
        overall: the larger of the plain and the scaled one, plus what the step cannot show.
        centred_square, scaled_square: the squared length of the step, after centring, and scaled.
        is_outward: whether it leads away from 0.
        pulled: how many entries it moves that have a gradient.
    """

    scaled: Array
    minor: Array
    reach: Array
    by_gain: Array
    curvature: Array
    overall: Array
    centred_square: Array
    scaled_square: Array
    is_outward: Array
    pulled: Array

    @property
    def residual(self) -> Array:
        """The largest relative error."""
        return jnp.where(jnp.isnan(self.overall), jnp.inf, jnp.maximum(self.overall, self.minor))


def estimate(model: Model, norms: Norms, step: Step, unresolved: Array) -> Error:
    """The error that a step shows. Rounding x adds half an epsilon."""
    move, dtype = step.start + step.move - model.x, model.x.dtype
    sizes = jnp.abs(vectors.ravel(model.tree(move))) + model.projection_error
    is_pulled = (move != 0) & (model.gradient != 0)
    *squares, square, outward, pulled = vectors.reduce(
        [*(w * sizes**2 for w in norms.weights), move**2, move * model.x, is_pulled]
    )
    above = row([*squares, norms.scaled, step.gain, step.gain], dtype)
    below = row(
        [norms.plain, norms.scaled, norms.minor, squares[1], norms.least, squares[1]], dtype
    )
    # The curvature takes a root with the others, and is squared again, to share their kernel.
    plain, scaled, minor, reach, by_gain, root = jnp.sqrt(ratio(above, below))
    overall = jnp.maximum(plain, scaled) + unresolved + vectors.epsilon(model.user_x) / 2
    errors = scaled, minor, reach, by_gain + unresolved
    return Error(*errors, root**2, overall, square, squares[1], outward > 0, pulled)


class Evidence(NamedTuple):
    """All that an outer iteration finds out about x.

    Attributes:
        model, step_model: the local model, and the one that the Newton step minimises.
        stiffest: the Hessian's largest diagonal entry in ACGM's metric.
        is_in_null_space: whether this step or the next is a pass in the null space.
    """

    model: Model
    step_model: Model
    newton: Outcome
    norms: Norms
    error: Error
    stiffest: Numeric
    is_in_null_space: Array
