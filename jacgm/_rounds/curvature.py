"""The curvature of f at a point: Hessian products, the diagonal, and all of it if small."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._metric import Metric
from jacgm._operators import Dense
from jacgm._problem import Problem
from jacgm._support import vectors
from jacgm._support.arrays import PyTree
from jacgm._support.vectors import Map, positive_or, ravel, unravel
from jacgm.losses._base import Loss, Point

# Up to this many unknowns, forming and factoring the Hessian costs about as much as the hundred
# products that conjugate gradients need on an easy problem, and it works on any.
FEW = 128
# The most numbers that a block of products may hold at once: 128 MB in float64.
_BLOCK = 2**24
# With this many products, the logarithm of a row's estimated size has a deviation of 0.27. Rows
# count as balanced until they deviate by twice that, or one of them by a factor of 10.
_SAMPLES, _TYPICAL_IMBALANCE, _WORST_IMBALANCE = 8, 0.55, 2.3
# A pass at least halves the logarithm of the imbalance, so these cross the range of float64.
_MOST_PASSES = 14


class Curvature(NamedTuple):
    """What is worth keeping of a Hessian.

    Attributes:
        diagonal: about its diagonal after centring, laid out like x. An entry that is not `curved`
            has the flattest of the others, and `steepest` is the largest.
        mean: as in `Metric`, with each row weighted by its curvature.
        matrix: for few unknowns, the Hessian in `ravel(x)`; else None.
        products: how many products with the Hessian that took.
        centred: the Hessian on centred columns, if `matrix` has too few digits to yield it.
    """

    diagonal: PyTree
    curved: PyTree
    steepest: Array
    mean: Array | None
    matrix: Array | None
    products: Array
    centred: Array | None = None


def is_few(x: PyTree) -> bool:
    """Whether the Hessian is small enough to factor."""
    return vectors.real_size(x) <= FEW


def linearize(f: Loss, p: Point) -> tuple[PyTree, Map]:
    """The gradient at p, and the product with the Hessian there, of vectors as `ravel` gives."""
    if f._is_smooth(p):
        gradient, change = f._linearized(p)

        def product(v: Array) -> Array:
            return ravel(change(f._tangent(unravel(v, p.x))))

    else:
        gradient, x = f._gradient(p), ravel(p.x)
        sizes = positive_or(jnp.abs(x), positive_or(jnp.mean(jnp.abs(x))))

        def product(v: Array) -> Array:
            # A difference of gradients, over the length that balances rounding and truncation.
            h = max(vectors.epsilon(p.x), f._inexactness) ** 0.5
            h /= positive_or(jnp.max(jnp.abs(v) / sizes))
            return (ravel(f._gradient(f._lift(unravel(x + h * v, p.x)))) - ravel(gradient)) / h

    return gradient, lambda v: vectors.finite_or_zero(product(v))


def gram(f: Loss, p: Point, product: Map, basis: Array | None = None) -> Array:
    """The Hessian in a basis, given as rows; by default, in the entries of x."""
    rows = (
        jnp.eye(vectors.real_size(p.x), dtype=vectors.scalar_dtype(p.x)) if basis is None else basis
    )
    image_size = sum(leaf.size for leaf in jax.tree.leaves(p.image))
    if f._is_smooth(p) and image_size * len(rows) <= _BLOCK and (bend := f._image_curvature(p)):
        # From the images alone, which takes half the products and keeps flat directions flat.
        images = f._columns.whole(p.x) if basis is None and f._columns else None
        if images is None:
            images = jax.vmap(lambda v: f._image(unravel(v, p.x)), 0, -1)(rows)
        matrix = vectors.pairwise_dots(images, jax.vmap(bend, -1, -1)(images))
    else:
        matrix = jnp.matmul(rows, _products(f, p, product, rows).T, precision="highest")
    return vectors.finite_or_zero(matrix + matrix.T) / 2


def _products(f: Loss, p: Point, product: Map, rows: Array) -> Array:
    """The product with each row, as many at once as fit."""
    if not f._is_smooth(p):
        return lax.map(product, rows)
    equations = jax.make_jaxpr(product)(rows[0]).eqns
    widest = max(getattr(v.aval, "size", 1) for e in equations for v in e.outvars)
    if widest * len(rows) <= _BLOCK:
        return jax.vmap(product)(rows)
    return lax.map(product, rows, batch_size=max(_BLOCK // widest, 1))


def measure(problem: Problem, p: Point, product: Map, few: bool, before: PyTree = 1.0) -> Curvature:
    """The curvature at p, with the matrix if `few`. An estimated diagonal starts from `before`."""
    f, x, products = problem.f, p.x, jnp.int32(0)
    centre = problem.can_centre(x)
    # The columns tell more than the matrix if they are centred, or if f may be flat just here.
    known = f._diagonal(p, centre) if centre or not (few and f._quadratic) else None
    mean, matrix, centred = known[1] if known else None, None, None
    if few and mean is not None and _loses_digits_to_means(f, p):
        g, q = on_centred_columns(f, p, mean)
        centred = gram(g, q, linearize(g, q)[1])
        frame = Metric(None, mean)
        uncentre = jax.vmap(lambda row: ravel(frame.centred_gradient(unravel(row, x), -1)))
        matrix = uncentre(uncentre(centred).T)
    elif few:
        matrix = gram(f, p, product)
    if known:
        entries = vectors.ravel_factors(known[0], x)
    elif matrix is not None:
        entries = jnp.abs(jnp.diagonal(matrix))
    else:
        entries, products = _balance(f, p, product, vectors.ravel_factors(before, x))
    products += 0 if matrix is None else len(matrix)
    return Curvature(*positive(entries, x), mean, matrix, products, centred)


def _loses_digits_to_means(f: Loss, p: Point) -> bool:
    """In float32, a column such as a year all but repeats the intercept's until it is centred."""
    single = all(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(p.x))
    A = f._columns and f._columns.A
    return single and isinstance(A, Dense) and A.values.size <= _BLOCK and f._is_smooth(p)


