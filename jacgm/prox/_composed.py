"""Penalties on a linear image of x."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._operators import Matrix, as_operator
from jacgm._support.arrays import Numeric, PyTree, as_real, with_precision
from jacgm._support.module import Condition
from jacgm.prox._base import Kinks, Penalty
from jacgm.prox._combinators import as_penalty
from jacgm.prox._custom import bind
from jacgm.prox._dual import band, solve
from jacgm.prox._dual.task import Task
from jacgm.prox._dual.terms import Plan, Term
from jacgm.prox._elementwise import Box, Zero
from jacgm.prox._hints import Hint

# Up to this many unknowns, a dense Newton step costs too little to look for a band.
_MOST_DENSE = 128


class Limits(NamedTuple):
    """The gap and the steps of `Plan`, and the most unknowns for dense Newton steps."""

    tol: float = 1e-7  # it bounds the squared error, which leaves three digits or more
    max_iter: int = 100_000
    most_factored: int = 1024  # a step then takes hundredths of a second


class Split(Penalty):
    """A penalty whose prox is at hand, plus terms psi(K x) that the dual solver takes.

    Attributes:
        _direct, _terms: those parts.
        _band: that of the terms' matrices together; None if it is unknown or wide.
        _limits: what the plan is made from.
        _plan: how the dual is solved, once the penalty is bound to a shape of x.
        _hint: where the dual solver starts, inside a solve.
    """

    _static: ClassVar[tuple[str, ...]] = ("_band", "_plan", "_limits")
    _direct: Penalty = Zero()
    _terms: tuple[Term, ...] = ()
    _band: int | None = None
    _plan: Plan | None = None
    _hint: Hint | None = None
    _limits = Limits()

    def __repr__(self) -> str:
        direct, terms = self._parts()
        shown = [repr(direct)] * (not isinstance(direct, Zero))
        shown += [f"{term.psi!r}{' of K x' * bool(term.maps)}" for term in terms]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _parts(self) -> tuple[Penalty, tuple[Term, ...]]:
        return self._direct, self._terms

    @property
    def mu(self) -> Numeric:
        parts = [self._direct, *(term.psi for term in self._parts()[1] if not term.maps)]
        return sum(psi.mu for psi in parts) if self._convex else 0.0

    @property
    def elementwise(self) -> bool:
        return not self._parts()[1] and self._direct.elementwise

    @property
    def _convex(self) -> bool:
        return self._direct._convex

    def _inexactness(self, eps: float) -> float:
        direct, terms = self._parts()
        exact = not terms or (self._plan is not None and self._plan.factored)
        return max(direct._inexactness(eps), 0 if exact else max(self._limits.tol, 4 * eps))

    @property
    def _widens(self) -> bool:
        # Equations that agree in float32 may conflict in float64, so the prox must know the user's
        # precision. It widens itself.
        return not self._parts()[1]

    def _has_jacobian(self, x: PyTree) -> bool:
        return super()._has_jacobian(x) and self._direct._has_jacobian(x)

    def _has_slope(self, x: PyTree) -> bool:
        stack = self._bind(x)._task(x, 1).stack() if self._parts()[1] else None
        return stack.h._has_slope(stack.images) if stack else self._direct._has_slope(x)

    def _steps(self, wanted: PyTree) -> PyTree:
        return self._direct._steps(wanted)

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        return super()._kinks(z, d) if self._parts()[1] else self._direct._kinks(z, d)

    def _bind(self, x: PyTree) -> Self:
        if self._plan is not None:
            return self
        terms = tuple(term.bind(x) for term in self._terms)
        bound = self._replace(_direct=bind(self._direct, x), _terms=terms)
        if not bound._parts()[1]:
            return bound
        stack = bound._task(x, 1).stack()
        size = vectors.real_size(x)
        is_vector = isinstance(x, Array) and x.shape == (size,)
        width = None
        if is_vector and stack.h.elementwise and size > _MOST_DENSE:
            width = self._band or band.by_probing(terms, x)
        factored = width is not None or size <= self._limits.most_factored
        factored = factored and stack.h._has_jacobian(stack.images)
        return bound._replace(_plan=Plan(factored, width, self._limits.tol, self._limits.max_iter))

    def _task(self, x: PyTree, step: PyTree) -> Task:
        direct, terms = with_precision(self._parts(), vectors.scalar_dtype(x))
        return Task(direct, terms, x, step)

    def _first_hint(self, x: PyTree, tol: Numeric) -> Hint | None:
        bound = self._bind(x)
        return solve.first_hint(bound._plan, bound._task(x, 1), tol) if bound._plan else None

    def _warmed(self, hints: PyTree) -> Self:
        return self._replace(_hint=hints)

    def _value(self, x: PyTree) -> Array:
        bound = self._bind(x)
        direct, terms, *_ = bound._task(x, 1)
        error = bound._inexactness(vectors.epsilon(x))
        return direct(x) + sum(term.value(x, error) for term in terms)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self._prox_and_hints(x, step)[0]

    def _prox_and_hints(self, x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
        if not self._parts()[1]:
            return self._direct.prox(x, step), None
        bound = self._bind(x)
        # A step of 0 is the projection onto the domain, which a vanishing one gives too.
        least = vectors.vanishing(x)
        step = jax.tree.map(lambda s: jnp.where(s == 0, least, s), step)
        return solve.solve(bound._plan, bound._task(x, step), self._hint)


def terms_of(psi: Penalty, owner: str) -> tuple[Term, ...]:
    """psi as terms for the dual solver."""
    if not psi._convex:
        raise ValueError(f"{owner} needs convex penalties here, but {type(psi).__name__} is not")
    if not isinstance(psi, Split):
        return (Term(psi),)
    direct, terms = psi._parts()
    return terms if isinstance(direct, Zero) else (Term(direct), *terms)


def limits_of(*penalties: Penalty | None) -> Limits:
    """Those of the first penalty that has its own."""
    own = (psi._limits for psi in penalties if isinstance(psi, Split) and psi._limits != Limits())
    return next(own, Limits())


class Composed(Split):
    """Psi(x) = psi(K x), for a convex psi: trend filters, graph penalties, overlapping groups.

    The prox is found from its dual. It is exact to rounding if x has at most 1,024 entries, or if
    K is a banded matrix and psi is elementwise. Otherwise it is found to a duality gap of 1e-7 of
    its value. It is NaN if it cannot be found, as when no K x is feasible. In the first two cases
    a default solve needs no prox: it finds x and the multipliers together.

    Args:
        psi: a penalty or a constraint on K x.
        K: a dense or sparse matrix, or a linear JAX function.

    >>> from jacgm.prox import NonNegative
    >>> increasing = Composed(NonNegative(), jnp.diff)
    >>> increasing.prox(jnp.array([1.0, 4.0, 2.0])).round(3).tolist()
    [1.0, 3.0, 3.0]
    """

    def __init__(self, psi: Penalty, K: Any) -> None:
        operator = as_operator(K, "K")
        terms = terms_of(as_penalty(psi), "Composed")
        self._limits = limits_of(psi)
        self._terms = tuple(Term(term.psi, (operator, *term.maps)) for term in terms)
        self._band = None if any(term.maps for term in terms) else band.of_matrix(K)


class Polyhedron(Split):
    """The constraints G x <= h and A x = b, whose rows may be in any units.

    It is a sum of `Composed` constraints. A solve on an empty one ends as `INFEASIBLE`.

    Args:
        G, A: dense or sparse matrices, or linear JAX functions. Either may be None, or
            have no rows.
        h, b: scalars, or one bound for each row. h may be infinite.

    >>> triangle = Polyhedron([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], [0.0, 0.0, 1.0])
    >>> triangle.prox(jnp.array([1.5, 1.0])).round(3).tolist()
    [0.75, 0.25]
    """

    def __init__(self, G: Any, h: Numeric, A: Any = None, b: Numeric = None) -> None:
        if G is None and A is None:
            raise ValueError("Polyhedron needs G and h, or A and b")
        self._terms = _rows(G, h, "G", "h", Inequalities) + _rows(A, b, "A", "b", Equations)
        self._band = band.joint(*(band.of_matrix(K) for K in (G, A) if K is not None))


class Inequalities(Box):
    """u <= h."""

    def __init__(self, h: Numeric) -> None:
        self.lower, self.upper = -np.inf, h
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield self.upper > -np.inf, "h must not be NaN or minus infinity"


class Equations(Box):
    """u = b."""

    def __init__(self, b: Numeric) -> None:
        self.lower = self.upper = b
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        yield abs(self.upper) < np.inf, "b contains NaN or infinity"


def _rows(K: Any, bound: Numeric, name: str, bound_name: str, kind: Any) -> tuple[Term, ...]:
    if (K is None) != (bound is None):
        raise ValueError(f"Polyhedron: {name} and {bound_name} must be given together")
    if K is None or (getattr(K, "shape", ())[:1] == (0,) and np.shape(bound)[:1] in ((), (0,))):
        return ()
    K, bound = as_operator(K, name), as_real(bound, bound_name)
    if isinstance(K, Matrix) and np.shape(bound)[:1] not in ((), K.shape[:1]):
        shapes = f"{bound_name} has shape {np.shape(bound)}, but {name} has {K.shape[0]} rows"
        raise ValueError(f"Polyhedron: {shapes}")
    return (Term(kind(bound), (K,)),)
