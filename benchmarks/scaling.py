"""Sparse products against SciPy's, and how time and memory grow with ten times the data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jacgm
from benchmarks import harness
from benchmarks.versus_specialists import skewed_matrix
from jacgm import losses, prox

PAIRS = 20


def arrow(n=200_000):
    """A diagonal, one full row and one full column."""
    line = np.arange(n)
    rows, columns = np.hstack([line, line, 0 * line]), np.hstack([line, 0 * line, line])
    return scipy.sparse.csr_array((np.random.default_rng(0).normal(size=3 * n), (rows, columns)))


def products(name, matrix):
    """A x and A^T r, as a loop makes them, against SciPy in its faster format."""
    A = losses.LeastSquares(matrix, np.zeros(matrix.shape[0])).A._unpack()
    x = np.random.default_rng(0).normal(size=matrix.shape[1])

    @jax.jit
    def ours(A, x):
        def pair(_, x):
            x = A.adjoint(A.apply(x), x)
            return x / jnp.linalg.norm(x)

        return jax.lax.fori_loop(0, PAIRS, pair, x)

    def theirs(A, x):
        transposed = A.T
        for _ in range(PAIRS):
            x = transposed @ (A @ x)
            x /= np.sqrt(np.sum(x * x))
        return x

    rows, columns = matrix.tocsr(), matrix.tocsc()
    np.testing.assert_allclose(ours(A, x), theirs(rows, x), atol=1e-9)
    times = harness.race(
        {
            "ours": lambda: ours(A, x),
            "csr": lambda: theirs(rows, x),
            "csc": lambda: theirs(columns, x),
        }
    )
    best, stored = min(times["csr"], times["csc"]), sum(leaf.nbytes for leaf in jax.tree.leaves(A))
    pair = (f"{t / PAIRS * 1e3:.2f}" for t in (best, times["ours"]))
    return [name, *pair, f"{times['ours'] / best:.2f}", f"{stored / matrix.nnz:.0f}"]


def cost(matrix):
    """Milliseconds for a trial and for a pair of NumPy's or SciPy's products; and the peak bytes of
    a solve without and with stand-ins."""
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    inputs = losses.LeastSquares(matrix, b), jnp.zeros(matrix.shape[1]), prox.L1(1.0)

    def peak(working_set):
        solve = jax.jit(partial(jacgm.minimize, working_set=working_set))
        memory = solve.lower(*inputs).compile().memory_analysis()
        sizes = (
            memory.argument_size_in_bytes,
            memory.temp_size_in_bytes,
            memory.output_size_in_bytes,
        )
        return sum(sizes) / 1e6

    runners = {n: partial(jacgm.trace, *inputs, iterations=n) for n in (0, 20)}
    trials = 20 + int(runners[20]().backtracks.sum())
    x = np.ones(matrix.shape[1])
    times = harness.race(runners | {"pair": lambda: matrix.T @ (matrix @ x)}, rounds=3)
    return (times[20] - times[0]) / trials * 1e3, times["pair"] * 1e3, peak(False), peak("auto")


def growth(name, make):
    small, large = cost(make(1)), cost(make(10))
    return [
        name,
        *(f"{a:.1f} to {b:.1f} ({b / a:.1f}x)" for a, b in zip(small, large, strict=True)),
    ]


def main():
    harness.describe("scipy")
    matrices = {
        "the paper's NNLS": harness.paper_problems()["nnls"][1].A,
        "skewed columns": skewed_matrix(),
        "skewed rows": skewed_matrix().T,
        "one full row and column": arrow(),
    }
    harness.table(
        ["a pair of products, ms", "SciPy", "jacgm", "time ratio", "bytes a non-zero"],
        (products(*item) for item in matrices.items()),
    )
    rng = np.random.default_rng(0)
    families = {
        "dense, 2,000 x 5,000 to 20,000 x 5,000": lambda k: rng.normal(size=(2000 * k, 5000)),
        "sparse, 1 to 10 million non-zeros": lambda k: skewed_matrix(20_000, 50_000 * k),
    }
    harness.table(
        [
            "ten times the data",
            "ms a trial",
            "ms a pair, NumPy or SciPy",
            "peak MB, plain",
            "peak MB, default",
        ],
        (growth(*item) for item in families.items()),
    )


if __name__ == "__main__":
    main()
