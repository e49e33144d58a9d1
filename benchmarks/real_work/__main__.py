"""Race each work. Arguments pick a half, or the works whose names hold them."""

import statistics
import sys

import numpy as np

from benchmarks import harness
from benchmarks.harness import DEFAULT_TOL, REFERENCE_TOL, calibrated, ms, verified
from benchmarks.real_work import ours, peers
from benchmarks.real_work.works import HALVES, CrossValidation


def entrants(work):
    """jacgm and the peers as functions from a tolerance to (w, c), and a test of that pair."""
    if not isinstance(work, CrossValidation):
        solution = ours.for_fit(work)

        def solve(tol):
            x = solution(tol).x
            return x if work.intercept else (x, 0.0)

        judge = work.judge(*map(np.asarray, solve(REFERENCE_TOL)))
        return solve, peers.for_fit(work), lambda x: judge(*x)

    def each(x):
        return zip(*(np.concatenate(part) for part in x), strict=True)

    path = ours.for_cross_validation(work)
    fits = [work.part(rows, lam) for rows in work.folds for lam in work.weights]
    judges = [f.judge(*x) for f, x in zip(fits, each(path(REFERENCE_TOL).x), strict=True)]
    return (
        lambda tol: path(tol).x,
        peers.for_cross_validation(work),
        lambda xs: all(judge(*x) for judge, x in zip(judges, each(xs), strict=True)),
    )


def race(name, work):
    """The table's row, and the ratios in it."""
    solve, rivals, good = entrants(work)
    runners = {peer: calibrated(run, good) for peer, run in rivals.items()}
    runners["default"] = verified(lambda: solve(DEFAULT_TOL), good)
    runners["matched"] = calibrated(solve, good, harness.TOLERANCES[4:])
    times = harness.race(runners, rounds=5)
    print(name, {k: ms(t) for k, t in times.items()}, file=sys.stderr)
    best, shape = min(rivals, key=times.get), getattr(work, "fit", work).A.shape
    ratios = {k: times[best] / times[k] for k in ("default", "matched")}
    cells = (f"{ms(times[k])} ({ratio:.1f}x)" for k, ratio in ratios.items())
    row = name, "{:,} x {:,}".format(*shape), f"{ms(times[best])} ({best})", *cells
    return row, ratios.values()


def rows(half, names):
    ratios = []
    for name, make in HALVES[half].items():
        if not names or half in names or any(part in name for part in names):
            row, pair = race(name, make())
            ratios.append(pair)
            yield row
    if ratios:
        means = (f"**{statistics.geometric_mean(r):.1f}x**" for r in zip(*ratios, strict=True))
        yield f"**{half}: geometric mean**", "", "", *means


if __name__ == "__main__":
    harness.describe("scikit-learn", "skglm", "celer", "glum", "pyproximal")
    harness.table(
        ["ms", "shape", "fastest peer", "default", "matched"],
        (row for half in HALVES for row in rows(half, sys.argv[1:])),
    )
