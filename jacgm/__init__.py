"""Minimise f(x) + Psi(x), smooth plus proximable, with the generalized ACGM in JAX."""

from jacgm import analysis, losses, methods, plots, problems, prox
from jacgm._api.duality import duality_gap, max_weight
from jacgm._api.optax import as_optax
from jacgm._api.path import path
from jacgm._api.solve import minimize
from jacgm._api.stepping import init, step, trace
from jacgm._api.task import MemoryLimitError
from jacgm._results import ConvergenceWarning, Counts, History, Solution, State, Status, StepInfo
from jacgm.methods import ACGM, BorderACGM, EstimateSequenceACGM

__all__ = [
    "ACGM",
    "BorderACGM",
    "ConvergenceWarning",
    "Counts",
    "EstimateSequenceACGM",
    "History",
    "MemoryLimitError",
    "Solution",
    "State",
    "Status",
    "StepInfo",
    "analysis",
    "as_optax",
    "duality_gap",
    "init",
    "losses",
    "max_weight",
    "methods",
    "minimize",
    "path",
    "plots",
    "problems",
    "prox",
    "step",
    "trace",
]
