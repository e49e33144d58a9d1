"""Data in any units, and the status that it gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from benchmarks import sweep
from jacgm import ACGM, ConvergenceWarning, Status, init, losses, minimize, prox, step, trace
from tests.known import ACCURACY, assert_solved, elastic_net_solution, regression, relative_error

YEAR = np.arange(2000.0, 2008)
PEOPLE = 1e6 * np.array([5.1, 5.3, 5.2, 5.6, 5.9, 5.8, 6.3, 6.4])
TABLE = np.column_stack([YEAR, PEOPLE, np.array([2, 5, 1, 4, 3, 6, 2, 5]) / 100])
FORMS = ["loss", "function", "opaque function"]


def opaque(x):
    """x itself, in a way that hides any linear map behind it."""
    return jax.lax.optimization_barrier(x)


def least_squares(form, A, y, psi=None, **options):
    """A fit with an intercept; its x as one vector, and the solution."""
    hide = opaque if form == "opaque function" else lambda w: w
    if form == "loss":
        f = losses.LeastSquares(A, y, intercept=True)
    else:
        psi = prox.Separable((psi, None))
        f = lambda x: jnp.sum((A @ hide(x[0]) + x[1] - y) ** 2) / 2  # noqa: E731
    solution = minimize(f, (jnp.zeros(A.shape[1]), 0.0), psi, **options)
    return np.hstack(solution.x), solution


@pytest.mark.core
def test_a_column_far_from_0(dtype):
    solution = minimize(
        lambda x: jnp.sum((x[0] * YEAR + x[1] - 2 * YEAR + 4000) ** 2), jnp.zeros(2)
    )
    assert_allclose(solution.x, [2, -4000], rtol=10 * ACCURACY[dtype])


@pytest.mark.core
@pytest.mark.parametrize("form", FORMS)
def test_mixed_units(dtype, form):
    x, _ = least_squares(form, TABLE, TABLE @ [2, 1e-5, 300] - 4000)
    assert_allclose(x, [2, 1e-5, 300, -4000], rtol=1e-2 if dtype == "float32" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore::jacgm.ConvergenceWarning")
def test_a_large_intercept_hides_no_slope(dtype, form):
    A = np.array([[1, 1.1], [2, 1.9], [3, 3.1], [4, 3.9], [5, 5]])
    for intercept in (1e4, 1e5, 3e5):
        x, solution = least_squares(form, A, A @ [3, -2] + intercept)
        assert solution.converged or (dtype == "float32" and intercept > 1e4)
        if solution.converged:  # float32 rounds y by up to a sixtieth
            y = np.float64((A @ [3, -2] + intercept).astype(dtype))
            exact = np.linalg.lstsq(np.column_stack([A, np.ones(5)]), y)[0]
            assert_allclose(x, exact, rtol=3e-2 if intercept > 1e4 else 10 * ACCURACY[dtype])


@pytest.mark.slow
def test_curvature_that_differs_by_row(dtype):
    f = losses.Poisson([[0], [0], [1], [1]], [2, 4, 5e6, 7e6], intercept=True)
    x = np.hstack(minimize(f, (jnp.zeros(1), 0.0)).x)
    assert_allclose(x, np.log([2e6, 3]), rtol=3 * ACCURACY[dtype])


def test_squares_that_underflow(dtype):
    A, b = 1e-11 * np.array([[1, 1], [1, 2], [1, 3]]), 1e-11 * np.array([3, 2, 1])
    solution = minimize(losses.LeastSquares(A, b), jnp.zeros(2), prox.NonNegative())
    assert_solved(solution, [2, 0], ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["loss", "function"])
def test_a_problem_that_is_unbounded_says_so(dtype, form):
    c = np.array([-0.1, -0.2])
    f = (
        losses.Quadratic(np.ones((2, 2)), c)
        if form == "loss"
        else lambda x: x.sum() ** 2 / 2 + c @ x
    )
    for tol in (1e-12, 1e-3, 10.0):
        with pytest.warns(ConvergenceWarning, match="unbounded"):
            solution = minimize(f, jnp.zeros(2), prox.Hyperplane(1, 1), tol=tol)
        assert solution.status == Status.NO_MINIMUM


@pytest.mark.slow
@pytest.mark.parametrize("feature", [[-2, -1, 1, 2], [-1, 0, 0, 1]], ids=["whole", "in part"])
def test_separation_is_named_and_a_small_penalty_ends_it(dtype, feature):
    f = losses.Logistic(np.array(feature)[:, None], [0, 0, 1, 1])
    with pytest.warns(ConvergenceWarning, match="separation"):
        assert minimize(f, jnp.zeros(1), prox.Ridge(0.0)).status == Status.NO_MINIMUM
    x = float(minimize(f, jnp.zeros(1), prox.Ridge(1e-9)).x[0])
    assert 1e-9 * x == pytest.approx(2 * np.exp(-x), rel=30 * ACCURACY[dtype])


@pytest.mark.slow
def test_a_solution_that_is_0_but_for_rounding(dtype):
    A, b = regression()
    x, _ = least_squares("loss", A, b - b.mean(), prox.L1(1e3))
    assert_allclose(x, 0, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("form", "precision"), [("loss", "float32"), ("function", "float64")])
def test_a_slice_of_the_sweep(form, precision):
    verdicts = [trial.verdict for trial in sweep.quick(form, precision, limit=60)]
    assert "false" not in verdicts and verdicts.count("right") >= 57


@pytest.mark.slow
@pytest.mark.parametrize("family", ["group", "simplex"])
def test_groups_and_the_simplex_on_columns_far_apart(family):
    problems = sweep.problems(family, "float64", limit=20, match="least_squares")
    assert {sweep.judge(problem, "loss").verdict for problem in problems} == {"right"}


@pytest.mark.slow
@pytest.mark.parametrize("store", ["dense", "sparse", "matrix-free", "opaque function"])
def test_many_columns_far_apart(store):
    A, b = regression(400, 150)
    sizes = np.random.default_rng(1).permutation(np.geomspace(1e-3, 1e3, 150))
    exact = np.linalg.solve(A.T @ A + np.diag(sizes**-2), b @ A) / sizes
    A = A * sizes
    stored = {"dense": A, "sparse": scipy.sparse.csr_array(A)}.get(store, lambda x: A @ x)
    f = losses.LeastSquares(stored, b)
    if store == "opaque function":
        f = lambda x: jnp.sum((A @ opaque(x) - b) ** 2) / 2  # noqa: E731
    solution = minimize(f, jnp.zeros(150), prox.Ridge(1.0))
    assert solution.iterations < 200 and relative_error(solution.x * sizes, exact * sizes) < 1e-6
    assert_solved(solution, exact)


def test_a_rotated_flat_direction_among_many_is_found():
    A = regression(400, 150)[0]
    A[:, 1] = A[:, 0] + 1e-5 * A[:, 1]
    truth = np.cos(np.arange(150.0))
    assert_solved(minimize(losses.LeastSquares(A, A @ truth), jnp.zeros(150)), truth, 3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("psi", [None, prox.L1(1e-3), prox.Ridge(1e-3)], ids=str)
def test_a_total_beside_its_parts(dtype, psi):
    rng = np.random.default_rng(0)
    parts, y = rng.integers(0, 100, (40, 2)), rng.normal(size=40)
    x, _ = least_squares("loss", np.column_stack([parts, parts.sum(1)]), y + parts @ [1, 2], psi)
    fit = np.linalg.lstsq(np.column_stack([parts, np.ones(40)]), y + parts @ [1, 2])[0]
    assert_allclose(x[:2] + x[2], fit[:2], rtol=1e-3)
    if (
        psi is not None
    ):  # the least L1 norm puts the smaller slope on the total; the least L2, a third
        assert x[2] == pytest.approx(
            fit[0] if isinstance(psi, prox.L1) else fit[:2].sum() / 3, 1e-2
        )


@pytest.mark.slow
def test_what_cannot_be_differentiated_twice_still_solves():
    A, b = regression()
    A = A * np.geomspace(1, 10, 12)
    exact = elastic_net_solution(A, b, 2.0)

    def on_host(fn, like, *args):
        return jax.pure_callback(fn, jax.ShapeDtypeStruct(like.shape, like.dtype), *args)

    @jax.custom_vjp
    def f(x):
        return jnp.sum((A @ x - b) ** 2) / 2

    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * on_host(lambda x: (A @ x - b) @ A, x, x),))
    assert_solved(minimize(f, jnp.zeros(12), prox.L1(2.0)), exact)

    def soft(x, step):
        return on_host(lambda x, t: np.sign(x) * np.maximum(abs(x) - 2 * t, 0), x, x, step)

    psi = prox.Custom(lambda x: 2 * abs(x).sum(), soft)
    assert_solved(minimize(losses.LeastSquares(A, b), jnp.zeros(12), psi), exact, 1e-5)


@pytest.mark.slow
def test_scaling_and_newton_steps_can_each_be_turned_off():
    A, b = regression()
    f, x0, psi = losses.LeastSquares(A * np.geomspace(1, 30, 12), b), jnp.zeros(12), prox.L1(2.0)
    exact = elastic_net_solution(f.A.values, b, 2.0)
    options = [{}, {"newton": False}, {"newton": False, "scale": False}]
    solutions = [minimize(f, x0, psi, **each) for each in options]
    for solution in solutions:
        assert_solved(solution, exact, 2e-6)
        excess = solution.value - f(exact) - psi(exact)
        assert solution.guarantee > 0 and excess <= exact @ exact / 2 / solution.guarantee
    both, scaled, neither = (int(solution.iterations) for solution in solutions)
    assert 2 * both < scaled < neither / 2
    history = trace(f, x0, psi, method=ACGM(), iterations=neither, keep_iterates=True)
    assert_allclose(history.x[-1], solutions[-1].x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["loss", "opaque function"])
def test_a_ridge_derivative_on_a_raw_table(dtype, form):
    y = TABLE @ [2, 1e-5, 300] - 4000 + np.cos(YEAR)

    def slopes(lam):
        hide = opaque if form == "opaque function" else None
        f = losses.LeastSquares(TABLE, y, intercept=True)
        if hide:
            f = lambda x: jnp.sum((TABLE @ hide(x[0]) + x[1] - y) ** 2) / 2  # noqa: E731
        return minimize(f, (jnp.zeros(3), 0.0), prox.Separable((prox.Ridge(lam), None))).x[0]

    B = TABLE - TABLE.mean(0)
    inverse = np.linalg.inv(B.T @ B + 1e-3 * np.eye(3))
    assert_allclose(
        jax.jacrev(slopes)(1e-3), -inverse @ inverse @ B.T @ y, rtol=30 * ACCURACY[dtype]
    )


@pytest.mark.slow
@pytest.mark.parametrize("rows", [40, 200], ids=["wide", "tall"])
def test_separation_among_many_unknowns(dtype, rows):
    A = regression(rows, 150)[0]
    with pytest.warns(ConvergenceWarning, match="separation"):
        minimize(losses.Logistic(A, A[:, 0] > 0), jnp.zeros(150))


def test_an_unbounded_problem_in_many_unknowns(dtype):
    A = regression(100, 150)[0]
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        minimize(losses.Quadratic(A.T @ A, np.ones(150)), jnp.zeros(150))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [20, 150])
def test_a_singular_problem_converges_to_one_of_its_solutions(dtype, columns):
    A, b = regression(300, columns)
    A[:, 0] = 3 * A[:, 1] + A[:, 2]
    fitted, Q, c = A @ np.linalg.lstsq(A, b)[0], A.T @ A, -b @ A
    for f in (losses.LeastSquares(A, b), losses.Quadratic(Q, c), lambda x: x @ Q @ x / 2 + c @ x):
        assert relative_error(A @ minimize(f, jnp.zeros(columns)).x, fitted) < ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("lam", [1e-6, 0.1, 100])
def test_a_ridge_alone_decides_between_many_repeated_columns(lam):
    A, b = regression(60, 100)
    A = np.hstack([A, A]) + 3
    x0 = jnp.arange(200.0), 0.0  # far off along the directions that f cannot see
    solution = minimize(losses.LeastSquares(A, b, intercept=True), x0, prox.Ridge(lam))
    B = A - A.mean(0)
    U, s, V = np.linalg.svd(B, full_matrices=False)
    assert solution.converged
    assert relative_error(solution.x[0], (b - b.mean()) @ U * s / (s**2 + lam) @ V) < 1e-5


def test_a_free_solve_skips_the_backtracks_that_a_quadratic_shows_to_be_in_vain():
    A = 1 + 0.01 * np.random.default_rng(0).normal(size=(300, 128))  # L is 128 times the diagonal
    solution = minimize(losses.LeastSquares(A, A.sum(1)), jnp.zeros(128))
    assert solution.converged and solution.counts.backtracks < np.log2(128)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jacgm.ConvergenceWarning")
def test_the_methods_own_iterates_do_not_depend_on_the_means_of_the_columns():
    A, b = regression()
    x0, psi = (jnp.zeros(12), 0.0), prox.L1(1.0)

    def values(A):
        f = losses.LeastSquares(A, b, intercept=True)
        short = minimize(f, x0, psi, max_iter=5)
        return [
            short.value,
            minimize(f, short.state, psi, max_iter=2).value,
            minimize(f, x0, psi, max_iter=5, diff="unrolled").value,
            jax.jit(lambda k: minimize(f, x0, psi, max_iter=k).value)(5),
            trace(f, x0, psi, iterations=5).value[-1],
            step(f, init(f, x0, psi), psi)[1].value,
        ]

    assert_allclose(values(A + 100), values(A - A.mean(0)), rtol=1e-9)


@pytest.mark.slow
def test_a_probe_that_runs_out_of_products_vouches_for_nothing():
    @jax.jit
    def solve(A, y, lam, max_iter):
        f = losses.LeastSquares(A, y)
        return minimize(f, jnp.zeros(160), prox.Ridge(lam), max_iter=max_iter)

    for seed in range(30):  # 20 factors and a little noise, which a Gram matrix cannot resolve
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(1000, 20)) @ rng.normal(size=(20, 160))
        A += rng.normal(size=A.shape) * np.geomspace(1e-5, 1e-1, 160)
        y, lam = rng.normal(size=1000), 10 ** rng.uniform(-6, -2)
        exact = np.linalg.lstsq(np.r_[A, lam**0.5 * np.eye(160)], np.r_[y, np.zeros(160)])[0]
        for max_iter in (200, 1000, 10_000):
            solution = solve(A, y, lam, max_iter)
            assert solution.converged or max_iter < 10_000
            assert not solution.converged or relative_error(solution.x, exact) < 3e-5


@pytest.mark.slow
def test_an_intercept_that_runs_off_until_f_underflows(dtype):
    A = np.random.default_rng(0).normal(size=(300, 200)) + 3
    f = losses.Logistic(A, np.ones(300), intercept=True)
    with pytest.warns(ConvergenceWarning, match="NO_MINIMUM"):
        minimize(f, (jnp.zeros(200), 0.0), prox.Ridge(1.0))
