"""Correct a planted answer for rounding: Newton's method on its face, in extended precision."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks.regression import GROUP, WIDE, group_norms


def solve(problem, start):
    """Record the answer in `problem`, certified if it is optimal off the face too."""
    x = np.array(start, WIDE)
    A = np.column_stack([problem.A, np.ones(len(problem.y))])
    face = np.append(x[:-1] != 0, problem.intercept)
    basis = np.eye(len(x))
    if problem.penalty == "simplex":  # the largest entry keeps the sum
        keeper = x[:-1].argmax()
        x[keeper] += problem.weight - x[:-1].sum()
        basis[keeper, :-1], face[keeper] = -1, False
    basis = basis[:, face]

    curvature = problem.derivatives(x)[1].astype(float)
    root = np.sqrt(curvature)[:, None] * A.astype(float)
    hessian = root.T @ root + np.pad(_hessian(problem, x[:-1]), (0, 1))
    factor = cho_factor(basis.T @ hessian @ basis)
    for _ in range(4 * face.any()):
        gradient = problem.derivatives(x)[0] @ A + np.append(_gradient(problem, x[:-1]), 0)
        step = basis @ cho_solve(factor, (gradient @ basis).astype(float))
        x -= step
    problem.settle(x)
    settled = not face.any() or problem.error(x + step) <= 1e-8
    same_face = problem.penalty not in ("l1", "simplex") or (x * start >= 0)[:-1].all()
    problem.certificate = "kkt" if settled and same_face and _zeros_hold(problem, x) else None
    return problem


def _gradient(problem, w):
    if problem.penalty == "group":
        return problem.weight * w / np.where(w == 0, 1, group_norms(w))
    return problem.weight * {"l1": np.sign(w), "ridge": w}.get(problem.penalty, 0 * w)


def _hessian(problem, w):
    identity = np.eye(len(w))
    if problem.penalty != "group":
        return problem.weight * (problem.penalty == "ridge") * identity
    norms, labels = np.where(w == 0, 1, group_norms(w)), np.arange(len(w)) // GROUP
    along = np.outer(w / norms, w / norms) * (labels == labels[:, None])
    return (problem.weight * (identity - along) / norms).astype(float)


def _zeros_hold(problem, x):
    w, slope = x[:-1], problem.derivatives(x)[0]
    pull, noise = -slope @ problem.A, 1e-15 * (abs(slope) + abs(problem.y)) @ abs(problem.A)
    if problem.penalty == "simplex":
        violation = pull - pull[w.argmax()] - noise[w.argmax()]
    else:
        violation = group_norms(pull) if problem.penalty == "group" else abs(pull)
        violation -= problem.weight * (problem.penalty in ("l1", "group"))
    return (violation <= noise)[w == 0].all()
