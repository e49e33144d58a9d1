"""Data as users have it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose

from jacgm import Status, losses, minimize, prox, trace
from tests.known import assert_solved

rng = np.random.default_rng(0)
A = rng.integers(-3, 4, (9, 5)) * (rng.random((9, 5)) < 0.6)
A[:, 3] = A[4] = 0
b, x = rng.integers(0, 5, 9), rng.normal(size=5)
COO = scipy.sparse.coo_array(A)


def untidy():
    """Each entry split in two, in reverse order."""
    rows, columns = (np.tile(index, 2)[::-1] for index in COO.coords)
    return np.hstack([COO.data + 1, -np.ones_like(COO.data)])[::-1], rows, columns


def untidy_csr():
    data, rows, columns = untidy()
    order = np.argsort(rows, kind="stable")
    return scipy.sparse.csr_matrix(
        (data[order], columns[order], np.searchsorted(rows[order], range(10))), A.shape
    )


MATRICES = {
    "integers": lambda: A,
    "list": A.tolist,
    "matrix": lambda: scipy.sparse.csr_matrix(A).todense(),
    "frame": lambda: pd.DataFrame(A),
    "nullable frame": lambda: pd.DataFrame(A).astype({0: "Int64", 1: "Float64"}),
    "sparse frame": lambda: pd.DataFrame.sparse.from_spmatrix(COO),
    **{
        name: lambda name=name: COO.asformat(name)
        for name in ("coo", "csr", "csc", "bsr", "dia", "dok", "lil")
    },
    "untidy coo": lambda: scipy.sparse.coo_matrix((untidy()[0], untidy()[1:]), A.shape),
    "untidy csr": untidy_csr,
    "untidy BCOO": lambda: jax_sparse.BCOO(
        (untidy()[0], np.column_stack(untidy()[1:])), shape=A.shape
    ),
    "padded BCOO": lambda: jax_sparse.BCOO.fromdense(A, nse=40),
    "BCOO by rows": lambda: jax_sparse.BCOO.fromdense(A, n_batch=1),
    "BCSR": lambda: jax_sparse.BCSR.fromdense(A, nse=40),
    "function": lambda: lambda x: A @ x,
}


@jax.jit
def value_and_gradient(f):
    return f(x), f._bind(jnp.asarray(x))._gradient(f._lift(jnp.asarray(x)))


@pytest.mark.parametrize("name", MATRICES)
def test_every_kind_of_matrix(name):
    f = losses.LeastSquares(MATRICES[name](), pd.Series(b), weights=list(b > 0))
    residual = (A @ x - b) * (b > 0)
    value, gradient = value_and_gradient(f)
    assert_allclose(
        np.append(gradient, value), [*residual @ A, residual @ residual / 2], rtol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["untidy csr", "padded BCOO", "BCSR"])
def test_sparse_solves_also_with_a_traced_pattern(name):
    def solve(matrix):
        return minimize(losses.LeastSquares(matrix, b), [0.0] * 5, prox.Ridge(1))

    run = solve if name == "untidy csr" else jax.jit(solve)
    assert_solved(run(MATRICES[name]()), np.linalg.solve(A.T @ A + np.eye(5), b @ A))


def test_a_long_row_and_a_long_column_pad_nothing_else():
    n = 20_000
    arrow = scipy.sparse.eye_array(n, format="lil")
    arrow[0, :], arrow[:, 0] = 1, 1
    f = losses.LeastSquares(arrow, np.ones(n), intercept=True)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(f)) < 80 * arrow.nnz
    band = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    assert band.nnz == arrow.nnz

    def memory(f):
        solve = jax.jit(lambda f: minimize(f, (jnp.zeros(n), 0.0), prox.L1(1), working_set=False))
        used = solve.lower(f).compile().memory_analysis()
        return used.argument_size_in_bytes + used.temp_size_in_bytes

    assert memory(f) <= memory(losses.LeastSquares(band, np.ones(n), intercept=True))


@pytest.mark.slow
@pytest.mark.parametrize("store", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize("psi", [prox.L1(1), prox.L1((1, 0)), prox.Separable((prox.L1(1), None))])
def test_an_intercept_is_not_penalised(store, psi):
    f = losses.LeastSquares(store([[0], [1], [2]]), [10, 12, 14], intercept=True)
    solution = minimize(f, (jnp.zeros(1), 0.0), psi)
    assert_allclose(np.hstack([*solution.x, solution.value]), [1.5, 10.5, 1.75], rtol=1e-6)


def test_the_guarantee_survives_centring():
    f = losses.LeastSquares([[100], [101], [102]], [10, 12, 14], intercept=True)
    history = trace(f, (jnp.zeros(1), 0.0), prox.L1(1), iterations=30)
    assert np.all(history.guarantee[1:] > 0)
    assert np.all((history.value - 1.75) * history.guarantee <= (1.5**2 + 139.5**2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "dense", "sparse"])
@pytest.mark.parametrize("real", [True, False])
def test_complex_operators(kind, real):
    rows = np.array([0, 1, 3, 4])
    F = np.fft.fft(np.eye(5))[rows]
    matrix = {
        "function": lambda x: jnp.fft.fft(x)[rows],
        "dense": F,
        "sparse": scipy.sparse.csr_array(F),
    }[kind]
    target = F @ x + 1j
    part = np.real if real else np.asarray
    exact = np.linalg.solve(part(F.conj().T @ F) + np.eye(5), part(F.conj().T @ target))
    assert_solved(
        minimize(losses.LeastSquares(matrix, target), np.zeros_like(exact), prox.Ridge(1)), exact
    )


def test_a_function_that_is_not_linear_is_caught():
    solve = jax.jit(lambda: minimize(losses.LeastSquares(lambda x: A @ x + 1, b), x))
    assert solve().status == Status.NON_FINITE


def test_labels_in_every_convention():
    expected = np.sum(np.logaddexp(0, A @ x) - (b > 1) * (A @ x))
    for y in (b > 1, 1 * (b > 1), np.where(b > 1, 1.0, -1.0), pd.Series(b > 1), jnp.asarray(b > 1)):
        assert_allclose(losses.Logistic(A, y)(x), expected)


def test_extreme_margins(dtype):
    cases = [
        (losses.Logistic([[1.0], [-1.0]], [1, 1]), jnp.array([1e4]), 1e4, [1]),
        (losses.Logistic([[1.0]], [1]), jnp.array([40.0]), np.exp(-40), [-np.exp(-40)]),
        (losses.Multinomial([[1.0]], [0]), jnp.array([[0, 1e4]]), 1e4, [[-1, 1]]),
        (
            losses.Multinomial([[1.0]], [1]),
            jnp.array([[0, 40.0]]),
            np.exp(-40),
            [np.exp(-40) * np.array([1, -1])],
        ),
        (losses.Huber([[1.0]], [0], 2), jnp.array([1e30]), 2e30, [2]),
        (losses.Poisson([[1.0], [-1.0]], [2, 2], weights=[1, 0]), jnp.array([-1e3]), 2e3, [-2]),
    ]
    for f, point, value, gradient in cases:
        assert_allclose(f(point), value, rtol=1e-5)
        assert_allclose(f._gradient(f._lift(point)), gradient, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: losses.LeastSquares(A, b[:, None])(x), r"b has shape \(9, 1\)"),
        (lambda: minimize(losses.Logistic(A, b[:, None] > 0), x), r"y has shape \(9, 1\)"),
        (lambda: losses.LeastSquares(A, b[:4]), "9 rows"),
        (lambda: losses.LeastSquares(A[0], b), "A must be a matrix"),
        (lambda: losses.LeastSquares(A * np.nan, b), "A contains NaN"),
        (lambda: losses.LeastSquares(COO * np.inf, b), "A contains NaN"),
        (lambda: losses.LeastSquares(A, jnp.asarray(b * np.nan)), "b contains NaN"),
        (lambda: losses.LeastSquares(A, b, -b), "weights"),
        (lambda: losses.LeastSquares(A, b, b[:, None]), "weights has shape"),
        (lambda: losses.LeastSquares(A, b, intercept=True)(x), "pair"),
        (lambda: losses.LeastSquares(A, b, intercept=True)((x, x)), "intercept"),
        (lambda: losses.Logistic(A, b), "labels"),
        (lambda: losses.Logistic(A, b % 3 - 1), "labels"),
        (lambda: losses.Logistic(A, ["yes"] * 9), "y must be"),
        (lambda: losses.Logistic(A * 1j, b > 0)(x), "real"),
        (lambda: losses.Multinomial(A, b / 2), "integers"),
        (lambda: losses.Multinomial(A, b)(np.zeros((5, 2))), "below 2"),
        (lambda: losses.Multinomial(A, b)(x), "features by classes"),
        (lambda: losses.Poisson(A, -b), "counts"),
        (lambda: losses.Huber(A, b, 0), "delta"),
        (lambda: losses.Quadratic(A, x), "square"),
        (lambda: losses.Composed(jnp.sin, A)(x), "g must return a scalar"),
    ],
)
def test_bad_data_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.slow
def test_bad_traced_data_shows_in_the_status():
    def status(A, y, w):
        return minimize(losses.Logistic(A, y, w), x, prox.L1(1)).status

    y, w = 1.0 * (b > 1), np.ones(9)
    inputs = np.array([A, A * np.nan, A, A]), np.array([y, y, 2 * y, y]), np.array([w, w, w, -w])
    assert jax.vmap(status)(*inputs).tolist() == [Status.CONVERGED] + 3 * [Status.NON_FINITE]


@pytest.mark.parametrize("kind", ["int8", "uint8", "int32"])
@pytest.mark.parametrize("traced", [False, True])
def test_sparse_indices_mean_what_they_mean_to_jax(kind, traced):
    rows = np.array([0, 100 if kind == "uint8" else -1])
    matrix = jax_sparse.BCOO(
        ([1.0, 2.0], np.column_stack([rows, [0, 1]]).astype(kind)), shape=(300, 2)
    )
    target = np.arange(300.0)

    def value(matrix):
        return losses.LeastSquares(matrix, target)(jnp.array([1.0, 3.0]))

    prediction = np.zeros(300)
    prediction[rows] = 1, 6
    assert (jax.jit(value) if traced else value)(matrix) == np.sum((prediction - target) ** 2) / 2
