"""Working sets, Gram matrices, and the duality gaps that certify them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jacgm
from jacgm import Status, duality_gap, losses, max_weight, minimize, prox
from tests.known import ACCURACY, elastic_net_solution, regression, relative_error, singular_vectors

rng = np.random.default_rng(0)
WIDE = rng.normal(size=(100, 1200)) * rng.uniform(0.5, 2, 1200) + 0.5
TARGET = WIDE[:, :6] @ rng.normal(size=6) + rng.normal(size=100) + 3
GROUPS = rng.permutation(1200) // 3
SPARSE = scipy.sparse.csr_array(WIDE * (rng.random(WIDE.shape) < 0.1))


def reference(A, lam, intercept=False):
    fit = Lasso(float(lam) / len(TARGET), fit_intercept=intercept, tol=1e-13, max_iter=10**6).fit(
        A, TARGET
    )
    return np.append(fit.coef_, fit.intercept_) if intercept else fit.coef_


def assert_shortcut(solution):
    assert solution.converged and solution.guarantee == 0  # the plain method would claim one


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1200, 1000])
def test_a_wide_lasso(dtype, columns):
    A = WIDE[:, :columns]
    solution = (
        minimize(
            losses.LeastSquares(A, TARGET, intercept=True), (jnp.zeros(columns), 0.0), prox.L1(30)
        )
        if columns == 1200
        else minimize(losses.LeastSquares(A, TARGET), jnp.zeros(columns), prox.L1(30))
    )
    assert_shortcut(solution)
    x = np.hstack(solution.x)
    assert relative_error(x, reference(A, 30, columns == 1200)) < 2 * ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
def test_a_sparse_lasso_outgrows_each_working_set_in_turn(intercept):
    f = losses.LeastSquares(SPARSE, TARGET, intercept=intercept)
    x0 = (jnp.zeros(1200), 0.0) if intercept else jnp.zeros(1200)
    lams = max_weight(f, prox.L1(1)) * np.array([1, 0.7, 0.1])
    solution = jacgm.path(f, x0, prox.L1, lams, working_set=True)
    assert solution.converged.all()
    for x, lam in zip(np.column_stack(jax.tree.leaves(solution.x)), lams, strict=True):
        assert_allclose(x, reference(SPARSE.toarray(), lam, intercept), atol=1e-5)


@pytest.mark.parametrize("columns", [7, 500], ids=["by count", "by storage"])
def test_a_sparse_set_takes_the_highest_ranks_that_fit(columns):
    matrix = WIDE * (np.random.default_rng(1).random(WIDE.shape) < 0.5)
    A = losses.LeastSquares(scipy.sparse.csr_array(matrix), TARGET).A
    ranks = np.float32(np.random.default_rng(2).integers(0, 40, 1200) / 8)  # with many ties
    ranks[[3, 900]], ranks[5] = np.inf, np.nan

    @jax.jit
    def take(ranks):
        part, chosen = A.take_columns(ranks, columns, 0.1)
        return chosen, part.adjoint(TARGET, jnp.zeros(columns))

    chosen, products = map(np.asarray, take(ranks))
    held, order = chosen[chosen < 1200], np.argsort(-ranks, kind="stable")
    assert set(held) == set(order[: len(held)])
    assert not A.fits(np.isin(np.arange(1200), order[: len(held) + 1]), columns, 0.1)
    assert_allclose(products, np.pad(TARGET @ matrix, (0, 1))[chosen], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "psi"),
    [
        (losses.LeastSquares, prox.GroupL1(40 + np.arange(400.0) / 20, GROUPS)),
        (losses.LeastSquares, prox.ElasticNet(np.linspace(1, 2, 1200), 40, positive=True)),
        (losses.Logistic, prox.L1(4)),
        (losses.Logistic, prox.SparseGroupL1(2, 3, GROUPS)),
    ],
)
def test_shortcuts_agree_with_the_plain_method(kind, psi):
    f = kind(
        WIDE, TARGET > 3 if kind is losses.Logistic else TARGET, weights=np.linspace(0, 2, 100)
    )
    fast, plain = (
        minimize(f, jnp.zeros(1200), psi, working_set=w, tol=1e-9) for w in ("auto", False)
    )
    assert_shortcut(fast)
    assert relative_error(fast.x, plain.x) < 1e-7 and plain.guarantee > 0
    assert duality_gap(f, psi, fast.x) < 1e-7 * fast.value


@pytest.mark.slow
@pytest.mark.parametrize("constant", [False, True], ids=["", "a constant column"])
def test_a_gram_matrix_in_float32_is_refined_to_float64(constant):
    A, b = regression(2500, 40)
    A = (A + 5) * np.geomspace(1e-3, 1e3, 40)
    A[:, 7] = 1.1 if constant else A[:, 7]
    w = np.linspace(0, 1, 2500)
    f = losses.LeastSquares(A, b, w, True)
    solution = jax.jit(lambda f: minimize(f, (jnp.zeros(40), 0.0), prox.Ridge(1e-3), tol=1e-11))(f)
    mean, level = w @ A / w.sum(), w @ b / w.sum()
    B = (A - mean) * np.sqrt(w)[:, None]
    exact = np.linalg.solve(B.T @ B + 1e-3 * np.eye(40), B.T @ (np.sqrt(w) * (b - level)))
    found, exact = np.hstack(solution.x), np.r_[exact, level - mean @ exact]
    if constant:  # only the ridge holds it, against the rounding of the gradient, which is near tol
        assert abs(found[7]) < 3 * solution.residual * np.linalg.norm(exact) + 1e-12
        assert solution.residual < 1e-9 and solution.converged == (solution.residual <= 1e-11)
        found, exact = np.delete(found, 7), np.delete(exact, 7)
    else:
        assert_shortcut(solution)
    assert_allclose(found, exact, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_batches_derivatives_and_failures_with_a_working_set():
    def solve(lam, max_iter):
        f = losses.LeastSquares(WIDE, TARGET)
        solution = minimize(f, jnp.zeros(1200), prox.L1(lam), max_iter=max_iter)
        return solution.x.sum(), solution

    lams, budgets = jnp.array([60, 60, np.nan, -1]), jnp.array([10_000, 5, 10_000, 10_000])
    slope, batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(lams, budgets)
    assert batch.status.tolist() == [Status.CONVERGED, Status.MAX_ITER, *2 * [Status.NON_FINITE]]
    assert batch.iterations[1:].tolist() == [5, 0, 0]
    assert_allclose(slope[0], lasso_slope(WIDE, reference(WIDE, 60)), rtol=1e-6)
    assert np.isnan(slope[1:]).all()


def lasso_slope(A, x):
    """The derivative of the coefficients' sum in the weight of L1."""
    active = A[:, x != 0]
    return -np.linalg.solve(active.T @ active, np.sign(x[x != 0])).sum()


