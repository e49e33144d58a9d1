"""The paper's bounds, and its model of the cost of an iteration.

These functions read a finished `History` on the host, in float64. A history may be batched.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jacgm._results import History
from jacgm._support.arrays import Numeric, PyTree
from jacgm.methods import BorderACGM, Method
from jacgm.methods._amgs import AMGS
from jacgm.methods._family import BacktrackingFISTA
from jacgm.methods._ista import ISTA

__all__ = [
    "Costs",
    "IterationCosts",
    "gap_sequence",
    "initial_gap",
    "iteration_costs",
    "iterations_needed",
    "line_search_overhead",
    "matching_r_d",
    "upper_bound",
    "wall_clock",
    "worst_case_bound",
]


def _host(value: Numeric) -> np.ndarray:
    return np.asarray(value, np.float64)


def _squared_distance(x: PyTree, x_star: PyTree) -> np.ndarray:
    """‖x - x*‖², for each entry of any leading axes of x."""

    def of_leaf(leaf: Numeric, optimum: Numeric) -> np.ndarray:
        squares = _host(abs(np.asarray(leaf) - np.asarray(optimum))) ** 2
        return squares.sum(tuple(range(-np.ndim(optimum), 0)))

    return np.sum(jax.tree.leaves(jax.tree.map(of_leaf, x, x_star)), axis=0)


def initial_gap(
    x0: PyTree, x_star: PyTree, excess: Numeric = 0, *, A0: Numeric = 0, gamma0: Numeric = 1
) -> np.ndarray:
    """Delta_0 = A0 (F(x0) - F*) + gamma0/2 ‖x0 - x*‖², where `excess` is F(x0) - F*.

    For `BorderACGM`, A0 = 1 and gamma0 = mu.

    >>> float(initial_gap(3.0, 1.0))
    2.0
    """
    return A0 * np.where(A0 == 0, 0, _host(excess)) + gamma0 / 2 * _squared_distance(x0, x_star)


def upper_bound(guarantee: Numeric, delta0: Numeric) -> np.ndarray:
    """Delta_0 / A_k, which bounds F(x_k) - F*. It is infinite where the guarantee is 0.

    >>> upper_bound([0.0, 4.0], 2.0).tolist()
    [inf, 0.5]
    """
    A = _host(guarantee)
    return np.where(A > 0, _host(delta0) / np.where(A > 0, A, 1), np.inf)


def gap_sequence(
    history: History, x_star: PyTree, F_star: Numeric, *, mu: Numeric = 0, gamma0: Numeric = 1
) -> np.ndarray:
    """Delta_k = A_k (F(x_k) - F*) + gamma_k/2 ‖v_k - x*‖², which never rises without restart.

    Here v_k = x_k + d_k and gamma_k = gamma0 + (A_k - A0) mu. It serves all three forms of ACGM,
    and the methods that restrict them; for `BorderACGM`, gamma0 = mu. The history must come from
    `keep_iterates=True` and `restart=False`.

    >>> import jacgm
    >>> method = jacgm.ACGM(L0=2.0, restart=False)
    >>> history = jacgm.trace(lambda x: x**2, 2.0, method=method, iterations=3, keep_iterates=True)
    >>> float(gap_sequence(history, 0.0, 0.0)[0])
    2.0
    """
    if history.x is None:
        raise ValueError("history has no iterates: call trace with keep_iterates=True")
    A = _host(history.guarantee)
    gamma = gamma0 + (A - A[..., :1]) * mu
    vertex = jax.tree.map(np.add, history.x, history.d)
    excess = np.where(A == 0, 0, _host(history.value) - F_star)
    return A * excess + gamma / 2 * _squared_distance(vertex, x_star)


def _worst_case(Lf: float, method: Method, mu_f: Any, mu_psi: Any) -> tuple[float, float]:
    """L_u - mu_f and q_u."""
    if isinstance(method, AMGS | ISTA):
        raise ValueError("method must be a form or a restriction of ACGM, unlike AMGS and ISTA")
    if method.restart or method.L0 is None:
        raise ValueError("method must have restart=False and a given L0, as in the theorem")
    mu_f = float(mu_f if method.mu_f is None else method.mu_f)
    mu_psi = float(mu_psi if method.mu_psi is None else method.mu_psi)
    mu = mu_f + mu_psi
    if not isinstance(method, BorderACGM) and method.gamma0 < method.A0 * mu:
        raise ValueError("the theorem needs gamma0 >= A0 mu")
    if not method.line_search and Lf > method.L0:
        raise ValueError("the theorem needs a fixed L0 to be at least Lf")
    Lu = float(max(method.r_u * Lf, method.r_d * method.L0) if method.line_search else method.L0)
    return Lu - mu_f, mu / (Lu + mu_psi)


def worst_case_bound(
    k: Numeric, delta0: float, Lf: float, method: Method, *, mu_f: float = 0, mu_psi: float = 0
) -> np.ndarray:
    """The convergence theorem's bound on F(x_k) - F*, known before the run, for k >= 1.

        min(4 / (k + 1)², (1 - sqrt(q_u))^(k - 1)) (L_u - mu_f) Delta_0 / gamma0

    L_u = max(r_u Lf, r_d L0), or L0 for a fixed step, and q_u = mu / (L_u + mu_psi). `mu_f` and
    `mu_psi` stand in for those that the method reads from the problem.

    >>> from jacgm import methods
    >>> float(worst_case_bound(3, 2.0, 8.0, methods.fista(8.0)))
    4.0
    """
    spread, q = _worst_case(Lf, method, mu_f, mu_psi)
    k = _host(k)
    rate = np.minimum(4 / (k + 1) ** 2, (1 - np.sqrt(q)) ** np.maximum(k - 1, 0))
    return np.where(k >= 1, rate * spread * delta0 / _gamma0(method, mu_f, mu_psi), np.inf)


def _gamma0(method: Method, mu_f: float, mu_psi: float) -> float:
    if not isinstance(method, BorderACGM):
        return float(method.gamma0)
    given = ((method.mu_f, mu_f), (method.mu_psi, mu_psi))
    return float(sum(other if own is None else own for own, other in given))


def iterations_needed(
    accuracy: float, delta0: float, Lf: float, method: Method, *, mu_f: float = 0, mu_psi: float = 0
) -> int:
    """The least k at which `worst_case_bound` is at most `accuracy`.

    >>> from jacgm import methods
    >>> iterations_needed(4.0, 2.0, 8.0, methods.fista(8.0))
    3
    """
    if not accuracy > 0 or not np.isfinite(delta0 * Lf):
        raise ValueError("accuracy must be positive, and delta0 and Lf finite")

    def enough(k: int) -> bool:
        bound = worst_case_bound(float(k), delta0, Lf, method, mu_f=mu_f, mu_psi=mu_psi)
        return bool(bound <= accuracy)

    low, high = 0, 1
    while not enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


class Costs(NamedTuple):
    """Wall-clock time units (WTU) of f, grad f, Psi and the prox; by default, the paper's.

    WTU are a model of parallel speculation, in which the tests on one iteration run beside the
    next. They are not measured time, and jacgm does not run that way.
    """

    t_f: float = 1
    t_g: float = 2
    t_psi: float = 0
    t_p: float = 0


class IterationCosts(NamedTuple):
    """WTU of an iteration, and what each backtrack and each overshoot adds."""

    base: float
    backtrack: float
    overshoot: float


def iteration_costs(method: Method, costs: Costs = Costs()) -> IterationCosts:  # noqa: B008
    """The paper's costs of a method.

    ========  ===============  ===============  ===============
    method    base             backtrack        overshoot
    ========  ===============  ===============  ===============
    ACGM      t_g + t_p        t_f + t_g + t_p  max(t_f, t_psi)
    FISTA-BT  t_g + t_p        t_f + t_p
    AMGS      2 (t_g + t_p)    2 t_g + t_p
    ========  ===============  ===============  ===============

    >>> import jacgm
    >>> iteration_costs(jacgm.ACGM())
    IterationCosts(base=2, backtrack=3, overshoot=1)
    """
    t_f, t_g, t_psi, t_p = costs
    if not all(0 <= t < np.inf for t in costs):
        raise ValueError(f"costs must be finite and not negative, but they are {costs}")
    if isinstance(method, AMGS):
        return IterationCosts(2 * (t_g + t_p), 2 * t_g + t_p, 0)
    redone = t_p if isinstance(method, BacktrackingFISTA | ISTA) else t_g + t_p  # FISTA keeps its y
    backtrack = t_f + redone if method.line_search else 0
    return IterationCosts(t_g + t_p, backtrack, max(t_f, t_psi) if method.monotone else 0)


def wall_clock(history: History, method: Method, costs: Costs = Costs()) -> np.ndarray:  # noqa: B008
    """The WTU spent by each entry of a history, starting from 0.

    >>> import jacgm
    >>> method = jacgm.methods.fista(1.0)
    >>> history = jacgm.trace(lambda x: x**2 / 2, 1.0, method=method, iterations=2)
    >>> wall_clock(history, method).tolist()
    [0.0, 2.0, 4.0]
    """
    base, backtrack, overshoot = iteration_costs(method, costs)
    stalls = backtrack * _host(history.backtracks) + overshoot * _host(history.overshoot)
    return base * np.arange(stalls.shape[-1]) + np.cumsum(stalls, axis=-1)


def line_search_overhead(method: Method, costs: Costs = Costs()) -> float:  # noqa: B008
    """WTU lost to backtracks for each WTU of advance, while L hovers about one value.

    Omega = -(backtrack / base) log(r_d) / log(r_u).

    >>> import jacgm
    >>> round(line_search_overhead(jacgm.ACGM()), 3)
    0.152
    """
    base, backtrack, _ = iteration_costs(method, costs)
    return float(backtrack / base * np.log(1 / method.r_d) / np.log(method.r_u))


def matching_r_d(method: Method, rival: Method, costs: Costs = Costs()) -> float:  # noqa: B008
    """The r_d that gives `method` the line-search overhead of `rival`.

    r_d = r_u ** (-Omega base / backtrack). Against AMGS, ACGM gets its default, 0.9 ** (2 / 3).

    >>> import jacgm
    >>> round(matching_r_d(jacgm.ACGM(), jacgm.methods.amgs(1.0)) ** 1.5, 12)
    0.9
    """
    base, backtrack, _ = iteration_costs(method, costs)
    if backtrack == 0:
        raise ValueError("method must have a line search whose backtracks cost something")
    return float(method.r_u ** (-line_search_overhead(rival, costs) * base / backtrack))
