"""The classical recursions in NumPy, as their authors state them. Each yields its iterates."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from tests.known import soft


class Model(NamedTuple):
    """1/2 ‖A x - b‖² + l1 ‖x‖₁ + l2/2 ‖x‖²."""

    A: np.ndarray
    b: np.ndarray
    l1: float
    l2: float

    def f(self, x):
        return np.sum((self.A @ x - self.b) ** 2) / 2

    def F(self, x):
        return self.f(x) + self.l1 * abs(x).sum() + self.l2 / 2 * x @ x

    def grad(self, x):
        return self.A.T @ (self.A @ x - self.b)

    def prox(self, x, step):
        return soft(x, step * self.l1) / (1 + step * self.l2)

    def T(self, y, L):
        return self.prox(y - self.grad(y) / L, 1 / L)

    def descends(self, y, L):
        s = self.T(y, L) - y
        return self.f(y + s) <= self.f(y) + self.grad(y) @ s + L / 2 * s @ s


def fista(p, x, L, monotone=False, backtrack=False):
    y, t = x, 1
    while True:
        while backtrack and not p.descends(y, L):
            L *= 2
        z, previous, t_next = p.T(y, L), x, (1 + sqrt(1 + 4 * t * t)) / 2
        x = previous if monotone and p.F(z) > p.F(previous) else z
        y, t = x + t / t_next * (z - x) + (t - 1) / t_next * (x - previous), t_next
        yield x


def robust_fista(p, x, L, r_d):
    previous, t = x, 0
    while True:
        trial = r_d * L
        while True:
            t_next = (1 + sqrt(1 + 4 * t * t * trial / L)) / 2
            y = x + (t - 1) / t_next * (x - previous)
            if p.descends(y, trial):
                break
            trial *= 2
        previous, x, t, L = x, p.T(y, trial), t_next, trial
        yield x


def fista_cp(p, x, L, mu_f, monotone=False):
    tau, mu, previous, z, t = 1 / L, mu_f + p.l2, x, x, 0
    q = tau * mu / (1 + tau * p.l2)
    while True:
        t_next = (1 - q * t * t + sqrt((1 - q * t * t) ** 2 + 4 * t * t)) / 2
        damping = (1 + tau * p.l2 - t_next * tau * mu) / (1 - tau * mu_f)
        y = x + damping * ((t - 1) * (x - previous) + t * (z - x)) / t_next
        z, previous, t = p.T(y, L), x, t_next
        x = previous if monotone and p.F(z) > p.F(previous) else z
        yield x


def fgm_1(p, x, L, mu):
    v, gamma = x, L
    while True:
        alpha = max(np.roots([L, gamma - mu, -gamma]))
        gamma_next = (1 - alpha) * gamma + alpha * mu
        y = (alpha * gamma * v + gamma_next * x) / (gamma + alpha * mu)
        v = ((1 - alpha) * gamma * v + alpha * mu * y - alpha * p.grad(y)) / gamma_next
        x, gamma = y - p.grad(y) / L, gamma_next
        yield x


def fgm_2(p, x, L, mu):
    y, alpha = x, max(np.roots([L, L - mu, -L]))
    while True:
        previous, x = x, y - p.grad(y) / L
        following = max(np.roots([1, alpha**2 - mu / L, -(alpha**2)]))
        y, alpha = x + alpha * (1 - alpha) / (alpha**2 + following) * (x - previous), following
        yield x


def fgm_3(p, x, L, mu):
    y = x
    while True:
        previous, x = x, y - p.grad(y) / L
        y = x + (sqrt(L) - sqrt(mu)) / (sqrt(L) + sqrt(mu)) * (x - previous)
        yield x


def fgm_line_search(p, x, L):
    v, A = x, 0
    while True:
        L /= 2
        while True:
            a = max(np.roots([L, -1, -A]))
            y = (A * x + a * v) / (A + a)
            g = p.grad(y)
            if p.f(y) - p.f(y - g / L) >= g @ g / (2 * L):
                break
            L *= 2
        x, v, A = y - g / L, v - a * g, A + a
        yield x


def scapg(p, x, L, mu, r_d):
    previous, alpha = x, 1
    while True:
        L *= r_d
        while True:
            following = sqrt(mu / L)
            y = x + following * (1 - alpha) / (alpha * (1 + following)) * (x - previous)
            if p.descends(y, L):
                break
            L *= 2
        previous, x, alpha = x, p.T(y, L), following
        yield x


def amgs(p, x, L):
    x0, v, A, G = x, x, 0, 0
    while True:
        L *= 0.9
        while True:
            c = 2 * (1 + p.l2 * A) / L
            a = max(np.roots([1, -c, -c * A]))
            y = (A * x + a * v) / (A + a)
            z = p.T(y, L)
            s = L * (y - z) + p.grad(z) - p.grad(y)
            if s @ (y - z) >= s @ s / L:
                break
            L *= 2
        x, A, G = z, A + a, G + a * p.grad(z)
        v = p.prox(x0 - G, A)
        yield x


def algorithm_1(p, x, L, mu_f, A, gamma, r_u, r_d, monotone):
    """Yields x with its guarantee."""
    v, mu = x, mu_f + p.l2
    while True:
        L *= r_d
        while True:
            b = gamma + A * mu
            a = b / (2 * (L - mu_f)) * (1 + sqrt(1 + 4 * (L - mu_f) * A * gamma / b**2))
            gamma_next = gamma + a * mu
            y = (A * gamma_next * x + a * gamma * v) / (A * gamma_next + a * gamma)
            if p.descends(y, L):
                break
            L *= r_u
        z = p.T(y, L)
        x = x if monotone and p.F(z) > p.F(x) else z
        v = (gamma * v + a * (L + p.l2) * z - a * (L - mu_f) * y) / gamma_next
        A, gamma = A + a, gamma_next
        yield x, A