@pytest.mark.slow
def test_a_batch_of_sparse_working_sets_and_their_derivatives():
    A = scipy.sparse.random_array((3000, 4000), density=0.01, rng=0, format="csc")
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    b = np.random.default_rng(1).normal(size=3000)
    f = losses.LeastSquares(A, b)

    def solve(lam):
        solution = minimize(f, jnp.zeros(4000), prox.L1(lam), tol=1e-9)
        return solution.x.sum(), solution

    # The likely columns fit in a set, then only the support does, and then not even that.
    lams = max_weight(f, prox.L1(1)) * np.array([0.7, 0.4, 0.2])
    slopes, batch = jax.vmap(jax.grad(solve, has_aux=True))(lams)
    sizes = np.count_nonzero(batch.x, axis=1)
    assert batch.converged.all() and sizes[0] < 100 < sizes[1] < 490 < 500 < sizes[2]
    for lam, x, slope in zip(lams, batch.x, slopes, strict=True):
        exact = Lasso(float(lam) / 3000, fit_intercept=False, tol=1e-13).fit(A, b).coef_
        assert_allclose(x, exact, atol=1e-7)
        assert_allclose(slope, lasso_slope(A.toarray(), exact), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["loss", "function"])
def test_exact_products_finish_what_the_gram_matrix_cannot(form):
    rng = np.random.default_rng(0)
    U, V = singular_vectors(rng, 800, 150)
    flat = (U * np.where(np.arange(150) < 3, 1e-4, 1)) @ V
    matrices, b = np.stack([U, flat, 1e25 * U, 1e-25 * U]), rng.normal(size=800)

    def solve(A, **options):
        f = losses.LeastSquares(A, b, intercept=True)
        if form == "function":
            f = lambda x: jnp.sum((A @ x[0] + x[1] - b) ** 2)  # noqa: E731
        return minimize(f, (jnp.zeros(150), 0.0), **options)

    batch = jax.vmap(solve)(matrices)
    assert batch.converged.all()
    for A, w in zip(matrices, batch.x[0], strict=True):
        assert relative_error(w, np.linalg.lstsq(A - A.mean(0), b - b.mean())[0]) < 3e-6
    assert jax.vmap(lambda A: solve(A, tol=0, max_iter=200))(matrices).iterations.max() <= 201


