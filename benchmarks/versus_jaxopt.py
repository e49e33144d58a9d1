"""The paper's five problems against jaxopt's ProximalGradient. An argument names a figure."""

import statistics
import sys
from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from jax.experimental.sparse import BCOO
from matplotlib.figure import Figure

import jacgm
from benchmarks import harness
from benchmarks.harness import DEFAULT_TOL, REFERENCE_TOL, calibrated, ms, verified

COLUMNS = (
    "loss, default",
    "loss, matched",
    "function, default",
    "function, matched",
    '`stop="gradient"`',
)


def smooth_part(model):
    """f as a jaxopt user writes it."""

    def f(x, A, b):
        u = A @ x
        return jnp.sum(jax.nn.softplus(u) - b * u) if model.logistic else jnp.sum((u - b) ** 2) / 2

    return f


def jaxopt_solver(model, stepsize):
    """A function of (tol, x0, A, b). A `stepsize` of 0 selects jaxopt's line search."""
    if model.positive:
        prox, weights = jaxopt.prox.make_prox_from_projection(_non_negative), None
    elif model.l1 and model.l2:
        prox, weights = jaxopt.prox.prox_elastic_net, (model.l1, model.l2 / model.l1)
    elif model.l2:
        prox, weights = jaxopt.prox.prox_ridge, model.l2
    else:
        prox, weights = jaxopt.prox.prox_lasso, model.l1

    def solve(tol, x0, A, b):
        solver = jaxopt.ProximalGradient(
            smooth_part(model), prox, stepsize=stepsize, maxiter=100_000, tol=tol
        )
        return solver.run(x0, weights, A, b).params

    return solve


def _non_negative(x, _):
    return jnp.maximum(x, 0)


def jaxopt_runners(problem, model, good):
    """Each mode at its best tolerance; for a sparse matrix, stored both ways."""
    if model.positive:
        matrices = {
            "dense": jnp.asarray(model.A.toarray()),
            "BCOO": BCOO.from_scipy_sparse(model.A),
        }
    else:
        matrices = {"dense": jnp.asarray(model.A)}
    runners = {}
    for mode, stepsize in (("line search", 0.0), ("1/Lf", 1 / problem.Lf)):
        solve = jax.jit(jaxopt_solver(model, stepsize))
        for storage, A in matrices.items():
            data = (problem.x0, A, jnp.asarray(model.b))
            runners[mode, storage] = calibrated(lambda tol, s=solve, d=data: s(tol, *d), good)
    return runners, matrices["dense"]


def ours(solve, good, *data):
    """A jitted `solve(tol, *data)` at the default tolerance, and at its loosest passing one."""
    default = verified(lambda: solve(DEFAULT_TOL, *data), good)
    return default, calibrated(lambda tol: solve(tol, *data), good)


def trial_overhead(problem, model):
    """The time of the plain method's trials, over that of as many bare pairs of products."""
    f, psi, x0, _ = problem
    A = f.A._unpack()

    @jax.jit
    def bare(A, x, count):
        def pair(_, x):
            x = A.adjoint(A.apply(x), x)
            # Without a reduction, XLA would run a sparse pair on one thread only.
            return x / (jnp.linalg.norm(x) if model.positive else problem.Lf)

        return jax.lax.fori_loop(0, count, pair, x)

    def solve(count):
        return jacgm.minimize(f, x0, psi, tol=0, max_iter=count, stop="gradient")

    def trials(count):
        solution = solve(count)
        return int(solution.iterations + solution.counts.backtracks)

    count = 20 if model.positive else 100
    start = jnp.ones_like(x0)
    runners = {
        "short": lambda: solve(0),
        "long": lambda: solve(count),
        "bare": lambda: bare(A, start, trials_made),
    }
    trials_made = trials(count)
    runners["bare"]()
    times = harness.race(runners, rounds=11)
    return (times["long"] - times["short"]) / times["bare"]


