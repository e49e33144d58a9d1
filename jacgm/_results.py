"""What a solve hands back."""

import enum
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._support.arrays import Numeric, PyTree, is_traced


class Status(enum.IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_ITER = 1
    PRECISION_LIMIT = 2
    NON_FINITE = 3
    LINE_SEARCH_FAILED = 4
    NO_MINIMUM = 5
    INFEASIBLE = 6


RUNNING = -1  # the status inside a solve that has not ended


def first_status(*cases: tuple[Numeric, Numeric]) -> Array:
    """The status of the first pair (condition, status) that holds; `RUNNING` if none does."""
    chosen = jnp.int32(RUNNING)
    for holds, status in reversed(cases):
        chosen = jnp.where(holds, jnp.int32(status), chosen)
    return chosen


class ConvergenceWarning(UserWarning):
    """A solve outside any JAX transformation ended without converging."""


class State(NamedTuple):
    """The state of Algorithm 2, which describes the other forms too.

    Attributes:
        x: the iterate.
        d: the momentum, v - x, where v is the vertex of the estimate function.
        L: the last accepted estimate of the Lipschitz constant of grad f.
        t: the vertex extrapolation factor, sqrt((L + mu_psi) A / gamma).
        q: the local inverse condition number, mu / (L + mu_psi).
    """

    x: PyTree
    d: PyTree
    L: Array
    t: Array
    q: Array


class Counts(NamedTuple):
    """The work that a solve did.

    Attributes:
        f, grad, psi, prox: calls of each oracle. A value that comes with a gradient counts in both.
        backtracks: rejected trials.
        overshoots: iterations in which the monotone rule kept the old x.
        restarts: times that the momentum was dropped.
    """

    f: Numeric = 0
    grad: Numeric = 0
    psi: Numeric = 0
    prox: Numeric = 0
    backtracks: Numeric = 0
    overshoots: Numeric = 0
    restarts: Numeric = 0

    def plus(self, other: "Counts") -> "Counts":
        """The work of both."""
        return Counts(*map(operator.add, self, other))


_ADVICE = {
    Status.CONVERGED: "The residual is within the tolerance.",
    Status.MAX_ITER: (
        "The iteration limit came first. Raise max_iter, or start again from `x`. A call that asks "
        "for particular iterates gets no rescaling and no Newton steps. Check also that F has a "
        "minimum."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding ended all progress while the residual, the estimated error in x, was above tol. "
        "F is often right already. Use float64, drop or centre features that nearly repeat others, "
        "rewrite terms of f that cancel, or loosen tol. A call that asks for particular iterates "
        "gets no rescaling."
    ),
    Status.NON_FINITE: (
        "x, f or its gradient is NaN or infinite, or a traced argument is invalid (a negative "
        "weight, say). Check the data, start inside the domain of f, and run the call outside jit "
        "and vmap for an error that names the argument. With a fixed step, raise L0."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step lowered F as the gradient and the prox predict. Check that f is smooth "
        "and deterministic, and that a custom gradient or prox matches its value. With a fixed "
        "step, raise L0."
    ),
    Status.NO_MINIMUM: (
        "F kept falling as x ran off, so it seems to have no minimum. Either F is unbounded below, "
        "or it only nears its lowest value, as a logistic loss does under perfect separation: when "
        "the classes, or some of their rows, are separable. Add a penalty or a constraint."
    ),
    Status.INFEASIBLE: (
        "No x meets all the constraints. Check their signs and bounds, and that the equations "
        "agree with each other. If they only nearly conflict, use float64."
    ),
}


def status_codes(status: Array) -> list[int]:
    """The statuses of a solve or a batch, as far as this process holds them."""
    if isinstance(status, Array) and not status.is_fully_addressable:
        return [int(code) for part in status.addressable_shards for code in np.ravel(part.data)]
    return np.ravel(np.asarray(status)).tolist()


class Solution(NamedTuple):
    """The outcome of a solve. After `vmap` or `path`, every field has a leading axis.

    Attributes:
        x: the last iterate.
        value: F(x).
        status: a `Status`, as an integer array.
        iterations: accepted steps.
        residual: an estimate of the relative error of x, which is compared with `tol`.
        guarantee: the paper's A_k, with F(x) - F* <= Delta_0 / A_k. 0 claims nothing.
        counts: the work done.
        state: what to pass as `x0` in order to resume.
        aux: f's second output at x with `has_aux=True`, else None.
    """

    x: PyTree
    value: Array
    status: Array
    iterations: Array
    residual: Array
    guarantee: Array
    counts: Counts
    state: State
    aux: Any

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line per status that occurred."""
        if is_traced(self.status):
            return "The status is traced: return it from the transformed function to read it."
        codes = status_codes(self.status)

        def line(status: Status) -> str:
            share = f" ({codes.count(status)} of {len(codes)})" if self.status.ndim else ""
            return f"{status.name}{share}: {_ADVICE[status]}"

        return "\n".join(line(status) for status in Status if status in codes)

    def __repr__(self) -> str:
        shown = (self.status, self.value, self.iterations, self.residual)
        if is_traced(shown) or not all(isinstance(field, Array | np.ndarray) for field in shown):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        if self.status.ndim:
            return f"Solution(batch of shape {self.status.shape})\n{self.message}"
        return (
            f"Solution(value={self.value:.8g}, iterations={self.iterations}, "
            f"residual={self.residual:.1e})\n{self.message}"
        )


class SolutionOfProx(Solution):
    """The `Solution` for a penalty that is known by its prox alone. Its `value` is f(x)."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nThe penalty has no value, so value is f alone."


class History(NamedTuple):
    """A record of every iteration. Each field has a leading axis, and entry 0 is the start.

    Attributes:
        value: F(x_k).
        L: the accepted estimate L_k.
        guarantee: A_k, as in `Solution`.
        residual: as in `Solution`; infinite at the start, where no step has been measured.
        backtracks: rejected trials in that iteration alone.
        overshoot: whether the monotone rule kept the old x in that iteration.
        failed: whether the run had broken down by then. From there on, entries repeat.
        x, d: the iterate and the momentum with `keep_iterates=True`, else None.
    """

    value: Array
    L: Array
    guarantee: Array
    residual: Array
    backtracks: Array
    overshoot: Array
    failed: Array
    x: PyTree
    d: PyTree


class StepInfo(NamedTuple):
    """What `step` saw in one iteration.

    Attributes:
        value: F at the new x.
        gradient_norm: the norm of the composite gradient (L + mu_psi)(y - z), 0 at a minimiser.
        backtracks: rejected trials.
        overshoot: whether the monotone rule kept the old x.
        failed: whether no step could be taken, in which case x has not moved.
    """

    value: Array
    gradient_norm: Array
    backtracks: Array
    overshoot: Array
    failed: Array
