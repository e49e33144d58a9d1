"""What second-order work may cost, and what a solve still vouches for."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import counting
from jacgm import minimize, prox
from jacgm._newton.budget import LEAST_PRODUCTS
from tests.known import relative_error

pytestmark = pytest.mark.slow
N = 4096
SIGNAL = np.random.default_rng(0).normal(size=N)


def filtered(x, gains):
    return jnp.fft.irfft(gains * jnp.fft.rfft(x))


@pytest.mark.parametrize("flattest", [1e-2, 1e-4], ids=["even", "one flat mode"])
def test_a_probe_that_is_cut_short_still_resolves_what_is_not_ill_conditioned(single, flattest):
    """The start is wrong along the flattest mode alone, so that its gradient hardly shows it."""
    curvatures = np.append(flattest, np.geomspace(1e-2, 1, N // 2))
    start = SIGNAL + 0.02

    def f(x):
        return jnp.sum(filtered(x - SIGNAL, np.sqrt(curvatures)) ** 2) / 2

    found = minimize(f, start + 1e-4 * np.sin(np.arange(N) ** 2))
    assert found.converged and relative_error(found.x, SIGNAL) <= 1e-3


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

    found = []
    _, products, _ = counting.count(lambda: found.append(minimize(f, x, prox.L1(0.001))))
    assert found[0].converged and np.linalg.norm(found[0].x - x) <= 1e-3 * np.linalg.norm(x)
    assert LEAST_PRODUCTS < products < 1.5 * LEAST_PRODUCTS  # the scales take the rest
