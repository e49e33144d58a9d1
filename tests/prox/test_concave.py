"""MCP and SCAD: the contract that a nonconvex penalty can keep, and skglm's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skglm
from numpy.testing import assert_allclose

from jacgm import losses, minimize, prox
from tests.prox.catalogue import NONCONVEX

each = pytest.mark.parametrize("name", NONCONVEX)
PEERS = {"MCP": skglm.penalties.MCPenalty, "SCAD": skglm.penalties.SCAD}


@each
def test_the_prox_is_the_global_minimiser_at_every_step(name, dtype):
    psi = NONCONVEX[name](0.8, 3.0)
    x, grid = np.linspace(-14, 14, 281), np.linspace(-14, 14, 5601)
    steps = np.array([0.1, 1, 1.99, 2, 2.5, 3, 3.5, 5, 100])[:, None] + 0 * x
    z = np.asarray(jax.jit(psi.prox)((x + 0 * steps).astype(dtype), steps.astype(dtype)))
    values = jax.jit(jax.vmap(psi))
    cost = np.reshape(values(z.ravel()), z.shape) + (z - x) ** 2 / (2 * steps)
    least = np.min(np.asarray(values(grid)) + (grid - x[:, None]) ** 2 / (2 * steps[..., None]), -1)
    assert z.dtype == dtype
    assert np.all(cost <= least + {"float32": 1e-6, "float64": 1e-12}[dtype])


@pytest.mark.slow
@each
def test_value_and_prox_match_skglm(name):
    psi, peer, x = NONCONVEX[name](0.8, 3.0), PEERS[name](0.8, 3.0), np.linspace(-4, 4, 41) + 0.01
    assert_allclose(psi(x), peer.value(x))
    assert_allclose(psi.prox(x, 1.3), [peer.prox_1d(v, 1.3, 0) for v in x], atol=1e-14)


@each
def test_derivatives_match_differences_and_are_finite_at_kinks(name):
    def fn(x, lam, gamma, step):
        return NONCONVEX[name](lam, gamma).prox(x, step)

    slopes = jax.jit(lambda *point: (fn(*point), sum(jax.jacrev(fn, (1, 2, 3))(*point))))
    x, h = np.array([0.3, -1.0, 1.9, -2.2, 5.0]), 1e-6
    ahead, behind = (slopes(x, 0.8 + e, 3 + e, 0.7 + e)[0] for e in (h, -h))
    assert_allclose(slopes(x, 0.8, 3.0, 0.7)[1], (ahead - behind) / (2 * h), atol=1e-8)
    for step in (1.0, 2.0, 3.0):
        assert np.isfinite(slopes(np.arange(5.0), 1.0, 3.0, step)[1]).all()


@pytest.mark.slow
@each
def test_a_regression_matches_skglm(name):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 10))
    y = A @ [3, -2, 0.5, 0.3, 0, 0, 0, 0, 0, 0] + 0.3 * rng.normal(size=200)
    solver = skglm.solvers.AndersonCD(tol=1e-12, fit_intercept=False)
    peer = skglm.GeneralizedLinearEstimator(skglm.datafits.Quadratic(), PEERS[name](0.2, 3), solver)
    f = losses.LeastSquares(A / 200**0.5, y / 200**0.5)
    solution = minimize(f, jnp.zeros(10), NONCONVEX[name](0.2, 3.0))
    assert solution.converged and solution.guarantee == 0
    assert_allclose(solution.x, peer.fit(A, y).coef_, atol=1e-6)


def test_bad_parameters_are_named():
    for make, message in [
        (lambda: prox.MCP(-1, 3), "lam must be finite and not negative"),
        (lambda: prox.MCP(1, 0), "gamma must be finite and above 0"),
        (lambda: prox.SCAD(1, 1), "gamma must be finite and above 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
