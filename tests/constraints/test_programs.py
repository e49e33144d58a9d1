"""Whole problems under `Polyhedron`, `Composed` and `Sum`: their solutions and their statuses."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

from benchmarks.quadratic_programs import KINDS, Program, random_program
from jacgm import ACGM, Status, losses, minimize, path, prox

TOL = {"float32": 1e-3, "float64": 1e-6}
FAILURES = {
    "infeasible": Status.INFEASIBLE,
    "conflicting": Status.INFEASIBLE,
    "unbounded": Status.NO_MINIMUM,
}


@jax.jit
def solve(program):
    f, psi = losses.Quadratic(program.Q, program.c), prox.Polyhedron(*program[2:])
    return minimize(f, jnp.zeros(len(program.c)), psi)


def assert_solved(solution, expected, dtype):
    assert solution.converged, solution.message
    assert np.linalg.norm(solution.x - np.array(expected)) <= TOL[dtype] * np.linalg.norm(expected)


def test_random_programs_at_many_scales(dtype):
    rng = np.random.default_rng(0)
    for kind, decades in [(kind, decades) for kind in KINDS for decades in (0, 2, 4)] * 4:
        program = random_program(rng, kind)
        scaled, units = program.rescaled(rng, decades)
        found, judge = solve(scaled), program.by_clarabel()
        assert found.status == FAILURES.get(kind, Status.CONVERGED), (kind, decades)
        assert ("Infeasible" in str(judge.status)) == (kind in FAILURES)
        if kind not in FAILURES:
            x, accuracy = units * np.asarray(found.x, float), TOL[dtype] / 10
            assert program.violation(x) <= accuracy
            assert program.value(x) == pytest.approx(judge.obj_val, rel=accuracy, abs=accuracy)
        if kind == "strict":
            assert np.linalg.norm(x - judge.x) <= TOL[dtype] * np.linalg.norm(judge.x)


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [1e-8, 0.0])
def test_transport_whose_margins_agree_only_to_rounding(dtype, ridge):
    rng, side = np.random.default_rng(0), 7
    margins = np.vstack([np.kron(np.eye(side), np.ones(side)), np.tile(np.eye(side), side)])
    for _ in range(5):
        costs, totals = rng.uniform(size=side**2), rng.dirichlet(np.ones(side), 2).ravel()
        signs = -np.eye(side**2), np.zeros(side**2)
        found = solve(Program(ridge * np.eye(side**2), costs, *signs, margins, totals))
        assert_solved(found, scipy.optimize.linprog(costs, A_eq=margins, b_eq=totals).x, dtype)


@pytest.mark.slow
def test_the_nearest_correlation_matrix(dtype):
    C = np.array([[1, 0.9, 0.1], [0.9, 1, 0.7], [0.1, 0.7, 1]])
    R = cp.Variable((3, 3), PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(R - C)), [cp.diag(R) == 1]).solve(cp.SCS, eps=1e-12)
    psi = prox.Sum(prox.PSDCone(), prox.Box(2 * np.eye(3) - 1, 1))
    found = minimize(lambda R: jnp.sum((R - C) ** 2) / 2, jnp.eye(3), psi)
    assert_solved(found, R.value, dtype)
    assert np.linalg.eigvalsh(found.x)[0] > -10 * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("method", [ACGM(), ACGM(restart=False)], ids=["default", "own iterates"])
def test_a_turnover_budget(dtype, method):
    psi = prox.Sum(prox.Simplex(), prox.Shifted(prox.L1Ball(0.5), 0.25))
    found = minimize(
        lambda w: 1e-4 * jnp.arange(1, 5) @ w**2, jnp.full(4, 0.25), psi, method=method
    )
    assert_solved(found, [0.48, 0.24, 0.16, 0.12], dtype)


@pytest.mark.slow
def test_an_entropy_whose_slope_is_infinite_at_the_bounds(dtype):
    """The loaded die of most entropy has probabilities in proportion to exp(rate face)."""
    faces = np.arange(1.0, 7)

    @jax.jit
    def die(mean):
        psi = prox.Sum(
            prox.NonNegative(), prox.Polyhedron(None, None, faces ** np.c_[:2], [1, mean])
        )
        return minimize(lambda p: jnp.sum(jax.scipy.special.xlogy(p, p)), jnp.full(6, 1 / 6), psi)

    for rate in (0.4, 3.0):
        expected = scipy.special.softmax(rate * faces)
        assert_solved(die(expected @ faces), expected, dtype)


@pytest.mark.slow
def test_large_counts_in_mixed_units_with_an_intercept(dtype):
    """Newton's first step overflows. The constraint ties two coefficients, so one column serves."""
    rng, units = np.random.default_rng(0), np.array([1e3, 1e3, 1e-2])
    A = rng.normal(size=(60, 3)) + [50, 0, 0]
    y = rng.poisson(np.exp(A @ [0.3, 0.1, -0.2] - 4))
    B, z = np.c_[A[:, 0] + A[:, 1] - 50, A[:, 2], np.ones(60)], np.array([0, 0, np.log(y.mean())])
    for _ in range(20):
        z -= np.linalg.solve(B.T * np.exp(B @ z) @ B, B.T @ (np.exp(B @ z) - y))
    psi = prox.Polyhedron([[1.0, -1, 0]], 0.0)
    found = minimize(losses.Poisson(A * units, y, intercept=True), (jnp.zeros(3), 0.0), psi)
    x = np.append(found.x[0] * units, found.x[1])
    assert_solved(found._replace(x=x), [z[0], z[0], z[1], z[2] - 50 * z[0]], dtype)


