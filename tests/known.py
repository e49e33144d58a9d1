"""Small problems with known answers, shared by the tests."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

# What a default solve must reach in each precision.
ACCURACY = {"float32": 1e-3, "float64": 1e-6}


def P(x, a=2.0, b=6.0):
    """With L1(1), the minimiser is (a b - 1) / a² = 2.75."""
    return (a * x - b) ** 2 / 2


def regression(m=30, n=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, n)), 2 * rng.normal(size=m)


def soft(x, threshold):
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


def elastic_net_solution(A, b, l1, l2=0.0):
    """To rounding: CVXPY finds the signs, a linear solve the values, and the KKT test confirms."""
    x = cp.Variable(A.shape[1])
    cost = cp.sum_squares(A @ x - b) / 2 + l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    active = abs(x.value) > 1e-6
    signs, B = np.sign(x.value[active]), A[:, active]
    exact = np.zeros(A.shape[1])
    exact[active] = np.linalg.solve(B.T @ B + l2 * np.eye(len(signs)), B.T @ b - l1 * signs)
    assert_allclose(exact, soft(exact - A.T @ (A @ exact - b) - l2 * exact, l1), atol=1e-9)
    return exact


def relative_error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def assert_solved(solution, expected, accuracy=1e-6):
    assert solution.converged, solution.message
    assert relative_error(solution.x, expected) <= accuracy
