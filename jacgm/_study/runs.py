"""The paper's methods and parameters on its five problems."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jacgm import analysis, methods, problems
from jacgm._api.stepping import trace
from jacgm._results import History
from jacgm.methods import ACGM, BorderACGM, Method


class Experiment(NamedTuple):
    """A problem, the length of its runs, and the paper's row: Lf and each mean estimate."""

    make: Callable[[int], problems.Problem]
    iterations: int
    Lf: float
    means: tuple[float, ...]


SEARCHING = ("FISTA-BT", "AMGS", "ACGM", "MACGM", "BACGM", "BMACGM")
EXPERIMENTS = {
    "LASSO": Experiment(problems.lasso, 2000, 1981.98, (1981.98, 2202.66, 1385.85, 1303.70)),
    "NNLS": Experiment(problems.nnls, 50, 17.17, (17.17, 19.86, 14.35, 13.54)),
    "L1LR": Experiment(problems.l1lr, 200, 518.79, (518.79, 246.56, 80.76, 79.12)),
    "RR": Experiment(
        problems.ridge, 350, 1963.66, (1963.66, 2022.73, 1473.88, 1473.88, 1471.16, 1471.16)
    ),
    "EN": Experiment(
        problems.elastic_net, 150, 2846.02, (2846.02, 3023.47, 2056.68, 2003.09, 2093.56, 1998.12)
    ),
}


class Runs(NamedTuple):
    """Every method's history on one instance."""

    problem: problems.Problem
    methods: dict[str, Method]
    histories: dict[str, History]

    def mean_estimate(self, label: str) -> float:
        """The mean of L_k / Lf over the iterations."""
        return float(np.mean(self.histories[label].L[1:])) / self.problem.Lf


class Optimum(NamedTuple):
    """The paper's estimate of F*, and each method's Delta_0 from it."""

    value: float
    gaps: dict[str, float]


def contenders(problem: problems.Problem) -> dict[str, Method]:
    """The methods that apply, all with L0 = Lf."""
    Lf = problem.Lf
    found = {
        "FISTA-BT": methods.fista_bt(Lf),
        "AMGS": methods.amgs(Lf),
        "FISTA-CP": methods.fista_cp(Lf),
        "MFISTA-CP": methods.fista_cp(Lf, monotone=True),
        "ACGM": ACGM(Lf, monotone=False, restart=False),
        "MACGM": ACGM(Lf, restart=False),
    }
    if problem.psi.mu > 0:
        found["BACGM"] = BorderACGM(Lf, monotone=False, restart=False)
        found["BMACGM"] = BorderACGM(Lf, restart=False)
    return found


def run(experiment: Experiment, seed: int) -> Runs:
    """Trace every contender on one instance."""
    f, psi, x0, _ = problem = experiment.make(seed)
    field = contenders(problem)
    histories = {
        label: jax.device_get(trace(f, x0, psi, method=method, iterations=experiment.iterations))
        for label, method in field.items()
    }
    return Runs(problem, field, histories)


def estimate_optimum(runs: Runs) -> Optimum:
    """As in the paper: 5,000 iterations of monotone ACGM with r_d = 0.9."""
    f, psi, x0, Lf = runs.problem
    method = ACGM(Lf, r_d=0.9, restart=False)
    x = trace(f, x0, psi, method=method, iterations=5000, keep_iterates=True).x[-1]
    value, mu = float(f(x) + psi(x)), float(psi.mu)
    excess = float(f(x0) + psi(x0)) - value
    plain, border = (
        float(analysis.initial_gap(x0, x, excess, A0=A0, gamma0=gamma0))
        for A0, gamma0 in ((0, 1), (1, mu))
    )
    gaps = {k: border if isinstance(m, BorderACGM) else plain for k, m in runs.methods.items()}
    return Optimum(value, gaps)
