"""Minimise f(x) + Psi(x), smooth plus proximable, with the generalized ACGM in JAX."""

from jacgm import losses, methods, problems, prox
from jacgm._path import path
from jacgm._results import ConvergenceWarning, Counts, History, Solution, State, Status, StepInfo
from jacgm._solve import minimize
from jacgm._stepping import init, step, trace
from jacgm._task import MemoryLimitError
from jacgm.methods import ACGM, BorderACGM, EstimateSequenceACGM
