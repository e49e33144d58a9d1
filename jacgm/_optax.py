"""The state of `as_optax`. Pickles name this module, so the class stays here."""

from typing import NamedTuple

from jax import Array

from jacgm._results import State
from jacgm._support.arrays import PyTree


class OptaxState(NamedTuple):
    """The state of `as_optax`.

    Attributes:
        count: updates so far.
        solver: the method's `State`. Its x is replaced by `params` at each update.
        value, grad: f and its gradient at the new params, for `optax.value_and_grad_from_state`.
        gradient_norm: the norm of the composite gradient, which is 0 at a minimiser of f + psi.
        failed: whether the last update could take no step, and so was 0.
    """

    count: Array  # type: ignore[assignment]  # optax's name, though tuples have a count
    solver: State
    value: Array
    grad: PyTree
    gradient_norm: Array
    failed: Array
