"""Solve the five problems of Florea and Vorobyov, or reproduce their whole study."""

import argparse
import importlib.util
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from jacgm._api.solve import minimize
from jacgm._results import Solution, Status
from jacgm._study.report import markdown, study
from jacgm._study.runs import EXPERIMENTS
from jacgm.problems import Problem


def _timed(problem: Problem) -> tuple[Solution, float]:
    with jax.enable_x64():  # which each thread sets for itself
        start = time.perf_counter()
        solution = jax.block_until_ready(minimize(problem.f, problem.x0, problem.psi))
    return solution, time.perf_counter() - start


def solve_all() -> bool:
    """Solve each problem at the defaults, print a table, and say whether all converged."""
    rows = [["problem", "status", "F", "iterations", "residual", "first call", "next call"]]
    problems = [experiment.make(0) for experiment in EXPERIMENTS.values()]
    with ThreadPoolExecutor(os.cpu_count()) as pool:  # XLA compiles a solve on one core
        first_calls = list(pool.map(_timed, problems))
    for name, problem, (_, first) in zip(EXPERIMENTS, problems, first_calls, strict=True):
        solution, later = _timed(problem)
        found = (f"{solution.value:.8g}", str(solution.iterations), f"{solution.residual:.0e}")
        times = (f"{first:.1f} s", f"{later * 1e3:.0f} ms")
        rows.append([name, Status(int(solution.status)).name, *found, *times])
    print(markdown(rows))
    return all(row[1] == Status.CONVERGED.name for row in rows[1:])


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. It works in float64, as the paper does."""
    parser = argparse.ArgumentParser(prog="python -m jacgm", description=__doc__)
    command = parser.add_subparsers(dest="command").add_parser(
        "study", help="run every method on every problem, print the tables and draw the figures"
    )
    command.add_argument("--out", type=Path, default=Path("study"), help="folder for the figures")
    command.add_argument("--seeds", type=int, default=5, help="instances of each problem")
    options = parser.parse_args(argv)
    with jax.enable_x64():
        if options.command is None:
            return 0 if solve_all() else 1
        if options.seeds < 1:
            parser.error("--seeds must be at least 1")
        if importlib.util.find_spec("matplotlib") is None:
            parser.error("the study needs Matplotlib: install it, or jacgm's extra 'plots'")
        study(options.out, options.seeds)
    return 0


if __name__ == "__main__":
    sys.exit(main())
