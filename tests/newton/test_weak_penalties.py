"""A penalty below the Hessian's rounding still decides x in the directions in which f is flat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks.releases.cases import weak_penalties as cases
from jacgm import losses, minimize, prox
from tests.known import ACCURACY, relative_error, singular_vectors

pytestmark = pytest.mark.slow


def table(m, n, spread):
    """Columns of unequal sizes and a target, which are the same in both precisions."""
    rng = np.random.default_rng(n)
    A, y = rng.normal(size=(m, n)) * np.geomspace(1, spread, n), rng.normal(size=m)
    return A.astype(np.float32).astype(float), y.astype(np.float32).astype(float)


@jax.jit
def fit(A, y, lam, x0):
    return minimize(losses.LeastSquares(A, y), x0, prox.Ridge(lam))


@pytest.mark.parametrize("n", [40, 300, 1500])  # always factored, if need be, and never
def test_a_wide_fit_tends_to_the_interpolant_of_least_norm(n, dtype):
    A, y = table(20, n, 30)
    for lam in 1e-8, 1e-10, 1e-12, 1e-14, 1e-18:
        exact = A.T @ np.linalg.solve(A @ A.T + lam * np.eye(20), y)
        for x0 in np.zeros(n), np.full(n, 1e-2):
            solution = fit(A, y, lam, x0)
            claimed = max(solution.residual, ACCURACY[dtype])  # rounding may end it short of tol
            assert solution.converged and relative_error(solution.x, exact) < 2 * claimed


def test_large_counts_on_large_columns_with_an_intercept(dtype):
    A, z = table(20, 60, 100)
    A, y = 2**23 * A, np.round(1e3 * np.exp(z))
    solution = minimize(losses.Poisson(A, y, intercept=True), (jnp.zeros(60), 0.0), prox.Ridge(1.0))
    exact = np.linalg.pinv(A - A.mean(0), 1e-12) @ np.log(y)  # the ridge moves it by under 1e-15
    assert solution.converged and relative_error(solution.x[0], exact) < 2 * ACCURACY[dtype]


def test_a_flat_direction_in_which_the_ridge_is_level_needs_no_boost():
    B, y = table(2200, 1100, 1e9)
    solution = fit(np.column_stack([B, B[:, -1]]), y, 1.0, np.zeros(1101))
    sizes, shares = np.linalg.norm(B, axis=0), np.append(np.ones(1099), 0.5)
    Z = B / sizes
    exact = shares * np.linalg.solve(Z.T @ Z + np.diag(shares / sizes**2), Z.T @ y) / sizes
    assert solution.converged and solution.iterations < 100
    assert relative_error(solution.x, np.append(exact, exact[-1])) < 2 * ACCURACY["float64"]


@pytest.mark.parametrize(
    ("penalty", "least"),
    [
        (prox.L2, cases.least_l2),
        (cases.custom_ridge, cases.least_l2),
        (prox.L1, cases.least_l1),
        (cases.elastic_net, cases.least_elastic_net),
    ],
)
def test_any_vanishing_penalty_picks_the_interpolant_that_it_favours(penalty, least, dtype):
    loss, exact = losses.LeastSquares(cases.A, cases.B), least()
    solve = jax.jit(lambda lam: minimize(loss, jnp.zeros(60), penalty(lam)))
    for lam in 1e-10, 1e-12, 1e-14, 1e-20:
        solution = solve(lam)
        assert solution.converged and relative_error(solution.x, exact) < ACCURACY[dtype]


def test_a_vanishing_lasso_picks_the_sparsest_interpolant():
    A, y = table(20, 60, 10)
    parts = scipy.optimize.linprog(np.ones(120), A_eq=np.hstack([A, -A]), b_eq=y).x
    for lam in 1e-10, 1e-12, 1e-14:
        solution = minimize(losses.LeastSquares(A, y), jnp.zeros(60), prox.L1(lam))
        assert solution.converged and relative_error(solution.x, parts[:60] - parts[60:]) < 1e-5


def test_a_ridge_beside_columns_too_unequal_for_it_earns_no_false_success(dtype):
    A, y = table(20, 1500, 1e4)
    for lam in 1e-8, 1e-10, 1e-14:
        solution = fit(A, y, lam, np.zeros(1500))
        is_right = relative_error(solution.x, np.linalg.pinv(A) @ y) < 10 * ACCURACY[dtype]
        assert is_right or not solution.converged


def with_spectrum(rng, m, n, least):
    """An m x n matrix whose singular values fall from 1 to `least`."""
    U, V = singular_vectors(rng, m, n)
    return U * np.geomspace(1, least, min(m, n)) @ V.T


@pytest.mark.parametrize(("m", "n"), [(10, 20), (40, 300)])
def test_a_boost_as_large_as_the_least_curvature_of_f_is_eased(m, n, dtype):
    for rng in map(np.random.default_rng, range(5)):
        A = with_spectrum(rng, m, n, 4e-6).astype(dtype)
        y = (A @ rng.normal(size=n)).astype(dtype)
        U, sizes, Vt = np.linalg.svd(np.float64(A), full_matrices=False)
        exact = sizes * (y @ U) / (sizes**2 + 1e-17) @ Vt
        solution = fit(A, y, 1e-17, np.zeros(n))
        assert solution.converged and relative_error(solution.x, exact) < 10 * ACCURACY[dtype]


def nearly_dependent(count, least, dtype=float):
    """Tables of 8 columns whose singular values fall from 1 to `least`, with targets."""
    for rng in map(np.random.default_rng, range(count)):
        A = with_spectrum(rng, 30, 8, least)
        yield A.astype(dtype), (A @ rng.normal(size=8)).astype(dtype)


# The closed form needs a solution with no zero, and so lam well below least².
@pytest.mark.parametrize(("least", "lam"), [(1e-6, 1e-14), (1e-6, 1e-16), (3e-7, 1e-16)])
def test_a_lasso_on_repeated_and_nearly_dependent_columns_has_no_slope_to_follow(least, lam, dtype):
    """Rounding tilts the null space towards the low curvatures, along which the penalty slopes."""
    solve = jax.jit(lambda A, y: minimize(losses.LeastSquares(A, y), jnp.zeros(11), prox.L1(lam)))
    for A, y in nearly_dependent(10, least, dtype):
        solution = solve(np.c_[A, A[:, :3]], y)
        summed, inverse = solution.x[:8].at[:3].add(solution.x[8:]), np.linalg.pinv(np.float64(A))
        exact = inverse @ (y - lam * np.sign(summed) @ inverse)
        assert solution.converged and relative_error(summed, exact) < 10 * ACCURACY[dtype]


def test_a_weak_norm_that_newton_steps_resolve_is_left_to_them():
    solve = jax.jit(lambda A, y: minimize(losses.LeastSquares(A, y), jnp.zeros(11), prox.L2(1e-14)))
    for A, y in nearly_dependent(5, 3e-7):
        A = np.c_[A, A[:, :3]]
        solution, (U, sizes, Vt) = solve(A, y), np.linalg.svd(A, full_matrices=False)
        exact = np.ones(11)
        for _ in range(50):  # the solution is that of a ridge of weight lam / ‖x‖
            exact = (sizes * (y @ U) / (sizes**2 + 1e-14 / np.linalg.norm(exact)))[:8] @ Vt[:8]
        assert solution.converged and relative_error(solution.x, exact) < 10 * ACCURACY["float64"]
