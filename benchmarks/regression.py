"""A penalised regression in NumPy's extended precision, which judges every solver."""

from dataclasses import dataclass

import numpy as np

WIDE = np.longdouble
KINDS = ("least_squares", "logistic", "poisson")
PRECISIONS = ("float32", "float64")
# F is right within this share of the gain.
ACCURACY = {"float32": 1e-4, "float64": 1e-8}
GROUP = 3  # under "group", each run of this many columns is a group


def mean(kind, u):
    """The expected target at the linear predictor u, and its derivative."""
    if kind == "logistic":
        rest = np.logaddexp(0, -u)
        return np.exp(-rest), np.exp(-u - 2 * rest)
    return (np.exp(u),) * 2 if kind == "poisson" else (u, np.ones_like(u))


def group_norms(w):
    """For each entry, the norm of its group."""
    return np.repeat(np.sqrt((w.reshape(-1, GROUP) ** 2).sum(1)), GROUP)


@dataclass
class Regression:
    """F(x) = sum_i rows_i loss(A_i w + c, y_i) + penalty(w), with x = [*w, c].

    Without an intercept c is 0. The penalty is "none", "l1", "ridge", "nonnegative", "group" or
    "simplex", whose total is `weight`. A, y and rows are in the working precision.
    """

    name: str
    A: np.ndarray
    y: np.ndarray
    kind: str
    penalty: str
    weight: float
    rows: np.ndarray | None = None
    intercept: bool = True
    x_star: np.ndarray | None = None
    f_star: float = np.nan
    gain: float = np.nan  # F(baseline) - F*
    certificate: str | None = None  # what proves x*: "gap", "kkt" or nothing
    unique: bool | None = None  # None if not examined

    @property
    def precision(self):
        return self.A.dtype.name

    @property
    def row_weights(self):
        return np.ones_like(self.y) if self.rows is None else self.rows

    def predictor(self, x):
        x = np.asarray(x, WIDE)
        return self.A @ x[:-1] + x[-1]

    def derivatives(self, x):
        """The slope and the curvature of each row."""
        u, flip = self.predictor(x), 1 - 2 * self.y
        if self.kind == "logistic":  # by symmetry, so that a sure row does not cancel to 0
            doubt, curvature = mean(self.kind, flip * u)
            return self.row_weights * flip * doubt, self.row_weights * curvature
        expected, curvature = mean(self.kind, u)
        return self.row_weights * (expected - self.y), self.row_weights * curvature

    def terms(self, u, y):
        """Each row's loss above its least value, which keeps large constants out of F."""
        if self.kind == "least_squares":
            return (u - y) ** 2 / 2
        if self.kind == "logistic":
            return np.logaddexp(0, (1 - 2 * y) * u)
        shift = u - np.log(np.where(y > 0, y, 1))
        return np.where(y > 0, y * (np.expm1(shift) - shift), np.exp(u))

    def psi(self, w):
        if self.penalty in ("nonnegative", "simplex"):
            off = self.penalty == "simplex" and abs(w.sum() / self.weight - 1) > 1e-10
            return np.inf if off or w.min() < 0 else 0
        if self.penalty == "group":
            return self.weight * group_norms(w).sum() / GROUP
        return self.weight * {"none": 0, "l1": abs(w).sum(), "ridge": w @ w / 2}[self.penalty]

    def value(self, x):
        x = np.asarray(x, WIDE)
        with np.errstate(all="ignore"):
            terms = self.terms(self.predictor(x), self.y.astype(WIDE))
            return self.row_weights @ terms + self.psi(x[:-1])

    def baseline(self):
        """The intercept alone; on a simplex, the vertex of the shortest column."""
        x = np.zeros(self.A.shape[1] + 1, WIDE)
        if self.penalty == "simplex":
            x[np.linalg.norm(self.A, axis=0).argmin()] = self.weight
        if self.intercept:
            p = np.average(self.y.astype(WIDE), weights=self.row_weights)
            odds = p / (1 - p) if self.kind == "logistic" else p
            x[-1] = p if self.kind == "least_squares" else np.log(odds)
        return x

    def settle(self, x):
        """Record x as the answer."""
        self.x_star, self.f_star = x, self.value(x)
        self.gain = self.value(self.baseline()) - self.f_star

    def excess(self, x):
        """F(x) - F*, as a share of the gain."""
        with np.errstate(over="ignore"):
            return float((self.value(x) - self.f_star) / self.gain)

    def error(self, x):
        """The relative error of x, as it is or weighed by the columns' norms: the larger."""
        norms = np.append(np.linalg.norm(self.A.astype(WIDE), axis=0), np.sqrt(len(self.y)))
        off, size = x - self.x_star, np.linalg.norm
        return float(max(size(k * off) / size(k * self.x_star) for k in (1, norms)))
