"""A penalty on a linear image of x, and several of them as one penalty on one real vector."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import positive_or, ravel, unravel
from jacgm._operators import Dense, Matrix, Operator
from jacgm._support.arrays import Numeric, PyTree, with_precision
from jacgm.prox._base import Penalty, tolerance
from jacgm.prox._combinators import Separable, Wrapper
from jacgm.prox._custom import bind
from jacgm.prox._elementwise import Shrinkage, Zero
from jacgm.prox._groups import L21, GroupL1
from jacgm.prox._norms import Norm

# An entry of K x within this many rounding errors of its terms is all cancellation.
_CANCELLED = 4
# The chance that so many probes all miss a row's size by a factor of 30 is about 1e-6.
_FEW_PROBES = 4
# With so many, a row's estimated square is within exp(2.5) of the true one, in a million rows.
_PROBES, _CHANCE = 16, 2.5


def forgiven(x: PyTree) -> float:
    """The relative violation that a value forgives. A cone's projection leaves 1e-13 in float64."""
    return max(tolerance(x), 1e-12)


class Stencil(Operator):
    """An operator that knows how large its results can be."""

    def magnitude(self, sizes: Array) -> Array:
        """|K| sizes."""
        raise NotImplementedError


def _magnitude(K: Operator, sizes: PyTree) -> PyTree:
    """About |K| sizes, entry by entry."""
    if isinstance(K, Stencil):
        return K.magnitude(jnp.abs(sizes))
    if isinstance(K, Matrix):
        return jax.tree.map(jnp.abs, K).apply(jnp.abs(sizes))
    flat = ravel(sizes)
    probes = flat * vectors.irregular((_FEW_PROBES, len(flat)), flat.dtype)
    images = jax.vmap(lambda v: K.apply(unravel(v, sizes)))(probes)
    return jax.tree.map(lambda u: (2 * jnp.max(abs(u), axis=0)).astype(u.dtype), images)


def _zeros(fn: vectors.Map, x: PyTree) -> PyTree:
    return jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), jax.eval_shape(lambda v: fn(v), x))


class Term(NamedTuple):
    """psi(K x), where K applies the `maps` one after another. With none, it is the identity."""

    psi: Penalty
    maps: tuple[Operator, ...] = ()

    def bind(self, x: PyTree) -> Self:
        """The term for points like x, with no data hidden in closures."""
        maps = []
        for K in self.maps:
            if isinstance(K, Matrix):
                _require_rows(K, x)
            maps.append(K.bind(x))
            types = maps[-1].image_type(x)
            x = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), types)
        return self._replace(psi=bind(self.psi, x), maps=tuple(maps))

    def apply(self, x: PyTree) -> PyTree:
        """K x."""
        image = functools.reduce(lambda u, K: K.apply(u), self.maps, x)
        return with_precision(image, vectors.scalar_dtype(x))

    def adjoint(self, r: PyTree, like: PyTree) -> PyTree:
        """K^H r, in the space of `like`."""
        if not self.maps:
            return r
        first, rest = self.maps[0], self._replace(maps=self.maps[1:])
        return first.adjoint(rest.adjoint(r, _zeros(first.apply, like)), like)

    def columns(self, x: PyTree) -> Array:
        """Those of K, as a real matrix on flat vectors, one in each row."""
        dtype, K = vectors.scalar_dtype(x), self.maps[0] if len(self.maps) == 1 else None
        if isinstance(K, Dense) and x.ndim == 1 and not vectors.is_complex((K, x)):
            return K.values.T.astype(dtype)
        identity = jnp.eye(vectors.real_size(x), dtype=dtype)
        return jax.vmap(lambda v: ravel(self.apply(unravel(v, x))))(identity)

    def is_linear(self, x: PyTree) -> Numeric:
        """Whether every map is linear, as far as a probe can tell."""
        linear: Numeric = True
        for K in self.maps:
            linear, x = linear & K.is_linear(x), _zeros(K.apply, x)
        return linear

    def magnitude(self, sizes: PyTree) -> PyTree:
        """About |K| |sizes|."""
        found = functools.reduce(lambda u, K: _magnitude(K, u), self.maps, sizes)
        return jax.tree.map(jnp.abs, with_precision(found, vectors.scalar_dtype(sizes)))

    def slack(self, x: PyTree, error: float) -> PyTree:
        """How far each entry of K x may lie outside the domain, given a relative `error` in x."""
        reach = max(forgiven(x), error) * vectors.largest(x)
        return vectors.scale(reach, self.magnitude(jax.tree.map(jnp.ones_like, x)))

    def value(self, x: PyTree, error: float) -> Array:
        """psi(K x), where rounding neither adds to the penalty nor breaks a constraint."""
        u, fixed = self.apply(x), jax.lax.stop_gradient(x)
        noise = vectors.scale(_CANCELLED * vectors.epsilon(x), self.magnitude(fixed))
        u = jax.tree.map(lambda u, noise: jnp.where(abs(u) < noise, 0, u), u, noise)
        value = self.psi(u)
        if not may_constrain(self.psi):
            return value
        inside = self.psi._projected(u)
        near = jax.tree.map(lambda a, b, s: abs(a - b) <= s, inside, u, self.slack(fixed, error))
        return self.psi(vectors.where(jnp.isinf(value) & jnp.all(ravel(near)), inside, u))


def may_constrain(psi: Penalty) -> bool:
    """Whether psi may be infinite somewhere, for all that its type says."""
    if isinstance(psi, Wrapper):
        return may_constrain(psi.psi)
    if isinstance(psi, Shrinkage):
        return psi.positive
    return not isinstance(psi, Norm | GroupL1 | L21 | Zero)


