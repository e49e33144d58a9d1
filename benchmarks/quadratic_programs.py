"""Random quadratic programs with a known fate, and Clarabel as their judge."""

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse


class Program(NamedTuple):
    """Minimise <x, Q x> / 2 + <c, x> subject to G x <= h and A x = b."""

    Q: np.ndarray
    c: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def value(self, x):
        return x @ self.Q @ x / 2 + self.c @ x

    def violation(self, x):
        """The largest distance from x to a constraint."""
        misses = np.r_[np.maximum(self.G @ x - self.h, 0), abs(self.A @ x - self.b)]
        lengths = np.linalg.norm(np.vstack([self.G, self.A]), axis=1)
        return np.max(misses / np.where(lengths > 0, lengths, 1), initial=0)

    def by_clarabel(self, tol=1e-10):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        cones = [clarabel.ZeroConeT(len(self.b)), clarabel.NonnegativeConeT(len(self.h))]
        Q, rows = map(scipy.sparse.csc_matrix, (np.triu(self.Q), np.vstack([self.A, self.G])))
        return clarabel.DefaultSolver(
            Q, self.c, rows, np.r_[self.b, self.h], cones, settings
        ).solve()

    def rescaled(self, rng, decades):
        """The program in other units for x, F and each row; and the units of x."""
        x, g, a = (10 ** rng.uniform(-decades, decades, len(v)) for v in (self.c, self.h, self.b))
        size, F = 10 ** rng.uniform(-4, 4, 2)
        x *= size
        rows = self.G * g[:, None] * x, self.h * g, self.A * a[:, None] * x, self.b * a
        return Program(F * self.Q * x * x[:, None], F * self.c * x, *rows), x


KINDS = ("strict", "singular", "linear", "degenerate", "infeasible", "conflicting", "unbounded")


def random_program(rng, kind, n=12, m=24, equations=4):
    """A program whose optimality conditions hold at a planted x, and are then broken if need be."""
    G, A, x = rng.normal(size=(m, n)), rng.normal(size=(equations, n)), rng.normal(size=n)
    rank = {"strict": 2 * n, "linear": 0}.get(kind, n // 2)
    root = rng.integers(-3, 4, size=(rank, n)) / 4
    is_active = np.arange(m) < (n + 2 if kind in ("linear", "degenerate") else n // 3)
    p = is_active * rng.uniform(0.1, 1, m)
    if kind == "degenerate":  # repeated rows, and active ones that do not push
        G[1], A[-1], p[2:5] = 3 * G[0], A[0] - A[1], 0
    if kind == "infeasible":  # three rows add up to 0
        G[2] = -G[0] - G[1]
    if kind == "conflicting":
        A[-1] = A[0] - A[1]
    if kind == "unbounded":  # nothing resists the first entry's rise
        root[:, 0], A[:, 0], G[:, 0] = 0, 0, -abs(G[:, 0]) * ~is_active
    Q, h, b = root.T @ root, G @ x + ~is_active * rng.uniform(0.1, 1, m), A @ x
    c = -Q @ x - G.T @ p - A.T @ rng.normal(size=equations)
    gap = 10 ** rng.uniform(-2, 1)
    h[2] -= gap * (kind == "infeasible")
    b[-1] += gap * (kind == "conflicting")
    c[0] -= gap * (kind == "unbounded")
    return Program(Q, c, G, h, A, b)
