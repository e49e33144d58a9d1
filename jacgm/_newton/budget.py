"""The one rule for what second-order work may cost.

All work has one unit, a gradient's cost: a trial of ACGM or of a line search, or a product with the
Hessian. Linear solves may spend what ACGM has spent, and more only while their steps lower F
faster for each unit than the run of ACGM that follows. While ACGM is the faster, it goes on.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.line_search import SLACK
from jacgm._linalg.vectors import epsilon
from jacgm._newton.model import Model
from jacgm._newton.records import Outcome
from jacgm._newton.scales import FEW, MOST_FACTORED
from jacgm._support.arrays import Numeric
from jacgm._transforms.control import row

# So many products solve a system with a condition number of 1,000 to three digits.
LEAST_PRODUCTS = 100


class Budget(NamedTuple):
    """The work that a linear solve may do.

    Attributes:
        allowance: the products after which it settles for what it has resolved.
        products, factorisations: the most that the user's limits leave.
        products_before_factoring: after so many, an active set that can be factored is.
    """

    allowance: Numeric
    products: Numeric
    factorisations: Numeric
    products_before_factoring: Numeric


class Descent(NamedTuple):
    """A Newton step, which lowered F by `fall`, to `value`, at a `cost`."""

    value: Numeric
    fall: Numeric
    cost: Numeric

    @classmethod
    def of_step(cls, model: Model, newton: Outcome, value: Array, fall: Array) -> Self:
        """The termination test is no step, so ACGM cannot outpace it.

        It takes a small Hessian, which therefore costs nothing, or a probe that may give no step.
        """
        if model.is_small:
            return cls(0, 0, 0)
        cost = newton.products + newton.is_factored * factoring_cost(model)
        is_compared = (newton.step.gain > 0) & can_compare(model, newton)
        return cls(*row([value, jnp.where(is_compared, fall, jnp.inf), cost], value.dtype))

    def is_outpaced(self, value: Array, iterations: Array) -> Array:
        """Whether ACGM, at F = `value` after so many iterations, has lowered it faster."""
        rounding = SLACK * epsilon(value) * abs(value)
        return (self.value - value - rounding) * self.cost > jnp.maximum(self.fall, 0) * iterations


class Work(NamedTuple):
    """The second-order work so far, and the part of it whose steps ACGM did not outpace.

    A run of ACGM that ends before it has done as much work shows nothing.
    """

    spent: Array
    productive: Array

    def after(self, scales: Numeric, step: Descent, value: Array, iterations: Array) -> "Work":
        """With the products for the `scales`, a step, and the run of ACGM that has followed it."""
        cost = jnp.int32(step.cost)
        is_wasted = step.is_outpaced(value, iterations) & (iterations >= cost)
        return Work(self.spent + scales + cost, self.productive + jnp.where(is_wasted, 0, cost))

    def allowance(self, trials: Array) -> Array:
        """Productive work counts twice, so that a few steps reach what a hard system needs."""
        credit = trials + 2 * self.productive - (self.spent - self.productive)
        return jnp.maximum(credit, LEAST_PRODUCTS)

    def before_factoring(self, model: Model, trials: Array) -> Array:
        """The products after which all the work so far would have paid for factoring."""
        return factoring_cost(model) - trials - self.spent


def can_compare(model: Model, newton: Outcome) -> Numeric:
    """Whether ACGM's progress means anything beside this step's.

    On columns that had to be factored it is mostly rounding, which disturbs the next step too.
    """
    if model.at.f._columns is None:
        return True
    return jnp.logical_not(newton.is_factored) | newton.report.is_indefinite


def factoring_cost(model: Model) -> int:
    """That of forming the Hessian, and of the factorisations that find an active set."""
    return 2 * FEW + min(len(model.x), MOST_FACTORED)


def cholesky_cost(model: Model) -> float:
    """That of one factorisation: n³ / 3, where a gradient takes 4 m n for m rows, or else 4 n²."""
    n, columns = min(len(model.x), MOST_FACTORED), model.at.f._columns
    return n**2 / (12 * (columns.A.shape[0] if columns else n))