def _require_rows(K: Matrix, x: PyTree) -> None:
    if not isinstance(x, Array) or x.ndim not in (1, 2) or len(x) != K.shape[1]:
        raise ValueError(
            f"the penalty's matrix (K, G or A) has shape {K.shape}, so x must be one array with "
            f"{K.shape[1]} rows, but it has shape {jax.tree.map(jnp.shape, x)}"
        )


class Plan(NamedTuple):
    """How the dual is solved, which shapes the program.

    Attributes:
        factored: whether by Newton steps.
        band: how far their system reaches from its diagonal; None if it is dense.
        tol: the duality gap at which other steps stop, relative to the value.
        max_iter: the most steps of either kind.
    """

    factored: bool = False
    band: int | None = None
    tol: float = 0
    max_iter: int = 0


class Units(NamedTuple):
    """Steps T for z; those for the prox of h, about the diagonal of K T K^T; and their root."""

    T: Array
    steps: PyTree
    rows: Array

    @property
    def root(self) -> Array:
        """What the entries of z are measured in, as those of K z are in `rows`."""
        return jnp.sqrt(self.T)

    def times(self, factor: Numeric) -> "Units":
        """The units of steps that are longer by a factor."""
        return Units(factor * self.T, vectors.scale(factor, self.steps), factor**0.5 * self.rows)


class Stack:
    """Terms as one h(K x), led by the direct penalty. Vectors on both sides of K are flat.

    Attributes:
        x, user_x: a point like those that it takes; and the same in the user's precision.
        columns: for a dense system, those of K, one in each row.
        row_sums: about |K| 1.
        is_penalised: the rows that have a real elementwise penalty, and no constraint; or None.
    """

    columns: Numeric = None
    row_sums: Numeric = None
    is_penalised: Numeric = None

    def __init__(
        self,
        terms: Sequence[Term],
        x: PyTree,
        direct: Penalty = Zero(),  # noqa: B008
        plan: Plan = Plan(),  # noqa: B008
        user_x: PyTree = None,
    ) -> None:
        self.has_direct, self.plan = not isinstance(direct, Zero), plan
        self.terms = terms = (Term(direct),) * self.has_direct + tuple(terms)
        self.x, self.user_x = x, x if user_x is None else user_x
        self.images = [_zeros(term.apply, x) for term in terms]
        self.h = Separable([term.psi for term in terms])
        self.constrains = any(may_constrain(term.psi) for term in terms)
        if plan.factored:
            self._prepare_for_newton_steps()

    def _prepare_for_newton_steps(self) -> None:
        if self.plan.band:
            ones = jax.tree.map(jnp.ones_like, self.x)
            self.row_sums = self.flat([term.magnitude(ones) for term in self.terms])
        else:
            self.columns = jnp.hstack([term.columns(self.x) for term in self.terms])
            self.row_sums = jnp.sum(abs(self.columns), axis=0)
        each = [term.psi.elementwise and not may_constrain(term.psi) for term in self.terms]
        if any(each) and not vectors.is_complex(self.images):
            self.is_penalised = self.flat(each)

    def apply(self, z: Array) -> Array:
        """K z."""
        return ravel([term.apply(unravel(z, self.x)) for term in self.terms])

    def adjoint(self, p: Array) -> Array:
        """K^T p."""
        pairs = zip(self.terms, unravel(p, self.images), strict=True)
        return vectors.total(ravel(term.adjoint(part, self.x)) for term, part in pairs)

    def prox(self, w: Array, steps: PyTree) -> Array:
        """The prox of h, at steps that are laid out as `steps` gives them."""
        return ravel(self.h.prox(unravel(w, self.images), steps))

    def value(self, u: Array) -> Array:
        """h(u)."""
        return self.h(unravel(u, self.images))

    def flat(self, factors: PyTree) -> Array:
        """One number for each row, from a layout such as that of the steps."""
        return vectors.ravel_factors(factors, self.images)

    def units(self, T: Array) -> Units:
        """Those that go with the steps T, whatever the units of the rows."""

        def add(seed: Array, sums: Array) -> Array:
            return sums + self.apply(jnp.sqrt(T) * vectors.irregular(T.shape, T.dtype, seed)) ** 2

        if self.columns is None:  # the probes' variance is 1 / 3
            sums = jax.lax.fori_loop(0, _PROBES, add, ravel(self.images)) * (3 / _PROBES)
        else:
            sums = vectors.matmul(T, self.columns**2)
        squares = jax.tree.map(lambda v: v.real + v.imag, unravel(sums, self.images))
        steps = self.h._steps(jax.tree.map(_evened if self.columns is None else _filled, squares))
        return Units(T, steps, jnp.sqrt(self.flat(steps)))


def _filled(squares: Array) -> Array:
    """Squared sizes of rows, where the largest stands in for a 0."""
    return positive_or(squares, positive_or(vectors.reduce(peaks=[squares])[0]))


def _evened(squares: Array) -> Array:
    """Squared sizes of rows. A typical one stands in for a 0, and for all if chance parts them."""
    logs = jnp.log(positive_or(squares))
    centre = jnp.sum(logs) / jnp.maximum(jnp.sum(squares > 0), 1)
    offsets = jnp.where(squares > 0, logs - centre, 0)
    return jnp.exp(centre + jnp.where(vectors.largest(offsets) > _CHANCE, offsets, 0))
