"""A whole penalty as a direct part plus terms h(K x), for the method of multipliers."""

import functools

import jax
import jax.numpy as jnp

from jacgm._linalg import vectors
from jacgm._operators.function import LinearFunction
from jacgm._support.arrays import PyTree, with_precision
from jacgm.prox._base import Penalty, match
from jacgm.prox._combinators import AddQuadratic, Scaled, Separable, Shifted
from jacgm.prox._composed import Limits, Split
from jacgm.prox._dual.task import Task
from jacgm.prox._dual.terms import Plan, Term
from jacgm.prox._elementwise import Zero

_Parts = tuple[Penalty, tuple[Term, ...], tuple[Plan, ...]]


def as_task(psi: Penalty, x: PyTree, step: PyTree = 1.0) -> Task:
    """The prox of a penalty that is bound to x, with all its terms in one task."""
    direct, terms = with_precision(_parts(psi, x)[:2], vectors.scalar_dtype(x))
    return Task(direct, terms, x, step)


def joint_plan(psi: Penalty, x: PyTree) -> Plan | None:
    """The plan for that task. None if it has no terms, or if they are better left apart."""
    direct, terms, plans = _parts(psi, x)
    if not (terms and psi._convex and direct._has_jacobian(x)):
        return None
    plan = min(plans, key=lambda plan: plan.factored)
    if not plan.factored or (plan.band and isinstance(x, jax.Array)):
        return plan
    return plan._replace(band=None) if vectors.real_size(x) <= Limits().most_factored else None


def _parts(psi: Penalty, x: PyTree) -> _Parts:
    """The direct part, the terms, and the plans of the proxes from which those came."""
    if isinstance(psi, Split) and (bound := psi._bind(x))._plan:
        return *bound._parts(), (bound._plan,)
    if isinstance(psi, Separable):
        return _of_branches(psi, x)
    if not isinstance(psi, Scaled | Shifted | AddQuadratic):
        return psi, (), ()
    direct, terms, plans = _parts(psi.psi, x)
    if isinstance(psi, Scaled):
        terms = tuple(term._replace(psi=psi._replace(psi=term.psi)) for term in terms)
    if isinstance(psi, Shifted) and terms:
        shift = jax.tree.map(jnp.add, vectors.zeros_like(x), match(psi.shift, x, "Shifted: shift"))
        terms = tuple(t._replace(psi=psi._replace(psi=t.psi, shift=t.apply(shift))) for t in terms)
    return psi._replace(psi=direct), terms, plans


def _of_branches(psi: Separable, x: PyTree) -> _Parts:
    def branch(place: int, x: PyTree) -> PyTree:
        return psi._branches(x)[place]

    pairs = zip(psi._members, psi._branches(x), strict=True)
    parts = [_parts(part if jax.tree.leaves(v) else Zero(), v) for part, v in pairs]
    directs, terms, plans = zip(*parts, strict=True)
    on_branches = tuple(
        Term(term.psi, (LinearFunction.holding(functools.partial(branch, place)), *term.maps))
        for place, own in enumerate(terms)
        for term in own
    )
    direct = Zero() if all(isinstance(v, Zero) for v in directs) else psi._with_parts(directs)
    return direct, on_branches, sum(plans, ())
