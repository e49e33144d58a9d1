"""A success is never worse than the start, nor claimed where float32 cannot judge it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jacgm import losses, methods, minimize, prox
from tests.known import regression

pytestmark = pytest.mark.usefixtures("single")


def in_float32(x):
    """x, in a way that keeps f from being widened."""
    return lax.reduce_precision(x, 8, 23)


def test_a_column_that_the_cast_makes_constant():
    t, z = np.arange(6.0), np.array([1.0, -1, 2, 0, -2, 1])
    f = losses.LeastSquares(np.c_[1.7e9 + t, z].astype(np.float32), t + 2 * z, intercept=True)
    solution = minimize(f, (jnp.zeros(2), 0.0))
    assert solution.converged
    assert_allclose([f(solution.x), solution.x[0][1]], [110 / 13, 23 / 13], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"max_iter": 199}], ids=["default", "own iterates"])
def test_a_constant_column_of_any_size(options):
    Z, noise = regression(200, 3)
    y, B = Z @ [1, 2, -1] + 5 + noise, np.c_[Z, np.ones(200)]
    best = np.sum((B @ np.linalg.lstsq(B, y)[0] - y) ** 2) / 2

    @jax.jit
    def fit(A):
        return minimize(losses.LeastSquares(A, y, intercept=True), (jnp.zeros(4), 0.0), **options)

    for constant in np.geomspace(1e-2, 1e10, 60):
        A = np.c_[np.full(200, constant), Z].astype(np.float32)
        solution = jax.device_get(fit(A))
        prediction = A.astype(float) @ solution.x[0] + solution.x[1]
        assert solution.converged and np.sum((prediction - y) ** 2) / 2 < best * (1 + 1e-4)


@pytest.mark.parametrize(("read", "lowest"), [(jnp.asarray, -30), (in_float32, -18)])
def test_a_faint_line_is_fitted_or_fails(read, lowest):
    waves = jnp.linspace(6550, 6576, 100)
    box = prox.Box(np.array([0, 6550, 0.1]), np.array([np.inf, 6576, 10]))

    def line(p):
        return p[0] * jnp.exp(-(((waves - p[1]) / p[2]) ** 2) / 2)

    @jax.jit
    def fit(height):
        data, start = line(jnp.array([height, 6563, 2])), jnp.array([1.3 * height, 6565, 3.2])
        return minimize(lambda p: jnp.sum((line(read(p)) - data) ** 2) / 2, start, box)

    for power in range(lowest, 1):
        solution = fit(10.0**power)
        assert solution.converged or power < -15
        if solution.converged:
            assert_allclose(solution.x, [10.0**power, 6563, 2], rtol=3e-3)


def test_an_x_whose_square_is_out_of_range_is_found_or_fails():
    A, truth = regression(8, 3)[0], np.array([1, -2, 0.5])

    @jax.jit
    def fit(unit):
        b = unit * (A @ truth)
        return minimize(lambda x: jnp.sum((1e-4 * (A @ in_float32(x) - b)) ** 2), jnp.zeros(3))

    for power in range(-28, 28):
        solution = fit(10.0**power)
        assert solution.converged or abs(power) > 10
        if solution.converged:
            assert_allclose(solution.x, 10.0**power * truth, rtol=1e-2)


def test_a_start_at_which_f_is_0_and_flat():
    start = jnp.array([0.1, 0.2, 0.7])
    solution = minimize(lambda x: jnp.sum(jnp.maximum(0.05 - x, 0) ** 2), start, prox.Simplex())
    assert solution.converged and solution.value == 0


@pytest.mark.parametrize("stop", ["error", "gradient"])
def test_a_minimum_above_the_start_is_no_success(stop):
    """A fixed step leaps out of a narrow well, into a wide one that is less deep."""

    def f(x):
        return (x - 5) ** 2 / 2 - 100 * jnp.exp(-50 * x**2)

    solution = jax.jit(lambda x: minimize(f, x, method=methods.ista(2.0), stop=stop))(0.01)
    assert solution.x == pytest.approx(5, rel=1e-3) and not solution.converged
