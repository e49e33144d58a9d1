"""A prox with no value, and a projection that is not exact."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jacgm import Solution, Status, losses, minimize, prox
from tests.known import ACCURACY, assert_solved, elastic_net_solution, regression


def soft(lam):
    return prox.Custom(prox=lambda x, step: jnp.sign(x) * jnp.maximum(abs(x) - lam * step, 0))


@pytest.mark.core
def test_a_prox_with_no_value(dtype):
    solution = minimize(lambda x: (x - 3) ** 2 / 2, 3.0, soft(1.0))
    assert_allclose([solution.x, solution.value], [2, 0.5], rtol=ACCURACY[dtype])
    stored = pickle.loads(pickle.dumps(solution))
    assert isinstance(stored, Solution) and "value is f alone" in repr(stored)


@pytest.mark.slow
def test_its_derivatives_are_those_of_x_and_of_f(dtype):
    def outputs(lam):
        return jnp.stack(minimize(lambda x: (x - 3) ** 2 / 2, 3.0, soft(lam))[:2])

    slopes = jax.jit(jax.vmap(jax.jacrev(outputs)))(jnp.array([1.0, 2.0]))
    assert_allclose(slopes, [[-1, 1], [-1, 2]], rtol=ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 12), (300, 150)])
def test_a_lasso_by_its_prox(dtype, shape):
    A, b = regression(*shape)
    solution = minimize(losses.LeastSquares(A, b), jnp.zeros(shape[1]), soft(4.0))
    assert_solved(solution, elastic_net_solution(A, b, 4.0), ACCURACY[dtype])


def by_bisection(x):
    def halve(_, ends):
        middle = ends.mean()
        return ends.at[1 * (jnp.maximum(x - middle, 0).sum() < 1)].set(middle)

    ends = jax.lax.fori_loop(0, 16, halve, jnp.stack([x.max() - 1, x.max()]))
    return jnp.maximum(x - ends.mean(), 0)


INEXACT = {
    "bisection": by_bisection,
    "noisy": lambda x: prox.Simplex().prox(x) + 1e-4 * jnp.sin(1e3 * jax.lax.stop_gradient(x)),
    "biased": lambda x: (1 + 1e-4) * prox.Simplex().prox(x) + 1e-5,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INEXACT)
def test_an_inexact_projection(dtype, name):
    A, b = regression()
    f, x0 = losses.LeastSquares(A, b), jnp.full(12, 1 / 12)
    exact = np.asarray(minimize(f, x0, prox.Simplex()).x)
    solution = minimize(f, x0, prox.Projection(INEXACT[name]), tol=1e-2)
    assert_solved(solution, exact, 1e-2)
    assert solution.iterations < 200 and solution.value == pytest.approx(float(f(exact)), rel=1e-3)


def test_what_is_missing_is_named():
    with pytest.raises(TypeError, match="needs prox"):
        prox.Custom(abs)
    with pytest.raises(TypeError, match="no value"):
        soft(1.0)(1.0)


def test_an_integer_step():
    assert prox.Scaled(prox.L1(1.0), 0.5).prox(jnp.array([3.0]), 1) == 2.5
    assert prox.AddQuadratic(prox.L1(1.0), 0.5).prox(jnp.array([4.0]), np.int32(2)) == 1


@pytest.mark.slow
def test_traced_groups_with_weights_that_do_not_fit():
    def status(lam, groups):
        return minimize(lambda x: x @ x, jnp.ones(2), prox.GroupL1(lam, groups)).status

    found = jax.vmap(status)(jnp.array([[1.0, 2], [1, 2]]), jnp.array([[0, 1], [0, 0]]))
    assert found.tolist() == [Status.CONVERGED, Status.NON_FINITE]