@pytest.mark.slow
def test_functions_that_are_not_convex(dtype):
    @jax.jit
    def descend(weights, x0):
        def f(x):
            valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
            return weights @ jnp.array([valley, -x @ x, -x[0] * x[1], jnp.sum(x**4)])

        return minimize(f, x0, prox.Polyhedron([[1.0, 2], [-1, 0], [0, -1]], [4.0, 2, 1]))

    starts = [[-1.2, 1], [1, 0.1], [0.1, 0.2], [1, -0.5]]
    ends = [[1, 1], [6, -1], [2, 1], [0, 0]]  # inside, on a vertex, on an edge, and flat
    for weights, start, end in zip(np.eye(4), starts, ends, strict=True):
        assert_solved(descend(weights, np.array(start, dtype)), end, dtype)


@pytest.mark.slow
def test_branches_and_wrappers_share_one_multiplier_loop():
    """Each branch is the projection of its target, so its answer is a closed form."""
    target = {"a": np.array([3.0, 1.0]), "b": np.array([2.0, -0.5]), "c": np.array([0.0, 6.0])}
    tied = prox.Composed(prox.L1(1.0), [[1.0, -1.0]])
    parts = {
        "a": prox.Shifted(prox.Polyhedron([[1.0, 1.0]], 0.0), 1.0),
        "b": prox.L1(1.0),
        "c": prox.AddQuadratic(prox.Scaled(tied, 0.5, factor=2.0), 1.0),
    }

    def f(x):
        return sum(jnp.sum((x[key] - target[key]) ** 2) / 2 for key in x)

    found = minimize(f, jax.tree.map(jnp.zeros_like, target), prox.Separable(parts))
    assert found.converged and found.iterations <= 3 and found.x["b"][1] == 0
    assert_allclose(jax.tree.leaves(found.x), [[2, 0], [1, 0], [0.5, 2.5]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 1100])
def test_a_band_serves_only_if_the_hessian_has_it_too(n):
    y = np.linspace(0, 1, n) + np.random.default_rng(0).normal(size=n) / 10
    increasing = prox.Composed(prox.NonNegative(), jnp.diff)

    @jax.jit
    def fit(weight):  # the second term only lowers all entries alike
        return minimize(lambda x: jnp.sum((x - y) ** 2) + weight * jnp.sum(x) ** 2, y, increasing)

    for weight in (0.0, 1 / n):
        level = weight * y.sum() / (1 + weight * n)
        assert_solved(fit(weight), scipy.optimize.isotonic_regression(y).x - level, "float64")


@pytest.mark.slow
def test_a_path_of_budgets():
    f = losses.LeastSquares(np.eye(2), np.array([3.0, 1.0]))
    found = path(f, jnp.zeros(2), lambda total: prox.Polyhedron(np.ones((1, 2)), total), [5, 2, 0])
    assert_allclose(found.x, [[3, 1], [2, 0], [1, -1]], atol=1e-9)
    assert found.converged.all() and found.aux is None


@pytest.mark.slow
def test_a_density_matrix(dtype):
    """The nearest one keeps the eigenvectors, and has its eigenvalues projected on the simplex."""
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))[0]
    given, expected = (U * values @ U.conj().T for values in ([1.0, 0.4, -0.3], [0.8, 0.2, 0]))
    psi = prox.Sum(prox.PSDCone(), prox.Hyperplane(np.eye(3), 1.0))
    found = minimize(lambda R: jnp.sum(abs(R - given) ** 2), jnp.eye(3) / 3 + 0j, psi)
    assert_solved(found, expected, dtype)


