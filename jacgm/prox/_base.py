"""What the solver asks of a penalty."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._support.arrays import Numeric, PyTree, as_native, as_point, with_precision
from jacgm._support.module import Condition, Module
from jacgm._support.opaque import hide, reveal


class Kinks(NamedTuple):
    """For each entry, the a at which it meets a kink, and an input that the prox maps onto that."""

    reach: PyTree
    prox_input: PyTree


class Penalty(Module):
    """A closed convex function Psi whose proximal operator is known.

    prox(x, step) = argmin_z  Psi(z) + ‖z - x‖² / (2 step)

    A subclass defines `_value` and `_prox`. Both get x as a pytree of JAX arrays, and run on a
    copy of the penalty whose numbers have the precision of x.
    """

    @property
    def mu(self) -> Numeric:
        """A strong convexity parameter: Psi - mu/2 ‖x‖² is convex."""
        return 0.0

    @property
    def elementwise(self) -> bool:
        """Whether Psi is a sum over entries. If so, `step` may also match x, entry by entry."""
        return bool(self._members) and all(member.elementwise for member in self._members)

    @property
    def _members(self) -> list["Penalty"]:
        """The penalties of which it is made. It is as exact and as convex as the worst of them."""
        return []

    def _inexactness(self, eps: float) -> float:
        """The relative error that an inner solver may leave in the prox; 0 if it is exact."""
        return max((member._inexactness(eps) for member in self._members), default=0.0)

    @property
    def _convex(self) -> bool:
        """Whether Psi is convex, as far as is known."""
        return all(member._convex for member in self._members)

    @property
    def _has_value(self) -> bool:
        """Whether more than the prox is known."""
        return all(member._has_value for member in self._members)

    def _landed(self, z: PyTree) -> Array:
        """Psi(z), for a z that the prox returned."""
        return self(z)

    def _projected(self, x: PyTree) -> PyTree:
        """The projection onto the domain, which is the prox at a vanishing step."""
        return self.prox(x, vectors.vanishing(x))

    def _has_jacobian(self, x: PyTree) -> bool:
        """Whether the Jacobian of the prox is at hand, as a Newton step needs."""
        return self._inexactness(vectors.epsilon(x)) == 0

    def _has_slope(self, x: PyTree) -> bool:
        """Whether JAX can differentiate the value."""
        return True

    def _of_leaves(self, x: PyTree) -> list["Penalty"] | None:
        """A penalty for each array of x, if Psi is visibly their sum."""
        return None

    def _steps(self, wanted: PyTree) -> PyTree:
        """The longest steps that the prox takes, within those wanted for the entries of x."""
        return wanted if self.elementwise else vectors.least(wanted)

    def _kinks(self, z: PyTree, d: PyTree) -> Kinks:
        """Where z + a d meets the kinks of Psi. A Newton step works better if it is told."""
        return Kinks(jax.tree.map(lambda v: jnp.full(v.shape, jnp.inf, v.real.dtype), z), z)

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        """Whether it tends to hold whole rows of x at 0, as a working set needs; or just can."""
        return False

    @property
    def _group_size(self) -> int:
        """About how many rows of x may leave 0 for each row of a linear model's matrix."""
        return 1

    def _excess(self, pull: Array) -> Array:
        """For each entry, the share by which -grad f exceeds what Psi can resist at 0."""
        raise NotImplementedError

    def _restrict(self, rows: Array, x: Array) -> Self:
        """The penalty on `x[rows]`, for an x that is 0 elsewhere.

        An index past the end marks a row that stays 0, for which any weight will do.
        """
        raise NotImplementedError

    def _bind(self, x: PyTree) -> Self:
        """The penalty, made ready for points like x."""
        return self

    def _first_hint(self, x: PyTree, tol: Numeric) -> PyTree:
        """The hints (see `_hints`) before any prox, in a solve to `tol`."""
        return None

    def _warmed(self, hints: PyTree) -> Self:
        """The penalty whose prox starts from these hints."""
        return self

    def _prox_and_hints(self, x: PyTree, step: PyTree) -> tuple[PyTree, PyTree]:
        """The prox, and the hints for the next one."""
        return self.prox(x, step), None

    def _value(self, x: PyTree) -> Array:
        raise NotImplementedError

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> Array:
        """Psi(x): a real scalar, infinite outside the feasible set."""
        x = as_point(hide(x), "x")
        dtype = vectors.scalar_dtype(x)
        with vectors.standard_promotion():
            return jnp.asarray(with_precision(self, dtype)._value(x), dtype)

    def prox(self, x: PyTree, step: Numeric = 1.0) -> PyTree:
        """The minimiser of Psi(z) + ‖z - x‖² / (2 step), with the shapes and dtypes of x."""
        point = as_point(hide(x), "x")
        dtype = vectors.scalar_dtype(point)
        with vectors.standard_promotion():
            psi = with_precision(self, dtype)
            step = jax.tree.map(lambda s: jnp.asarray(as_native(s), dtype), step)
            z = vectors.cast_like(psi._prox(point, step), point)
        # Inside a solve, a model's other objects are hidden already, and must stay so.
        return z if len(jax.tree.leaves(point)) == len(jax.tree.leaves(x)) else reveal(z)


