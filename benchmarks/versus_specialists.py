"""Sparse linear models against scikit-learn, liblinear, skglm and celer; ridge against Cholesky."""

import sys
from functools import partial

import celer
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import skglm
from sklearn import linear_model

import jacgm
from benchmarks import harness
from benchmarks.harness import DEFAULT_TOL, REFERENCE_TOL, Model, calibrated, ms, verified


def wide_lasso(m=500, n=10_000, seed=0):
    """Neighbouring columns correlated 0.6, 50 true non-zeros, and lam = lam_max / 20."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    for j in range(1, n):
        A[:, j] = 0.6 * A[:, j - 1] + 0.8 * A[:, j]
    return planted(A, 50, rng)


def skewed_matrix(m=20_000, n=50_000, seed=0):
    """About 20 non-zeros a column, with Pareto column lengths."""
    rng = np.random.default_rng(seed)
    lengths = np.minimum(7 * (1 + rng.pareto(1.5, n)), m).astype(int)
    columns = np.repeat(np.arange(n, dtype=np.int32), lengths)
    rows = rng.integers(0, m, len(columns), dtype=np.int32)
    return scipy.sparse.csc_matrix((rng.normal(size=len(rows)), (rows, columns)), (m, n))


def sparse_lasso(unit_columns):
    """500 true non-zeros on `skewed_matrix`, and lam = lam_max / 20."""
    A = skewed_matrix()
    if unit_columns:
        A = A @ scipy.sparse.diags(1 / scipy.sparse.linalg.norm(A, axis=0), format="csc")
    return planted(A, 500, np.random.default_rng(1), noise=0.1 if unit_columns else 1)


def word_lasso(share, m=20_000, n=50_000, words=50):
    """Documents of 50 words each, drawn with frequencies 1 / rank; lam = lam_max / share."""
    rng, frequencies = np.random.default_rng(0), 1 / np.arange(10, n + 10)
    drawn = rng.choice(n, m * words, p=frequencies / frequencies.sum()).astype(np.int32)
    rows = np.repeat(np.arange(m, dtype=np.int32), words)
    A = scipy.sparse.csc_matrix((np.ones(len(rows)), (rows, drawn)), (m, n))
    return planted(A, 500, rng, share=share)


def planted(A, count, rng, noise=1, share=20):
    truth = np.zeros(A.shape[1])
    truth[rng.choice(len(truth), count, replace=False)] = rng.normal(size=count)
    b = A @ truth + noise * rng.normal(size=A.shape[0])
    return Model(A, b, l1=float(abs(A.T @ b).max()) / share)


def by_columns(A):
    """The storage that coordinate descent wants, made outside the clock."""
    return A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)


def peers(model):
    """Name -> a function of the tolerance that returns the coefficients."""
    A, b, m = by_columns(model.A), model.b, len(model.b)
    common = {"fit_intercept": False, "max_iter": 100_000}
    if model.logistic:
        makers = {
            "liblinear": lambda tol: linear_model.LogisticRegression(
                C=1 / model.l1, l1_ratio=1, solver="liblinear", tol=tol, random_state=0, **common
            ),
            "skglm": lambda tol: skglm.SparseLogisticRegression(model.l1 / m, tol=tol, **common),
            "celer": lambda tol: celer.LogisticRegression(C=1 / model.l1, tol=tol, max_iter=1000),
        }
    else:
        total = model.l1 + model.l2
        common |= {"alpha": total / m, "l1_ratio": model.l1 / total}
        makers = {
            "scikit-learn": lambda tol: linear_model.ElasticNet(tol=tol, copy_X=False, **common),
            "skglm": lambda tol: skglm.ElasticNet(tol=tol, **common),
            "celer": lambda tol: celer.ElasticNet(tol=tol, **common | {"max_iter": 200}),
        }
        if A.shape[0] >= A.shape[1]:
            makers["scikit-learn, Gram"] = lambda tol: linear_model.ElasticNet(
                tol=tol, copy_X=False, precompute=True, **common
            )
    return {
        name: lambda tol, make=make: make(tol).fit(A, b).coef_.ravel()
        for name, make in makers.items()
    }


def penalty(model):
    return jacgm.prox.ElasticNet(model.l1, model.l2) if model.l2 else jacgm.prox.L1(model.l1)


def cholesky(model):
    gram = model.A.T @ model.A + model.l2 * np.eye(model.A.shape[1])
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, model.A.T @ model.b, check_finite=False)


def row(name, rivals, solve, good):
    """Race `solve(tol)` against calibrated rivals."""
    ours = {
        "default": verified(lambda: solve(DEFAULT_TOL), good),
        "matched": calibrated(solve, good, harness.TOLERANCES[4:]),
    }
    times = harness.race(rivals | ours, rounds=5)
    best = min(rivals, key=times.get)
    print(name, {k: ms(t) for k, t in times.items()}, file=sys.stderr)
    cells = (f"{ms(times[k])} ({times[best] / times[k]:.1f}x)" for k in ours)
    return [name, f"{ms(times[best])} ({best})", *cells]


def compiled(solve, model):
    """`solve(f, x0, tol)` as a jitted function of tol, with the loss built beforehand."""
    return partial(jax.jit(solve), model.loss(), jnp.zeros(model.A.shape[1]))


def single_solve(name, model):
    psi = penalty(model) if model.l1 else jacgm.prox.Ridge(model.l2)
    solve = compiled(lambda f, x0, tol: jacgm.minimize(f, x0, psi, tol=tol).x, model)
    good = model.judge(solve(REFERENCE_TOL))
    if model.l1:
        rivals = {peer: calibrated(run, good) for peer, run in peers(model).items()}
    else:
        rivals = {"Cholesky": verified(lambda: cholesky(model), good)}
    return row(name, rivals, solve, good)


def path(model):
    """50 weights, from lam_max down to a hundredth of it."""
    A, b, m = by_columns(model.A), model.b, len(model.b)
    weights = abs(A.T @ b).max() * np.geomspace(1, 0.01, 50)
    models = [Model(model.A, b, l1=lam) for lam in weights]
    solve = compiled(lambda f, x0, tol: jacgm.path(f, x0, jacgm.prox.L1, weights, tol=tol).x, model)
    exact = solve(REFERENCE_TOL)
    judges = [each.judge(x) for each, x in zip(models, exact, strict=True)]

    def good(xs):
        return all(judge(x) for judge, x in zip(judges, np.asarray(xs), strict=True))

    alphas = weights / m
    rivals = {
        "scikit-learn": lambda tol: (
            linear_model.lasso_path(A, b, alphas=alphas, tol=tol, max_iter=100_000, copy_X=False)[
                1
            ].T
        ),
        "skglm": lambda tol: skglm.Lasso(tol=tol, fit_intercept=False).path(A, b, alphas)[1].T,
        "celer": lambda tol: (
            celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol, max_iter=200)[1].T
        ),
    }
    rivals = {peer: calibrated(run, good, harness.TOLERANCES[12:]) for peer, run in rivals.items()}
    return row("path of 50", rivals, solve, good)


def main(names):
    harness.describe("scikit-learn", "skglm", "celer")
    paper = {name: model for name, (_, model) in harness.paper_problems().items()}
    cases = {
        name: lambda name=name: single_solve(name, paper[name])
        for name in ("lasso", "elastic_net", "l1lr", "ridge")
    }
    cases["wide"] = lambda: single_solve("wide lasso", wide_lasso())
    cases["path"] = lambda: path(wide_lasso())
    cases["sparse"] = lambda: single_solve("sparse lasso", sparse_lasso(False))
    cases["unit"] = lambda: single_solve("sparse lasso, unit columns", sparse_lasso(True))
    for share in (20, 200):
        cases[f"words{share}"] = lambda k=share: single_solve(
            f"words, lam_max / {k}", word_lasso(k)
        )
    harness.table(
        ["ms", "fastest peer", "default", "matched"],
        (cases[name]() for name in names or cases),
    )


if __name__ == "__main__":
    main(sys.argv[1:])
