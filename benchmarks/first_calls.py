"""First calls, with tracing and compiling, in float32. Arguments pick rows by a part of their name.

jaxopt runs `ProximalGradient` at its defaults, through the same steps. With the argument `150`,
memory maps are counted over 150 problems instead of 3.
"""

import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.datasets import load_breast_cancer

import jacgm
from benchmarks import harness
from jacgm import losses, prox
from jacgm._transforms.memory_maps import used

X, Y = (np.float32(v) for v in load_breast_cancer(return_X_y=True))
START = np.zeros(30, "f"), np.float32(0)
SERIES = np.float32(np.sin(np.arange(99)))


def logistic(x):
    u = X @ x[0] + x[1]
    return jnp.sum(jnp.logaddexp(0, u) - Y * u)


def recurrence(x):
    state, total = 0.0, 0.0
    for target in SERIES[:15]:
        state = jnp.tanh(x[0] * state + x[1]) + x[2] * target
        total += (state - target) ** 2
    return total


def long_sum(x):
    return sum(
        (x[0] + x[1] * (k / 99) + x[2] * (k / 99) ** 2 - y) ** 2 for k, y in enumerate(SERIES)
    )


def cox(x):
    risk = X[:, :5] @ x / 100
    return jnp.sum(Y * (jax.lax.cumlogsumexp(risk) - risk))


def ours(f, x0, lam, **options):
    psi = prox.Separable((prox.L1(lam), None)) if x0 is START else prox.L1(lam)
    return jacgm.minimize(f, x0, psi, **options).x


def theirs(f, x0, lam, **_):
    def shrink(x, lam, step):
        if x0 is START:
            return jaxopt.prox.prox_lasso(x[0], lam, step), x[1]
        return jaxopt.prox.prox_lasso(x, lam, step)

    return jaxopt.ProximalGradient(f, shrink).run(jax.tree.map(jnp.asarray, x0), lam).params


def table_fit(solver, **options):
    return lambda lam: solver(logistic, START, lam, **options)[1]


def three_steps(solver):
    fit = table_fit(solver)
    return fit(1.0), jax.vmap(fit)(np.geomspace(0.1, 100, 20, dtype="f")), jax.grad(fit)(1.0)


def jitted(f, n):
    return lambda solver: jax.jit(partial(solver, f, np.zeros(n, "f")))(0.1)


def nested():
    def outer(x):
        inner = ours(lambda z: jnp.sum(jnp.cosh(z - x)), np.zeros(3, "f"), 0.1)
        return jnp.sum((inner - SERIES[:3]) ** 2 + x**2)

    return jitted(outer, 3)(ours)


RACES = {
    "a solve outside jit": lambda solver: table_fit(solver)(1.0),
    "a solve, a batch of 20 and a gradient, outside jit": three_steps,
    "a solve under jit": lambda solver: jax.jit(table_fit(solver))(1.0),
    'the same with `stop="gradient"`': lambda s: jax.jit(table_fit(s, stop="gradient"))(1.0),
    "a gradient under jit": lambda solver: jax.jit(jax.grad(table_fit(solver)))(1.0),
    "a recurrence of 15 steps": jitted(recurrence, 3),
    "a sum of 99 terms": jitted(long_sum, 3),
    "a Cox loss": jitted(cox, 5),
}
PENALTIES = {
    "`Composed`": lambda: prox.Composed(prox.L1(1.0), np.diff(np.eye(30), 2, axis=0)),
    "`Sum`": lambda: prox.Sum(prox.L2Ball(1.0), prox.TV1D(1.0)),
    "`Polyhedron`": lambda: prox.Polyhedron(X[:8] / X.mean(0), 1.0),
}


def cold(run):
    jax.clear_caches()
    return harness.clock(run)


def rows(wanted):
    for name in filter(wanted, RACES):
        peer, own = (cold(partial(RACES[name], solver)) for solver in (theirs, ours))
        yield name, f"{peer:.1f}", f"{own:.1f}", f"{own / peer:.1f}"
    f = losses.LeastSquares(X / X.mean(0), Y)
    for name in filter(wanted, PENALTIES):
        solve = jax.jit(lambda name=name: jacgm.minimize(f, START[0], PENALTIES[name]()).x)
        yield f"least squares under {name}", "", f"{cold(solve):.1f}", ""
    if wanted(name := "a solve nested in another's f"):
        yield name, "", f"{cold(nested):.1f}", ""
    if wanted("tracing"):
        peer, own = (cold(partial(lowered, solver)) for solver in (theirs, ours))
        yield "tracing and lowering alone", f"{peer:.1f}", f"{own:.1f}", f"{own / peer:.1f}"


def lowered(solver):
    jax.jit(table_fit(solver)).lower(1.0)


def maps(count):
    """The memory maps that each of so many shapes adds under a user's own `jit`."""

    @jax.jit
    def fit(A, y):
        return jacgm.minimize(losses.Logistic(A, y, intercept=True), START, prox.L1(1.0)).status

    solved, held, start = 0, [], time.perf_counter()
    for k in range(count):
        solved += int(fit(X[k:], Y[k:]) == jacgm.Status.CONVERGED)
        held.append(used())
    seconds, each = time.perf_counter() - start, np.median(np.diff(held))
    print(f"\n{solved} of {count} shapes in {seconds:.0f} s")
    print(f"{each:.0f} maps each, and at most {max(held)} in all")


def main(parts):
    def wanted(name):
        return not parts or any(part in name for part in parts)

    harness.describe("jaxopt")
    with jax.enable_x64(False):
        jnp.linalg.cholesky(jnp.eye(2))  # starts XLA and loads LAPACK, which a process does once
        harness.table(["first call, s", "jaxopt", "jacgm", "ratio"], rows(wanted))
        if "150" in parts or wanted("maps"):
            maps(150 if "150" in parts else 3)


if __name__ == "__main__":
    main(sys.argv[1:])
