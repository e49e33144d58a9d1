"""Small problems with known answers, shared by the tests."""

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jacgm import losses

# What a default solve must reach in each precision.
ACCURACY = {"float32": 1e-3, "float64": 1e-6}


def P(x, a=2.0, b=6.0):
    """With L1(1), the minimiser is (a b - 1) / a² = 2.75."""
    return (a * x - b) ** 2 / 2


def regression(m=30, n=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, n)), 2 * rng.normal(size=m)


def singular_vectors(rng, m, n):
    """Random U and V, for an m x n matrix with singular values of the caller's choice."""
    return [np.linalg.qr(rng.normal(size=(size, min(m, n))))[0] for size in (m, n)]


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


class LossCase(NamedTuple):
    """A small loss, as a function of a dictionary with each kind of argument that it takes."""

    build: object
    data: dict
    takes_intercept: bool = True
    shape: tuple = (3,)

    def make(self, data, intercept):
        return self.build(**data, **({"intercept": True} if intercept else {}))

    def start(self, intercept):
        x0 = jnp.full(self.shape, 0.5)
        return (x0, jnp.zeros(self.shape[1:])) if intercept else x0


def _losses():
    A, b = regression(14, 3)
    shared = {"A": A + 0.5, "weights": 1 + np.sin(b) / 2, "offset": np.cos(b) / 3}
    labels = np.arange(14) % 3
    return {
        "LeastSquares": LossCase(losses.LeastSquares, shared | {"b": b}),
        "Huber": LossCase(losses.Huber, shared | {"b": b, "delta": 1.5}),
        "Logistic": LossCase(losses.Logistic, shared | {"y": 1 / (1 + np.exp(b))}),
        "SquaredHinge": LossCase(partial(losses.SquaredHinge, y=b > 0), shared),
        "Multinomial": LossCase(partial(losses.Multinomial, y=labels), shared, shape=(3, 3)),
        "Poisson": LossCase(losses.Poisson, shared | {"y": abs(b)}),
        "Custom": LossCase(
            lambda k, **data: losses.Custom(lambda u, y: jnp.cosh(k * (u - y)), **data),
            shared | {"y": b, "k": 0.5},
        ),
        "KL": LossCase(losses.KL, {"A": abs(A), "y": 1 + abs(b), "background": 0.3}, False),
        "Quadratic": LossCase(losses.Quadratic, {"Q": A.T @ A, "c": b[:3]}, False),
        "Composed": LossCase(
            lambda A, b: losses.Composed(lambda u: jnp.sum(jnp.cosh((u - b) / 2)), A),
            {"A": A, "b": b},
            False,
        ),
    }


LOSSES = _losses()
