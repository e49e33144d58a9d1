"""Each classical method against its own recursion."""

from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jacgm import analysis, losses, methods, minimize, prox, trace
from tests.known import elastic_net_solution, regression
from tests.methods import textbook as book

A, b = regression(16, 12)
MU, LF = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
X0, R_D = np.linspace(-2, 2, 12), 0.9 ** (2 / 3)

# name: (method from L, recursion from a model and L, L, l1, l2)
FAMILY = {
    "fista": (methods.fista, lambda p, L: book.fista(p, X0, L), LF, 1, 0.3),
    "mfista": (methods.mfista, lambda p, L: book.fista(p, X0, L, monotone=True), LF, 3, 0),
    "fista_bt": (
        methods.fista_bt,
        lambda p, L: book.fista(p, X0, L, backtrack=True),
        LF / 21,
        1,
        0,
    ),
    "robust_fista": (
        methods.robust_fista,
        lambda p, L: book.robust_fista(p, X0, L, R_D),
        3.0,
        1,
        0,
    ),
    "fista_cp": (
        lambda L: methods.fista_cp(L, mu_f=MU),
        lambda p, L: book.fista_cp(p, X0, L, MU),
        LF,
        1,
        0.3,
    ),
    "mfista_cp": (
        lambda L: methods.fista_cp(L, True),
        lambda p, L: book.fista_cp(p, X0, L, 0, True),
        LF,
        3,
        0.1,
    ),
    "fgm_1": (lambda L: methods.fgm(L, MU, 1), lambda p, L: book.fgm_1(p, X0, L, MU), LF, 0, 0),
    "fgm_2": (lambda L: methods.fgm(L, MU, "II"), lambda p, L: book.fgm_2(p, X0, L, MU), LF, 0, 0),
    "fgm_3": (lambda L: methods.fgm(L, MU, 3), lambda p, L: book.fgm_3(p, X0, L, MU), LF, 0, 0),
    "fgm_line_search": (
        methods.fgm_line_search,
        lambda p, L: book.fgm_line_search(p, X0, L),
        9.0,
        0,
        0,
    ),
    "scapg": (
        lambda L: methods.scapg(L, MU),
        lambda p, L: book.scapg(p, X0, L, MU, R_D),
        9.0,
        1,
        0,
    ),
    "amgs": (methods.amgs, lambda p, L: book.amgs(p, X0, L), 9.0, 1, 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILY)
def test_iterates_guarantee_and_solution(name):
    make, recursion, L, l1, l2 = FAMILY[name]
    model, f, psi = book.Model(A, b, l1, l2), losses.LeastSquares(A, b), prox.ElasticNet(l1, l2)

    def run(L):
        history = trace(f, X0, psi, method=make(L), iterations=40, keep_iterates=True)
        return history, minimize(f, X0, psi, method=make(L))

    histories, solutions = jax.jit(jax.vmap(run))(jnp.array([L, 1.5 * L]))
    for x, start in zip(histories.x, (L, 1.5 * L), strict=True):
        assert_allclose(x[1:], list(islice(recursion(model, start), 40)), atol=1e-10)
    assert histories.overshoot.any() == name.startswith("m")

    exact, method = elastic_net_solution(A, b, l1, l2), make(L)
    assert solutions.converged.all()
    assert_allclose(solutions.x, [exact, exact], atol=1e-5)
    gamma0 = MU if isinstance(method, methods.BorderACGM) else method.gamma0
    gap = analysis.initial_gap(X0, exact, model.F(X0) - model.F(exact), A0=method.A0, gamma0=gamma0)
    assert (histories.guarantee[0, 1:] > 0).all()
    assert np.all(
        histories.value[0] - model.F(exact) <= analysis.upper_bound(histories.guarantee[0], gap)
    )


def test_amgs_outlasts_the_range_of_its_weights(dtype):
    f, psi = losses.LeastSquares(A, b), prox.ElasticNet(1, 30)
    history = trace(
        f, jnp.asarray(X0), psi, method=methods.amgs(LF), iterations=3000, keep_iterates=True
    )
    assert not history.failed.any() and history.L.max() < 10 * LF
    assert_allclose(
        history.x[-1], elastic_net_solution(A, b, 1, 30), atol=100 * np.finfo(dtype).eps
    )
