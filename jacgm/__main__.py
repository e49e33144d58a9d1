"""Solve the five problems of Florea and Vorobyov, or reproduce their whole study."""

import argparse
import importlib.util
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from jacgm._api.solve import minimize
from jacgm._results import Status
from jacgm._study.report import markdown, study
from jacgm._study.runs import EXPERIMENTS


def solve_all() -> bool:
    """Solve each problem at the defaults, print a table, and say whether all converged."""
    rows = [["problem", "status", "F", "iterations", "residual", "first call", "next call"]]
    for name, experiment in EXPERIMENTS.items():
        f, psi, x0, _ = experiment.make(0)
        seconds = []
        for _call in range(2):
            start = time.perf_counter()
            solution = jax.block_until_ready(minimize(f, x0, psi))
            seconds.append(time.perf_counter() - start)
        found = (f"{solution.value:.8g}", str(solution.iterations), f"{solution.residual:.0e}")
        times = (f"{seconds[0]:.1f} s", f"{seconds[1] * 1e3:.0f} ms")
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
