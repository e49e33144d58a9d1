"""What a solve is asked for, and what it is free to do."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jacgm._support.arrays import Numeric, PyTree

# Where rounding ends all progress, a solve with no `tol` of its own may be this many times as far.
GRACE = 10
# A derivative is off by a few times the error in x, so steps are taken down to this share of tol.
LEAST_STEP_SHARE = 1 / 16


def is_single(eps: float) -> bool:
    """Whether a relative error is more like float32's than like float64's."""
    return eps >= 1e-10


def default_tolerance(eps: float) -> float:
    """About the relative error in x that a default solve should leave, in each precision."""
    return 1e-3 if is_single(eps) else 1e-6


class Settings(NamedTuple):
    """The options, as the outer loop sees them.

    Attributes:
        final_tol: the tolerance once rounding has ended all progress.
        rescale, newton: whether the metric may follow the curvature, and Newton steps be taken.
        support_only: for a working set, whether to stop, as `MAX_ITER`, once the support shows.
        sizes, by_columns: the metric otherwise, as in `fixed_metric`.
        watch: called before each trial with the iterations, F, the residual and a count of trials.
    """

    tol: Array
    final_tol: Array
    max_iter: Array
    rescale: bool
    newton: bool
    support_only: Numeric = False
    sizes: PyTree = None
    by_columns: bool = False
    watch: Callable[[Array, Array, Array, Array], None] | None = None
