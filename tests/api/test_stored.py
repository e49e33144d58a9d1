"""Results that each release stored, as pickles or as leaves, still load and resume."""

import pickle
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jacgm
from tests.api.stored.write import PSI, SINCE_VERSION_2, A, b, f

pytestmark = pytest.mark.core

STORED = Path(__file__).parent / "stored"
X0 = {"w": np.zeros(2)}
MINIMISER = np.linalg.solve(A.T @ A, A.T @ b - 1)  # both entries are positive
TEMPLATES = {
    "state": lambda: jacgm.init(f, X0, PSI),
    "solution": lambda: jacgm.minimize(f, X0, PSI),
    "history": lambda: jacgm.trace(f, X0, PSI, iterations=4, keep_iterates=True),
    "optax": lambda: jacgm.as_optax(PSI).init(X0),
} | SINCE_VERSION_2


def from_pickle(release, name):
    return pickle.loads((STORED / f"{release}.pickle").read_bytes())[name]


def from_leaves(release, name):
    with np.load(STORED / f"{release}.npz") as file:
        leaves = [file[key] for key in file if key.startswith(name)]
    return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(TEMPLATES[name])), leaves)


@pytest.fixture(params=["b613f1c", "0ffb53b"])
def release(request):
    return request.param


@pytest.fixture(params=[from_pickle, from_leaves])
def load(request, release):
    return partial(request.param, release)


def objective(x):
    return f(x) + np.abs(x["w"]).sum()


def test_a_state_takes_the_step_that_the_history_recorded(load):
    state, info = jacgm.step(f, load("state"), PSI)
    history = load("history")
    assert_allclose(state.x["w"], history.x["w"][4], rtol=1e-10)
    assert_allclose(state.d["w"], history.d["w"][4], rtol=1e-10)
    assert_allclose([state.L, info.value], [history.L[4], history.value[4]], rtol=1e-10)


def test_a_solution_describes_itself_and_resumes(load):
    stored = load("solution")
    assert "MAX_ITER" in repr(stored) and stored.iterations == 3 and stored.counts.prox >= 3
    assert stored.value == pytest.approx(objective(stored.x))
    assert_allclose(jacgm.minimize(f, stored.state, PSI).x["w"], MINIMISER, rtol=1e-5)


def test_an_optax_state_resumes(load):
    stored = load("optax")
    updates, state = jacgm.as_optax(PSI).update(None, stored, stored.solver.x, value_fn=f)
    x = optax.apply_updates(stored.solver.x, updates)
    assert state.count == 4
    assert_allclose(x["w"], load("history").x["w"][4], rtol=1e-10)


@pytest.mark.parametrize("release", ["0ffb53b"])
def test_what_the_second_format_added(load):
    stored = load("of_prox")
    assert type(stored).__name__ == "SolutionOfProx" and stored.converged
    assert stored.value == pytest.approx(f(stored.x))
    assert_allclose(stored.x["w"], MINIMISER, rtol=1e-5)
    assert load("no_minimum").status == jacgm.Status.NO_MINIMUM
    assert "INFEASIBLE" in repr(load("infeasible"))
