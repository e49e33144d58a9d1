"""Wide fits with a penalty below the Hessian's rounding.

x is then the interpolant with the least penalty. F is near 0 at every interpolant, so only the
exact x tells a right answer from a wrong one.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.releases.case import FLOAT64, Case
from jacgm import losses, minimize, prox

WEIGHT = 1e-14
_rng = np.random.default_rng(60)
A, B = _rng.normal(size=(20, 60)) * np.geomspace(1, 10, 60), _rng.normal(size=20)


def fit(penalty):
    return lambda: partial(minimize, losses.LeastSquares(A, B), jnp.zeros(60), penalty(WEIGHT))


def custom_ridge(lam):
    return prox.Custom(lambda x: lam * jnp.sum(x**2) / 2, lambda x, t: x / (1 + lam * t))


def elastic_net(lam):
    return prox.ElasticNet(lam, lam)


def least_l2():
    return np.linalg.pinv(A) @ B


def least_l1():
    parts = scipy.optimize.linprog(np.ones(120), A_eq=np.hstack([A, -A]), b_eq=B).x
    return parts[:60] - parts[60:]


def least_elastic_net():
    """Minimise |x|_1 + |x|² / 2 subject to A x = B, through the multipliers y."""

    def x(y):
        return A.T @ y - np.clip(A.T @ y, -1, 1)

    def dual(y):
        return x(y) @ x(y) / 2 - B @ y, A @ x(y) - B

    found = x(scipy.optimize.minimize(dual, np.zeros(20), jac=True, tol=1e-12).x)
    assert np.allclose(A @ found, B, rtol=0, atol=1e-6)
    return found


CASES = [
    Case("a weak L2", FLOAT64, fit(prox.L2), least_l2),
    Case("a weak Custom ridge", FLOAT64, fit(custom_ridge), least_l2),
    Case("a weak lasso", FLOAT64, fit(prox.L1), least_l1),
    Case("a weak elastic net", FLOAT64, fit(elastic_net), least_elastic_net),
]