@pytest.mark.slow
def test_a_gram_model_neither_raises_f_nor_discards_its_finish():
    @jax.jit
    def solve(A, b, x0, tol):
        return minimize(losses.LeastSquares(A, b, intercept=True), x0, tol=tol)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        U, V = singular_vectors(rng, 800, 150)
        b, A = np.float32(rng.normal(size=800)), np.float32(U)
        exact = np.linalg.lstsq(np.c_[A, np.ones(800)], b)[0]
        flat = np.float32((U * np.where(np.arange(150) < 3, 1e-4, 1)) @ V + 30)
        with jax.enable_x64(False):
            w, c = map(np.float64, solve(flat, b, (np.zeros(150), 0.0), 1e-3).x)
            tight = solve(A, b, (exact[:-1] * (1 + 1e-4), float(exact[-1])), 0.0)
        assert np.linalg.norm(flat @ w + c - b) < np.linalg.norm(b)
        assert relative_error(np.hstack(tight.x), exact) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("working_set", ["auto", True])
def test_rows_that_curve_downwards_get_no_gram_matrix(working_set):
    A = np.random.default_rng(0).normal(size=(800, 150))
    psi = prox.ElasticNet(1e-9, 10.0)

    @jax.jit
    def solve(A, signs):
        return minimize(
            lambda x: signs @ (A @ x - 1) ** 2, jnp.zeros(150), psi, working_set=working_set
        )

    signs = np.where(np.arange(800) < 700, 1.0, -1)
    exact = np.linalg.solve(2 * A.T @ (signs[:, None] * A) + 10 * np.eye(150), 2 * A.T @ signs)
    solution = solve(A, signs)
    assert solution.converged and relative_error(solution.x, exact) < 3e-6
    assert solve(A, -signs).status == Status.NO_MINIMUM


@pytest.mark.slow
def test_a_derivative_is_right_whether_or_not_the_gram_matrix_resolves_it():
    rng = np.random.default_rng(0)
    U, V = singular_vectors(rng, 800, 150)
    b, c = rng.normal(size=800), rng.normal(size=150)

    @jax.jit
    def slopes(A, lam):
        def output(lam):
            f = losses.LeastSquares(A, b, intercept=True)
            return c @ minimize(f, (jnp.zeros(150), 0.0), prox.Ridge(lam), tol=1e-8).x[0]

        return jax.grad(output)(lam)

    for least, lam in ((0.1, 1e-2), (1e-5, 1e-8)):
        A = (U * np.where(np.arange(150) < 3, least, 1)) @ V + 0.01
        B = A - A.mean(0)
        H = B.T @ B + lam * np.eye(150)
        exact = -c @ np.linalg.solve(H, np.linalg.solve(H, B.T @ b))
        assert_allclose(slopes(A, lam), exact, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(100, 1200), (800, 150)])
def test_a_traced_nan_in_the_matrix_shows_although_the_start_is_0(shape):
    A = np.random.default_rng(0).normal(size=shape)
    A[3, 7] = np.nan

    def solve(A):
        return minimize(losses.LeastSquares(A, A[:, 0]), jnp.zeros(shape[1]), prox.L1(30))

    assert jax.jit(solve)(A).status == Status.NON_FINITE


GROUPS_12 = np.arange(12) // 3


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", [losses.LeastSquares, losses.Logistic])
@pytest.mark.parametrize(
    "make", [prox.L1, lambda s: prox.ElasticNet(s, 2), lambda s: prox.GroupL1(s, GROUPS_12)]
)
def test_the_gap_is_a_bound_and_the_largest_weight_is_sharp(make, kind, intercept):
    A, b = regression()
    f = kind(A, b > 1 if kind is losses.Logistic else b + 1, np.linspace(0.5, 2, 30), intercept)
    x0 = (jnp.zeros(12), jnp.zeros(())) if intercept else jnp.zeros(12)
    top = max_weight(f, make(1.0))
    above, below, solution = (
        minimize(f, x0, make(s * top), tol=1e-10) for s in (1.0001, 0.9999, 0.3)
    )
    assert not f._coefficients(above.x).any() and f._coefficients(below.x).any()

    def excess_and_gap(distance):
        x = jax.tree.map(
            lambda v: v + distance * jnp.cos(jnp.arange(v.size)).reshape(v.shape), solution.x
        )
        psi = make(0.3 * top)
        return f(x) + psi(f._coefficients(x)) - solution.value, duality_gap(f, psi, x)

    excess, gap = jax.jit(jax.vmap(excess_and_gap))(jnp.array([0, 1e-3, -0.1, 10]))
    assert gap[0] < 1e-8 and np.all(gap[1:] >= excess[1:]) and np.isfinite(gap).all()


def test_the_gap_of_a_known_solution_and_of_an_unknown_pair():
    A, b = regression()
    f = losses.LeastSquares(A, b)
    assert duality_gap(f, prox.L1(2), elastic_net_solution(A, b, 2)) < 1e-12
    assert_allclose(max_weight(f, prox.L1(2)), abs(b @ A).max() / 2)
    with pytest.raises(TypeError, match="psi"):
        duality_gap(f, prox.Simplex(), np.zeros(12))
