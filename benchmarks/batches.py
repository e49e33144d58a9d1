"""Batched solves and a hypergradient, against jaxopt."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import jacgm
from benchmarks import harness
from benchmarks.harness import ACCURACY, DEFAULT_TOL, REFERENCE_TOL, calibrated, ms, verified
from jacgm import losses, prox


def least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def batch_judge(A, b, lam, exact):
    """A test that every lasso in a batch is within the accuracy of its dual bound."""

    def residual(x):
        return b - (A @ np.asarray(x)[..., None])[..., 0]

    def value(x):
        return (residual(x) ** 2).sum(1) / 2 + lam * abs(np.asarray(x)).sum(1)

    r = residual(exact)
    r *= np.minimum(1, lam / abs(r[:, None] @ A).max((1, 2)))[:, None]
    bound = (r * (b - r / 2)).sum(1)
    if np.any(value(exact) - bound > 0.05 * ACCURACY * bound):
        raise RuntimeError("the reference solutions are not accurate enough to judge by")
    return lambda x: bool(np.all(value(x) - bound <= ACCURACY * bound))


def batch(name, A, b, lam):
    """A is one matrix for all instances, or one for each."""
    axis, x0 = (0 if A.ndim == 3 else None), jnp.zeros(A.shape[-1])
    Lf = np.linalg.norm(A, 2, axis=(-2, -1)) ** 2

    def ours(tol, A, b):
        return jacgm.minimize(losses.LeastSquares(A, b), x0, prox.L1(lam), tol=tol).x

    def theirs(tol, A, b, Lf=None):
        step = 0.0 if Lf is None else lambda _: 1 / Lf
        solver = jaxopt.ProximalGradient(
            least_squares, jaxopt.prox.prox_lasso, stepsize=step, maxiter=100_000, tol=tol
        )
        return solver.run(x0, lam, A, b).params

    data = (jnp.asarray(A), jnp.asarray(b))
    ours = jax.jit(jax.vmap(ours, (None, axis, 0)))
    theirs = jax.jit(jax.vmap(theirs, (None, axis, 0, axis)))
    good = batch_judge(A, b, lam, ours(REFERENCE_TOL, *data))
    tolerances = harness.TOLERANCES[8:]
    times = harness.race(
        {
            "line search": calibrated(lambda tol: theirs(tol, *data, None), good, tolerances),
            "1/Lf": calibrated(lambda tol: theirs(tol, *data, Lf), good, tolerances),
            "default": verified(lambda: ours(DEFAULT_TOL, *data), good),
            "matched": calibrated(lambda tol: ours(tol, *data), good),
        },
        rounds=3,
    )
    rivals = [times["line search"], times["1/Lf"]]
    return [
        name,
        " / ".join(map(ms, rivals)),
        *(
            f"{ms(times[k])} ({' / '.join(f'{t / times[k]:.1f}x' for t in rivals)})"
            for k in ("default", "matched")
        ),
    ]


def many_lassos():
    rng = np.random.default_rng(0)
    return rng.normal(size=(2048, 30, 20)), rng.normal(size=(2048, 30)), 2.0


def sparse_codes():
    """Unit Gaussian atoms; each signal is eight of them plus noise."""
    rng = np.random.default_rng(0)
    D = rng.normal(size=(64, 256))
    D /= np.linalg.norm(D, axis=0)
    codes = rng.permuted(np.pad(rng.normal(size=(1024, 8)), ((0, 0), (0, 248))), axis=1)
    return D, codes @ D.T + 0.05 * rng.normal(size=(1024, 64)), 0.1


def hypergradient():
    """d/dlam of <c, x*(lam)> on the paper's lasso, with both solvers at their defaults."""
    f, psi, x0, _ = jacgm.problems.lasso()
    A, b, x0 = f.A.values, f.b, 0 * x0
    c = np.random.default_rng(1).normal(size=len(x0))
    x = np.asarray(jacgm.minimize(f, x0, psi, tol=REFERENCE_TOL).x)
    active = np.asarray(A)[:, x != 0]
    exact = -c[x != 0] @ np.linalg.solve(active.T @ active, np.sign(x[x != 0]))

    def ours(lam, A, b):
        return c @ jacgm.minimize(losses.LeastSquares(A, b), x0, prox.L1(lam)).x

    def theirs(lam, A, b):
        solver = jaxopt.ProximalGradient(least_squares, jaxopt.prox.prox_lasso)
        return c @ solver.run(x0, lam, A, b).params

    slopes = {"jaxopt": jax.jit(jax.grad(theirs)), "jacgm": jax.jit(jax.grad(ours))}
    errors = {name: abs(slope(psi.lam, A, b) / exact - 1) for name, slope in slopes.items()}
    times = harness.race({k: lambda g=g: g(psi.lam, A, b) for k, g in slopes.items()})
    ratio = times["jaxopt"] / times["jacgm"]
    return [
        "hypergradient",
        f"{ms(times['jaxopt'])} (error {errors['jaxopt']:.0e})",
        f"{ms(times['jacgm'])} ({ratio:.1f}x, error {errors['jacgm']:.0e})",
        "",
    ]


def rows():
    yield batch("2,048 lassos", *many_lassos())
    yield batch("1,024 sparse codes", *sparse_codes())
    yield hypergradient()


if __name__ == "__main__":
    harness.describe("jaxopt")
    harness.table(
        ["ms", "jaxopt: line search / step 1/Lf", "default", "matched"],
        rows(),
    )
