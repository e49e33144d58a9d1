"""Total variation of an image."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, as_scalar
from jacgm._support.conjugate_gradients import conjugate_gradients
from jacgm._support.module import Condition
from jacgm.prox._base import require_array, weighted
from jacgm.prox._norms import Norm
from jacgm.prox._shrink import scaled

# For this many iterations the inner solver aims at tol ** _AMBITION, which most images reach.
_EAGER_ITERATIONS = 300
_AMBITION = 1.75


class TV2D(Norm):
    """Psi(X) = lam sum_ij sqrt((X[i+1, j] - X[i, j])² + (X[i, j+1] - X[i, j])²), for a real image.

    Differences across the border are 0. The prox has no closed form. It is found by accelerated
    projected gradients on its dual, until the duality gap is at most `tol * step * Psi(X)`, plus
    rounding. Then the prox is within sqrt(2 gap) of the true one. A solve treats `tol` as its
    machine epsilon.

    Args:
        lam: a non-negative scalar.
        isotropic: if False, sum the absolute differences instead.
        tol: the relative gap. It shapes the program, so it cannot be traced.
        max_iter: the most inner iterations. If they do not reach `tol`, the prox is NaN.

    >>> TV2D(1.0).prox(jnp.array([[0.0, 4.0]]), 1.0).round(3).tolist()
    [[1.0, 3.0]]
    """

    _static = ("isotropic", "tol", "max_iter")

    def __init__(
        self, lam: Numeric, isotropic: bool = True, *, tol: float = 1e-7, max_iter: int = 100_000
    ) -> None:
        self.isotropic, self.max_iter = bool(isotropic), int(max_iter)
        self.tol = float(as_scalar(tol, "tol"))
        super().__init__(lam)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield 0 < self.tol < 1, "tol must be between 0 and 1"
        yield self.max_iter > 0, "max_iter must be positive"

    def _inexactness(self, eps: float) -> float:
        return max(self.tol, 4 * eps)

    def _sum_pairs(self, field: Array) -> Array:
        """Sum over each group of differences that shares a norm."""
        return field[:1] + field[1:] if self.isotropic else field

    def _sizes(self, field: Array) -> Array:
        return vectors.safe_sqrt(self._sum_pairs(field * field))

    def _value(self, x: PyTree) -> Array:
        return weighted(
            self.lam, jnp.sum(self._sizes(_differences(require_array(self, x, ndim=2))))
        )

    def _prox(self, x: PyTree, step: Numeric) -> PyTree:
        require_array(self, x, ndim=2)
        lam, mean = scaled(step, self.lam), jnp.mean(x)
        flat = lam > jnp.sum(jnp.abs(x - mean))  # no weight this large leaves an edge
        z = _denoise(self._replace(lam=jnp.where(flat, 0, lam)), x - mean)
        return mean + jnp.where(flat, 0, z)


def _differences(x: Array) -> Array:
    down = jnp.pad(x[1:] - x[:-1], ((0, 1), (0, 0)))
    return jnp.stack([down, jnp.pad(x[:, 1:] - x[:, :-1], ((0, 0), (0, 1)))])


def _adjoint(field: Array) -> Array:
    return jax.linear_transpose(_differences, field[0])(field)[0]


class _Dual(NamedTuple):
    p: Array
    ahead: Array
    t: Array


def _solve_dual(tv: TV2D, x: Array) -> tuple[Array, Array]:
    """The prox x - D^T p, and the p with norms at most lam that makes it smallest."""
    lam, batch = tv.lam, 10  # the gap costs as much as an iteration, so check it now and then
    variation = lam * jnp.sum(tv._sizes(_differences(x)))
    rounding = 2 * vectors.epsilon(x) * lam * (jnp.sum(jnp.abs(x)) + lam * x.size)

    def iterate(_: Array, dual: _Dual) -> _Dual:
        p = dual.ahead + _differences(x - _adjoint(dual.ahead)) / 8  # ‖D‖² <= 8
        sizes = tv._sizes(p)
        p *= jnp.where(sizes > lam, lam / sizes, 1)
        t = jnp.where(jnp.vdot(dual.ahead - p, p - dual.p) > 0, 1, dual.t)
        t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return _Dual(p, p + (t - 1) / t_next * (p - dual.p), t_next)

    def gap(p: Array) -> Array:
        edges = _differences(x - _adjoint(p))
        return jnp.sum(lam * tv._sizes(edges) - tv._sum_pairs(p * edges))

    def unfinished(carry: tuple[_Dual, Array]) -> Array:
        dual, count = carry
        tol = jnp.where(count < _EAGER_ITERATIONS, tv.tol**_AMBITION, tv.tol)
        return (gap(dual.p) > tol * variation + rounding) & (count < tv.max_iter)

    zero = jnp.zeros((2, *x.shape), x.dtype)
    (p, _, _), _ = lax.while_loop(
        unfinished,
        lambda carry: (lax.fori_loop(0, batch, iterate, carry[0]), carry[1] + batch),
        (_Dual(zero, zero, jnp.ones((), x.dtype)), jnp.int32(0)),
    )
    return jnp.where(gap(p) <= tv.tol * variation + 2 * rounding, x - _adjoint(p), jnp.nan), p


@jax.custom_jvp
def _denoise(tv: TV2D, x: Array) -> Array:
    return _solve_dual(tv, x)[0]


@_denoise.defjvp
@vectors.standard_promotion()
def _denoise_jvp(primals: tuple[TV2D, Array], tangents: tuple[TV2D, Array]) -> tuple[Array, Array]:
    # Flat parts stay flat, whatever change dp that takes. At an edge, p = lam n for the unit
    # normal n, so dp = n dlam + (lam / size) (the part of D dz that is orthogonal to n).
    tv, x = primals
    z, eps = _denoise(tv, x), vectors.epsilon(x)
    p = _solve_dual(*lax.stop_gradient(primals))[1]
    edges = _differences(z)
    sizes = tv._sizes(edges)
    saturated = tv._sizes(p) >= tv.lam * (1 - 8 * eps)
    is_edge = saturated & (sizes > tv._inexactness(eps) * jnp.max(jnp.abs(x)))
    normal = jnp.where(is_edge, edges / jnp.where(is_edge, sizes, 1), 0)
    give = jnp.where(is_edge, sizes / jnp.where(tv.lam == 0, 1, tv.lam), 0)
    balance = jnp.where(tv.lam == 0, 0, 1 / jnp.sqrt(1 + give / 4))  # a Jacobi preconditioner

    def free_part(field: Array) -> Array:
        return balance * (field - normal * tv._sum_pairs(normal * field))

    def system(w: Array) -> Array:
        dp = free_part(w)
        return free_part(_differences(_adjoint(dp)) + give * dp)

    def respond(r: Array) -> Array:
        return r - _adjoint(
            free_part(
                lax.custom_linear_solve(system, free_part(_differences(r)), solve, symmetric=True)
            )
        )

    def solve(system: vectors.Map, b: Array) -> Array:
        peak = jnp.max(jnp.abs(b))
        unit = b / jnp.where(peak == 0, 1, peak)
        goal = max(8 * eps, 1e-12) * vectors.norm(unit)
        found = conjugate_gradients(
            lambda w: (system(w), w, None),
            unit,
            1,
            lambda it: (it.square > goal**2) & (it.steps < tv.max_iter),
        )
        return found.answer * jnp.where(found.square <= goal**2, peak, jnp.nan)

    return z, respond(tangents[1] - tangents[0].lam * _adjoint(normal))
