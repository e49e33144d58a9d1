"""jacgm at its defaults on a `Regression`, compiled once for each shape with the data as inputs."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jacgm
from benchmarks.regression import GROUP, PRECISIONS
from jacgm import losses, prox

FORMS = ("loss", "function")
VERDICTS = ("right", "false", "failed")
LOSSES = {
    "least_squares": losses.LeastSquares,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
}
TERMS = {
    "least_squares": lambda u, y: (u - y) ** 2 / 2,
    "logistic": lambda u, y: jnp.logaddexp(0, u) - y * u,
    "poisson": lambda u, y: jnp.exp(u) - y * u,
}
PENALTIES = {
    "none": lambda weight, n: None,
    "l1": lambda weight, n: prox.L1(weight),
    "ridge": lambda weight, n: prox.Ridge(weight),
    "nonnegative": lambda weight, n: prox.NonNegative(),
    "group": lambda weight, n: prox.GroupL1(weight, np.arange(n) // GROUP),
    "simplex": lambda weight, n: prox.Simplex(weight),
}


class Result(NamedTuple):
    x: np.ndarray  # [*w, c]
    status: jacgm.Status
    residual: float
    iterations: int

    def verdict(self, right):
        """One of VERDICTS, given whether x is right."""
        if self.status != jacgm.Status.CONVERGED:
            return "failed"
        return "right" if right else "false"

    def __str__(self):
        return f"{self.status.name}, residual {self.residual:.1e}, {self.iterations} iterations"


@partial(jax.jit, static_argnames=("form", "kind", "penalty", "intercept"))
def _minimize(A, y, rows, weight, form, kind, penalty, intercept):
    def function(x):
        u = A @ x[0] + x[1] if intercept else A @ x
        terms = TERMS[kind](u, y)
        return jnp.sum(terms if rows is None else rows * terms)

    x0, psi = jnp.zeros_like(A[0]), PENALTIES[penalty](weight, A.shape[1])
    if intercept:
        x0 = x0, jnp.zeros_like(weight)
        psi = prox.Separable((psi, None)) if psi is not None and form == "function" else psi
    f = function if form == "function" else LOSSES[kind](A, y, weights=rows, intercept=intercept)
    found = jacgm.minimize(f, x0, psi)
    w, c = found.x if intercept else (found.x, 0.0)
    return w, c, found.status, found.residual, found.iterations


def runner(problem, form, shape=None):
    """A function that solves `problem`, padded to `shape` by zero-weight rows and zero columns."""
    A, y, rows = problem.A, problem.y, problem.rows
    m, n = A.shape
    if shape:
        # The extra rows repeat the last. In a row of zeros, exp of the intercept may overflow.
        A = np.pad(np.pad(A, ((0, shape[0] - m), (0, 0)), "edge"), ((0, 0), (0, shape[1] - n)))
        y, rows = (np.pad(v, (0, shape[0] - m)) for v in (y, problem.row_weights))
    double = problem.precision == "float64"
    with jax.enable_x64(double):
        data = jax.device_put((A, y, rows, A.dtype.type(problem.weight)))

    def run():
        with jax.enable_x64(double):
            found = _minimize(*data, form, problem.kind, problem.penalty, problem.intercept)
        w, c, status, residual, iterations = map(np.asarray, found)
        x = np.append(w[:n], c)
        return Result(x, jacgm.Status(int(status)), float(residual), int(iterations))

    return run


def solve(problem, form, shape=None):
    return runner(problem, form, shape)()


def add_filters(parser):
    parser.add_argument("--form", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--verbose", action="store_true", help="list each miss")


def shares(verdicts):
    """Table cells: the total, and the count of each verdict."""
    count = Counter(verdicts)
    share = count["right"] / max(count.total(), 1)
    return count.total(), f"{count['right']} ({share:.1%})", count["false"], count["failed"]
