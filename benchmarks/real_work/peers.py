"""The specialists for each kind of fit, as functions from a tolerance to (w, c)."""

from functools import partial

import celer
import numpy as np
import pylops
import pyproximal
import scipy.optimize
import skglm
from glum import GeneralizedLinearRegressor
from sklearn import linear_model

from benchmarks.real_work.fit import GROUP
from benchmarks.versus_specialists import by_columns

LONG = {"max_iter": 100_000}


def estimators(fit):
    alpha = fit.lam / len(fit.y)
    kinds = {"celer": celer, "skglm": skglm}
    if fit.penalty == "group":
        return {
            k: lambda t, m=m: m.GroupLasso(GROUP, alpha, max_iter=1000, tol=t)
            for k, m in kinds.items()
        }
    if fit.family == "squares":
        name = "MultiTaskLasso" if fit.penalty == "rows" else "Lasso"
        makers = {k: (getattr(m, name), {"max_iter": 1000}) for k, m in kinds.items()}
        makers["scikit-learn"] = getattr(linear_model, name), LONG
        if fit.penalty == "rows":  # celer's calls a method that scikit-learn has dropped
            del makers["celer"]
        return {k: lambda t, m=m, o=o: m(alpha, tol=t, **o) for k, (m, o) in makers.items()}
    if fit.family == "softmax":
        return {
            f"scikit-learn, {solver}": lambda t, solver=solver: linear_model.LogisticRegression(
                C=1 / fit.lam, solver=solver, tol=t, max_iter=1000
            )
            for solver in ("newton-cholesky", "newton-cg", "lbfgs")
        }
    poisson = fit.family == "poisson"
    return {
        "glum": lambda t: GeneralizedLinearRegressor(
            family="poisson" if poisson else "binomial", alpha=alpha, l1_ratio=1, gradient_tol=t
        ),
        "skglm": lambda t: skglm.GeneralizedLinearEstimator(
            skglm.datafits.Poisson() if poisson else skglm.datafits.Logistic(),
            skglm.penalties.L1(alpha),
            skglm.solvers.ProxNewton(tol=t, max_iter=100),
        ),
    }


def for_fit(fit):
    """Name -> a peer. One that has no tolerance ignores it."""
    if fit.penalty == "positive":
        return {"SciPy": lambda _: (scipy.optimize.nnls(fit.A, fit.y)[0], 0.0)}
    if fit.penalty == "nuclear":
        return {"pyproximal": lambda tol: (soft_impute(fit, tol), 0.0)}
    softmax = fit.family == "softmax"
    A, y = (fit.A, fit.y.argmax(1)) if softmax else (by_columns(fit.A), fit.y)

    def solve(name, make, tol):
        if name == "skglm" and fit.family == "squares" and isinstance(A, np.ndarray):
            # The others centre on their own. Without that, it takes hundreds of times as long.
            mean, level = A.mean(0), y.mean(0)
            w = make(tol).set_params(fit_intercept=False).fit(A - mean, y - level).coef_.T
            return w, level - mean @ w
        estimator = make(tol).fit(A, y)
        return estimator.coef_.T.reshape(fit.shape), np.reshape(estimator.intercept_, fit.shape[1:])

    return {name: partial(solve, name, make) for name, make in estimators(fit).items()}


def soft_impute(fit, tol):
    """Accelerated, at the exact step. Its own stopping rule would cost a second SVD a step."""
    f = pyproximal.L2(pylops.Diagonal(fit.A.ravel()), fit.y.ravel())
    return pyproximal.optimization.primal.ProximalGradient(
        f,
        pyproximal.Nuclear(fit.shape, fit.lam),
        np.zeros(fit.y.size),
        tau=1.0,
        niter=int(10 * tol**-0.25),
        acceleration="fista",
    ).reshape(fit.shape)


def for_cross_validation(work):
    """Name -> a peer, which gives (w, c) for each fold and weight. Centring is part of its work."""
    paths = {
        "scikit-learn": lambda A, y, alphas, tol: linear_model.lasso_path(
            A, y, alphas=alphas, tol=tol, copy_X=False, **LONG
        ),
        "celer": lambda A, y, alphas, tol: celer.celer_path(
            A, y, "lasso", alphas=alphas, tol=tol, max_iter=200
        ),
        "skglm": lambda A, y, alphas, tol: skglm.Lasso(
            tol=tol, fit_intercept=False, max_iter=200
        ).path(A, y, alphas),
    }
    weights, folds = work.weights, work.folds

    def one_fold(path, rows, tol):
        A, y = work.fit.A[rows], work.fit.y[rows]
        w = path(by_columns(A - A.mean(0)), y - y.mean(), weights / len(y), tol)[1].T
        return w, y.mean() - w @ A.mean(0)

    return {
        name: lambda tol, path=path: tuple(
            zip(*(one_fold(path, r, tol) for r in folds), strict=True)
        )
        for name, path in paths.items()
    }
