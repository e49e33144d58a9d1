"""Problems with known answers: plant x and a subgradient, and choose the target to suit them."""

import itertools
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks import reference, refinement
from benchmarks.regression import GROUP, KINDS, WIDE, Regression, group_norms, mean

TOL = {"float32": 1e-3, "float64": 1e-6}  # jacgm's defaults
DESIGNS = ("independent", "correlated", "offset", "collinear")
ELEMENTWISE = ("none", "l1", "ridge", "nonnegative")
# A collinear column is one of these blends of the two before it.
BLENDS = np.array([(1, 0), (2, 0), (-16, 0), (1 / 64, 0), (1, 1), (1, -1), (0.5, 0.5), (3, 2)])
# A share of problems is beyond the working precision, though within the reference's.
EXTREME_SHARE = 0.04
EXTREME_CLOSENESS = {"float32": (3, 6), "float64": (5.5, 7)}


class Cell(NamedTuple):
    """What the problems that share one compiled program have in common."""

    kind: str
    penalty: str
    intercept: bool
    shape: tuple[int, int]


class Limits(NamedTuple):
    """Ranges, in decades."""

    spread: float  # between the columns' sizes
    overall: float  # of A and of the target, each way from 1
    closeness: tuple[float, float]  # of correlated columns, and of offset ones to the intercept