def measure(problem, model):
    f, psi, x0, _ = problem

    @partial(jax.jit, static_argnames="stop")
    def as_loss(tol, f, x0, stop="error"):
        return jacgm.minimize(f, x0, psi, tol=tol, stop=stop).x

    @jax.jit
    def as_function(tol, A, b, x0):
        return jacgm.minimize(smooth_part(model), x0, psi, args=(A, b), tol=tol).x

    good = model.judge(as_loss(REFERENCE_TOL, f, x0))
    peers, A = jaxopt_runners(problem, model, good)
    runners = (
        *ours(as_loss, good, f, x0),
        *ours(as_function, good, A, jnp.asarray(model.b), x0),
        calibrated(lambda tol: as_loss(tol, f, x0, stop="gradient"), good),
    )
    times = harness.race(peers | dict(zip(COLUMNS, runners, strict=True)), rounds=5)
    best = min(peers, key=times.get)
    mode = ", ".join(best) if model.positive else best[0]
    return times | {"mode": mode, "jaxopt": times[best], "overhead": trial_overhead(problem, model)}


def without_a_map(n=20_000, lam=0.5):
    """A robust smoother, sum cosh(x - b) + 20 sum sqrt(1 + diff(x)²) + lam |x|, with no matrix."""
    b = np.sin(np.arange(n) / 100) + np.random.default_rng(0).normal(size=n)

    def f(x, b, xp=jnp):
        return xp.sum(xp.cosh(x - b)) + 20 * xp.sum(xp.sqrt(1 + xp.diff(x) ** 2))

    def value(x):
        return f(np.asarray(x), b, np) + lam * abs(np.asarray(x)).sum()

    @jax.jit
    def solve(tol, b):
        return jacgm.minimize(f, 0 * b, jacgm.prox.L1(lam), args=(b,), tol=tol).x

    @jax.jit
    def theirs(tol, b):
        solver = jaxopt.ProximalGradient(f, jaxopt.prox.prox_lasso, maxiter=100_000, tol=tol)
        return solver.run(0 * b, lam, b).params

    # f has a curvature of at least 1, so the shortest subgradient bounds F - F*.
    x = np.asarray(solve(REFERENCE_TOL, b))
    slope = np.sinh(x - b) - 20 * np.diff(np.pad(np.diff(x) / np.hypot(1, np.diff(x)), 1))
    shortest = np.where(x == 0, np.maximum(abs(slope) - lam, 0), slope + lam * np.sign(x))
    bound = value(x) - shortest @ shortest / 2

    def good(x):
        return value(x) - bound <= harness.ACCURACY * bound

    runners = dict(zip(COLUMNS[2:4], ours(solve, good, b), strict=True))
    times = harness.race(runners | {"jaxopt": calibrated(lambda tol: theirs(tol, b), good)})
    return times | {"mode": "line search"}


def draw(results, path):
    figure = Figure(figsize=(7, 2.9), layout="constrained")
    ax = figure.subplots()
    series = {
        "loss, matched": ("with a built-in loss", "#0072B2"),
        "function, matched": ("with a plain function", "#56B4E9"),
    }
    for shift, (key, (label, colour)) in zip((-0.2, 0.2), series.items(), strict=True):
        ratios = [r["jaxopt"] / r[key] for r in results.values()]
        places = [k + shift for k in range(len(ratios))]
        ax.bar_label(ax.bar(places, ratios, 0.38, label=f"jacgm {label}", color=colour), fmt="%.1f")
    ax.axhline(1, color="0.3", linewidth=1, label="jaxopt at its best")
    ax.set_xticks(range(len(results)), [name.replace("_", " ") for name in results])
    ax.set_ylabel("times as fast as jaxopt")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=120)


def main(figure_path=None):
    harness.describe("jaxopt")
    results = {name: measure(*case) for name, case in harness.paper_problems().items()}

    def row(name, r):
        cells = (f"{ms(r[k])} ({r['jaxopt'] / r[k]:.1f}x)" if k in r else "" for k in COLUMNS)
        overhead = f"{r['overhead']:.2f}" if "overhead" in r else ""
        return [name, f"{ms(r['jaxopt'])} ({r['mode']})", *cells, overhead]

    means = (
        statistics.geometric_mean(r["jaxopt"] / r[k] for r in results.values()) for k in COLUMNS
    )
    rows = [row(*item) for item in results.items()]
    rows += [
        ["geometric mean", "", *(f"{m:.1f}x" for m in means), ""],
        row("no linear map", without_a_map()),
    ]
    harness.table(["ms", "jaxopt", *COLUMNS, "trial / products"], rows)
    if figure_path:
        draw(results, figure_path)


if __name__ == "__main__":
    main(*sys.argv[1:])
