"""The penalties of the grid, each with what NumPy needs to solve on the planted face.

A penalty has a weight `lam`, or a bound `total`, or both. The formulas are for a vector w. Where x
is a matrix, its two columns are w and ±w, and the penalty is twice the formula.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jacgm import prox

# The planted solution is these entries, and then zeros.
SUPPORT = np.array([0.25, 0.25, 0.1, 0.1])
GAMMA = 3.0


def support(n):
    return np.eye(n, len(SUPPORT))


def support_with_fixed_sum(n):
    return np.diff(support(n))


def plateaus(n):
    return np.eye(3)[np.minimum(np.arange(n) // 2, 2)]


def zero(w, lam):
    return 0.0


class Penalty(NamedTuple):
    """How to build a penalty, and its formulas.

    Attributes:
        build: the penalty, from `lam`, `total` and the shape of x.
        face: for n entries, a basis of the directions that stay on the face of the solution.
        value, slope: Psi and a subgradient, at a point w of that face and for a weight `lam`.
        bounds_zeros: whether the zeros of the solution are held there by x >= 0.
    """

    build: Callable
    face: Callable
    value: Callable = zero
    slope: Callable = zero
    bounds_zeros: bool = False


L1 = (lambda w, lam: lam * abs(w).sum(), lambda w, lam: lam * np.sign(w))
NORM = (lambda w, lam: lam * np.linalg.norm(w), lambda w, lam: lam * w / np.linalg.norm(w))
VARIATION = (
    lambda w, lam: lam * abs(np.diff(w)).sum(),
    lambda w, lam: -lam * np.diff(np.sign(np.diff(w)), prepend=0, append=0),
)


def group_lasso(lam, total, shape):
    return prox.GroupL1(lam, np.indices(shape)[0] // len(SUPPORT))


def composed(lam, total, shape):
    return prox.Composed(prox.L1(lam), np.diff(np.eye(shape[0]), axis=0))


def polyhedron(lam, total, shape):
    n, sums = shape[0], total * np.ones((1, *shape[1:]))
    return prox.Polyhedron(-np.eye(n), np.zeros(shape), np.ones((1, n)), sums)


def budget(lam, total, shape):
    return prox.Sum(prox.Hyperplane(np.ones(shape), total), prox.L1(lam))


PENALTIES = {
    "L1": Penalty(lambda lam, *_: prox.L1(lam), support, *L1),
    "Ridge": Penalty(
        lambda lam, *_: prox.Ridge(lam),
        np.eye,
        lambda w, lam: lam * w @ w / 2,
        lambda w, lam: lam * w,
    ),
    "MCP": Penalty(
        lambda lam, *_: prox.MCP(lam, GAMMA),
        support,
        lambda w, lam: lam * abs(w).sum() - w @ w / (2 * GAMMA),
        lambda w, lam: lam * np.sign(w) - w / GAMMA,
    ),
    "GroupL1": Penalty(group_lasso, support, *NORM),
    "L21": Penalty(lambda lam, *_: prox.L21(2**0.5 * lam, axis=1), support, *L1),
    "Nuclear": Penalty(lambda lam, *_: prox.Nuclear(2**0.5 * lam), np.eye, *NORM),
    "NonNegative": Penalty(lambda *_: prox.NonNegative(), support, bounds_zeros=True),
    "Simplex": Penalty(
        lambda lam, total, _: prox.Simplex(total), support_with_fixed_sum, bounds_zeros=True
    ),
    "Composed": Penalty(composed, plateaus, *VARIATION),
    "Polyhedron": Penalty(polyhedron, support_with_fixed_sum, bounds_zeros=True),
    "Sum": Penalty(budget, support_with_fixed_sum, *L1),
    "TV2D": Penalty(lambda lam, *_: prox.TV2D(lam), plateaus, *VARIATION),
}
ON_MATRICES = {"L21", "Nuclear", "TV2D"}
BY_DUAL = {"Composed", "Polyhedron", "Sum", "TV2D"}
WITH_WORKING_SETS = {"L1", "GroupL1", "L21", "NonNegative"}
