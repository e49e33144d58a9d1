"""The band of K: how many columns apart the entries of one row can be. None stands for wide."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._jaxpr.tracing import compiled
from jacgm._linalg import vectors
from jacgm._operators.sparse import _triplets, is_sparse
from jacgm._support.arrays import is_traced
from jacgm.prox._dual.terms import Term
from jacgm.prox._elementwise import Zero

# A band this wide costs 65 products, and a thousand operations a row to factor.
_WIDEST = 32
# A function is applied to every unit vector only while they take 32 MB or less.
_MOST_PROBED = 2048


def of_matrix(K: Any) -> int | None:
    """From a dense or sparse matrix as the user gave it, unless its pattern is traced."""
    if is_sparse(K):
        pattern: Any = _triplets(K, "K")[1:]
    elif callable(K) or is_traced(K) or np.ndim(K) != 2:
        return None
    else:
        pattern = np.nonzero(np.asarray(K))
    if is_traced(pattern):
        return None
    rows, columns = map(np.asarray, pattern)
    first = np.full(np.max(rows, initial=0) + 1, np.max(columns, initial=0))
    np.minimum.at(first, rows, columns)
    band = int(np.max(columns - first[rows], initial=1))
    return band if band <= _WIDEST else None


def by_probing(terms: tuple[Term, ...], x: Array) -> int | None:
    """From the images of unit vectors, unless they are too many or traced."""
    maps = [term.maps for term in terms]
    if len(x) > _MOST_PROBED or is_traced(maps):
        return None
    with jax.ensure_compile_time_eval():
        return of_matrix(np.asarray(compiled(_pattern, maps, np.zeros(x.shape, x.dtype))))


def _pattern(maps: list[Any], x: Array) -> Array:
    def image(v: Array) -> Array:
        return vectors.ravel([Term(Zero(), chain).apply(v) for chain in maps]) != 0

    return jax.vmap(image, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))


def joint(*bands: int | None) -> int | None:
    """The band of a sum of terms."""
    return None if None in bands else max(1, *(band or 0 for band in bands))
