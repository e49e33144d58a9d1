"""Products with the Hessian at a solution, through the stand-in on which it was found."""

from jax import Array

from jacgm._linalg.vectors import Map, cast_like, ravel, unravel, zeros_like
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._stand_ins import working_set
from jacgm._stand_ins.gram import Gram
from jacgm._stand_ins.plan import Level
from jacgm._support.arrays import Numeric, PyTree


def cheap_hessian(
    problem: Problem, x: PyTree, mean: Array | None, level: Level
) -> tuple[Map, Numeric]:
    """The Hessian times a centred flat vector, in the precision of x; and whether it holds.

    That is through the Gram matrix of all columns, or on a working set, if it has room for x.
    """
    point, frame = problem.f._lift(x), Metric(None, mean)
    if level.columns is None:
        return Gram(problem.f, point, problem.can_centre(x)).times, True
    excess = working_set.excess(problem, problem.f._gradient(point))
    chosen = working_set.select(problem, level, x, excess)
    on_set = chosen.problem.f._expand(point._replace(x=chosen.take(x)), problem.epsilon(x))

    def product(v: Array) -> Array:
        change = on_set.product(chosen.take(cast_like(frame.centred(unravel(v, x), -1), x)))
        return ravel(frame.centred_gradient(chosen.put(change, zeros_like(x)))).astype(v.dtype)

    return product, working_set.has_room(problem, level, x, excess, 1)
