"""jacgm on each work, jitted, with the loss built beforehand."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jacgm
from benchmarks.real_work.fit import GROUP
from jacgm import losses, prox

LOSSES = {"squares": losses.LeastSquares, "logistic": losses.Logistic, "poisson": losses.Poisson}
PENALTIES = {
    "l1": lambda fit: prox.L1(fit.lam),
    "group": lambda fit: prox.GroupL1(fit.lam, np.arange(fit.shape[0]) // GROUP),
    "rows": lambda fit: prox.L21(fit.lam, axis=1),
    "nuclear": lambda fit: prox.Nuclear(fit.lam),
    "ridge": lambda fit: prox.Ridge(fit.lam),
    "positive": lambda fit: prox.NonNegative(),
}


def _loss(fit):
    if fit.penalty == "nuclear":
        return losses.LeastSquares(lambda w: w, fit.y, weights=fit.A)
    if fit.family == "softmax":
        return losses.Multinomial(fit.A, fit.y.argmax(1), intercept=True)
    return LOSSES[fit.family](fit.A, fit.y, intercept=fit.intercept)


def _origin(fit):
    w = jnp.zeros(fit.shape)
    return (w, jnp.zeros(fit.shape[1:])) if fit.intercept else w


def for_fit(fit):
    """A function from `tol` to the `Solution`."""
    solve = jax.jit(lambda f, x0, psi, tol: jacgm.minimize(f, x0, psi, tol=tol))
    inputs = _loss(fit), _origin(fit), PENALTIES[fit.penalty](fit)
    return partial(solve, *jax.device_put(inputs))


def for_cross_validation(work):
    """Likewise, with the folds and the weights in front."""

    def one_fold(A, y, x0, rows, weights, tol):
        f = losses.LeastSquares(A, y, weights=rows, intercept=True)
        return jacgm.path(f, x0, prox.L1, weights, tol=tol)

    solve = jax.jit(jax.vmap(one_fold, (None, None, None, 0, None, None)))
    inputs = work.fit.A, work.fit.y, _origin(work.fit), work.folds.astype(float), work.weights
    return partial(solve, *jax.device_put(inputs))
