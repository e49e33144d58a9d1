"""The Newton solve, and the one choice between products with the Hessian and its factor."""

import jax.numpy as jnp
from jax import Array, lax

from jacgm._linalg import vectors
from jacgm._newton import active_set, iterative
from jacgm._newton.budget import Budget
from jacgm._newton.iterative import Probe
from jacgm._newton.model import ActiveSet, Model
from jacgm._newton.records import Goal, Outcome
from jacgm._newton.scales import MOST_FACTORED
from jacgm._transforms.control import once


def minimise(model: Model, goal: Goal, budget: Budget, probe: Probe) -> tuple[Outcome, Probe]:
    """The way to the model's minimiser, and the `Probe` for the next solve.

    A small Hessian is always factored. A large one is used by products, unless the active set
    proves ill-conditioned or takes too many of them, and is itself small enough to factor.
    """
    if model.is_small:
        is_wanted = model.matrix is not None or budget.factorisations > 0
        H = once(
            is_wanted, lambda _: model.hessian(), jnp.zeros((len(model.x),) * 2, model.x.dtype)
        )
        return active_set.minimise(model, H, budget.factorisations), probe
    active = model.active_set(model.prox_input)
    outcome, probe, factors = iterative.solve(model, active, goal, budget, probe)

    def factor(old: Outcome) -> Outcome:
        part = model.with_steps(min(len(model.x), MOST_FACTORED))
        part = part if len(part.x) <= MOST_FACTORED else part.on(_likeliest(part, active))
        new = active_set.minimise(part, part.hessian(), budget.factorisations * old.is_factored)
        move, change = part.put(new.step.move), part.put(new.step.change)
        return new._replace(
            step=new.step._replace(
                start=model.x, move=move, gradient=model.gradient, change=change
            ),
            products=old.products + len(part.x),
            proxes=old.proxes + new.proxes + (part.entries is not None),
        )

    return once(factors, factor, outcome._replace(is_factored=factors), singly=True), probe


def _likeliest(model: Model, active: ActiveSet) -> Array:
    """The entries that move, and then those that twice the gradient would move farthest."""
    pull, moves = model.steps * model.gradient, active.is_free | (active.z != model.x)
    nearness = vectors.ratio(jnp.abs(model.prox(model.x - 2 * pull) - active.z), jnp.abs(pull))
    return lax.top_k(jnp.where(moves, jnp.inf, nearness).astype(jnp.float32), MOST_FACTORED)[1]
