"""Penalties on the singular values or eigenvalues of a matrix.

The factors of a decomposition have no derivative where values repeat, but these operators do. So
their rules are written out, as divided differences of the map on the values.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._jaxpr.lifting import guarded
from jacgm._linalg import vectors
from jacgm._linalg.vectors import matmul
from jacgm._support.arrays import Numeric, PyTree
from jacgm.prox._balls import Ball
from jacgm.prox._base import Penalty, indicator, require_array, tolerance, weighted
from jacgm.prox._norms import Norm
from jacgm.prox._shrink import project_simplex, scaled, survives

# From singular values and a parameter to the new values, and which of them move with the old.
Rule = Callable[[Array, Array], tuple[Array, Array]]
_svd = guarded(functools.partial(jnp.linalg.svd, full_matrices=False))
_eigh = guarded(jnp.linalg.eigh)


def _upright(x: Array) -> tuple[Array, vectors.Map]:
    """x with no more columns than rows, which LAPACK decomposes faster; and the way to and fro."""
    turn = jnp.transpose if x.shape[0] < x.shape[1] else jnp.asarray
    return turn(x), turn


def _nuclear_norm(owner: Penalty, x: PyTree) -> Array:
    tall, _ = _upright(require_array(owner, x, complex_ok=True, ndim=2))
    return jnp.sum(guarded(jnp.linalg.svdvals)(tall))


def _divided_differences(old: Array, new: Array, active: Array) -> Array:
    """(new_i - new_j) / (old_i - old_j), for a map with slope 1 where `active` and 0 elsewhere."""
    mixed = active[:, None] != active
    gap = jnp.where(mixed, old[:, None] - old, 1)
    return jnp.where(mixed, (new[:, None] - new) / gap, active[:, None])


def _quotient(new: Array, old: Array, active: Array) -> Array:
    return jnp.where(old == 0, active, new / jnp.where(old == 0, 1, old))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_singular_values(rule: Rule, x: Array, parameter: Array) -> Array:
    x, turn = _upright(x)
    U, s, Vh = _svd(x)
    return turn(matmul(U * rule(s, parameter)[0], Vh))


@_map_singular_values.defjvp
@vectors.standard_promotion()
def _map_singular_values_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, parameter), (dx, d_parameter) = primals, tangents
    x, turn = _upright(x)
    U, s, Vh = _svd(x)
    turned = matmul(turn(dx), Vh.conj().T)
    core = matmul(U.conj().T, turned)
    ds = jnp.diagonal(core).real
    new, d_new, active = jax.jvp(rule, (s, parameter), (ds, d_parameter), has_aux=True)

    symmetric = (core + core.conj().T) / 2
    inner = _divided_differences(s, new, active) * symmetric + jnp.diag(d_new - active * ds)
    inner += _quotient(new[:, None] + new, s[:, None] + s, active) * (core - symmetric)
    kept = _quotient(new, s, active)  # of the part of `turned` that is outside the range of U
    dy = matmul(matmul(U, inner - core * kept) + turned * kept, Vh)
    return turn(matmul(U * new, Vh)), turn(dy)


def _shrink(s: Array, threshold: Array) -> tuple[Array, Array]:
    active = survives(s, threshold)
    return jnp.where(active, s - threshold, 0), active


def _fit_ball(s: Array, radius: Array) -> tuple[Array, Array]:
    inside = (jnp.sum(s) <= radius) & (radius > 0)
    new = jnp.where(inside, s, project_simplex(s, jnp.where(inside, 1, radius)))
    return new, inside | (new > 0)


class Nuclear(Norm):
    """Psi(X) = lam times the sum of the singular values of a matrix X. The prox takes one SVD.

    >>> Nuclear(1.0).prox(jnp.array([[3.0, 0.0], [0.0, 0.5]]), 1.0).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    def _value(self, x: PyTree) -> Array:
        return weighted(self.lam, _nuclear_norm(self, x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_array(self, x, complex_ok=True, ndim=2)
        return _map_singular_values(_shrink, x, scaled(step, self.lam))


class NuclearBall(Ball):
    """The constraint that the singular values of a matrix sum to at most `radius`. One SVD.

    >>> NuclearBall(1.0).prox(jnp.array([[3.0, 0.0], [0.0, 0.5]]), 1.0).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """

    def _norm(self, x: PyTree) -> Array:
        return _nuclear_norm(self, x)

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_array(self, x, complex_ok=True, ndim=2)
        return _map_singular_values(_fit_ball, x, self.radius)


def _hermitian_part(x: Array) -> Array:
    return (x + x.conj().T) / 2


@jax.custom_jvp
def _positive_part(x: Array) -> Array:
    values, Q = _eigh(x)
    return matmul(Q * jnp.maximum(values, 0), Q.conj().T)


@_positive_part.defjvp
@vectors.standard_promotion()
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, Q = _eigh(primals[0])
    new, Qh = jnp.maximum(values, 0), Q.conj().T
    core = _divided_differences(values, new, values > 0) * matmul(matmul(Qh, tangents[0]), Q)
    return matmul(Q * new, Qh), matmul(matmul(Q, core), Qh)


class PSDCone(Penalty):
    """The constraint that a square matrix is symmetric (Hermitian) and positive semidefinite.

    The projection takes the symmetric part, and sets its negative eigenvalues to 0.

    >>> PSDCone().prox(jnp.array([[3.0, 0.0], [0.0, -1.0]]), 1.0).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    def _square(self, x: PyTree) -> Array:
        if len(set(require_array(self, x, complex_ok=True, ndim=2).shape)) != 1:
            raise ValueError(f"PSDCone needs a square x, but x has shape {x.shape}")
        return x

    def _value(self, x: PyTree) -> Array:
        x = lax.stop_gradient(self._square(x))
        lowest = guarded(jnp.linalg.eigvalsh)(x)[0]
        violation = jnp.maximum(-lowest, vectors.norm(x - _hermitian_part(x)))
        return indicator(violation <= tolerance(x) * vectors.norm(x))

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        return _hermitian_part(_positive_part(_hermitian_part(self._square(x))))
