"""The paper's five problems against jaxopt's ProximalGradient. An argument names a figure."""

import statistics
import sys

import jax
import jax.numpy as jnp
import jaxopt
from jax.experimental.sparse import BCOO
from matplotlib.figure import Figure

import jacgm
from benchmarks import harness
from benchmarks.harness import calibrated, compile_time, ms, verified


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


def tuned(f, x0, psi, tol=None):
    return jacgm.minimize(f, x0, psi, tol=tol).x


def plain(f, x0, psi, tol=None):
    return jacgm.minimize(f, x0, psi, tol=tol, working_set=False).x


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
        return jacgm.minimize(f, x0, psi, tol=0, max_iter=count, working_set=False)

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
    f, psi, x0, Lf = problem
    good = model.judge(harness.reference(f, x0, psi))
    peers, A = jaxopt_runners(problem, model, good)
    b = jnp.asarray(model.b)

    def black_box(A, b, x0, psi):
        return jacgm.minimize(smooth_part(model), x0, psi, args=(A, b)).x

    fast, slow, opaque = map(jax.jit, (tuned, plain, black_box))
    ours = {
        "default": verified(lambda: fast(f, x0, psi), good),
        "matched": calibrated(lambda tol: fast(f, x0, psi, tol), good),
        "plain": verified(lambda: slow(f, x0, psi), good),
        "black box": verified(lambda: opaque(A, b, x0, psi), good),
    }
    times = harness.race(peers | ours)
    best = min(peers, key=times.get)
    return {
        "mode": ", ".join(best) if model.positive else best[0],
        "jaxopt": times[best],
        **{name: times[name] for name in ours},
        "overhead": trial_overhead(problem, model),
        "compile": [
            compile_time(jaxopt_solver(model, 0.0), 1e-6, x0, A, b),
            compile_time(jaxopt_solver(model, 1 / Lf), 1e-6, x0, A, b),
            compile_time(plain, f, x0, psi),
            compile_time(tuned, f, x0, psi),
        ],
    }


def draw(results, path):
    figure = Figure(figsize=(7, 2.9), layout="constrained")
    ax = figure.subplots()
    series = {
        "default": ("at its defaults", "#0072B2"),
        "matched": ("at a matched tolerance", "#56B4E9"),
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
    ours = ("default", "matched", "plain", "black box")
    rows = [
        [name, f"{ms(r['jaxopt'])} ({r['mode']})"]
        + [f"{ms(r[k])} ({r['jaxopt'] / r[k]:.1f}x)" for k in ours]
        for name, r in results.items()
    ]
    means = [statistics.geometric_mean(r["jaxopt"] / r[k] for r in results.values()) for k in ours]
    harness.table(
        ["ms", "jaxopt", *ours], [*rows, ["geometric mean", "", *(f"{m:.1f}x" for m in means)]]
    )
    harness.table(
        [
            "compile, s",
            "jaxopt, line search",
            "jaxopt, 1/Lf",
            "plain",
            "default",
            "trial / products",
        ],
        [
            [name, *(f"{t:.2f}" for t in r["compile"]), f"{r['overhead']:.2f}"]
            for name, r in results.items()
        ],
    )
    if figure_path:
        draw(results, figure_path)


if __name__ == "__main__":
    main(*sys.argv[1:])
