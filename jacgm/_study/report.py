"""Run the study, print its tables and draw its figures."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jacgm import analysis, plots
from jacgm._study.runs import EXPERIMENTS, SEARCHING, Optimum, Runs, estimate_optimum, run

_CONVEX, _STRONGLY_CONVEX = ("LASSO", "NNLS", "L1LR"), ("RR", "EN")
_ACCURACY = 1e-8  # of F, relative to max(1, F*), in the table of work
_ESTIMATES_SHOWN = 200  # WTU, as in the paper; half that for NNLS

Results = dict[str, tuple[Runs, Optimum]]


def study(folder: Path, seeds: int) -> None:
    """Run everything on `seeds` instances of each problem. The figures show the first."""
    first: Results = {}
    means: dict[str, list[list[float]]] = {name: [] for name in EXPERIMENTS}
    jobs = [(name, seed) for name in EXPERIMENTS for seed in range(seeds)]
    for done, (name, seed) in enumerate(jobs):
        print(f"[{done + 1}/{len(jobs)}] {name}, seed {seed}", file=sys.stderr, flush=True)
        runs = run(EXPERIMENTS[name], seed)
        means[name].append([runs.mean_estimate(k) for k in SEARCHING if k in runs.histories])
        if seed == 0:
            first[name] = runs, estimate_optimum(runs)
    for names in (_CONVEX, _STRONGLY_CONVEX):
        print(f"\nMean L / Lf over {seeds} seeds ± standard deviation (the paper's)\n")
        print(estimate_table({name: np.array(means[name]) for name in names}))
    print(f"\nIterations / WTU to F - F* <= {_ACCURACY:g} max(1, F*), seed 0\n")
    print(work_table(first))
    folder.mkdir(parents=True, exist_ok=True)
    draw(first, folder)
    print(f"\nThe figures are in {folder}")


def markdown(rows: list[list[str]]) -> str:
    """A table that reads well in a terminal too. The first row is the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def estimate_table(means: dict[str, np.ndarray]) -> str:
    """Our mean estimates, as seeds by methods for each problem, beside the paper's."""
    rows = []
    for name, ours in means.items():
        paper = np.array(EXPERIMENTS[name].means) / EXPERIMENTS[name].Lf
        cells = zip(ours.mean(0), ours.std(0), paper, strict=True)
        rows.append([name, *(f"{m:.3f} ± {s:.3f} ({p:.3f})" for m, s, p in cells)])
    return markdown([["problem", *SEARCHING[: len(rows[0]) - 1]], *rows])


def work_table(results: Results) -> str:
    """How soon each method first reaches the accuracy; a dash if not within the paper's run."""
    labels = list(results[_STRONGLY_CONVEX[0]][0].methods)

    def cell(runs: Runs, optimum: Optimum, label: str) -> str:
        if label not in runs.histories:
            return ""
        history = runs.histories[label]
        good = np.flatnonzero(history.value - optimum.value <= _ACCURACY * max(1, optimum.value))
        clock = analysis.wall_clock(history, runs.methods[label])
        return f"{good[0]} / {clock[good[0]]:.0f}" if len(good) else "-"

    rows = [[name, *(cell(*result, k) for k in labels)] for name, result in results.items()]
    return markdown([["problem", *labels], *rows])


def draw(results: Results, folder: Path) -> None:
    """The paper's four figures, as PNG and PDF."""

    def by_iteration(ax: Any, runs: Runs, optimum: Optimum) -> None:
        plots.errors(runs.histories, optimum.value, ax=ax)

    def by_time(ax: Any, runs: Runs, optimum: Optimum) -> None:
        plots.errors(runs.histories, optimum.value, methods=runs.methods, ax=ax)
        ax.set_xlim(0, _common_time(runs))

    def bounds(ax: Any, runs: Runs, optimum: Optimum) -> None:
        shown = {k: runs.histories[k] for k in ("AMGS", "FISTA-CP", "ACGM", "BACGM")}
        plots.bounds(shown, optimum.value, optimum.gaps, methods=runs.methods, ax=ax)
        ax.set_xlim(0, _common_time(runs))

    def estimates(ax: Any, runs: Runs, optimum: Optimum) -> None:
        shown = {k: history for k, history in runs.histories.items() if k in SEARCHING}
        plots.estimates(shown, runs.problem.Lf, methods=runs.methods, ax=ax)
        ax.set_xlim(0, min(_ESTIMATES_SHOWN, _common_time(runs)))

    figures: dict[str, tuple[tuple[str, ...], list[Callable[..., None]]]] = {
        "convex-errors": (_CONVEX, [by_iteration, by_time]),
        "convex-estimates": (_CONVEX, [estimates]),
        "strongly-convex-errors": (_STRONGLY_CONVEX, [by_iteration, by_time, bounds]),
        "strongly-convex-estimates": (_STRONGLY_CONVEX, [estimates]),
    }
    for stem, (names, panels) in figures.items():
        figure = _grid({name: results[name] for name in names}, panels)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"{stem}.{suffix}", dpi=130)


def _common_time(runs: Runs) -> float:
    """The WTU that every method has spent."""
    return min(analysis.wall_clock(h, runs.methods[k])[-1] for k, h in runs.histories.items())


def _grid(results: Results, panels: list[Callable[..., None]]) -> Any:
    """One row for each problem, one column for each kind of panel, and one legend."""
    from matplotlib.figure import Figure

    size = (max(4.0 * len(panels), 8.5), (3.0 if len(panels) > 1 else 2.2) * len(results) + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(results), len(panels), squeeze=False)
    for row, (name, result) in zip(grid, results.items(), strict=True):
        for ax, panel in zip(row, panels, strict=True):
            panel(ax, *result)
            ax.set_title(name, loc="left", fontsize="medium", fontweight="bold")
            ax.get_legend().remove()
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=len(entries[0]), frameon=False)
    return figure
