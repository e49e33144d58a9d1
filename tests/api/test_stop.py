"""`stop="gradient"`: the paper's loop, until the gradient mapping is short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jacgm
from jacgm import Status, losses, minimize, prox
from tests.known import P, elastic_net_solution, regression

A, B = regression()


def lasso(lam, A=A, **options):
    f = losses.LeastSquares(A, B)
    return minimize(f, jnp.zeros(12), prox.L1(lam), stop="gradient", **options)


@pytest.mark.core
def test_it_ends_at_the_first_of_the_methods_own_iterates_that_is_within_tol():
    f, psi, solution = losses.LeastSquares(A, B), prox.L1(2.0), lasso(2.0, tol=1e-4)
    state, norms = jacgm.init(f, jnp.zeros(12), psi), []
    for _ in range(solution.iterations):
        state, info = jacgm.step(f, state, psi)
        norms += [] if info.overshoot else [info.gradient_norm]
    assert solution.converged and norms[-1] <= 1e-4 < min(norms[:-1])
    assert_allclose(solution.residual, norms[-1], rtol=1e-6)
    assert_allclose(solution.x, state.x, atol=1e-12)
    assert_allclose(solution.x, elastic_net_solution(A, B, 2.0), atol=1e-4)


def test_its_program_is_one_loop():
    program = jax.jit(lambda lam: lasso(lam).x).lower(2.0).as_text()
    assert program.count("stablehlo.while") == 1 and "lapack" not in program


def test_each_instance_has_its_own_status(dtype):
    weights, budgets = jnp.array([2.0, 2.0, jnp.nan]), jnp.array([1000, 2, 1000])
    batch = jax.jit(jax.vmap(lambda lam, n: lasso(lam, max_iter=n)))(weights, budgets)
    assert batch.status.tolist() == [Status.CONVERGED, Status.MAX_ITER, Status.NON_FINITE]


@pytest.mark.parametrize("diff", ["implicit", "unrolled"])
def test_both_kinds_of_derivative(diff):
    def solve(lam):
        options = {"stop": "gradient", "diff": diff, "max_iter": 100, "tol": 1e-9}
        return minimize(P, 0.0, prox.L1(lam), **options).x

    assert jax.grad(solve)(1.0) == pytest.approx(-0.25)


def test_a_failed_solve_has_no_derivative():
    assert np.isnan(jax.grad(lambda lam: lasso(lam, max_iter=3).x.sum())(2.0))


def test_a_path():
    found = jacgm.path(P, 0.0, prox.L1, [4.0, 1.0], stop="gradient")
    assert found.converged.all() and found.residual.max() <= 1e-6
    assert_allclose(found.x, [2, 2.75], rtol=1e-6)


@pytest.mark.parametrize("options", [{"working_set": True}, {"scale": "auto"}], ids=str)
def test_what_it_leaves_out_cannot_be_asked_for(options):
    with pytest.raises(ValueError, match="method alone"):
        lasso(2.0, **options)


def test_an_unknown_rule_is_refused():
    with pytest.raises(ValueError, match="stop must be 'error' or 'gradient'"):
        minimize(P, 0.0, stop="value")
