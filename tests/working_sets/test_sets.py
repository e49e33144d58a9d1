"""Working sets for matrices of coefficients, groups and bounds, and the stages around them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, MultiTaskLasso

import jacgm
from jacgm import duality_gap, losses, max_weight, minimize, prox
from tests.known import ACCURACY, relative_error

pytestmark = pytest.mark.slow

rng = np.random.default_rng(0)
A = rng.normal(size=(50, 1600)) * rng.uniform(0.5, 2, 1600) + 0.5
Y = A[:, :6] @ rng.normal(size=(6, 3)) + rng.normal(size=(50, 3)) + 3
POSITIVE = rng.random(A.shape)


@pytest.fixture
def stages(compilations):
    """How many stages a solve outside jit has reached. The whole problem comes after the sets."""
    jax.clear_caches()
    return lambda: compilations.count("jit(_minimize)")


def assert_ends_in_a_set(solution, stages):
    assert solution.converged and solution.guarantee == 0 and stages() == 1


def test_rows_of_a_matrix(dtype, stages):
    f, lam = losses.LeastSquares(A, Y, intercept=True), np.linspace(20, 30, 1600)
    solution = minimize(f, (jnp.zeros((1600, 3)), jnp.zeros(3)), prox.L21(lam, axis=1))
    assert_ends_in_a_set(solution, stages)
    fit = MultiTaskLasso(1 / 50, tol=1e-13, max_iter=10**5).fit(A / lam, Y)
    exact = np.vstack([(fit.coef_ / lam).T, fit.intercept_])
    assert relative_error(np.vstack(solution.x), exact) < 2 * ACCURACY[dtype]


@pytest.mark.parametrize("sparse", [False, True])
def test_entries_of_a_matrix_with_a_weight_for_each_target(sparse, stages):
    lam, B = np.array([[40.0, 50, 60]]), A * (abs(A) > 1)
    f = losses.LeastSquares(scipy.sparse.csr_array(B) if sparse else B, Y)
    solution = minimize(f, jnp.zeros((1600, 3)), prox.L1(lam))
    assert_ends_in_a_set(solution, stages)
    for x, y, weight in zip(solution.x.T, Y.T, lam[0], strict=True):
        fit = ElasticNet(weight / 50, l1_ratio=1, fit_intercept=False, tol=1e-13, max_iter=10**5)
        assert_allclose(x, fit.fit(B, y).coef_, atol=1e-5)


def test_groups_across_the_classes_of_a_softmax(stages):
    labels, groups = np.argmax(Y - Y.mean(0), axis=1), np.arange(4800).reshape(1600, 3) // 6
    lam = np.linspace(6, 8, 800)
    solution = minimize(
        losses.Multinomial(A, labels), jnp.zeros((1600, 3)), prox.GroupL1(lam, groups), tol=1e-9
    )
    assert_ends_in_a_set(solution, stages)
    pull = (A.T @ (np.eye(3)[labels] - jax.nn.softmax(A @ solution.x))).reshape(800, 6)
    x = np.reshape(solution.x, (800, 6))
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    used = norms[:, 0] > 0
    assert used.sum() > 3 and np.all(np.linalg.norm(pull, axis=1)[~used] < lam[~used])
    assert_allclose(pull[used], lam[used, None] * x[used] / norms[used], atol=1e-7)


def test_groups_may_hold_more_entries_than_there_are_rows(stages):
    f, groups = losses.LeastSquares(A, Y[:, 0]), np.arange(1600) // 8
    psi = prox.GroupL1(max_weight(f, prox.GroupL1(1, groups)) / 30, groups)
    solution = minimize(f, jnp.zeros(1600), psi, tol=1e-9)
    assert_ends_in_a_set(solution, stages)
    assert np.count_nonzero(solution.x) > 128 and duality_gap(f, psi, solution.x) < 1e-6


def test_non_negative_least_squares_on_raw_columns(dtype, stages):
    B, b = POSITIVE * np.geomspace(1e-2, 1e2, 1600), POSITIVE[::-1, 0] ** 3
    solution = minimize(lambda x: jnp.sum((B @ x - b) ** 2), jnp.zeros(1600), prox.NonNegative())
    assert_ends_in_a_set(solution, stages)
    assert relative_error(solution.x, scipy.optimize.nnls(B, b)[0]) < 2 * ACCURACY[dtype]


def test_an_exact_fit_under_bounds_does_not_chase_its_rounding():
    b = A[:, :4] @ np.arange(1.0, 5)
    solution = minimize(losses.LeastSquares(A, b), jnp.zeros(1600), prox.NonNegative())
    assert solution.converged and solution.iterations < 1000
    assert relative_error(A @ solution.x, b) < 1e-6 and solution.x.min() >= 0


def test_an_exact_fit_with_a_large_support_is_left_to_the_whole_matrix():
    B = np.random.default_rng(1).normal(size=(500, 2501))
    solution = minimize(losses.LeastSquares(B[:, 1:], B[:, 0]), jnp.zeros(2500), prox.NonNegative())
    assert solution.converged and solution.iterations < 400
    assert relative_error(B[:, 1:] @ solution.x, B[:, 0]) < 1e-6 and solution.x.min() >= 0


def test_a_box_whose_bounds_are_0_on_either_side_or_on_neither(stages):
    signs, b = np.where(np.arange(1600) % 2, 1, -1), POSITIVE[::-1, 0] ** 3
    lower, upper = np.minimum(0.05 * signs, 0), np.maximum(0.05 * signs, 0)
    lower[:2], upper[:2] = (0.01, -1), (0.02, 1)
    f, psi = losses.LeastSquares(POSITIVE * signs, b), prox.Box(lower, upper)
    solution = minimize(f, jnp.zeros(1600), psi, working_set=True)
    assert_ends_in_a_set(solution, stages)
    exact = scipy.optimize.lsq_linear(POSITIVE * signs, b, (lower, upper), "bvls", tol=1e-14).x
    assert_allclose(solution.x, exact, atol=1e-6)


def test_a_support_that_outgrows_its_set_gives_one_result_with_and_without_jit(stages):
    def solve(f, tol):
        return minimize(f, jnp.zeros(1600), prox.ElasticNet(1.0, 100.0), tol=tol)

    # Conjugate gradients magnify rounding until it decides a backtrack. So the work is compared
    # on a solve that ends with their first step, and the answers on a precise one.
    f = losses.LeastSquares(A, Y[:, 0])
    staged = solve(f, 0.1)
    assert staged.converged and stages() == 2 and np.count_nonzero(staged.x) > 128
    whole = jax.jit(solve)(f, 0.1)
    assert (whole.iterations, whole.counts) == (staged.iterations, staged.counts)

    fit = ElasticNet(101 / 50, l1_ratio=1 / 101, fit_intercept=False, tol=1e-14, max_iter=10**5)
    exact = fit.fit(A, Y[:, 0]).coef_
    for solution in solve(f, 1e-10), jax.jit(solve)(f, 1e-10):
        assert solution.converged and relative_error(solution.x, exact) < 2e-10


def test_a_cross_validation_in_float32_whose_supports_use_up_the_rows():
    rng = np.random.default_rng(3)
    B = 1.0 * (rng.normal(size=(150, 1200)) > 1)
    y = B[:, :10] @ rng.normal(size=10) + rng.normal(size=150)
    folds = np.arange(150) % 5 != np.arange(5)[:, None]
    weights = abs((y - y.mean()) @ B).max() * np.geomspace(1, 1e-3, 30)

    def fit(rows):
        f = losses.LeastSquares(B, y, weights=rows, intercept=True)
        return jacgm.path(f, (jnp.zeros(1200), 0.0), prox.L1, weights)

    with jax.enable_x64(False):
        paths = jax.jit(jax.vmap(fit))(np.float32(folds))
    assert paths.converged.all() and paths.iterations.max() < 500
    for rows, w, c in zip(folds, *(np.float64(v[:, -1]) for v in paths.x), strict=True):
        pull = (y - B @ w - c)[rows] @ B[rows] / weights[-1]
        assert np.count_nonzero(w) > 110 and abs(pull).max() < 1.02
        assert_allclose(pull[w != 0], np.sign(w[w != 0]), atol=0.02)


def test_nearly_parallel_columns_crowd_a_set_but_do_not_outgrow_it(stages):
    rng = np.random.default_rng(0)
    B, b = 1 + 0.01 * rng.normal(size=(100, 1100)), 1 + 0.03 * rng.normal(size=100)
    solution = minimize(losses.LeastSquares(B, b), jnp.zeros(1100), prox.NonNegative())
    assert_ends_in_a_set(solution, stages)
    assert relative_error(solution.x, scipy.optimize.nnls(B, b)[0]) < 2e-6
