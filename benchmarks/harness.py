"""What every race shares: one outside accuracy, each peer's best setting, and timing in turns."""

import os
import platform
import statistics
import time
import warnings
from dataclasses import dataclass
from importlib.metadata import version

import jax
import numpy as np
import scipy.sparse
from scipy.special import xlogy

import jacgm

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # peers warn at the loose tolerances that calibration tries

ACCURACY = 1e-8
# jacgm's default in float64, and a tol whose answer `Model.judge` can certify as a reference.
DEFAULT_TOL, REFERENCE_TOL = 1e-6, 1e-11
# A peer runs at the loosest of these that reaches the accuracy.
TOLERANCES = 10.0 ** np.arange(0, -14, -0.25)


@dataclass
class Model:
    """A linear model in NumPy, which judges every solver: loss + l1 |x| + l2/2 |x|², x >= 0."""

    A: object
    b: np.ndarray
    l1: float = 0.0
    l2: float = 0.0
    logistic: bool = False
    positive: bool = False

    def value(self, x):
        x = np.asarray(x, np.float64)
        u = self.A @ x
        loss = np.logaddexp(0, u) - self.b * u if self.logistic else (u - self.b) ** 2 / 2
        feasible = not self.positive or x.min() >= 0
        return loss.sum() + self.l1 * abs(x).sum() + self.l2 / 2 * x @ x if feasible else np.inf

    def lower_bound(self, x):
        """A bound on F* by weak duality, so that no solver is its own judge."""
        if self.positive:
            return 0.0
        u = self.A @ np.asarray(x)
        slope = (1 / (1 + np.exp(-u)) if self.logistic else u) - self.b
        pull = abs(self.A.T @ slope)
        if self.l2:
            penalty = (np.maximum(pull - self.l1, 0) ** 2).sum() / (2 * self.l2)
        else:
            slope, penalty = slope * min(1, self.l1 / pull.max()), 0
        p = slope + self.b
        if self.logistic:
            return -(xlogy(p, p) + xlogy(1 - p, 1 - p)).sum() - penalty
        return -slope @ (slope / 2 + self.b) - penalty

    def loss(self):
        kind = jacgm.losses.Logistic if self.logistic else jacgm.losses.LeastSquares
        return kind(self.A, self.b)

    def judge(self, reference, accuracy=ACCURACY):
        """A test of F(x) - F* <= accuracy max(1, F*), from a very accurate solution."""
        bound = self.lower_bound(reference)
        if self.value(reference) - bound > 0.05 * ACCURACY * max(1, bound):
            raise RuntimeError("the reference solution is not accurate enough to judge by")
        return lambda x: self.value(x) - bound <= accuracy * max(1, bound)


def paper_problems():
    """Name -> (problem started as the races start it, its NumPy model). NNLS is sparse."""
    found = {}
    for name in ("lasso", "nnls", "l1lr", "ridge", "elastic_net"):
        problem = getattr(jacgm.problems, name)()
        f, psi = problem.f, problem.psi
        if name == "nnls":
            A = scipy.sparse.csr_array(np.asarray(jacgm.problems.nnls(sparse=False).f.A.values))
            found[name] = problem, Model(A, np.asarray(f.b), positive=True)
            continue
        if name == "elastic_net":
            weights = {"l1": psi.l1, "l2": psi.l2}
        else:
            weights = {"l2" if name == "ridge" else "l1": psi.lam}
        target = np.asarray(f.y if name == "l1lr" else f.b)
        model = Model(np.array(f.A.values), target, logistic=name == "l1lr", **weights)
        found[name] = problem._replace(x0=0 * problem.x0), model
    return found


def loosest(run, good, tolerances=TOLERANCES):
    """The loosest tolerance at which the result of `run` is `good`; None if there is none.

    The search takes whole decades first, and then the steps within the last one.
    """
    for coarse in range(0, len(tolerances), 4):
        if good(run(tolerances[coarse])):
            finer = tolerances[max(coarse - 3, 0) : coarse + 1]
            return next((t for t in finer[:-1] if good(run(t))), finer[-1])
    return None


def calibrated(run, good, tolerances=TOLERANCES):
    """`run` at that tolerance, or None."""
    tol = loosest(run, good, tolerances)
    return tol and (lambda: run(tol))


def verified(run, good):
    """`run`, once its result is seen to be `good`."""
    if not good(run()):
        raise RuntimeError("a solve at its defaults missed the accuracy")
    return run


def clock(run):
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def race(runners, rounds=7):
    """The median seconds of each runner, taken in turns so that drift hits all alike."""
    times = {name: [] for name, run in runners.items() if run is not None}
    for _ in range(rounds):
        for name in times:
            time.sleep(0.12)  # lets the previous runner's BLAS threads stop spinning
            if len(times[name]) >= 3 and min(times[name]) > 1:
                continue  # a long run averages its own noise
            first = clock(runners[name])
            times[name].append(first if first > 0.3 else clock(runners[name]))
    return {name: statistics.median(times.get(name, [np.inf])) for name in runners}


def describe(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {versions}")


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def ms(seconds):
    return f"{seconds * 1e3:.1f}" if seconds < 0.1 else f"{seconds * 1e3:,.0f}"
