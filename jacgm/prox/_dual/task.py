"""One prox as the dual solver sees it, and what it answers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import PyTree
from jacgm.prox._base import Penalty
from jacgm.prox._dual.terms import Stack, Term
from jacgm.prox._elementwise import Zero


class Plan(NamedTuple):
    """How the dual is solved, which shapes the program.

    Attributes:
        factored: whether by Newton steps.
        band: how far their system reaches from its diagonal; None if it is dense.
        tol: the duality gap at which other steps stop, relative to the value.
        max_iter: the most steps of either kind.
    """

    factored: bool
    band: int | None
    tol: float
    max_iter: int


class Task(NamedTuple):
    """Minimise direct(z) + the terms at z + ‖z - x‖² / (2 step)."""

    direct: Penalty
    terms: tuple[Term, ...]
    x: PyTree
    step: PyTree

    @property
    def v(self) -> Array:
        """x, flat."""
        return vectors.ravel(self.x)

    @property
    def T(self) -> Array:
        """The step of each entry of v."""
        return vectors.ravel_factors(self.step, self.x)

    @property
    def has_direct(self) -> bool:
        """Whether there is a direct penalty."""
        return not isinstance(self.direct, Zero)

    def stack(self) -> Stack:
        """The terms, led by the direct penalty if there is one."""
        return Stack((Term(self.direct),) * self.has_direct + self.terms, self.x)


class Answer(NamedTuple):
    """The prox z. In the rows of `Task.stack`, u is about K z, and p a subgradient at u."""

    z: Array
    u: Array
    p: Array


def is_refuted(task: Task, z: Array, work: Array, residual: Array, far: float) -> Array:
    """Whether no feasible point lies within `far` times the size of the problem.

    With r = K z - u, `work` is <p, r> and `residual` is ‖r‖ in the units of z. For any feasible y,
    <p, r> <= <K^T p, z - y> <= ‖v - z‖ ‖z - y‖, which is Farkas's lemma short of its limit.
    """
    moved, size = (vectors.norm(a / jnp.sqrt(task.T)) for a in (task.v - z, z))
    return work > far * (moved + residual) * (moved + size + residual)
