"""Offsets, proportions and the user's own terms, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jacgm import duality_gap, losses, max_weight, minimize, prox
from tests.known import ACCURACY, regression

rng = np.random.default_rng(0)
A = rng.normal(size=(60, 3)) * [1, 100, 0.01] + [0, 2000, 0]
OFFSET, WEIGHTS = rng.normal(size=60) / 2, rng.integers(1, 9, 60)
MEAN = np.exp((A - A.mean(0)) @ [0.5, 0.003, -30] + OFFSET)
LOG = sm.families.links.Log()


def custom(term):
    return lambda *args, **options: losses.Custom(term, *args, **options)


MODELS = {
    "gaussian": (losses.LeastSquares, sm.families.Gaussian(), MEAN + rng.normal(size=60)),
    "proportions": (
        losses.Logistic,
        sm.families.Binomial(),
        rng.binomial(WEIGHTS, MEAN / (1 + MEAN)) / WEIGHTS,
    ),
    "gamma": (
        custom(lambda u, y: u + y * jnp.exp(-u)),
        sm.families.Gamma(LOG),
        rng.gamma(2, MEAN / 2),
    ),
    "tweedie": (
        custom(lambda u, y: 2 * jnp.exp(u / 2) + 2 * y * jnp.exp(-u / 2)),
        sm.families.Tweedie(LOG, 1.5),
        rng.poisson(MEAN) * rng.gamma(5, 0.2, 60),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_generalised_linear_model(name, dtype):
    make, family, y = MODELS[name]
    model = sm.GLM(y, np.column_stack([A, np.ones(60)]), family, OFFSET, var_weights=WEIGHTS)
    matrix = scipy.sparse.csr_array(A) if name == "tweedie" else A
    f = make(matrix, y, weights=WEIGHTS, intercept=True, offset=OFFSET)
    x = np.hstack(minimize(f, (jnp.zeros(3), 0.0)).x)
    assert_allclose(x, model.fit(tol=1e-13).params, rtol=3 * ACCURACY[dtype])


def test_an_exposure(dtype):
    exposure = 1e5 * np.array([1, 3, 2, 1])
    f = losses.Poisson(
        [[0], [0], [1], [1]], [3, 9, 20, 10], intercept=True, offset=np.log(exposure)
    )
    assert_allclose(
        np.hstack(minimize(f, (jnp.zeros(1), 0.0)).x), np.log([10 / 3, 3e-5]), rtol=1e-3
    )


def test_empty_bins(dtype):
    blur = sum(w * np.roll(np.eye(5), k, 0) for k, w in [(-1, 0.2), (0, 0.6), (1, 0.2)])
    solution = minimize(losses.KL(blur, [0, 3, 20, 5, 0]), jnp.ones(5), prox.NonNegative())
    assert_allclose(solution.x, [0, 0, 28, 0, 0], rtol=ACCURACY[dtype])


def test_a_background():
    f = losses.KL(np.eye(2), [5, 1], background=2)
    assert_allclose(minimize(f, jnp.ones(2), prox.NonNegative()).x, [3, 0], rtol=1e-6)
    assert f(jnp.array([-3.0, 0])) == np.inf


def test_a_custom_term_gets_working_sets():
    B, c = regression(40, 600)
    term = losses.Custom(lambda u, y: (u - y) ** 2 / 2, B, c)
    solution = minimize(term, jnp.zeros(600), prox.L1(20.0), working_set=True)
    assert solution.guarantee == 0 and 0 < np.count_nonzero(solution.x) < 40
    assert duality_gap(losses.LeastSquares(B, c), prox.L1(20.0), solution.x) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "proportions"])
def test_the_gap_knows_offsets_and_proportions(name):
    make, _, y = MODELS[name]
    f, psi = make(A, y, weights=WEIGHTS, intercept=True, offset=OFFSET), prox.L1(3.0)
    solution = minimize(f, (jnp.zeros(3), 0.0), psi, tol=1e-11)
    away = solution.x[0] * 1.01, solution.x[1]
    assert duality_gap(f, psi, solution.x) < 1e-6
    assert duality_gap(f, psi, away) >= f(away) + psi(away[0]) - solution.value > 1e-3


def test_the_largest_weight_fits_free_columns_first():
    B, c = regression()
    weights = np.append(0, np.ones(11))
    residual = c - B[:, 0] * (B[:, 0] @ c) / (B[:, 0] @ B[:, 0])
    assert_allclose(
        max_weight(losses.LeastSquares(B, c), prox.L1(weights)), abs(residual @ B).max()
    )


def test_certificates_of_an_invalid_traced_penalty_are_nan():
    f = losses.LeastSquares(*regression())
    gaps = jax.vmap(lambda lam: duality_gap(f, prox.L1(lam), jnp.zeros(12)))(jnp.array([1.0, -1.0]))
    assert gaps[0] > 0 and np.isnan(gaps[1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: losses.Poisson(A, MEAN, offset=OFFSET[:5])(np.zeros(3)), "offset has shape"),
        (lambda: losses.Poisson(A, MEAN, offset=-np.inf), "offset contains"),
        (lambda: losses.Logistic(A, MEAN), "proportions"),
        (lambda: losses.SquaredHinge(A, MEAN / 100), "labels"),
        (lambda: losses.KL(A, -MEAN), "counts"),
        (lambda: losses.KL(A, MEAN, -1), "background"),
        (lambda: losses.KL(A, MEAN, OFFSET[:5]), "background has shape"),
        (lambda: losses.Custom(3, A, MEAN), "term must be callable"),
        (lambda: losses.Custom(lambda u, y: u @ y, A, MEAN)(np.zeros(3)), "term must return"),
    ],
)
def test_bad_data_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
