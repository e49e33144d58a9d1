"""Certificates from the dual problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._api.solve import minimize
from jacgm._api.task import make_task
from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._support.arrays import PyTree, as_point, is_traced
from jacgm._support.module import is_valid
from jacgm.losses import LeastSquares, Logistic, Loss
from jacgm.losses._linear import LinearModel
from jacgm.methods import ACGM
from jacgm.prox import L1, Penalty
from jacgm.prox._base import Sparsifier

_PENALTIES = "L1, Ridge, ElasticNet, GroupL1, SparseGroupL1 or L21, with any intercept left free"


def duality_gap(loss: Loss, psi: Penalty, x: PyTree) -> Array:
    """An upper bound on F(x) - F*, which is 0 at a minimiser.

    With F(x) = g(A x) + Psi(x), the bound is F(x) + g*(s) + Psi*(-A^H s), where s is the gradient
    of g at A x, shrunk until Psi* is finite. An L1 weight of 0 forces s to 0 wherever the gradient
    is not exactly 0, which leaves a true but loose bound.

    Args:
        loss: `LeastSquares` or `Logistic`, with or without weights and an intercept.
        psi: `L1`, `Ridge`, `ElasticNet`, `GroupL1`, `SparseGroupL1` or `L21`.
        x: any point.

    >>> from jacgm import losses, prox
    >>> float(duality_gap(losses.LeastSquares([[2.0]], [6.0]), prox.L1(1.0), jnp.array([2.75])))
    0.0
    """
    if not isinstance(loss, LeastSquares | Logistic):
        raise TypeError(f"loss must be LeastSquares or Logistic, not {type(loss).__name__}")
    task = make_task(loss, x, psi, (), ACGM(), has_aux=False)
    _sparsifier(task.problem)
    return compiled(_gap, task)


def max_weight(loss: Loss, psi: Penalty, x0: PyTree = None) -> Array:
    """The smallest factor w for which 0 minimises loss(x) + w psi(x): the dual norm of grad f(0).

    With `psi = L1(1.0)` this is the lasso's lam_max. An intercept is fitted first. So are
    columns whose weight is 0. Any ridge part of psi plays no role, and makes the result infinite if
    it is all that a column has.

    Args:
        loss: any loss with a matrix and a target.
        psi: `L1`, `ElasticNet`, `GroupL1`, `SparseGroupL1` or `L21`.
        x0: a point that shows the shape of x; needed for `Multinomial`, or if A is a function.

    >>> from jacgm import losses, prox
    >>> float(max_weight(losses.LeastSquares([[2.0]], [6.0]), prox.L1(1.0)))
    12.0
    """
    if not isinstance(loss, LinearModel):
        raise TypeError(f"loss must be a loss with a target, not {type(loss).__name__}")
    x = _origin(loss) if x0 is None else vectors.zeros_like(as_point(loss._arrange(x0), "x0"))
    problem = make_task(loss, x, psi, (), ACGM(), has_aux=False).prepared().problem
    sparsifier, coefficients = _sparsifier(problem), loss._coefficients(x)
    # The prox at a vast step spares only what the penalty ignores.
    ones, vast = jnp.ones_like(coefficients), float(jnp.finfo(coefficients.dtype).max) ** 0.5
    free = sparsifier.prox(ones, vast) == ones
    if loss.intercept or is_traced(free) or free.any():
        held = L1(jnp.where(free, 0, jnp.inf), getattr(sparsifier, "positive", False))
        x = minimize(loss, x, held, tol=vectors.epsilon(x) ** 0.5, working_set=False).x
    with vectors.standard_promotion():
        pull = jnp.where(free, 0, -loss._coefficients(problem.gradient(x)))
        return jnp.where(is_valid(problem), jnp.max(sparsifier._pressure(pull)), jnp.nan)


def _origin(loss: Any) -> PyTree:
    if loss._columns is None or hasattr(loss, "_classes"):
        raise ValueError("x0 must be given, because this loss does not fix the shape of x")
    dtype, columns = jnp.result_type(loss.A.dtype, loss._target), loss._target.shape[1:]
    coefficients = jnp.zeros((loss.A.shape[1], *columns), dtype)
    return (coefficients, jnp.zeros(columns, dtype)) if loss.intercept else coefficients


def _sparsifier(problem: Problem) -> Sparsifier:
    psi = problem.coefficient_penalty
    if not isinstance(psi, Sparsifier):
        raise TypeError(f"psi must be {_PENALTIES}")
    return psi


@vectors.standard_promotion()
def _gap(task: Any) -> Array:
    problem = task.prepared().problem
    f, psi, point = problem.f, _sparsifier(problem), problem.f._lift(task.x0)
    slope = f._slopes(f._shifted(point.image))
    if f.intercept:  # the dual of a free intercept is that the slopes sum to 0
        slope = f._balanced(slope, task.x0[1].shape)
    pull = -f.A.adjoint(f._weigh(slope), f._coefficients(task.x0))
    if not isinstance(pull, jax.Array):
        raise TypeError("duality_gap needs the coefficients to be one array")
    shrink = 1 / jnp.maximum(psi._conjugate(pull)[1], 1)
    slope = shrink * slope
    conjugates = f._conjugates(slope) - vectors.times(slope, f._shifted(0 * point.image))
    dual = -jnp.sum(f._weigh(conjugates)) - psi._conjugate(shrink * pull)[0]
    return jnp.where(is_valid(problem), jnp.maximum(problem.value(point) - dual, 0), jnp.nan)
