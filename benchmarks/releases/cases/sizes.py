"""A size beyond each threshold at which the code takes another route."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.releases.case import FLOAT32, FLOAT64, Case
from benchmarks.releases.cases import lasso
from jacgm import losses, minimize, path, prox

LAM, WEIGHTS = 0.4, np.array([2.0, 1.0, 0.4])


def a_lasso(title, precision, m, n):
    return Case(
        f"{title}, {m} x {n}",
        precision,
        lambda: partial(lasso.fit, *map(jnp.asarray, lasso.table(m, n)), LAM),
        lambda: lasso.exact(*lasso.table(m, n), LAM).x,
    )


def a_wide_path():
    return partial(
        path, losses.LeastSquares(*lasso.table(100, 600)), jnp.zeros(600), prox.L1, WEIGHTS
    )


def exact_wide_path():
    return [lasso.exact(*lasso.table(100, 600), lam).x for lam in WEIGHTS]


def a_large_ridge():
    return partial(
        minimize, losses.LeastSquares(*lasso.table(1200, 1100)), jnp.zeros(1100), prox.Ridge(0.01)
    )


def exact_large_ridge():
    A, b = lasso.table(1200, 1100)
    return np.linalg.solve(A.T @ A + 0.01 * np.eye(1100), A.T @ b)


def a_tall_loss():
    A, b = lasso.table(70_000, 64)
    f = losses.Logistic(100 * A, b > 0, intercept=True)
    return partial(minimize, f, (jnp.zeros(64), 0.0), prox.L1(100.0))


def a_tall_function():
    def f(x, A, b):
        return jnp.sum(jnp.hypot(1, A @ x - b) - 1)

    data = tuple(map(jnp.asarray, lasso.table(70_000, 64)))
    return partial(minimize, f, jnp.zeros(64), prox.L1(LAM), args=data)


def a_batch(size, jit):
    A, b = map(jnp.asarray, lasso.table(64, 32))
    targets = b + 0.3 * np.random.default_rng(size).normal(size=(size, 64))
    fits = jax.vmap(lambda b: lasso.fit(A, b, LAM))
    return partial(jax.jit(fits) if jit else fits, targets)


def denoising(shape, psi):
    """A step with noise on it, under a penalty whose prox is found from its dual."""
    step = np.arange(shape[-1]) > shape[-1] // 3
    noisy = jnp.asarray(step + 0.3 * np.random.default_rng(0).normal(size=shape))
    return partial(minimize, lambda x: jnp.sum((x - noisy) ** 2) / 2, jnp.zeros(shape), psi)


def a_sum():
    return denoising((200,), prox.Sum(prox.TV1D(0.5), prox.Box(0.1, 0.9)))


def differences():
    return denoising((1100,), prox.Composed(prox.L1(0.5), jnp.diff))


def an_image():
    return denoising((16, 16), prox.TV2D(0.2))


CASES = [
    a_lasso("a Gram matrix", FLOAT32, 1000, 150),  # from 100,000 entries
    a_lasso("too many columns for a Gram matrix", FLOAT32, 1400, 800),  # over 768
    a_lasso("a working set", FLOAT64, 100, 600),  # from 512 columns and 50,000 entries
    Case("a path on a working set", FLOAT32, a_wide_path, exact_wide_path),
    Case(
        "a ridge of over 1,024 unknowns and 2**20 entries",
        FLOAT32,
        a_large_ridge,
        exact_large_ridge,
    ),
    Case("a loss with over 2**22 entries", FLOAT32, a_tall_loss),
    Case("a function with over 2**22 entries", FLOAT32, a_tall_function),
    Case("a batch of 80 outside jit", FLOAT64, partial(a_batch, 80, jit=False)),  # over 64
    # From 256 instances, and 2**16 numbers in all, the slowest finish in a loop of their own.
    Case("a batch of 2,048 inside jit", FLOAT32, partial(a_batch, 2048, jit=True)),
    Case("a dual prox of over 128 unknowns", FLOAT32, a_sum),
    Case("a dual prox of over 1,024 unknowns", FLOAT64, differences),
    Case("TV2D of over 128 pixels", FLOAT32, an_image),
]
