"""Penalties on K x: non-negative deblurring against pyproximal, a trend filter against CVXPY."""

import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import scipy.ndimage
import scipy.sparse
from pyproximal.optimization.primaldual import PrimalDual
from sklearn.datasets import load_sample_image

import jacgm
from benchmarks import harness
from benchmarks.harness import calibrated, clock, ms, verified
from jacgm import losses, prox

SIDE, WEIGHT = 256, 1e-3
KERNEL = np.exp(-(np.arange(-3, 4) ** 2) / (2 * 1.3**2))
KERNEL /= KERNEL.sum()
# In F. The peer would need minutes for the accuracy of the other races.
IMAGE_ACCURACY = 1e-6
# The peer's primal step, and the weight of the differences beside the blur: the best of a grid.
PRIMAL_STEP, BALANCE = 4.0, 0.35
MOST_PEER_ITERATIONS = 3000


class Reached(Exception):
    """Ends a peer's run from its callback."""


def blur(image):
    """A Gaussian blur with black beyond the border, which is its own adjoint."""
    image = scipy.ndimage.correlate1d(image.reshape(SIDE, SIDE), KERNEL, 0, mode="constant")
    return scipy.ndimage.correlate1d(image, KERNEL, 1, mode="constant").ravel()


def blur_in_jax(image):
    padded = jnp.pad(image, len(KERNEL) // 2)
    rows = sum(w * padded[i : i + SIDE] for i, w in enumerate(KERNEL))
    return sum(w * rows[:, i : i + SIDE] for i, w in enumerate(KERNEL))


def deblurring():
    photo = load_sample_image("china.jpg")[50:306, 70:326].mean(2) / 255
    photo = np.maximum(photo - 0.25, 0)  # black shadows, so that the constraint binds
    seen = blur(photo) + 0.01 * np.random.default_rng(0).normal(size=SIDE**2)
    start = np.maximum(seen, 0)
    differences = pylops.Gradient((SIDE, SIDE), edge=False, kind="forward")

    def value(x):
        x = np.asarray(x).ravel()
        variation = np.hypot(*(differences @ x).reshape(2, -1)).sum()
        return ((blur(x) - seen) ** 2).sum() / 2 + WEIGHT * variation if x.min() >= 0 else np.inf

    f = losses.LeastSquares(blur_in_jax, seen.reshape(SIDE, SIDE))
    psi = prox.Sum(prox.TV2D(WEIGHT), prox.NonNegative())

    def ours(**options):
        return jacgm.minimize(f, start.reshape(SIDE, SIDE), psi, **options).x

    def peer(iterations, callback=None):
        K = pylops.VStack([pylops.FunctionOperator(blur, blur, SIDE**2), BALANCE * differences])
        terms = [pyproximal.L2(b=seen), pyproximal.L21(2, WEIGHT / BALANCE)]
        g = pyproximal.VStack(terms, nn=[SIDE**2, 2 * SIDE**2])
        # The blur is large only where the differences are small, so ‖K‖² is the larger of theirs.
        steps = PRIMAL_STEP, 0.99 / (PRIMAL_STEP * max(1, 8 * BALANCE**2))
        return PrimalDual(
            pyproximal.Box(0, np.inf), g, K, start, *steps, niter=iterations, callback=callback
        )

    compiling = clock(lambda: ours(tol=10.0)) - clock(lambda: ours(tol=10.0))
    # Neither solver gives a tight dual bound, so F* is from a solve at the default tol.
    found = []
    default = clock(lambda: found.append(ours(tol=1e-3)) or found)
    best, values = value(found[0]), []

    def watch(x):
        values.append(value(x))
        if values[-1] <= best * (1 + IMAGE_ACCURACY):
            raise Reached

    try:
        peer(MOST_PEER_ITERATIONS, watch)
    except Reached:
        matched = calibrated(lambda tol: ours(tol=tol), good(value, best, IMAGE_ACCURACY))
        times = harness.race({"ours": matched, "peer": lambda: peer(len(values))}, rounds=3)
        return row("deblurring, 256 x 256", "pyproximal", times, default, compiling)
    raise RuntimeError(f"the peer ended {values[-1] / best - 1:.1e} above F*")


def trend_filter(n=1000, lam=50.0):
    t, noise = np.linspace(0, 1, n), np.random.default_rng(0).normal(size=n)
    y = np.interp(t, [0, 0.2, 0.5, 0.7, 1], [0, 2, -1, 1, 0]) + 0.3 * noise
    D = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n), format="csr")
    z = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - y) / 2 + lam * cp.norm1(D @ z)))

    def value(x):
        return ((x - y) ** 2).sum() / 2 + lam * abs(D @ np.asarray(x)).sum()

    def peer(tol):  # the problem is built once, so CVXPY's own compilation is left out too
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return z.value

    # The residual, summed twice, is the dual solution, and gives a bound on F*.
    p = np.clip(np.cumsum(np.cumsum(y - peer(1e-13)))[:-2], -lam, lam)
    accurate = good(value, p @ (D @ y) - ((D.T @ p) ** 2).sum() / 2, harness.ACCURACY)
    f, psi = losses.LeastSquares(lambda x: x, y), prox.Composed(prox.L1(lam), D)

    def ours():
        return jacgm.minimize(f, y, psi).x

    first, direct = clock(ours), jax.jit(psi.prox)
    runs = {"ours": verified(ours, accurate), "prox": verified(lambda: direct(y), accurate)}
    times = harness.race(runs | {"peer": calibrated(peer, accurate)})
    name = f"trend filter, 1,000 points (the prox alone: {ms(times['prox'])})"
    return row(name, "CVXPY", times, times["ours"], first - times["ours"])


def good(value, best, accuracy):
    return lambda x: value(x) - best <= accuracy * best


def row(name, peer, times, default, compiling):
    ratio = f"{times['peer'] / times['ours']:.2f}"
    return (
        name,
        f"{ms(times['peer'])} ({peer})",
        ms(times["ours"]),
        ratio,
        ms(default),
        ms(compiling),
    )


def main(names):
    harness.describe("pyproximal", "cvxpy")
    cases = {"deblurring": deblurring, "trend": trend_filter}
    harness.table(
        ["ms", "peer", "jacgm, matched", "peer / jacgm", "jacgm, default", "compiling"],
        (cases[name]() for name in names or cases),
    )


if __name__ == "__main__":
    main(sys.argv[1:])