def on_centred_columns(f: Loss, p: Point, mean: Array) -> tuple[Loss, Point]:
    """A loss and its point, with the means taken out of a copy of the matrix, so none cancels."""
    assert f._columns and isinstance(f._columns.A, Dense)
    f = f._replace(A=f._columns.A.centred(mean))
    return f, f._lift(Metric(None, mean).centred(p.x))


def is_invertible(entries: Array) -> Array:
    """Where a curvature can serve as a scale, with room for the digits of what it multiplies."""
    info = jnp.finfo(entries.dtype)
    return (entries > info.tiny / info.eps) & (entries < jnp.inf)


def positive(entries: Array, x: PyTree) -> tuple[PyTree, PyTree, Array]:
    """The first three fields of a `Curvature`, from a flat diagonal."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):  # the two parts of an entry share a step
        means = jax.tree.map(
            lambda v: (v.real + v.imag) / (1 + jnp.iscomplexobj(v)), unravel(entries, x)
        )
        entries = vectors.ravel_factors(means, x)
    curved = is_invertible(entries)
    steepest, flattest = vectors.reduce(
        peaks=[jnp.where(curved, v, -jnp.inf) for v in (entries, -entries)]
    )
    filled, flags = (
        jax.tree.map(lambda v: v.real.astype(entries.dtype), unravel(flat, x))
        for flat in (
            jnp.where(curved, entries, positive_or(-flattest)),
            curved.astype(entries.dtype),
        )
    )
    return filled, jax.tree.map(lambda v: v > 0, flags), positive_or(steepest)


def _balance(f: Loss, p: Point, product: Map, diagonal: Array) -> tuple[Array, Array]:
    """A diagonal that gives every row of the Hessian one size, judged by products with signs.

    If the rows are balanced as they are, their differences are mostly chance, and are ignored.
    """

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        diagonal, passes, left = carry
        scale = lax.rsqrt(positive_or(diagonal, positive_or(vectors.reduce(peaks=[diagonal])[0])))
        signs = jnp.sign(vectors.irregular((_SAMPLES, len(scale)), scale.dtype, passes))
        sizes = scale * jnp.mean(jnp.abs(_products(f, p, product, scale * signs)), axis=0)
        curved = sizes > 0
        logs = jnp.log(positive_or(sizes))
        count, total, square, high, low = vectors.reduce(
            [curved, logs, logs**2], [jnp.where(curved, v, -jnp.inf) for v in (logs, -logs)]
        )
        centre = total / jnp.maximum(count, 1)
        balanced = square - total * centre <= _TYPICAL_IMBALANCE**2 * count
        balanced &= jnp.maximum(high - centre, low + centre) <= _WORST_IMBALANCE
        # The last passes after an imbalance take half steps, which average out the chance.
        share = jnp.where(balanced, jnp.where(passes > 0, 0.5, 0), 1)
        factors = jnp.exp(centre + share * (logs - centre))
        left = jnp.where(balanced, left - 1, 3)
        return jnp.where(curved, factors / scale**2, 0), passes + 1, left

    first = (diagonal, jnp.int32(0), jnp.int32(1))
    diagonal, passes, _ = lax.while_loop(
        lambda carry: (carry[2] > 0) & (carry[1] < _MOST_PASSES), one_pass, first
    )
    return diagonal, _SAMPLES * passes
