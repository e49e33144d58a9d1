"""glum and scikit-learn at their defaults on a `Regression` with "l1" or "ridge"."""

import numpy as np
from glum import GeneralizedLinearRegressor
from sklearn import linear_model

FAMILIES = {"least_squares": "normal", "logistic": "binomial", "poisson": "poisson"}


def glum(fit):
    return GeneralizedLinearRegressor(
        family=FAMILIES[fit.kind],
        alpha=fit.weight / len(fit.y),
        l1_ratio=float(fit.penalty == "l1"),
    )


def scikit_learn(fit):
    """The estimator, or None for a Poisson lasso, which scikit-learn does not offer."""
    alpha, lasso = fit.weight / len(fit.y), fit.penalty == "l1"
    if fit.kind == "least_squares":
        return linear_model.Lasso(alpha) if lasso else linear_model.Ridge(fit.weight)
    if fit.kind == "poisson":
        return None if lasso else linear_model.PoissonRegressor(alpha=alpha)
    # Of its solvers for L1, only saga leaves the intercept unpenalised.
    options = {"l1_ratio": 1, "solver": "saga", "random_state": 0} if lasso else {}
    return linear_model.LogisticRegression(C=1 / fit.weight, **options)


def solve(estimator, fit):
    """[*w, c], which is NaN if the estimator raises."""
    try:
        estimator.fit(fit.A, fit.y)
    except Exception:
        return np.full(fit.A.shape[1] + 1, np.nan)
    return np.append(estimator.coef_, estimator.intercept_)
