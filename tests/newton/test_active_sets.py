"""Ill-conditioned active sets, on both sides of each size at which the Newton solver changes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn import datasets, linear_model

from jacgm import losses, minimize, prox
from tests.known import ACCURACY, regression, relative_error


@pytest.mark.slow
@pytest.mark.parametrize("l1", [0, 0.5], ids=["ridge", "elastic net"])
def test_softmax_has_a_flat_direction_among_many(dtype, l1):
    X, y = datasets.load_digits(return_X_y=True)
    X = X / 16

    def score(l2):
        psi = prox.ElasticNet(l1, l2) if l1 else prox.Ridge(l2)
        f = losses.Multinomial(X, y, intercept=True)
        solution = minimize(f, (jnp.zeros((64, 10)), jnp.zeros(10)), psi)
        return jnp.sum(solution.x[0] ** 2), solution

    slope, solution = jax.jit(jax.grad(score, has_aux=True))(1.0)
    assert solution.converged
    W, c = map(np.float64, solution.x)
    chances = np.exp(X @ W + c)
    chances /= chances.sum(1, keepdims=True)
    pull = X.T @ (np.eye(10)[y] - chances) - W
    assert abs(pull - l1 * np.sign(W))[W != 0].max() < 30 * ACCURACY[dtype]
    assert abs(pull[W == 0]).max(initial=0) <= l1 + 30 * ACCURACY[dtype]
    if l1:
        assert -np.sum(W**2) * 2 < slope < 0  # as the Hessian of F is at least 1
        return
    fits = [
        linear_model.LogisticRegression(C=1 / l2, solver="newton-cholesky", tol=1e-12).fit(X, y)
        for l2 in (0.999, 1.001)
    ]
    assert solution.value == pytest.approx(358.549, abs=1e-3)
    assert slope == pytest.approx(np.diff([np.sum(fit.coef_**2) for fit in fits])[0] / 2e-3, 1e-3)


T = np.arange(50.0, 126, 5)
DECAY = np.array([0.0056, 6180, 345])


def decay(x, xp=jnp):
    return x[0] * xp.exp(x[1] / (T + x[2]))


RADIUS = np.roots([4e6, 0, -4e6, 1]).real.min()
VALLEYS = {
    "parabola": (lambda x: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], [1, 1]),
    "circle": (lambda x: x[0] + 1e6 * (x @ x - 1) ** 2, [1.1, 0.1], [RADIUS, 0]),
    "decay": (lambda x: jnp.sum((decay(x) - decay(DECAY, np)) ** 2), [0.02, 4000, 250], DECAY),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_a_curved_valley(name):
    f, x0, expected = VALLEYS[name]
    solution = minimize(f, jnp.array(x0, float))
    assert solution.converged
    assert_allclose(solution.x, expected, rtol=1e-5, atol=1e-6 * (name == "circle"))


@pytest.mark.slow
def test_the_dual_of_a_linear_svm_on_raw_data():
    X, y = (v[:400] for v in datasets.load_breast_cancer(return_X_y=True))
    y = 2.0 * y - 1
    w, c = cp.Variable(30), cp.Variable()
    primal = cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + c)))
    f = losses.Quadratic(y * (X @ X.T) * y[:, None], -np.ones(400))
    solution = minimize(f, jnp.zeros(400), prox.BoxSection(0, 1, y, 0))
    assert solution.converged
    assert solution.value == pytest.approx(-cp.Problem(cp.Minimize(primal)).solve(cp.CLARABEL))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["loss", "opaque function"])
def test_a_small_active_set_among_many_unknowns_is_factored(dtype, form):
    rng, n, used = np.random.default_rng(0), 1500, 40
    A = rng.normal(size=(200, n))
    A[:, :used] = rng.normal(size=(200, 4)) @ rng.normal(size=(4, used)) + 1e-4 * A[:, :used]
    x = np.r_[1 + rng.random(used), np.zeros(n - used)]
    # A residual that is orthogonal to the free columns, and holds every other entry on its bound.
    away = np.linalg.qr(A[:, :used], "complete")[0][:, -1]
    A[:, used:] -= 30 * away[:, None]
    A, b = (np.float64(v.astype(dtype)) for v in (A, A @ x + 1e-3 * away))
    exact = np.r_[np.linalg.lstsq(A[:, :used], b)[0], x[used:]]
    assert exact[:used].min() > 0 and ((A @ exact - b) @ A[:, used:]).min() > 0
    f = losses.LeastSquares(A, b)
    if form != "loss":
        f = lambda x: jnp.sum((A @ jax.lax.optimization_barrier(x) - b) ** 2)  # noqa: E731
    solution = minimize(f, jnp.zeros(n), prox.NonNegative())
    assert solution.converged and relative_error(solution.x, exact) < 3 * ACCURACY[dtype]


def test_float32_gets_newton_steps_in_float64_whatever_f_is_made_of():
    """Columns that agree to five digits leave float32 nothing of their difference's square."""
    A, _ = regression(40, 3)
    A[:, 1] = A[:, 0] + 1e-5 * A[:, 1]
    A, key = np.float32(A), jax.random.key(0)

    def f(x):
        noise = 1e-6 * jax.random.normal(key, (40,))
        same = jax.ops.segment_sum(jnp.linalg.solve(jnp.eye(3), x), jnp.arange(3), 3)
        u = jax.lax.scan(lambda u, pair: (u + pair[0] * pair[1], None), jnp.zeros(40), (A.T, same))
        return jnp.sum(jnp.logaddexp(0, 0 * u[0]) + (u[0] - A.sum(1) - noise) ** 2)

    with jax.enable_x64(False):
        solution = jax.jit(jax.vmap(lambda x0: minimize(f, x0)))(jnp.zeros((2, 3)))
        b = np.float64(A.sum(1)) + np.float64(1e-6 * jax.random.normal(key, (40,)))
        assert not jax.config.jax_enable_x64 and solution.x.dtype == solution.value.dtype == "f"
    assert solution.converged.all()
    assert relative_error(solution.x[0], np.linalg.lstsq(np.float64(A), b)[0]) < 1e-3


