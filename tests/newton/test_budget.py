"""What second-order work may cost, and what a solve still vouches for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import counting
from jacgm import losses, minimize, prox
from jacgm._newton.budget import LEAST_PRODUCTS
from tests.known import relative_error

pytestmark = pytest.mark.slow
N = 4096
SIGNAL = np.random.default_rng(0).normal(size=N)


def filtered(x, gains):
    return jnp.fft.irfft(gains * jnp.fft.rfft(x))


def counted(f, x0, psi=None):
    """The solution, its products with the Hessian, and its factorisations."""
    found = []
    _, *work = counting.count(lambda: found.append(minimize(f, x0, psi)))
    return *found, *work


def test_a_probe_that_is_cut_short_still_resolves_what_is_not_ill_conditioned(single):
    """The start is wrong along the flattest mode alone, so that its gradient hardly shows it."""
    curvatures = np.append(1e-4, np.geomspace(1e-3, 1, N // 2))

    def f(x):
        return jnp.sum(filtered(x - SIGNAL, np.sqrt(curvatures)) ** 2) / 2

    found, products, _ = counted(f, SIGNAL + 0.02 + 1e-4 * np.sin(np.arange(N) ** 2))
    assert found.converged and relative_error(found.x, SIGNAL) <= 1e-3
    assert products < 2 * LEAST_PRODUCTS  # with a whole probe, it takes over 300


def test_a_probe_that_cannot_finish_settles_for_its_allowance(single):
    """Half of a complex signal's spectrum is seen. The start is the solution, by NumPy."""
    rng = np.random.default_rng(1)
    mask, sparse = rng.uniform(size=N) < 0.5, SIGNAL * np.exp(-8 * rng.uniform(size=N)) + 0j
    seen = mask * np.fft.fft(sparse, norm="ortho")

    def f(x):
        residual = mask * jnp.fft.fft(x, norm="ortho") - seen
        return jnp.sum(residual.real**2 + residual.imag**2) / 2

    x = np.zeros(N, complex)
    for _ in range(10_000):
        v = x - np.fft.ifft(mask * np.fft.fft(x, norm="ortho") - seen, norm="ortho")
        x = v * np.maximum(1 - 0.001 / abs(v), 0)

    found, products, _ = counted(f, x, prox.L1(0.001))
    assert found.converged and np.linalg.norm(found.x - x) <= 1e-3 * np.linalg.norm(x)
    assert LEAST_PRODUCTS < products < 1.5 * LEAST_PRODUCTS  # the scales take the rest


@pytest.mark.parametrize("is_plain", [False, True], ids=["loss", "function"])
def test_the_free_level_of_a_softmax_is_no_reason_to_factor(single, is_plain):
    rng = np.random.default_rng(2)
    A, labels = rng.normal(size=(400, 40)) + 1, np.arange(400) % 5

    def f(x):
        return -jnp.sum(jax.nn.log_softmax(A @ x[0] + x[1])[np.arange(400), labels])

    loss = f if is_plain else losses.Multinomial(A, labels, intercept=True)
    psi = prox.Separable((prox.Ridge(1.0), None))
    found, _, factorisations = counted(loss, (jnp.zeros((40, 5)), jnp.zeros(5)), psi)
    assert found.converged and not factorisations

    B, x = np.c_[A - 1, np.ones(400)], np.zeros((41, 5))
    for _ in range(1000):  # gradient descent, on centred columns
        odds = np.exp(B @ x)
        slopes = odds / odds.sum(1, keepdims=True) - np.eye(5)[labels]
        x -= (B.T @ slopes + x * (np.arange(41) < 40)[:, None]) / 400
    assert relative_error(found.x[0], x[:40]) <= 1e-3