def test_complex_points_under_linear_constraints():
    x, a = np.array([1 + 2j, 3j]), np.array([1j, 1])
    assert_allclose(prox.Hyperplane(a, 0.0).prox(x), x - a)  # the real part of <a, x> is 2
    assert_allclose(prox.Halfspace(a, 1.0).prox(x), x - a / 2)
    assert prox.Halfspace(a, 1.0)(x) == np.inf and prox.Halfspace(a, 3.0)(x) == 0
    assert_allclose(prox.Affine([[1.0, 1.0]], [1j]).prox(x), x - (x.sum() - 1j) / 2)
    with pytest.raises(TypeError, match="a complex a needs a complex x"):
        prox.Hyperplane(a, 0.0).prox(x.real)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "isotropic"), [(4, True), (4, False), (16, True)])
def test_total_variation_of_a_complex_image(single, side, isotropic):
    """Two stripes move towards each other along the line between their values."""
    stripes = np.tile(np.repeat([-1, 1], side // 2), (side, 1))
    image, turn = (1 - 2j) + (3 + 4j) * stripes, (3 + 4j) / 5
    psi = prox.TV2D(1.0, isotropic)
    found = minimize(lambda x: jnp.sum(abs(x - image) ** 2) / 2, jnp.zeros_like(image), psi)
    assert_solved(found, image - turn * stripes / (side // 2), "float32")


RNG = np.random.default_rng(0)
TABLE, WIDE, PULL = RNG.normal(size=(40, 8)), RNG.normal(size=(10, 30)), RNG.normal(size=8)
TARGET = TABLE @ PULL + RNG.standard_t(2, 40)
SPARSE = np.eye(30)[3] - 2 * np.eye(30)[7]
COSTS = np.sin(np.add.outer(*[np.arange(10.0)] * 2) ** 2)
# The problem, and the same for CVXPY.
CONIC = {
    "basis pursuit": (
        (lambda x: 0 * x[0], 30, prox.Sum(prox.L1(1.0), prox.Affine(WIDE, WIDE @ SPARSE))),
        lambda x: (cp.norm1(x), [WIDE @ x == WIDE @ SPARSE]),
    ),
    "least deviations": (
        (lambda x: 0 * x[0], 8, prox.Composed(prox.Shifted(prox.L1(1.0), TARGET), TABLE)),
        lambda x: (cp.norm1(TABLE @ x - TARGET), []),
    ),
    "a narrow Huber loss": (
        (losses.Huber(TABLE, 1e3 * TARGET, 0.1), 8, prox.Polyhedron(TABLE[:5], 0.0)),
        lambda x: (cp.sum(cp.huber(TABLE @ x - 1e3 * TARGET, 0.1)), [TABLE[:5] @ x <= 0]),
    ),
    "a semidefinite program": (
        (
            lambda X: jnp.sum(COSTS * X),
            (10, 10),
            prox.Sum(prox.PSDCone(), prox.Box(2 * np.eye(10) - 1, 1)),
        ),
        lambda X: (cp.trace(COSTS @ X), [X >> 0, X == X.T, cp.diag(X) == 1]),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CONIC)
def test_problems_with_little_or_no_curvature(dtype, name):
    (f, shape, psi), model = CONIC[name]
    cost, constraints = model(x := cp.Variable(shape))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    problem.solve(
        **{"solver": cp.SCS, "eps": 1e-11} if x.ndim == 2 else {"solver": cp.CLARABEL} | tight
    )
    assert_solved(minimize(f, jnp.zeros(shape), psi), x.value, dtype)


@pytest.mark.slow
def test_a_singular_matrix_that_rounding_has_made_indefinite(single):
    root = TABLE[:3].astype(np.float32)
    Q = root.T @ root
    assert np.linalg.eigvalsh(Q.astype(float))[0] < 0
    found = minimize(losses.Quadratic(Q, -Q @ PULL), jnp.zeros(8), prox.Polyhedron(root, 99.0))
    assert_solved(found._replace(x=root @ found.x), root @ PULL, "float32")


@pytest.mark.slow
def test_a_fall_without_end_along_an_edge(dtype):
    psi = prox.Polyhedron(TABLE[:4], 1.0, TABLE[4:6], 1.0)
    status = jax.jit(lambda c: minimize(lambda x: c @ x, jnp.zeros(8), psi).status)(PULL)
    assert status == Status.NO_MINIMUM
