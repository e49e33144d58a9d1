"""The reference solver: active-set proximal Newton on standardised columns, and its certificates.

Gradients and x are in extended precision and the factorisations in float64, so that each Newton
step is also a step of iterative refinement. It serves the elementwise penalties.
"""

import numpy as np
from scipy.linalg import cho_solve

from benchmarks.regression import WIDE

DAMPING = 1e-10  # on singular values: a null direction gets a long step, which a kink cuts short


def solve(problem, start=None):
    """Record the answer and its certificate in `problem`, and return it."""
    x = problem.baseline() if start is None else np.asarray(start, WIDE)
    value, quiet = problem.value(x), 0
    for _ in range(200):
        step = _newton_step(problem, x)
        for length in 0.5 ** np.arange(60):
            trial = problem.value(x + length * step)
            if trial <= value * (1 + 1e-13):
                break
        else:
            break
        quiet += value - trial <= 1e-13 * value
        x, value = x + length * step, trial
        if quiet == 3:
            break
    problem.settle(x)
    if problem.penalty in ("l1", "ridge") and duality_gap(problem, x) <= 1e-10 * problem.gain:
        problem.certificate = "gap"
    else:
        problem.certificate = "kkt" if kkt_residual(problem, x) <= 1e-16 else None
    return problem


def _weights(problem):
    return (problem.weight * (problem.penalty == name) for name in ("l1", "ridge"))


def _newton_step(problem, x):
    l1, l2 = _weights(problem)
    slope, curvature = problem.derivatives(x)
    curvature = np.maximum(curvature, 1e-40 * curvature.max())  # within the range of float64
    A, centre, lift = problem.A.astype(WIDE), 0 * x[:-1], 0
    if problem.intercept:
        centre = A[0] + curvature @ (A - A[0]) / curvature.sum()
        A, lift = A - centre, -slope.sum() / curvature.sum()
    root = np.sqrt(curvature)[:, None] * A
    norms = np.sqrt((root**2).sum(0) + l2)
    scale = 2.0 ** np.frexp(norms)[1]  # powers of two keep a step to a kink exact
    stacked = np.vstack([root / scale, np.diag(np.hypot(np.sqrt(l2) / scale, DAMPING))])
    R = np.linalg.qr(stacked.astype(float), mode="r")
    gradient = (slope @ A + l2 * x[:-1]) / scale
    step = _active_set(R, gradient, x[:-1] * scale, l1 / scale, problem.penalty) / scale
    return np.append(step, lift - centre @ step)


def _active_set(R, gradient, w, l1, penalty):
    """The d that minimises gradient d + |R d|² / 2 + l1 |w + d|, with w + d >= 0 if asked."""
    kinked = penalty in ("l1", "nonnegative")
    d, sign, seen = np.zeros_like(w), np.sign(w) if kinked else np.ones_like(w), set()
    while True:
        free, move = sign != 0, np.zeros_like(w)
        if free.any():
            pull = (gradient + l1 * sign + R.T @ (R @ d))[free].astype(float)
            move[free] = -cho_solve((np.linalg.qr(R[:, free], mode="r"), False), pull)
        crossing = np.flatnonzero(kinked & (sign * move < 0) & (sign * (w + d + move) <= 0))
        if crossing.size:
            lengths = -(w + d)[crossing] / move[crossing]
            j = crossing[lengths.argmin()]
            d += lengths.min() * move
            d[j], sign[j] = -w[j], 0
            continue
        d += move
        pull = gradient + R.T @ (R @ d)
        violation = np.where(free, 0, -pull if penalty == "nonnegative" else abs(pull) - l1)
        j, face = violation.argmax(), tuple(sign)
        if violation[j] <= 0 or face in seen:  # only rounding brings a face back
            return d
        seen.add(face)
        sign[j] = -np.sign(pull[j])


def duality_gap(problem, x):
    """A bound on F(x) - F* under "l1" or "ridge", as a sum of Fenchel-Young gaps."""
    l1, l2 = _weights(problem)
    w, u, rows = x[:-1], problem.predictor(x), problem.row_weights
    slope, curvature = problem.derivatives(x)
    if problem.intercept:
        slope = slope - curvature * slope.sum() / curvature.sum()
    pull = slope @ problem.A
    if l1:
        shrink = l1 / max(l1, abs(pull).max())
        slope, gap = shrink * slope, l1 * abs(w).sum() + shrink * pull @ w
    else:
        gap = ((pull + l2 * w) ** 2).sum() / (2 * l2)
    slope, y = slope / rows, problem.y
    with np.errstate(all="ignore"):
        if problem.kind == "logistic":
            doubt = (1 - 2 * y) * slope
            entropy = np.where(doubt == 0, 0, doubt * np.log(doubt))
            entropy += np.where(doubt == 1, 0, (1 - doubt) * np.log1p(-doubt))
            return gap + rows @ (problem.terms(u, y) + entropy - slope * u)
        if problem.kind == "poisson" and (slope + y).min() < 0:
            return np.inf
        return gap + rows @ problem.terms(u, slope + y)


def kkt_residual(problem, x):
    """The largest violation of optimality, relative to the terms that make up the gradient."""
    l1, l2 = _weights(problem)
    w, A = x[:-1], problem.A
    slope, curvature = problem.derivatives(x)
    sizes = abs(slope) + problem.row_weights * abs(problem.y)
    sizes += curvature * (abs(A) @ abs(w) + abs(x[-1]))
    pull = slope @ A + l2 * w
    at_zero = -pull if problem.penalty == "nonnegative" else abs(pull) - l1
    violation = np.where(w == 0, at_zero, abs(pull + l1 * np.sign(w)))
    worst = (violation / (sizes @ abs(A) + np.finfo(WIDE).tiny)).max()
    return max(worst, problem.intercept * abs(slope.sum()) / sizes.sum())