def _small_cells():
    for (i, kind), (j, penalty) in itertools.product(enumerate(KINDS), enumerate(ELEMENTWISE)):
        for intercept in (True, False) if i == 0 else ((i + j) % 2 == 0,):
            yield Cell(kind, penalty, intercept, (60, 12) if (j // 2 + intercept) % 2 else (30, 6))


# Family -> the number of problems in each precision, and the cells that they take in turn.
FAMILIES = {
    "small": (5000, list(_small_cells())),
    "large": (36, [Cell(KINDS[0], p, p != "ridge", (1500, 1000)) for p in ELEMENTWISE[:3]]),
    "group": (300, [Cell(kind, "group", kind != "poisson", (60, 12)) for kind in KINDS]),
    "simplex": (300, [Cell(kind, "simplex", kind == "logistic", (60, 12)) for kind in KINDS]),
}
LIMITS = {
    ("small", "float32"): Limits(6, 3, (0, 2)),
    ("small", "float64"): Limits(12, 30, (0, 4.5)),
    ("large", "float64"): Limits(6, 10, (0, 2)),
    ("group", "float64"): Limits(6, 10, (0, 3)),
    ("simplex", "float64"): Limits(6, 10, (0, 3)),
}


def cell(family, index):
    cells = FAMILIES[family][1]
    return cells[index % len(cells)]


def build(name):
    """The problem with an id such as "small/float32/17". What follows a colon is ignored."""
    family, precision, index = name.split(":")[0].split("/")
    rng = np.random.default_rng([zlib.crc32(f"{family}/{precision}".encode()), int(index)])
    kind, penalty, intercept, shape = cell(family, int(index))
    design = rng.choice([d for d in DESIGNS if intercept or d != "offset"])
    extreme = family == "small" and rng.random() < EXTREME_SHARE
    limits = LIMITS[family, precision]
    limits = limits._replace(closeness=EXTREME_CLOSENESS[precision]) if extreme else limits

    # Every design is planted on independent columns, and `copies` are then filled in.
    copies = GROUP * np.arange(max(shape[1] // 50, 1) * (design == "collinear")) + 2
    sizes = _sizes(rng, shape[1], copies, limits, family != "small")
    A = (_columns(rng, shape, design, copies, limits) * sizes).astype(precision)
    w, pull = _answer(rng, penalty, sizes, copies)
    for j in copies:
        blend = _blend(rng, penalty, pull[j - 2 : j])
        A[:, j] = A[:, j - 2 : j] @ blend
        w[j] = w[j - 2 : j] @ blend if penalty in ("ridge", "group") else 0
    w /= (A @ w).std() if intercept else np.sqrt(np.mean((A @ w) ** 2))
    if kind == "least_squares":
        w *= 10 ** rng.uniform(-limits.overall, limits.overall)
    if penalty in ("ridge", "group"):
        pull = (
            w if penalty == "ridge" else w / np.where(w == 0, 1, group_norms(w)) + pull * (w == 0)
        )

    c, y, rows, weight = _target(rng, kind, intercept, A, w, pull, copies, limits)
    weight = w.sum() if penalty == "simplex" else weight
    label = f"{family}/{precision}/{index}:{kind}:{penalty}:{design}" + ":extreme" * extreme
    y, rows = y.astype(precision), None if rows is None else rows.astype(precision)
    problem = Regression(label, A, y, kind, penalty, float(A.dtype.type(weight)), rows, intercept)
    x = np.append(w, c)
    (reference.solve if family == "small" else refinement.solve)(problem, x)
    problem.unique = not any(_tied(problem, j) for j in copies)
    return problem


def delicate(problem):
    """Whether x* moves by more than tol when A and y change by about one rounding error."""
    rng, eps = np.random.default_rng(0), np.finfo(problem.precision).eps

    def shaken(data):
        return data.astype(WIDE) * (1 + rng.normal(size=data.shape).astype(WIDE) * eps / 2)

    y = problem.y if problem.kind == "logistic" else shaken(problem.y)
    solver = reference if problem.penalty in ELEMENTWISE else refinement
    moved = solver.solve(replace(problem, A=shaken(problem.A), y=y), problem.x_star)
    return problem.error(moved.x_star) > TOL[problem.precision]


def _sizes(rng, n, copies, limits, widest):
    """The columns' sizes. A penalty is weighed against column 0, which is always in use."""
    spread = limits.spread * (1 if widest else rng.choice([0, rng.random(), 1, 1]))
    places = rng.permutation(np.append([-0.5, 0.5], rng.uniform(-0.5, 0.5, n - 2)))
    sizes = 10 ** (spread * places + rng.uniform(-limits.overall, limits.overall))
    for j in copies:  # far above column 0, a penalty could not tell collinear columns apart
        above = 10 ** rng.uniform(*limits.closeness) if j > 2 else 1
        sizes[j - 2 : j + 1] = 2 ** np.round(np.log2(sizes[0] * above))
    return sizes


def _columns(rng, shape, design, copies, limits):
    Z, closeness = rng.normal(size=shape), 10 ** rng.uniform(*limits.closeness)
    if design == "correlated":
        factors = rng.integers(1, shape[1] // 2 + 1)
        common = rng.normal(size=(shape[0], factors)) @ rng.normal(size=(factors, shape[1]))
        Z = (common / common.std(0) + Z / closeness) / np.hypot(1, 1 / closeness)
    if design == "offset":
        Z += closeness * rng.uniform(0.5, 1, shape[1]) * (rng.random(shape[1]) < 0.5)
    for j in copies:  # few bits, so that blends are exact
        Z[:, j - 2 : j] = np.round(16 * Z[:, j - 2 : j]) / 16
    return Z


def _answer(rng, penalty, sizes, copies):
    """Coefficients, and a subgradient there of the penalty at weight 1."""
    n, ratio = len(sizes), sizes / sizes[0]
    w = (rng.choice([-1, 1], n) * rng.uniform(0.3, 1, n) / sizes).astype(WIDE)
    inside = rng.uniform(-0.9, 0.9, n) * np.minimum(ratio, 1)
    used = rng.random(n) < 0.6
    used[0] = True
    if penalty in ("ridge", "group"):
        w *= ratio**2 / (1 + ratio**2)
    if penalty == "group":
        used[copies - 2] = True
        return w * np.repeat(used[::GROUP], GROUP), inside / np.sqrt(GROUP)
    if penalty == "nonnegative":
        return abs(w) * used, -abs(inside) * ratio.clip(1) * ~used * sizes[0]
    if penalty in ("none", "ridge"):
        return w, 0 * w
    level = rng.choice([-1, 1]) if penalty == "simplex" else 1  # the multiplier of the sum
    used &= ratio >= 1
    if penalty == "simplex":
        return abs(w) * used, np.where(used, level, min(level, 0) - abs(inside))
    return w * used, np.where(used, np.sign(w), inside)


def _blend(rng, penalty, pulls):
    """A blend of two columns whose own coefficient may rest at 0. A plain copy always may."""
    pull = BLENDS @ pulls
    allowed = {"l1": abs(pull) <= 1, "nonnegative": pull <= 0, "simplex": pull <= pulls[0]}
    return rng.choice(BLENDS[allowed.get(penalty, slice(None))])


def _target(rng, kind, intercept, A, w, pull, copies, limits):
    """The intercept, y, row weights and penalty weight that make the gradient -weight * pull."""
    u, free = A @ w, np.delete(np.arange(len(w)), copies)
    if kind == "least_squares":
        c = u.std() * rng.normal() * 10 ** rng.uniform(*limits.closeness) / 10
        c, size = (c - rng.integers(2) * u.mean()) * intercept, u.std()
    else:
        c, size = (rng.uniform(-1, 1 if kind == "logistic" else 6) - u.mean()) * intercept, 1
    B = np.column_stack([A[:, free].astype(float), np.ones((len(u), int(intercept)))])
    norms = np.linalg.norm(B, axis=0)
    Q, R = np.linalg.qr(B / norms)
    wanted = np.append(-pull[free], [0] * intercept) / norms
    slope, noise = Q @ np.linalg.solve(R.T, wanted.astype(float)), rng.normal(size=len(u))
    weight = size * 10 ** rng.uniform(-2, 0) / slope.std() if slope.any() else 0
    level = 1 if kind == "logistic" else rng.choice([0, 10 ** rng.uniform(-3, 0), 1])
    slope = weight * slope + size * level * (noise - Q @ (Q.T @ noise))
    expected = mean(kind, u + c)[0]
    if kind == "logistic":  # a label gives a row's slope its sign, and a weight its size
        return c, slope < 0, slope / (expected - (slope < 0)), weight
    shrink = 1 / max(1, 1.1 * (slope / expected).max()) if kind == "poisson" else 1
    return c, expected - shrink * slope, None, shrink * weight


def _tied(problem, j):
    """Whether weight can pass between column j and the two that it blends, at no cost."""
    if problem.penalty in ("ridge", "group"):
        return False
    w, slope = problem.x_star[:-1], problem.derivatives(problem.x_star)[0]
    A = problem.A[:, j - 2 : j + 1].astype(WIDE)
    pull, noise = -slope @ A, 1e-13 * (abs(slope) + abs(problem.y)) @ abs(A)
    if problem.penalty == "simplex":
        pull = pull + slope @ problem.A[:, 0]
    slack = problem.weight - abs(pull) if problem.penalty == "l1" else -pull
    open_ = (w[j - 2 : j + 1] != 0) | (slack <= noise) | (problem.penalty == "none")
    return open_.any() and np.linalg.matrix_rank(A[:, open_].astype(float)) < open_.sum()
