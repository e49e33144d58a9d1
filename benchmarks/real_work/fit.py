"""A penalised model in NumPy, which judges every solver by weak duality."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp, softmax, xlogy

from benchmarks.harness import ACCURACY

GROUP = 10  # neighbouring columns to a group


def entropy(*shares):
    return sum(xlogy(p, p).sum() for p in (np.maximum(p, 0) for p in shares))


# For a prediction u and a target y: f, its slope, its curvature, and its conjugate at a slope s.
FAMILIES = {
    "squares": (
        lambda u, y: ((u - y) ** 2).sum() / 2,
        lambda u, y: u - y,
        np.ones_like,
        lambda s, y: (s * (s / 2 + y)).sum(),
    ),
    "logistic": (
        lambda u, y: (np.logaddexp(0, u) - y * u).sum(),
        lambda u, y: expit(u) - y,
        lambda u: expit(u) * expit(-u),
        lambda s, y: entropy(y + s, 1 - y - s),
    ),
    "poisson": (
        lambda u, y: (np.exp(u) - y * u - y * (1 - np.log(np.maximum(y, 1)))).sum(),
        lambda u, y: np.exp(u) - y,
        np.exp,
        lambda s, y: entropy(y + s) - (s + y * np.log(np.maximum(y, 1))).sum(),
    ),
    "softmax": (
        lambda u, y: logsumexp(u, axis=1).sum() - (y * u).sum(),
        lambda u, y: softmax(u, axis=1) - y,
        lambda u: softmax(u, axis=1),
        lambda s, y: entropy(y + s),
    ),
}
# The parts of which a norm is the sum, and its dual norm the largest.
PARTS = {
    "l1": abs,
    "group": lambda w: np.linalg.norm(w.reshape(-1, GROUP), axis=1),
    "rows": lambda w: np.linalg.norm(w, axis=1),
    "nuclear": lambda w: np.linalg.svd(w, compute_uv=False),
}


@dataclass
class Fit:
    """family(A w + c, y) + lam penalty(w). For "nuclear", A is a mask on the entries of w."""

    A: object
    y: np.ndarray
    family: str
    penalty: str
    lam: float = 0.0
    intercept: bool = True

    @property
    def shape(self):
        return self.y.shape if self.penalty == "nuclear" else (self.A.shape[1], *self.y.shape[1:])

    def predict(self, w, c):
        return (self.A * w if self.penalty == "nuclear" else self.A @ w) + c

    def pull(self, slope):
        return -(self.A * slope if self.penalty == "nuclear" else self.A.T @ slope)

    def at(self, share):
        """The fit with lam at this share of the least that makes w zero."""
        slope = self.y.mean(0) * self.intercept - self.y
        return replace(self, lam=share * float(PARTS[self.penalty](self.pull(slope)).max()))

    def value(self, w, c):
        f = FAMILIES[self.family][0](self.predict(w, c), self.y)
        if self.penalty == "positive":
            return f if w.min() >= 0 else np.inf
        if self.penalty == "ridge":
            return f + self.lam * (w**2).sum() / 2
        return f + self.lam * PARTS[self.penalty](w).sum()

    def lower_bound(self, w, c):
        """The dual value of the slopes at (w, c), once they are made feasible."""
        _, slope, curvature, conjugate = FAMILIES[self.family]
        u = self.predict(w, c)
        s, h = slope(u, self.y), curvature(u)
        if self.intercept:
            s = s - h * s.sum(0) / h.sum(0)
        pull = self.pull(s)
        if self.penalty == "ridge":
            return -conjugate(s, self.y) - (pull**2).sum() / (2 * self.lam)
        if self.penalty == "positive":  # the columns have positive sums
            return -conjugate(s + max((pull / self.A.sum(0)).max(), 0), self.y)
        return -conjugate(s / max(PARTS[self.penalty](pull).max() / self.lam, 1), self.y)

    def judge(self, *reference):
        """A test of (w, c) for the races' accuracy, from a very accurate solution."""
        bound = self.lower_bound(*reference)
        allowed = ACCURACY * max(1, bound)
        if not self.value(*reference) - bound <= 0.05 * allowed:
            raise RuntimeError("the reference solution is not accurate enough to judge by")
        return lambda w, c: self.value(np.asarray(w), np.asarray(c)) - bound <= allowed