class Sparsifier(Penalty):
    """A penalty with a known dual. Its methods take one array, and `pull` stands for -grad f."""

    def _sparsifies(self, x: Array, insist: bool) -> bool:
        return True

    def _excess(self, pull: Array) -> Array:
        return self._pressure(pull) - 1

    def _pressure(self, pull: Array) -> Array:
        """For each entry, the pull over the most that the penalty can resist at 0."""
        raise NotImplementedError

    def _conjugate(self, pull: Array) -> tuple[Array, Array]:
        """Psi*(pull) but for its constraints, and the factor by which pull exceeds those."""
        return jnp.zeros((), pull.real.dtype), jnp.max(self._pressure(pull))


def match(parameter: PyTree, x: PyTree, name: str) -> PyTree:
    """Lay a weight or bound out like x: each leaf a scalar, or an array that broadcasts to x's.

    A scalar covers a whole branch. An array must have the rank of its leaf of x, so that a
    column never spreads across a vector, nor a vector along the wrong axis of a matrix.
    """

    def spread(value: Any, branch: PyTree) -> PyTree:
        if isinstance(branch, list) and np.ndim(value) > 0 and len(value) == len(branch):
            return [spread(v, b) for v, b in zip(value, branch, strict=True)]
        return jax.tree.map(lambda leaf: fit(value, leaf), branch)

    def fit(value: Any, leaf: Array) -> Any:
        shape = np.shape(value)
        if shape and (
            len(shape) != leaf.ndim
            or any(have not in (1, want) for have, want in zip(shape, leaf.shape, strict=True))
        ):
            raise ValueError(f"{name} has shape {shape}, which does not match x's {leaf.shape}")
        return value

    if isinstance(x, jax.Array) and isinstance(parameter, list | tuple):
        parameter = jnp.asarray(parameter)
    values, structure = jax.tree.flatten(parameter)
    try:
        branches = vectors.branches(structure, x)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has structure {structure}, which does not match x's {jax.tree.structure(x)}"
        ) from None
    return jax.tree.unflatten(
        structure, [spread(v, b) for v, b in zip(values, branches, strict=True)]
    )


def indicator(feasible: Numeric) -> Array:
    """0 if `feasible` is all true, else infinity."""
    return jnp.where(jnp.all(feasible), 0.0, jnp.inf)


def weighted(weight: Numeric, size: Array) -> Array:
    """weight * size, where an infinite weight on a size of 0 costs nothing."""
    return jnp.where((size == 0) & jnp.isinf(weight), 0, weight) * size


def tolerance(x: PyTree) -> float:
    """The relative violation of a constraint that rounding in its projection can explain."""
    return vectors.epsilon(x) * (16 + 4 * vectors.real_size(x) ** 0.5)


def require_array(
    owner: Penalty,
    x: PyTree,
    *,
    complex_ok: bool = False,
    ndim: int | None = None,
    axis: int | None = None,
) -> Array:
    """x, if it is one array that the penalty `owner` can take."""
    name = type(owner).__name__
    if not isinstance(x, Array):
        raise TypeError(
            f"{name} needs x to be one array, but x has structure {jax.tree.structure(x)}. Use "
            "prox.Separable to apply it to a branch"
        )
    if not complex_ok:
        require_real(owner, x)
    if ndim is not None and x.ndim != ndim:
        raise ValueError(f"{name} needs an x with {ndim} axes, but x has shape {x.shape}")
    if axis is not None and not -x.ndim <= axis < x.ndim:
        raise ValueError(f"{name}: axis is {axis}, but x has shape {x.shape}")
    return x


def require_real(owner: Penalty, x: PyTree) -> None:
    """Refuse complex numbers, which have no order."""
    if vectors.is_complex(x):
        raise TypeError(f"{type(owner).__name__} needs a real x, but x is complex")


def non_negative(value: Numeric, name: str) -> Condition:
    """The condition on a weight or a radius, which may be infinite."""
    return value >= 0, f"{name} must not be negative or NaN"


def finite(tree: PyTree, name: str) -> Iterable[Condition]:
    """The conditions on an offset or a coefficient."""
    for leaf in jax.tree.leaves(tree):
        yield abs(leaf) < np.inf, f"{name} contains NaN or infinity"
