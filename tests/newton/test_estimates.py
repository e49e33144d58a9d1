"""The Newton step as an estimate of the error: what it must see, and which way finds it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import planted, sweep
from jacgm import losses, minimize, prox
from jacgm._linalg.conjugate_gradients import System, conjugate_gradients
from tests.known import ACCURACY, elastic_net_solution, relative_error, singular_vectors


@pytest.mark.slow
def test_a_lone_flat_direction_hides_no_error_in_x_on_the_active_set_nor_in_f_off_it():
    n, lam = 160, 2.0**-10
    solve = jax.jit(lambda A, y: minimize(losses.LeastSquares(A, y), jnp.zeros(n), prox.L1(lam)))
    for seed in range(100):
        rng = np.random.default_rng(seed)
        U, V = singular_vectors(rng, 200, n)
        A = np.float32(U * np.r_[np.ones(n - 1), 7e-3] @ V).astype(float)
        x = rng.normal(size=n)
        y = np.float32(A @ x + np.linalg.lstsq(A.T, lam * np.sign(x))[0]).astype(float)
        exact = np.linalg.solve(A.T @ A, A.T @ y - lam * np.sign(x))
        assert np.array_equal(np.sign(exact), np.sign(x))
        with jax.enable_x64(False):
            solution = solve(A, y)
        assert solution.converged
        found = np.float64(solution.x)
        F, least = (np.sum((A @ v - y) ** 2) / 2 + lam * abs(v).sum() for v in (found, exact))
        assert F - least < 1e-7 * y @ y
        assert not found.all() or relative_error(found, exact) < 3 * ACCURACY["float32"]


def test_conjugate_gradients_show_a_flat_direction_with_a_small_part_in_the_force():
    curvatures, b = jnp.r_[1e-3, jnp.ones(99)], jnp.r_[1e-3, jnp.ones(99)]
    found = conjugate_gradients(
        System(lambda w: (curvatures * w, w, None), 1, 1e-15), b, lambda it: it.products < 2
    )
    assert found.curvature > 0.9
    assert found.least_curvature == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize("form", ["loss", pytest.param("function", marks=pytest.mark.slow)])
def test_years_and_constant_columns_in_float32(form):
    rng = np.random.default_rng(0)
    A = np.c_[rng.integers(2000, 2010, 97), np.full(97, 12.3), rng.normal(size=(97, 2)) + 50]
    A = np.float32(A).astype(float)
    y = np.float32(A @ [0.5, 0, 1, -2] - 900 + rng.normal(size=97)).astype(float)
    w = elastic_net_solution(A - A.mean(0), y - y.mean(), 0.0, 1.0)
    with jax.enable_x64(False):
        f, psi = losses.LeastSquares(A, y, intercept=True), prox.Ridge(1.0)
        if form == "function":
            f, psi = lambda x: jnp.sum((A @ x[0] + x[1] - y) ** 2) / 2, prox.Separable((psi, None))
        solution = minimize(f, (jnp.zeros(4), 0.0), psi)
    assert solution.converged
    assert relative_error(solution.x[0], w) < ACCURACY["float32"]
    assert solution.x[1] == pytest.approx(y.mean() - A.mean(0) @ w, rel=ACCURACY["float32"])


@pytest.mark.slow
def test_a_singular_active_set_on_the_way():
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(11, 37)), rng.normal(size=11)
    solution = minimize(losses.LeastSquares(A, y), jnp.ones(37), prox.L1(0.05))
    assert solution.converged
    assert relative_error(solution.x, elastic_net_solution(A, y, 0.05)) < ACCURACY["float64"]


@pytest.mark.slow
def test_an_entry_held_by_the_sign_of_rounding_earns_no_success():
    problem = planted.build("small/float32/438")  # non-negative, with singular values of 1e-5
    assert sweep.judge(problem, "loss").verdict != "false"
