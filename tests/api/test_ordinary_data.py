"""Data as it comes either works, or gets an error or a warning that says what to do."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from jacgm import losses, minimize, prox
from tests.known import assert_solved, regression, soft

pytestmark = pytest.mark.usefixtures("single")
A, B = regression(8, 3)
X0, SECONDS = np.zeros(3), 1.7e9 + np.linspace(0, 300, 8)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


@pytest.mark.parametrize(
    ("f", "args", "words"),
    [
        (squares, (scipy.sparse.csr_array(A), B), "(?s)^f must.*BCOO.from_scipy_sparse"),
        (losses.LeastSquares(aslinearoperator(A), B), (), "(?s)^A must.*LinearOperator: pass"),
        (lambda x: squares(x, pd.DataFrame(A), B), (), "(?s)^f must.*to_numpy"),
        (lambda x: jnp.dot(pd.DataFrame(A), x).sum(), (), "(?s)^f must.*to_numpy"),
        (lambda x: squares(x, A.astype(">f8"), B), (), "(?s)^f must.*big-endian"),
    ],
    ids=["sparse", "operator", "frame", "frame in jax.numpy", "big-endian"],
)
def test_what_jax_cannot_trace_gets_advice(f, args, words):
    with pytest.raises(TypeError, match=words):
        minimize(f, X0, args=args)


def test_other_errors_in_f_pass_unchanged():
    with pytest.raises(TypeError, match="incompatible shapes"):
        minimize(lambda x: jnp.sum(x + jnp.ones(2)), X0)


def test_advice_keeps_the_type_of_jaxs_error():
    with pytest.raises(jax.errors.TracerArrayConversionError, match="jnp.asarray"):
        minimize(lambda x: B[jnp.argmax(x)], X0)


def test_big_endian_arrays():
    data, x0 = (A.astype(">f8"), B.astype(">f4")), X0.astype(">f4")
    expected = np.linalg.lstsq(A, B)[0]
    assert_solved(minimize(losses.LeastSquares(*data), x0), expected, 1e-3)
    assert_solved(minimize(squares, x0, args=data), expected, 1e-3)
    ones = np.ones(8, ">i4")
    assert_allclose(prox.L1(ones).prox(data[1], ones), soft(B, 1), atol=1e-6)


def test_a_penalty_of_a_model():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    weights = jax.tree.leaves(eqx.filter(model, eqx.is_array))
    assert prox.L1(2.0)(model) == pytest.approx(2 * sum(np.abs(w).sum() for w in weights))
    shrunk = prox.L1(2.0).prox(model, 0.1)
    assert shrunk.activation is model.activation
    assert_allclose(shrunk.layers[0].weight, soft(weights[0], 0.2), atol=1e-7)


def test_a_polyhedron_with_no_rows_of_a_kind():
    none, v = (np.zeros((0, 3)), np.zeros(0)), jnp.array([1.0, -1.0, 2.0])
    assert_allclose(prox.Polyhedron(np.eye(3), 0.0, *none).prox(v), [0, -1, 0], atol=1e-5)
    assert_allclose(prox.Polyhedron(*none, *none).prox(v), v)
    with pytest.raises(ValueError, match="A must be a matrix"):
        prox.Polyhedron(np.eye(3), 0.0, none[0], np.ones(2))


def test_a_cast_that_erases_a_column_is_a_warning():
    table = pd.DataFrame({"size": B, "time": SECONDS})
    with pytest.warns(UserWarning, match="column 'time' of A.*Centre it first, or use float64"):
        losses.LeastSquares(table, B)
    with pytest.warns(UserWarning, match="column 1 of an array in the args of f"):
        minimize(lambda x, A: x @ x, X0, args=(scipy.sparse.csr_matrix(table).todense(),))
    with jax.enable_x64(True), pytest.warns(UserWarning, match="column 1 of the matrix"):
        losses.LeastSquares(table, B)(jnp.zeros(2, np.float32))


def test_columns_that_survive_the_cast_are_no_warning():
    shares = np.abs(A) / np.abs(A).sum(1, keepdims=True)
    harmless = np.c_[np.full(8, 1.7e9), np.zeros(8), shares.sum(1), 1.7e9 + 1e4 * np.arange(8)]
    with warnings.catch_warnings(action="error"):
        losses.LeastSquares(harmless, B)
        with jax.enable_x64(True):
            losses.LeastSquares(SECONDS[:, None], B)(jnp.zeros(1))
