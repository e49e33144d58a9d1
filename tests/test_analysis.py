"""Bounds, costs, plots and the study."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jacgm
from jacgm import ACGM, analysis, methods, plots, problems
from jacgm.__main__ import main
from jacgm._study import runs
from jacgm.analysis import Costs
from tests.known import regression


def test_costs_follow_the_papers_table():
    costs = Costs(t_f=1, t_g=10, t_psi=1000, t_p=100)
    assert analysis.iteration_costs(ACGM(), costs) == (110, 111, 1000)
    assert analysis.iteration_costs(methods.fista_bt(1), costs) == (110, 101, 0)
    assert analysis.iteration_costs(methods.amgs(1), costs) == (220, 120, 0)
    assert analysis.iteration_costs(methods.mfista(1), costs) == (110, 0, 1000)


def test_the_default_r_d_equalises_the_overheads():
    assert analysis.matching_r_d(ACGM(r_d=0.5), methods.amgs(1)) == pytest.approx(ACGM().r_d)
    assert analysis.line_search_overhead(methods.amgs(1)) == pytest.approx(-np.log2(0.9))


def test_iterations_needed_inverts_the_bound():
    assert analysis.iterations_needed(1e-6, 2.0, 8.0, methods.fista(8.0)) == 7999
    method = ACGM(L0=1.0, mu_f=2.0, restart=False)  # L_u = 200, so sqrt(q_u) = 0.1
    expected = 1 + np.ceil(np.log(1e-12 / 198) / np.log(0.9))
    assert analysis.iterations_needed(1e-12, 1.0, 100.0, method) == expected
    with pytest.raises(ValueError, match="restart"):
        analysis.iterations_needed(1e-6, 1.0, 1.0, ACGM())


def test_plots_show_what_the_history_holds():
    f, method = jacgm.losses.LeastSquares(*regression()), ACGM(L0=1.0, restart=False)
    history = jacgm.trace(f, np.zeros(12), method=method, iterations=40)
    histories, best = {"mine": history}, float(history.value[-1]) - 1
    spent = np.cumsum(2 + 3 * history.backtracks[1:] + history.overshoot[1:])
    curve, dots = plots.errors(histories, best, methods={"mine": method}).lines
    assert_allclose(curve.get_xydata()[1:].T, [spent, history.value[1:] - best])
    assert dots.get_xdata()[0] == spent[np.argmax(history.overshoot) - 2]
    assert_allclose(
        plots.estimates(histories, 2.0, ax=Figure().subplots()).lines[0].get_ydata(), history.L / 2
    )
    bound = plots.bounds(histories, best, 3.0, ax=Figure().subplots()).lines[1]
    assert_allclose(bound.get_ydata()[1:], 3 / history.guarantee[1:])


@pytest.mark.parametrize("name", runs.EXPERIMENTS)
def test_the_problems_have_the_papers_constants(name):
    experiment = runs.EXPERIMENTS[name]
    assert experiment.make(1).Lf == pytest.approx(experiment.Lf, rel=0.05)


@pytest.mark.slow
def test_the_study_reproduces_a_row_and_draws_every_figure(tmp_path, capsys, monkeypatch):
    found = runs.run(runs.EXPERIMENTS["RR"], seed=0)
    ours = [found.mean_estimate(label) for label in runs.SEARCHING]
    assert_allclose(
        ours, np.array(runs.EXPERIMENTS["RR"].means) / runs.EXPERIMENTS["RR"].Lf, rtol=0.05
    )

    def small(seed, l2):
        A, b = regression(seed=seed)
        f, psi = jacgm.losses.LeastSquares(A, b), jacgm.prox.ElasticNet(1.0, l2)
        return problems.Problem(f, psi, np.ones(12), np.linalg.norm(A, 2) ** 2)

    for name, experiment in list(runs.EXPERIMENTS.items()):
        l2 = float(len(experiment.means) == 6)
        smaller = experiment._replace(make=lambda seed, l2=l2: small(seed, l2), iterations=30)
        monkeypatch.setitem(runs.EXPERIMENTS, name, smaller)
    assert main(["study", "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 4 and "BMACGM" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_solves_the_five_problems(capsys):
    assert main([]) == 0
    assert capsys.readouterr().out.count("CONVERGED") == 5
