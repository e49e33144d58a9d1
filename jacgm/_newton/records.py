"""What a Newton solve is asked for, and what it answers.

Lengths are squared, and scaled by the diagonal D of the Hessian: Σ D d² for a step d, and Σ r² / D
for a force r. A force is minus a gradient: a right side of the Newton system. Curvatures are
relative to D.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._support.arrays import Numeric

# An active set is ill-conditioned if its least curvature is below this. With the diagonal as
# preconditioner a solve then takes hundreds of products, and a Hessian in float32 has three digits.
ILL_CONDITIONED = 1e-4


class Goal(NamedTuple):
    """How accurate a step by conjugate gradients must be. A factored one is exact anyway.

    Attributes:
        certifies: whether it must show the error in x, for which the least curvature must be known.
        forcing, residual_square: a relative and an absolute residual, either of which is enough.
        tol, x_square: so is an error of tol times a length of `x_square`.
        max_square: a step this long says all that is needed.
        singular_curvature: the least curvature to assume beside a null space.
        valley_curvature: that of a valley which x has followed, perhaps since the last probe.
    """

    certifies: Numeric
    forcing: Numeric = 0
    residual_square: Numeric = 0
    tol: Numeric = 0
    x_square: Numeric = 0
    max_square: Numeric = math.inf
    singular_curvature: Numeric = ILL_CONDITIONED
    valley_curvature: Numeric = math.inf


class Step(NamedTuple):
    """The way to the model's minimiser, which is start + move.

    Attributes:
        gradient, change: that of the model's quadratic at the start, and what the move adds to it.
        gain: the squared Newton decrement: twice the fall in the model from the start.
        crosses_kinks: whether the move ignores kinks, at which the line search must stop entries.
    """

    start: Array
    move: Array
    gradient: Array
    change: Array
    gain: Array
    crosses_kinks: Array


class WeakSlope(NamedTuple):
    """A penalty's slope along a null direction of f, where the penalty is too weak to resolve.

    Attributes:
        error: about the relative error in x that it shows; 0 if there is no such slope.
        boost, diagonal: the factor that makes it resolved; and D, on the entries of the direction.
    """

    error: Array
    boost: Array
    diagonal: Array


class Report(NamedTuple):
    """How far the step can be trusted as an estimate of the error in x.

    Attributes:
        is_reliable: whether it met its goal, and took no curved direction for a null one.
        is_singular: whether its active set has a null direction.
        is_unbounded: whether the step follows a slope along one.
        is_indefinite: whether the model curves downwards there, by more than rounded data would.
        unresolved_error: the relative error in x that the step may fail to show.
    """

    is_reliable: Array
    is_singular: Array
    is_unbounded: Array
    is_indefinite: Array
    unresolved_error: Array
    weak_slope: WeakSlope

    @classmethod
    def regular(cls, is_reliable: Array, zero: Array) -> "Report":
        """That on a system with no null direction."""
        no = jnp.asarray(False)
        return cls(is_reliable, no, no, no, zero, WeakSlope(zero, zero, zero))


class Outcome(NamedTuple):
    """A step, the report on it, and the work that it took."""

    step: Step
    report: Report
    products: Numeric
    proxes: Numeric
    is_factored: Numeric
