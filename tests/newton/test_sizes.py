"""Every loss, and a penalty of each family, on both sides of each size at which the route changes.

The answers are planted, on columns of unequal sizes, away from 0, of which two nearly agree.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jacgm import Status, losses, minimize, prox
from jacgm._newton.scales import FEW, MOST_FACTORED
from tests.known import LOSSES, assert_solved, relative_error

pytestmark = pytest.mark.slow

SIZES = [FEW, FEW + 1, MOST_FACTORED + 1]
ON_ROWS = {
    "LeastSquares": lambda A, z, **more: losses.LeastSquares(A, z, **more),
    "Huber": lambda A, z, **more: losses.Huber(A, z, 2.0, **more),
    "Logistic": lambda A, z, **more: losses.Logistic(A, z > 0, **more),
    "SquaredHinge": lambda A, z, **more: losses.SquaredHinge(A, z > 0, **more),
    "Multinomial": lambda A, z, **more: losses.Multinomial(A, 1 * (z > 0), **more),
    "Poisson": lambda A, z, **more: losses.Poisson(A, np.round(z**2), **more),
    "Custom": lambda A, z, **more: losses.Custom(lambda u, y: jnp.cosh(u - y), A, z, **more),
}
OTHERS = {
    "KL": lambda A, z: losses.KL(abs(A), 20 + z, background=20.0),
    "Quadratic": lambda A, z: losses.Quadratic(A.T @ A, z @ A),
    "Composed": lambda A, z: losses.Composed(lambda u: jnp.sum(jnp.hypot(3, u - z)), A),
}
PENALTIES = {
    "elementwise": lambda n: prox.L1(1.0),
    "bounds": lambda n: prox.Box(-0.5, 1.0),
    "groups": lambda n: prox.GroupL1(2.0, np.arange(n) // 4),
    "norms": lambda n: prox.LInf(5.0),
    "spectral": lambda n: prox.Nuclear(1.0),
    "balls": lambda n: prox.L1Ball(n / 4),
    "affine": lambda n: prox.Hyperplane(np.ones(n), 1.0),
    "total variation": lambda n: prox.TV1D(0.5),
    "concave": lambda n: prox.MCP(1.0, 1e8),  # so slightly that F is convex
    "dual": lambda n: prox.Composed(prox.L1(0.5), np.diff(np.eye(n), axis=0)),
    "custom": lambda n: prox.Custom(lambda x: x @ x / 2, lambda x, step: x / (1 + step)),
}
PAIRS = [
    *zip([*ON_ROWS, *["LeastSquares"] * 4], PENALTIES, strict=True),
    *((name, "elementwise") for name in OTHERS),
]


def test_the_cases_are_complete():
    assert {name for name, _ in PAIRS} == set(LOSSES)


def planted(name, family, size):
    """The loss and the penalty as a function of a shift, x0, and the minimiser at a shift of 0."""
    rng, classes = np.random.default_rng(0), 1 + (name == "Multinomial")
    n = -(-size // classes) - (name in ON_ROWS)
    A, z = rng.normal(size=(3 * n, n)) / n**0.5, rng.normal(size=3 * n)
    A[:, 1] = A[:, 0] + 3e-3 * A[:, 1]
    A = (A + 0.3 * (name in ON_ROWS)) * np.geomspace(0.3, 3, n)
    psi, v = PENALTIES[family](n), np.r_[2, 3, rng.normal(size=n - 2)]
    v = np.c_[v, -v] if classes > 1 else v
    w = np.asarray(psi.prox(v))  # so v - w is a subgradient there
    if name in OTHERS:
        f = OTHERS[name](A, z)
        tilt = w - v - jax.grad(f)(w)
        return lambda t: (f, prox.AddQuadratic(psi, 0.0, linear=tilt + t * z @ A / 20)), 0 * w, w

    # Rows are given the slopes that they have at the best constant, and A is bent to suit those.
    at_zero = jax.jit(jax.grad(lambda u: ON_ROWS[name](lambda u: u, z)(u)))
    way = np.array([1, -1]) if classes > 1 else 1.0
    ones = np.multiply.outer(np.ones(3 * n), way)
    c = scipy.optimize.brentq(lambda c: np.vdot(at_zero(c * ones), ones), -3, 3, xtol=1e-15)
    slopes = np.asarray(at_zero(c * ones)).reshape(3 * n, -1)
    A += np.linalg.pinv(slopes, 1e-8).T @ ((w - v).reshape(n, -1) - A.T @ slopes).T
    change = rng.normal(size=ones.shape)

    def problem(t):
        return ON_ROWS[name](A, z, intercept=True, offset=t * change - A @ w), psi

    return problem, (0 * w, 0.0 * way), (w, c * way)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("name", "family"), PAIRS)
def test_the_solution_and_its_derivative(name, family, size):
    problem, x0, expected = planted(name, family, size)

    def solve(t):
        f, psi = problem(t)
        solution = minimize(f, x0, psi, tol=1e-8)
        x = solution.x
        x = (x[0], x[1] - x[1].mean()) if name == "Multinomial" else x  # its level is free
        return ravel_pytree(x)[0], solution.converged

    both = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,), has_aux=True))
    (x, slope, converged), ahead, behind = map(both, (0.0, 1e-5, -1e-5))
    assert converged and relative_error(x, ravel_pytree(expected)[0]) < 1e-7
    assert_allclose(slope, (ahead[0] - behind[0]) / 2e-5, atol=1e-3 * abs(slope).max())
    if family == "balls" and size == FEW:  # its smallest entry must not come and go with rounding
        for t in np.linspace(-1e-7, 1e-7, 60):
            assert_allclose(both(t)[1], slope, atol=1e-3 * abs(slope).max())


def test_an_active_set_is_factored_as_soon_as_a_step_finds_it_flat():
    problem, x0, expected = planted("KL", "elementwise", FEW + 1)
    f, psi = problem(0.0)
    solution = minimize(f, x0, psi, tol=1e-8)
    assert solution.converged and relative_error(solution.x, expected) < 1e-7
    assert solution.iterations < 60  # by conjugate gradients, over 100


def test_a_tolerance_below_what_the_curvature_allows_is_not_claimed(monkeypatch):
    """With these counts f curves by only 5e-9 along the two columns that nearly agree."""
    monkeypatch.setitem(OTHERS, "KL", lambda A, z: losses.KL(abs(A), 1 + z**2, background=20.0))
    problem, x0, expected = planted("KL", "elementwise", FEW)
    f, psi = problem(0.0)
    solve = jax.jit(lambda tol: minimize(f, x0, psi, tol=tol))
    assert_solved(solve(1e-6), expected)
    tight = solve(1e-8)
    assert tight.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert relative_error(tight.x, expected) < (1e-8 if tight.converged else 1e-6)


def test_a_concave_penalty_keeps_one_of_two_columns_that_nearly_agree(monkeypatch):
    """It bends by 1e-4 and f by 2e-6, so the planted point with both columns is a saddle."""
    monkeypatch.setitem(PENALTIES, "concave", lambda n: prox.MCP(1.0, 1e4))
    problem, x0, saddle = planted("LeastSquares", "concave", FEW)
    f, psi = problem(0.0)
    solution = minimize(f, x0, psi, tol=1e-8)
    assert solution.converged and np.count_nonzero(solution.x[0][:2]) == 1
    assert solution.value < f(saddle) + psi(saddle[0]) - 1e-4
