"""Several penalties on the same x."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._support.arrays import Numeric, PyTree
from jacgm.prox._base import Kinks, Penalty
from jacgm.prox._combinators import AddQuadratic, as_penalty
from jacgm.prox._composed import Split, limits_of, terms_of
from jacgm.prox._dual import band
from jacgm.prox._dual.terms import Term, may_constrain
from jacgm.prox._elementwise import L1, Box, Elementwise, NonNegative, Ridge, Zero
from jacgm.prox._groups import L21, GroupL1
from jacgm.prox._norms import L2
from jacgm.prox._tv1d import TV1D


class Sum(Split):
    """The sum of penalties and constraints, all on the same x.

    The prox is a closed form for `Ridge` with a scalar weight and anything; `Box` and an
    elementwise penalty; `TV1D` and `L1`, `ElasticNet` or `Box` with scalar parameters; and `L1` or
    `NonNegative` and `GroupL1`, `L21` or `L2`. All else must be convex, and is solved as for
    `Composed`. The first constraint then holds exactly, and the others to the prox's accuracy.

    >>> fused_lasso = Sum(L1(0.5), TV1D(1.0))
    >>> fused_lasso.prox(jnp.array([0.0, 0.0, 4.0]), 1.0).tolist()
    [0.0, 0.0, 2.5]
    """

    def __init__(self, *penalties: Penalty | None) -> None:
        members: list[Penalty] = []
        terms: tuple[Term, ...] = ()
        bands: list[int | None] = [0]
        for psi in (as_penalty(psi, "each of the penalties") for psi in penalties):
            if isinstance(psi, Split):
                psi, own = (split := psi)._parts()
                terms, bands = terms + own, bands + [split._band] * bool(own)
            members += [] if isinstance(psi, Zero) else [psi]

        ridges = [psi for psi in members if isinstance(psi, Ridge) and _is_plain(psi)]
        members = _chained([psi for psi in members if psi not in ridges])
        direct, *others = sorted(members, key=lambda psi: not may_constrain(psi)) or [Zero()]
        if terms or others:
            terms_of(direct, "Sum")
        self._terms = terms + tuple(terms_of(psi, "Sum")[0] for psi in others)
        self._direct = AddQuadratic(direct, sum(r.lam for r in ridges)) if ridges else direct
        self._band, self._limits = band.joint(*bands), limits_of(*penalties)


class _Chain(Penalty):
    """Two penalties whose sum has the prox of the second after that of the first."""

    def __init__(self, first: Penalty, second: Penalty) -> None:
        self.first, self.second = first, second

    @property
    def mu(self) -> Numeric:
        return self.first.mu + self.second.mu

    @property
    def _members(self) -> list[Penalty]:
        return [self.first, self.second]

    def _steps(self, wanted: PyTree) -> PyTree:
        return self.second._steps(self.first._steps(wanted))

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        # Of an elementwise sum, an entry that is held on a bound would be shrunk off it again.
        return self.first._kinks(z, d)

    def _value(self, x: PyTree) -> Array:
        return self.first(x) + self.second(x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return self.second.prox(self.first.prox(x, step), step)


def _is_plain(ridge: Ridge) -> bool:
    is_scalar = isinstance(ridge.lam, float | Array) and jnp.ndim(ridge.lam) == 0
    return is_scalar and not ridge.positive


def _is_uniform(psi: Penalty) -> bool:
    """Whether psi is one convex function of each entry, whose prox then keeps their order."""
    if isinstance(psi, _Chain):
        return _is_uniform(psi.first) and _is_uniform(psi.second)
    return isinstance(psi, Elementwise) and not any(map(np.ndim, jax.tree.leaves(psi)))


def _may_follow(first: Penalty, second: Penalty) -> bool:
    """Whether the second prox keeps every subgradient of the first penalty, or only clips."""
    if not (first._convex and second._convex):
        return False
    if isinstance(first, TV1D):
        return _is_uniform(second)
    if isinstance(second, GroupL1 | L21 | L2):  # they only shorten vectors, and so keep signs
        return isinstance(first, L1 | NonNegative)
    return isinstance(second, Box) and first.elementwise and not isinstance(first, Box)


def _chained(members: list[Penalty]) -> list[Penalty]:
    """The members, with each pair that has a closed form joined. Elementwise pairs go first."""
    pairs = itertools.permutations(range(len(members)), 2)
    for i, j in sorted(pairs, key=lambda pair: not all(members[k].elementwise for k in pair)):
        if _may_follow(members[i], members[j]):
            rest = [psi for k, psi in enumerate(members) if k not in (i, j)]
            return _chained([_Chain(members[i], members[j]), *rest])
    return members
