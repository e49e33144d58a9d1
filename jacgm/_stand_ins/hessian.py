"""Products with the Hessian at a solution, through the stand-in on which it was found."""

from typing import NamedTuple

from jax import Array

from jacgm._rounds import curvature
from jacgm._rounds.model import Model
from jacgm._stand_ins import working_set
from jacgm._stand_ins.gram import Gram
from jacgm._stand_ins.plan import Level
from jacgm._support.arrays import Numeric
from jacgm._support.vectors import Map, ravel, unravel, zeros_like


class CheapHessian(NamedTuple):
    """Its `product` is right on the face, to a `resolution`, if the stand-in `holds` that."""

    product: Map
    resolution: Numeric
    holds: Numeric


def cheap_hessian(model: Model, level: Level) -> CheapHessian:
    """The Hessian of the model, through the Gram matrix of all columns or a working set."""
    problem, x = model.problem, model.point.x
    if level.columns is None:
        gram = Gram(problem.f, model.point, problem.can_centre(x))
        return CheapHessian(
            lambda v: ravel(gram._tangent(unravel(v, x)).image), gram._resolution, gram.holds
        )
    chosen = working_set.select(
        problem, level, x, working_set.pressure(problem, model.user_gradient)
    )
    part = model.point._replace(x=chosen.take(x))
    _, on_set = curvature.linearize(chosen.problem.f, part)

    def product(v: Array) -> Array:
        change = on_set(ravel(chosen.take(unravel(v, x))))
        return ravel(chosen.put(unravel(change, part.x), zeros_like(x)))

    return CheapHessian(product, 0.0, working_set.has_room(problem, level, x, 1))
