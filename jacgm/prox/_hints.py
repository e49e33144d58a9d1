"""What a prox that is found by iteration hands on from one trial to the next.

A penalty's hints have the top levels of x, with a `Hint` for each such prox and None elsewhere.
For any other penalty the tree is empty, and nothing here adds to the program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._results import RUNNING
from jacgm._support.arrays import Numeric, PyTree


class Hint(NamedTuple):
    """The outcome of one prox, from which the next one starts.

    Attributes:
        start: whatever the inner solver keeps.
        tol: the tolerance of the solve, if the prox may be as inexact as that allows; else 0.
        error: how much of each entry of the last answer may be error, beyond rounding.
        status: `RUNNING`, or why there was no answer.
    """

    start: PyTree
    tol: Array
    error: PyTree
    status: Array


def _each(hints: PyTree) -> list[Hint]:
    return jax.tree.leaves(hints, is_leaf=lambda node: isinstance(node, Hint))


def status(hints: PyTree, otherwise: Array) -> Array:
    """The status of a prox that failed, if one did."""
    for hint in _each(hints):
        otherwise = jnp.where(hint.status == RUNNING, otherwise, hint.status)
    return otherwise


def error(hints: PyTree, x: PyTree) -> Array:
    """The error of each entry of `ravel(x)`."""
    errors = jax.tree.map(
        lambda hint: 0 if hint is None else hint.error,
        hints,
        is_leaf=lambda node: node is None or isinstance(node, Hint),
    )
    return vectors.ravel_factors(errors, x)


def are_inexact(hints: PyTree) -> Numeric:
    """Whether some prox may be too inexact for the method's proof."""
    return sum(hint.tol for hint in _each(hints)) > 0
