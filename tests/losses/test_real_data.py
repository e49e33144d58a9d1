"""Each loss, at its defaults, against an independent solver on real data."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model, preprocessing, svm

from jacgm import ACGM, ConvergenceWarning, losses, minimize, prox
from tests.known import ACCURACY, assert_solved, relative_error

DIABETES, PROGRESSION = datasets.load_diabetes(return_X_y=True)
RAW_CANCER, BENIGN = datasets.load_breast_cancer(return_X_y=True)
CANCER = preprocessing.scale(RAW_CANCER)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def assert_fitted(solution, coefficients, intercept):
    assert solution.converged
    assert relative_error(solution.x[0], coefficients) < 1e-5
    assert_allclose(solution.x[1], intercept, rtol=1e-5, atol=1e-6)


def liblinear(A):
    model = linear_model.LogisticRegression(
        C=0.5,
        l1_ratio=1,
        solver="liblinear",
        fit_intercept=False,
        random_state=0,
        tol=1e-9,
        max_iter=10_000,
    )
    return model.fit(A, BENIGN).coef_[0]


def test_lasso_matches_lars(dtype):
    b = PROGRESSION - PROGRESSION.mean()
    lars = linear_model.LassoLars(10 / len(b), fit_intercept=False).fit(DIABETES, b).coef_
    solution = minimize(losses.LeastSquares(DIABETES, b), jnp.zeros(10), prox.L1(10))
    assert_solved(solution, lars, ACCURACY[dtype])


@pytest.mark.slow
def test_logistic_matches_liblinear(dtype):
    solution = minimize(losses.Logistic(CANCER, BENIGN), jnp.zeros(30), prox.L1(2))
    assert_solved(solution, liblinear(CANCER), 2 * ACCURACY[dtype])


@pytest.mark.slow
def test_nnls_matches_scipy(dtype):
    digits = datasets.load_digits().data
    A, b = digits[1:200].T, digits[0]
    solution = minimize(losses.LeastSquares(A, b), jnp.zeros(199), prox.NonNegative())
    assert_solved(solution, scipy.optimize.nnls(A, b)[0], 2 * ACCURACY[dtype])


def test_weighted_elastic_net_with_an_intercept():
    A, w = DIABETES + 3, np.linspace(0, 2, 442)
    fit = linear_model.ElasticNet(6 / w.sum(), l1_ratio=5 / 6, **TIGHT).fit(A, PROGRESSION, w)
    solution = minimize(
        losses.LeastSquares(A, PROGRESSION, w, True), (np.zeros(10), 0), prox.ElasticNet(5, 1)
    )
    assert_fitted(solution, fit.coef_, fit.intercept_)
    assert solution.iterations < 100  # centring hides the offset


@pytest.mark.slow
def test_several_targets():
    A, B = datasets.load_linnerud(return_X_y=True)
    fit = linear_model.MultiTaskLasso(30, **TIGHT).fit(A, B)
    f = losses.LeastSquares(scipy.sparse.csr_array(A), B, intercept=True)
    assert_fitted(
        minimize(f, (np.zeros((3, 3)), np.zeros(3)), prox.L21(600, 1)), fit.coef_.T, fit.intercept_
    )


@pytest.mark.slow
def test_multinomial():
    A, y = datasets.load_iris(return_X_y=True)
    fit = linear_model.LogisticRegression(solver="newton-cholesky", **TIGHT).fit(A, y)
    solution = minimize(
        losses.Multinomial(A, y, intercept=True), (np.zeros((4, 3)), np.zeros(3)), prox.Ridge(1)
    )
    W, c = solution.x
    solution = solution._replace(x=(W, c - c.mean()))  # softmax leaves the intercepts' level free
    assert_fitted(solution, fit.coef_.T, fit.intercept_ - fit.intercept_.mean())


def test_poisson():
    fit = linear_model.PoissonRegressor(alpha=1 / 442, solver="newton-cholesky", **TIGHT).fit(
        DIABETES, PROGRESSION
    )
    solution = minimize(
        losses.Poisson(DIABETES, PROGRESSION, intercept=True), (np.zeros(10), 0), prox.Ridge(1)
    )
    assert_fitted(solution, fit.coef_, fit.intercept_)


def test_huber():
    x, c = cp.Variable(10), cp.Variable()
    cost = cp.sum(cp.huber(DIABETES @ x + c - PROGRESSION, 30)) / 2 + 10 * cp.norm1(x)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    f = losses.Huber(DIABETES, PROGRESSION, 30, intercept=True)
    assert_fitted(minimize(f, (np.zeros(10), 0), prox.L1(10)), x.value, c.value)


def test_squared_hinge():
    fit = svm.LinearSVC(C=0.1, fit_intercept=False, dual=False, **TIGHT).fit(CANCER, BENIGN)
    assert_solved(
        minimize(losses.SquaredHinge(CANCER, BENIGN), np.zeros(30), prox.Ridge(10)),
        fit.coef_[0],
        1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, lambda Q: lambda x: Q @ x])
def test_quadratic(store):
    skew = np.triu(np.ones((10, 10)))
    f = losses.Quadratic(store(DIABETES.T @ DIABETES + skew - skew.T), -PROGRESSION @ DIABETES)
    assert_solved(
        minimize(f, np.zeros(10), prox.NonNegative()), scipy.optimize.nnls(DIABETES, PROGRESSION)[0]
    )


def test_composed():
    f = losses.Composed(lambda u: jnp.sum(jax.nn.softplus(u) - BENIGN * u), CANCER)
    assert_solved(minimize(f, np.zeros(30), prox.L1(2)), liblinear(CANCER), 2e-6)


@pytest.mark.slow
def test_unscaled_features_are_solved_unless_the_iterates_are_the_methods_own(dtype):
    f, psi = losses.Logistic(RAW_CANCER, BENIGN), prox.L1(2)
    with pytest.warns(ConvergenceWarning, match="no rescaling"):
        minimize(f, jnp.zeros(30), psi, method=ACGM(L0=1.0))
    scaled = minimize(f, jnp.zeros(30), psi)
    x, norms = cp.Variable(30), np.linalg.norm(RAW_CANCER, axis=0)
    cost = cp.sum(cp.logistic(cp.multiply(1 - 2 * BENIGN, RAW_CANCER / norms @ x))) + 2 * cp.norm1(
        x / norms
    )
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert_allclose(scaled.value, best, rtol=1e-7 if dtype == "float64" else 1e-4)


def test_a_given_scale_keeps_the_problem_and_its_bounds():
    sizes = np.array([1e-4, 3.0, 7e4])
    psi = prox.Box(0.1 * sizes, [0.3 * sizes[0], np.inf, np.inf])
    solution = minimize(
        lambda x: jnp.sum((x / sizes - jnp.array([1, -1, 2])) ** 2), sizes, psi, scale=sizes
    )
    assert solution.converged and solution.iterations < 60
    assert solution.x[:2].tolist() == [0.3 * sizes[0], 0.1 * sizes[1]]
    assert_allclose(solution.x[2], 2 * sizes[2], rtol=1e-6)
