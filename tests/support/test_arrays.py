"""Masks and data frames give the clean input's result, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jacgm import losses, minimize, prox
from jacgm._support.function import Function

A, b = np.arange(4.0)[:, None], np.array([10.0, 12, 14, -9999])
MASKED = np.ma.masked_equal(b, -9999)


@pytest.mark.parametrize(
    "name, call",
    [
        ("b", lambda: losses.LeastSquares(A, MASKED)),
        ("A", lambda: losses.LeastSquares(MASKED[:, None], b)),
        ("A", lambda: losses.LeastSquares([MASKED] * 4, b)),
        ("y", lambda: losses.Logistic(A, MASKED > 11)),
        ("weights", lambda: losses.LeastSquares(A, b, weights=MASKED)),
        ("args of f", lambda: minimize(lambda x, d: x**2, 0.0, args=({"b": MASKED},))),
        ("x0", lambda: minimize(lambda x: x @ x, MASKED)),
        ("x0", lambda: minimize(losses.LeastSquares(np.eye(4), b), MASKED)),
        ("lower", lambda: prox.Box(MASKED, 20.0)),
    ],
)
def test_a_mask_is_refused(name, call):
    with pytest.raises(ValueError, match=f"{name} has a mask.*`weights`"):
        call()


def test_a_mask_that_hides_nothing_is_accepted():
    assert losses.LeastSquares(A, np.ma.masked_equal(b, 0))(np.zeros(1)) == b @ b / 2
    assert type(Function(lambda b: b, "f", (np.ma.masked_equal(b, 0),))()) is np.ndarray


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int64"])
def test_a_mixed_data_frame_is_its_float_array(dtype):
    frame = pd.DataFrame({"size": [0.5, 2.0], "flag": pd.Series([True, False]).astype(dtype)})
    seen = Function(lambda data: data, "f", (frame,))()
    assert_array_equal(seen, np.array([[0.5, 1], [2, 0]]), strict=True)


def test_a_data_frame_with_gaps_is_refused():
    frame = pd.DataFrame({"size": [0.5, 2.0], "flag": pd.array([True, None])})
    with pytest.raises(TypeError, match="args of f must be.*NAType"):
        minimize(lambda x, data: x**2, 0.0, args=(frame,))
