"""The five test problems of Florea and Vorobyov, drawn from a seed.

The data is drawn in float64 and stored in JAX's current default precision.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jacgm import losses, prox

__all__ = ["Problem", "elastic_net", "l1lr", "lasso", "nnls", "ridge"]


class Problem(NamedTuple):
    """A loss `f`, a penalty `psi`, the paper's start `x0`, and the Lipschitz constant `Lf`."""

    f: Any
    psi: Any
    x0: Array
    Lf: float


def _squared_norm(A: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(A @ A.T if len(A) < len(A.T) else A.T @ A)[-1])


def _sparse_vector(rng: np.random.Generator, size: int, values: np.ndarray) -> np.ndarray:
    x = np.zeros(size)
    x[rng.choice(size, len(values), replace=False)] = values
    return x


def lasso(seed: int = 0) -> Problem:
    """1/2 ‖A x - b‖² + 4 ‖x‖₁, with a 500 x 500 Gaussian A, and b of variance 9."""
    rng = np.random.default_rng(seed)
    A, b, x0 = rng.normal(size=(500, 500)), rng.normal(0, 3, 500), rng.normal(size=500)
    return Problem(losses.LeastSquares(A, b), prox.L1(4.0), jnp.asarray(x0), _squared_norm(A))


def nnls(seed: int = 0, *, sparse: bool = True) -> Problem:
    """1/2 ‖A x - b‖² over x >= 0, with a 1,000 x 10,000 A that is 10% dense, in unit columns.

    x0 has ten entries of 4, and b = A x0 + standard noise. `sparse=False` stores A whole.
    """
    rng = np.random.default_rng(seed)
    A = np.zeros((1000, 10_000))
    stored = rng.random(A.shape) < 0.1
    A[stored] = rng.normal(size=stored.sum())
    A /= np.linalg.norm(A, axis=0)
    x0 = _sparse_vector(rng, 10_000, np.full(10, 4.0))
    b = A @ x0 + rng.normal(size=1000)
    entries: Any = A[stored], np.argwhere(stored)
    matrix = BCOO(entries, shape=A.shape) if sparse else A
    return Problem(
        losses.LeastSquares(matrix, b), prox.NonNegative(), jnp.asarray(x0), _squared_norm(A)
    )


def l1lr(seed: int = 0) -> Problem:
    """Logistic regression plus 5 ‖x‖₁, with a 200 x 1,000 Gaussian A.

    x0 has ten entries of variance 225, and the labels are drawn from the model at x0.
    """
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(200, 1000))
    x0 = _sparse_vector(rng, 1000, rng.normal(0, 15, 10))
    y = rng.logistic(size=200) < A @ x0
    return Problem(losses.Logistic(A, y), prox.L1(5.0), jnp.asarray(x0), _squared_norm(A) / 4)


def ridge(seed: int = 0) -> Problem:
    """1/2 ‖A x - b‖² + Lf/2000 ‖x‖², with a 500 x 500 Gaussian A, and b of variance 25."""
    rng = np.random.default_rng(seed)
    A, b, x0 = rng.normal(size=(500, 500)), rng.normal(0, 5, 500), rng.normal(size=500)
    Lf = _squared_norm(A)
    return Problem(losses.LeastSquares(A, b), prox.Ridge(1e-3 * Lf), jnp.asarray(x0), Lf)


def elastic_net(seed: int = 0) -> Problem:
    """1/2 ‖A x - b‖² + 1.5 sqrt(2 log 500) ‖x‖₁ + Lf/2000 ‖x‖², with a 1,000 x 500 Gaussian A.

    x0 has 20 Gaussian entries. The paper gives no b; b = A x0 + standard noise matches its table.
    """
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(1000, 500))
    x0 = _sparse_vector(rng, 500, rng.normal(size=20))
    b, Lf = A @ x0 + rng.normal(size=1000), _squared_norm(A)
    psi = prox.ElasticNet(1.5 * float(np.sqrt(2 * np.log(500))), 1e-3 * Lf)
    return Problem(losses.LeastSquares(A, b), psi, jnp.asarray(x0), Lf)
