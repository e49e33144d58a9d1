"""The time of a first call, with tracing and compiling, against jaxopt's line-search mode."""

import statistics

import jax
import jax.numpy as jnp

import jacgm
from benchmarks import harness
from benchmarks.versus_jaxopt import jaxopt_solver, smooth_part
from benchmarks.versus_specialists import wide_lasso

WAYS = {
    "outside jit": lambda solve: solve,
    "under jit": jax.jit,
    "a gradient, under jit": lambda solve: jax.jit(jax.grad(lambda *a: solve(*a).sum(), 1)),
}


def first_call(way, solve, *data):
    jax.clear_caches()
    return harness.clock(lambda: way(lambda *a: solve(*a))(*data))


def seconds(way, model):
    """jaxopt's, and jacgm's with a function and with a loss."""
    data = jnp.asarray(model.A), jnp.asarray(model.b)
    x0, psi = jnp.zeros(model.A.shape[1]), jacgm.prox.L1(model.l1)
    kind = jacgm.losses.Logistic if model.logistic else jacgm.losses.LeastSquares
    solvers = (
        lambda A, b: jaxopt_solver(model, 0.0)(1e-3, x0, A, b),
        lambda A, b: jacgm.minimize(smooth_part(model), x0, psi, args=(A, b)).x,
        lambda A, b: jacgm.minimize(kind(A, b), x0, psi).x,
    )
    return [first_call(way, solve, *data) for solve in solvers]


def main():
    harness.describe("jaxopt")
    paper = harness.paper_problems()
    models = paper["lasso"][1], paper["l1lr"][1], wide_lasso()
    rows = []
    for name, way in WAYS.items():
        times = zip(*(seconds(way, model) for model in models), strict=True)
        peer, *ours = map(statistics.geometric_mean, times)
        rows.append([name, f"{peer:.1f}", *(f"{t:.1f} ({t / peer:.1f} times)" for t in ours)])
    harness.table(["first call, s", "jaxopt", "f as a function", "a built-in loss"], rows)


if __name__ == "__main__":
    main()
