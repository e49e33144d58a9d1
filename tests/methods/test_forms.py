"""The paper's three algorithms, and its guarantees, on seeded random problems."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jacgm import ACGM, BorderACGM, EstimateSequenceACGM, analysis, losses, prox, trace
from tests.known import elastic_net_solution, regression
from tests.methods import textbook as book


def draw(seed):
    rng = np.random.default_rng(seed)
    A, b = regression(14, 12, seed)
    least, Lf = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
    model = book.Model(A, b, rng.uniform(0.2, 2), rng.choice([0, 0.2]))
    options = {
        "L0": Lf * 10 ** rng.uniform(-1.5, 1),
        "mu_f": least * (seed % 3 > 0),
        "A0": rng.choice([0, 0.1, 30]),
        "gamma0": rng.uniform(0.2, 3),
        "r_u": rng.uniform(1.5, 3),
        "r_d": rng.uniform(0.8, 1),
    }
    return model, rng.normal(size=12), options, Lf


def run(model, x0, method, iterations):
    f, psi = losses.LeastSquares(model.A, model.b), prox.ElasticNet(model.l1, model.l2)
    return trace(f, x0, psi, method=method, iterations=iterations, keep_iterates=True)


def optimum(model, x0, A0, gamma0):
    x = elastic_net_solution(*model)
    gap = analysis.initial_gap(x0, x, model.F(x0) - model.F(x), A0=A0, gamma0=gamma0)
    return x, model.F(x), gap


@pytest.mark.slow
@pytest.mark.parametrize("monotone", [True, False])
@pytest.mark.parametrize("form", [ACGM, EstimateSequenceACGM])
def test_both_forms_are_algorithm_1_and_their_gaps_never_rise(form, monotone):
    for seed in range(12):
        model, x0, options, Lf = draw(seed)
        method = form(**options, monotone=monotone, restart=False)
        history = run(model, x0, method, 40)
        xs, As = zip(
            *islice(book.algorithm_1(model, x0, *options.values(), monotone), 40), strict=True
        )
        assert_allclose(history.x[1:], xs, atol=1e-9)
        assert_allclose(history.guarantee[1:], As, rtol=1e-9)

        x, F, gap = optimum(model, x0, options["A0"], options["gamma0"])
        mu = options["mu_f"] + model.l2
        gaps = analysis.gap_sequence(history, x, F, mu=mu, gamma0=options["gamma0"])
        assert gaps[0] == pytest.approx(gap) and np.diff(gaps).max() <= 1e-9 * gap
        if options["gamma0"] >= options["A0"] * mu:
            worst = analysis.worst_case_bound(np.arange(41), gap, Lf, method, mu_psi=model.l2)
            assert np.all(analysis.upper_bound(history.guarantee, gap) <= worst * (1 + 1e-12))


@pytest.mark.slow
@pytest.mark.parametrize("restart", [True, False])
@pytest.mark.parametrize("monotone", [True, False])
def test_algorithm_3_is_the_border_case(monotone, restart):
    for seed in range(6):
        model, x0, options, _ = draw(seed)
        model = model._replace(l2=0.1)
        del options["A0"], options["gamma0"]
        options |= {"monotone": monotone, "restart": restart}
        border = run(model, x0, BorderACGM(**options), 40)
        general = run(model, x0, ACGM(**options, A0=1, gamma0=options["mu_f"] + 0.1), 40)
        assert_allclose(border.x, general.x, atol=1e-9)
        assert_allclose(border.guarantee, general.guarantee, rtol=1e-8)


@pytest.mark.parametrize("monotone", [True, False])
def test_the_guarantee_holds_across_restarts(monotone):
    restarted = 0
    for seed in range(20):
        model, x0, options, _ = draw(seed)
        history = run(model, x0, ACGM(**options, monotone=monotone), 200)
        _, F, gap = optimum(model, x0, options["A0"], options["gamma0"])
        assert (history.guarantee[1:] > 0).all()
        assert np.all(history.value - F <= analysis.upper_bound(history.guarantee, gap) + 1e-13 * F)
        restarted += not np.any(history.d[1:100], axis=1).all()
    assert restarted > 10


def test_the_guarantee_neither_cancels_nor_overflows(dtype):
    # With a fixed step, A_k grows by 1 / (1 - sqrt(q)) in the limit.
    model = book.Model(*regression(), 0.0, 10.0)
    x0 = np.ones(12, dtype)
    A = np.asarray(run(model, x0, ACGM(990.0, restart=False, line_search=False), 8000).guarantee)
    assert_allclose(A[601] / A[600], 1 / 0.9, rtol=1e-5)
    assert np.isfinite(A).all() and np.all(np.diff(A) >= 0) and A[-1] > np.finfo(dtype).max / 100
