"""Penalties on K x, sums and polyhedra: the dual solver, alone and inside a solve."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

from jacgm import Status, losses, minimize, prox
from tests.prox.catalogue import GROUPS, Case, W, group_norms, solve_with_cvxpy, variation

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TOL = {"float32": 1e-3, "float64": 1e-6}


def optimum(cost, x, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def trend(n):
    t = np.linspace(0, 1, n)
    noise = 0.3 * np.random.default_rng(0).normal(size=n)
    y = np.interp(t, [0, 0.2, 0.5, 0.7, 1], [0, 2, -1, 1, 0]) + noise
    return y, scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))


@pytest.mark.parametrize(
    ("members", "model"),
    [
        ((prox.Box(0.1, W), prox.L1(W)), lambda z: (W @ cp.abs(z), [z >= 0.1, z <= W])),
        ((prox.TV1D(W[:5]), prox.L1(0.3)), lambda z: W[:5] @ abs_diff(z) + 0.3 * cp.norm1(z)),
        ((prox.GroupL1(1, GROUPS), prox.L1(W)), lambda z: group_norms(z) + W @ cp.abs(z)),
        ((prox.NonNegative(), prox.L2(0.5)), lambda z: (cp.norm(z) / 2, [z >= 0])),
        ((prox.Ridge(2), prox.LInf(1), None), lambda z: cp.sum_squares(z) + cp.norm_inf(z)),
    ],
)
def test_closed_forms_are_exact(members, model):
    psi, x = prox.Sum(*members), np.array([2.0, -1.5, 0.4, 3.0, 2.5, -0.2])
    assert not psi._terms
    expected, cost = solve_with_cvxpy(Case(None, model), x, 0.7)
    z, value = jax.jit(lambda x: (z := psi.prox(x, 0.7), psi(z)))(x)
    assert_allclose(z, expected, atol=2e-5)
    assert_allclose(value, cost, atol=1e-4)


def abs_diff(z):
    return cp.abs(cp.diff(z))


def test_pairs_with_no_closed_form_go_to_the_dual():
    for pair in [
        (prox.TV1D(1), prox.L1(W)),
        (prox.TV1D(1), prox.Box(0, W)),
        (prox.GroupL1(1, GROUPS), prox.Box(0, 1)),
        (prox.GroupL1(1, GROUPS), prox.ElasticNet(1, W)),
    ]:
        assert prox.Sum(*pair)._terms


@pytest.mark.slow
def test_a_long_trend_filter(dtype):
    y, D = trend(1000)
    denoise = jax.jit(lambda lam: prox.Composed(prox.L1(lam), D).prox(y.astype(dtype)))
    z = cp.Variable(1000)
    for lam in (1.0, 50.0, 3000.0, 1e6):
        expected, _ = optimum(cp.sum_squares(z - y) / 2 + lam * cp.norm1(D @ z), z)
        assert distance(denoise(lam), expected) < {"float32": 3e-3, "float64": 1e-8}[dtype]


@pytest.mark.slow
def test_total_variation_by_its_dual_on_many_signals():
    by_dual = jax.jit(prox.Composed(prox.L1(0.5), np.diff(np.eye(127), axis=0)).prox)
    direct = jax.jit(prox.TV1D(0.5).prox)
    for v in np.random.default_rng(0).normal(size=(50, 127)):
        assert_allclose(by_dual(v), direct(v), atol=1e-12)


@pytest.mark.slow
def test_a_banded_function_is_factored_in_linear_time():
    y = trend(1500)[0]
    psi = prox.Composed(prox.NonNegative(), jnp.diff)
    assert psi._bind(jnp.asarray(y))._plan.band == 1
    assert_allclose(jax.jit(psi.prox)(y), isotonic_regression(y), atol=1e-10)


@pytest.mark.slow
def test_a_trend_filter_inside_a_solve(dtype):
    y, D = trend(1000)
    weights, z = np.random.default_rng(1).uniform(0.1, 2, 1000), cp.Variable(1000)
    expected, value = optimum(weights @ (z - y) ** 2 / 2 + 50 * cp.norm1(D @ z), z)
    f = losses.LeastSquares(scipy.sparse.eye(1000), y, weights=weights)
    solution = minimize(f, jnp.zeros(1000), prox.Composed(prox.L1(50), D))
    assert solution.converged
    assert distance(solution.x, expected) < 3 * TOL[dtype]
    assert_allclose(solution.value, value, rtol=TOL[dtype])


@pytest.mark.slow
def test_a_graph_penalty_on_columns_in_mixed_units(dtype):
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-2, 1e3, 8)
    A = rng.normal(size=(40, 8)) + rng.normal(size=(40, 1))
    y = A @ [1, 1, 1, 0, 0, 2, 2, 2] + 5 + 0.3 * rng.normal(size=40)
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (5, 6), (6, 7), (7, 5)]
    K = np.array([np.eye(8)[i] - np.eye(8)[j] for i, j in edges])
    z = cp.Variable(9)
    cost = cp.sum_squares(A @ z[:8] + z[8] - y) / 2 + 3 * cp.norm1(K @ z[:8]) + cp.norm1(z[:8])
    expected, _ = optimum(cost, z)
    psi = prox.Sum(prox.Composed(prox.L1(3), K * units), prox.L1(units))
    solution = minimize(losses.LeastSquares(A * units, y, intercept=True), (jnp.zeros(8), 0.0), psi)
    assert solution.converged
    assert distance(np.append(solution.x[0] * units, solution.x[1]), expected) < 3 * TOL[dtype]


@pytest.mark.slow
def test_a_portfolio_its_derivatives_and_its_infeasible_twin(dtype):
    rng = np.random.default_rng(0)
    R, gains = rng.normal(size=(30, 6)) / 5, np.linspace(0, 0.6, 6)
    units = np.array([1e6, 1e-4])
    rows, turn = np.array([[0, 0, 0, 1.0, 1, 1], [0, 0, 1, 0, 0, 2]]), rng.normal(size=(2, 6))

    def peer(s):
        z = cp.Variable(6)
        limits = [(rows + s[0] * turn) @ z <= s[1] * np.array([0.5, 0.4]), cp.sum(z) == 1, z >= 0]
        return optimum(cp.sum_squares(R @ z) / 2 - gains @ z, z, limits)

    def solve(s):
        G, h = (rows + s[0] * turn) * units[:, None], s[1] * np.array([0.5, 0.4]) * units
        psi = prox.Sum(prox.NonNegative(), prox.Polyhedron(G, h, np.ones((1, 6)), 1))
        found = minimize(losses.Quadratic(R.T @ R, -gains), jnp.zeros(6), psi)
        return jnp.append(found.x, found.value), found

    s, h = np.array([0.0, 1.0]), 1e-4
    slopes, found = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(np.array([s, -s], dtype))
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert distance(found.x[0], peer(s)[0]) < 3 * TOL[dtype] and found.x[0].min() >= 0
    expected = [
        (np.append(*peer(s + e)) - np.append(*peer(s - e))) / (2 * h) for e in h * np.eye(2)
    ]
    assert_allclose(slopes[0].T, expected, atol={"float32": 2e-3, "float64": 1e-5}[dtype])


@pytest.mark.slow
def test_non_negative_total_variation_by_first_order_steps(dtype):
    rng = np.random.default_rng(0)
    image = np.kron(rng.normal(size=(4, 4)), np.ones((4, 4))) + 0.3 * rng.normal(size=(16, 16))
    seen, c = rng.uniform(0.2, 1, image.shape), rng.normal(size=image.shape)

    def peer(lam):
        z = cp.Variable(image.shape)
        cost = cp.sum_squares(cp.multiply(seen, z - image)) / 2 + lam * variation(z, 2)
        return optimum(cost, z, [z >= 0])[0]

    def solve(lam):
        f = losses.LeastSquares(lambda x: seen * x, seen * image)
        found = minimize(f, jnp.zeros(image.shape), prox.Sum(prox.TV2D(lam), prox.NonNegative()))
        return jnp.vdot(c, found.x), found

    slope, found = jax.jit(jax.grad(solve, has_aux=True))(0.05)
    assert found.converged and found.x.min() == 0 and found.guarantee == 0
    assert distance(found.x, peer(0.05)) < 3e-3
    assert_allclose(slope, np.vdot(c, peer(0.05001) - peer(0.04999)) / 2e-5, rtol=0.03)


@pytest.mark.slow
def test_first_order_steps_project_or_prove_that_they_cannot(dtype):
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-4, 1e4, 6)
    rows = rng.normal(size=(5, 1100))
    rows, x = np.vstack([rows, -rows[0]]), 3 * rng.normal(size=1100)

    @jax.jit
    def project(h):
        psi = prox.Polyhedron(rows * units[:, None], h * units)
        z, hint = psi._prox_and_hints(jnp.asarray(x), jnp.ones(()))
        return z, psi(z), hint.status

    z, h = cp.Variable(1100), np.array([-50, -50, -50, -50, -50, 90.0])
    found, value, _ = project(h)
    assert distance(found, optimum(cp.sum_squares(z - x), z, [rows @ z <= h])[0]) < 1e-4
    assert value == 0
    found, _, status = project(np.full(6, -50.0))
    assert status == Status.INFEASIBLE and np.isnan(found).all()


@pytest.mark.slow
def test_second_derivatives_of_the_prox():
    def total(lam):
        psi = prox.Composed(prox.L2(lam), 2 * np.eye(2))
        return psi.prox(jnp.array([3.0, 4 * lam]))[0]

    def closed_form(lam):
        return 3 * (1 - 2 * lam / jnp.hypot(3, 4 * lam))

    assert_allclose(jax.jit(jax.hessian(total))(1.0), jax.hessian(closed_form)(1.0), rtol=1e-7)


def test_a_map_that_is_not_linear_gives_nan():
    assert jnp.isnan(prox.Composed(prox.L1(1), lambda x: x + 1).prox(jnp.ones(2))).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.Composed(prox.MCP(1, 3), np.eye(2)), "needs convex penalties"),
        (lambda: prox.Sum(prox.MCP(1, 3), prox.NonNegative()), "MCP is not"),
        (lambda: prox.Sum(prox.L1(1), jnp.sum), "each of the penalties must be a penalty"),
        (lambda: prox.Composed(prox.L1(1), [[np.nan]]), "K contains NaN"),
        (lambda: prox.Composed(prox.L1(1), np.eye(2))(jnp.ones(3)), "one array with 2 rows"),
        (lambda: prox.Polyhedron(np.eye(2), np.ones(3)), "but G has 2 rows"),
        (lambda: prox.Polyhedron(np.eye(2), np.nan), "h must not be NaN"),
        (lambda: prox.Polyhedron(np.eye(2), 1, np.eye(2)), "A and b must be given together"),
        (lambda: prox.Polyhedron(None, None, np.eye(2), np.inf), "b contains NaN or infinity"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