@pytest.mark.parametrize("obstacle", ["callback", "device"])
def test_without_float64_the_newton_step_is_in_float32_and_fails_honestly(obstacle, monkeypatch):
    A, b = map(np.float32, regression(40, 3))
    if obstacle == "device":
        monkeypatch.setattr(jax, "default_backend", lambda: "one without float64")

    def solve(gap):
        B = jnp.asarray(A).at[:, 1].set(A[:, 0] + gap * A[:, 1])

        def f(x):
            if obstacle == "callback":
                fixed = jax.lax.stop_gradient(x)
                x += jax.pure_callback(np.zeros_like, x, fixed, vmap_method="sequential")
            return jnp.sum((B @ x - b) ** 2)

        return minimize(f, jnp.zeros(3)), B

    with jax.enable_x64(False):
        program = jax.jit(solve).lower(1.0)
        assert "f64" not in program.as_text() or obstacle == "callback"
        (easy, B), *hard = map(program.compile(), (0.01, 3e-4, 1e-4, 1e-5))
    assert easy.converged and relative_error(easy.x, np.linalg.lstsq(np.float64(B), b)[0]) < 1e-3
    assert not any(solution.converged for solution, _ in hard)


@pytest.mark.slow
def test_a_large_matrix_is_never_copied_to_float64():
    m, n = 30_000, 1100
    solve = jax.jit(lambda A, y: minimize(losses.Logistic(A, y), jnp.zeros(n), prox.Ridge(1.0)).x)
    with jax.enable_x64(False):
        program = solve.lower(jax.ShapeDtypeStruct((m, n), "f"), jnp.ones(m)).compile()
    assert f"f64[{m},{n}]" not in program.as_text()
    assert program.memory_analysis().temp_size_in_bytes < 4 * m * n


@pytest.mark.slow
def test_products_in_blocks_are_those_of_the_whole():
    A, b = map(np.float32, regression(13_001, 90))
    A[:, 0] += 2000
    with jax.enable_x64(False):
        f = losses.Huber(A, b, 100.0, intercept=True)
        solution = minimize(f, (jnp.zeros(90), 0.0))
    exact = np.linalg.lstsq(np.c_[np.float64(A), np.ones(len(A))], b)[0]
    assert solution.converged and relative_error(np.hstack(solution.x), exact) < 1e-3


def test_an_active_set_with_far_too_many_entries_loses_them_together():
    rng = np.random.default_rng(0)
    A, b = 1 + 0.01 * rng.normal(size=(40, 120)), 1 + 0.03 * rng.normal(size=40)
    solution = minimize(losses.LeastSquares(A, b), jnp.zeros(120), prox.NonNegative())
    exact = nnls(A, b)[0]
    assert solution.converged and relative_error(solution.x, exact) < 2e-6
    # The method spreads x over all columns. To drop them singly takes two proxes each.
    assert solution.counts.prox < np.sum(exact == 0)
