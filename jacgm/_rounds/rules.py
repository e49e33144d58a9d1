"""What a solve is asked for, and what it is free to do."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jacgm._support.arrays import Numeric, PyTree


class Rules(NamedTuple):
    """The options as the rounds see them. A freedom is a Python bool, unless it is traced.

    Attributes:
        last_tol: the tolerance once rounding has ended all progress.
        rescale, newton: whether the metric may follow the curvature, and Newton points be kept.
        rough: for a working set, whether to stop, as `MAX_ITER`, once it shows the support.
        sizes, by_columns: the metric otherwise, as in `fixed_metric`.
        watch: called before each trial with the iterations, F, the residual and a clock.
    """

    tol: Array
    last_tol: Array
    max_iter: Array
    rescale: Numeric
    newton: Numeric
    rough: Numeric = False
    sizes: PyTree = None
    by_columns: bool = False
    watch: Callable[[Array, Array, Array, Array], None] | None = None
