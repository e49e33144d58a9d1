"""Faults that show only in optimised code, or in some calls. Each check has a process without the
tests' XLA flags, and a time limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jacgm import losses, minimize, prox
from tests.grid.workers import Workers

pytestmark = pytest.mark.grid
CALLS = 8


@pytest.fixture(scope="module")
def workers():
    workers = Workers(quick_compiles=False)
    yield workers
    workers.close()


def second_derivatives(a):
    """x = (5 a - 2) / a², and at a = 3 a force in its derivative cancels to rounding."""

    def solve(a):
        solution = minimize(lambda x: (a * x - 5) ** 2 / 2, 0.0, prox.L1(2.0))
        return jnp.stack([solution.x, solution.value])

    with jax.enable_x64(True):
        found = jax.jacfwd(jax.jacfwd(solve))(a)
    assert_allclose(found, [10 / a**3 - 12 / a**4, 20 / a**3 - 12 / a**4], rtol=1e-9)


def test_second_derivatives_outside_jit(workers):
    workers.check(second_derivatives, 3.0)


def gradients_of_programs(rng):
    """128 programs of 30 unknowns, 40 inequalities and 5 equations."""
    root, G, A = (rng.normal(size=(rows, 30)) for rows in (60, 40, 5))
    psi = prox.Polyhedron(G, rng.uniform(1, 2, 40), A, np.zeros(5))

    def size(c):
        return jnp.sum(minimize(losses.Quadratic(root.T @ root, c), jnp.zeros(30), psi).x ** 2)

    return jax.vmap(jax.grad(size)), rng.normal(size=(128, 30))


def solves_side_by_side(rng):
    """Nothing orders the two, and f calls LAPACK too."""

    def fit(M, lam):
        def f(x):
            return jnp.sum((jnp.linalg.solve(M, x) - 1) ** 2)

        return minimize(f, jnp.zeros(30), prox.L1(lam)).x

    batch = jax.vmap(fit, (0, None))
    return lambda M: (batch(M, 0.01), batch(M, 0.02)), rng.normal(size=(250, 30, 30)) + 9 * np.eye(
        30
    )


def spectral_penalties(rng):
    def proxes(X):
        penalties = prox.Nuclear(1.0), prox.PSDCone(), prox.Affine(X[:9], X[9:18])
        return sum(jnp.sum(psi.prox(X) ** 2) for psi in penalties)

    return jax.vmap(jax.grad(proxes)), rng.normal(size=(256, 30, 30))


def call_repeatedly(build):
    with jax.enable_x64(False):
        fn, inputs = build(np.random.default_rng(0))
        program = jax.jit(fn)
        first, *later = (jax.device_get(program(inputs)) for _ in range(CALLS))
    assert np.isfinite(first).all()
    for results in later:
        assert_allclose(results, first, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("build", [gradients_of_programs, solves_side_by_side, spectral_penalties])
def test_batched_factorisations_never_wait_for_each_other(workers, build):
    workers.check(call_repeatedly, build)


def gradient_through_total_variation(side):
    """Stripes that each move towards their neighbours, by lam over their width for each edge."""
    levels, width = np.array([0.0, 2.0, 1.0, 3.0]), side // 4
    image = np.tile(np.repeat(levels, width), (side, 1))
    rng = np.random.default_rng(0)
    weights, noise = rng.normal(size=(2, side, side))

    def score(lam, image, budget):
        def f(x):
            return jnp.sum((x - image) ** 2) / 2

        x = minimize(f, jnp.zeros((side, side)), prox.TV2D(lam), diff_max_iter=budget).x
        return jnp.vdot(weights, x)

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(score))
        expected = weights.sum(0) @ np.repeat([1, -2, 2, -1], width) / width
        assert slope(0.1, image, 10_000) == pytest.approx(expected, rel=1e-3)
        # Noise leaves many edges, each of which curves the penalty.
        noisy = image + 0.1 * noise
        of_prox = jax.grad(lambda lam: jnp.vdot(weights, prox.TV2D(lam).prox(noisy)))(0.1)
        assert slope(0.1, noisy, 10_000) == pytest.approx(float(of_prox), rel=1e-2, abs=1e-2)
        assert np.isnan(slope(0.1, noisy, 0))


def test_a_derivative_through_an_iterative_prox_returns(workers):
    workers.check(gradient_through_total_variation, 32)
