"""Regression data, and the lasso on it: by jacgm, and in closed form on its support."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jacgm import losses, minimize, prox


def table(m, n):
    """Columns of about unit length, and a noisy target that five of them explain."""
    rng = np.random.default_rng([m, n])
    A = rng.normal(size=(m, n)) / m**0.5
    return A, A[:, :5] @ [3.0, -2.0, 4.0, -3.0, 2.0] + 0.1 * rng.normal(size=m)


def fit(A, b, lam, **options):
    return minimize(
        losses.LeastSquares(A, b), jnp.zeros(A.shape[1], A.dtype), prox.L1(lam), **options
    )


class Exact(NamedTuple):
    """A lasso's solution, and its derivative in the weight."""

    x: np.ndarray
    slope: np.ndarray


def exact(A, b, lam):
    """Find the support by proximal gradient steps, solve on it, and check optimality."""
    gram, target, x = A.T @ A, A.T @ b, np.zeros(A.shape[1])
    step = 1 / np.linalg.norm(gram, 2)
    for _ in range(3000):
        v = x - step * (gram @ x - target)
        x = v - np.clip(v, -step * lam, step * lam)
    on, signs, slope = x != 0, np.sign(x), np.zeros_like(x)
    slope[on] = -np.linalg.solve(gram[on][:, on], signs[on])
    x[on] = np.linalg.solve(gram[on][:, on], target[on] - lam * signs[on])
    assert (np.sign(x) == signs).all() and (abs(gram @ x - target)[~on] < lam).all()
    return Exact(x, slope)


def exact_with_intercept(A, b, lam):
    """The same for the coefficients of a fit with an intercept."""
    return exact(A - A.mean(0), b - b.mean(), lam)
