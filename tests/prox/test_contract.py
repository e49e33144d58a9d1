"""What every penalty must satisfy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jacgm import prox
from tests.prox.catalogue import CASES, NONCONVEX, solve_with_cvxpy

every_penalty = pytest.mark.parametrize("name", CASES)
STEPS = np.array([0.1, 1.0, 10.0])


def points(case, count, dtype="float64", seed=1):
    rng = np.random.default_rng(seed)
    x = 1.5 * rng.normal(size=(count, *case.shape))
    return (x + 1j * rng.normal(size=x.shape) if "complex" in dtype else x).astype(dtype)


def inner(a, b):
    return np.real(np.conj(a) * b).reshape(len(a), -1).sum(1)


def prox_and_value(psi, x, step):
    def one(x, step):
        z = psi.prox(x, step)
        return z, psi(z)

    return map(np.asarray, jax.jit(jax.vmap(one))(x, step))


def assert_optimal(psi, x, rounding):
    step = np.resize(STEPS, len(x)).astype(x.real.dtype)
    z, value = prox_and_value(psi, x, step)
    assert z.dtype == x.dtype and value.dtype == x.real.dtype
    assert np.isfinite(value).all()

    # (x - z) / step is a subgradient at z, by the margin of mu, against other feasible points.
    other, other_value = np.roll(z, 1, 0), np.roll(value, 1)
    bound = value + inner(x - z, other - z) / step + float(psi.mu) / 2 * inner(other - z, other - z)
    assert np.all(other_value >= bound - rounding * (1 + abs(bound) + inner(x, x) / step))

    # Firm nonexpansiveness, between points that share a step.
    dx, dz = x[3:] - x[:-3], z[3:] - z[:-3]
    assert np.all(inner(dz, dz) <= inner(dz, dx) + rounding * inner(dx, dx))


def test_the_catalogue_is_complete():
    convex = {type(case.make(1.0)).__name__ for case in CASES.values()}
    assert convex | set(NONCONVEX) == set(prox.__all__) - {"Penalty"}


@pytest.mark.slow
@every_penalty
def test_prox_is_optimal_and_firmly_nonexpansive(name, dtype):
    case = CASES[name]
    assert_optimal(
        case.make(1.0), points(case, 60, dtype), {"float32": 2e-6, "float64": 1e-9}[dtype]
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.complex_ok])
def test_complex_points_under_strict_promotion(name):
    case = CASES[name]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert_optimal(case.make(1.0), points(case, 30, "complex128"), 1e-9)


@every_penalty
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_prox_and_value_match_cvxpy(name):
    case = CASES[name]
    x = points(case, 3)
    for z, value, point, step in zip(
        *prox_and_value(case.make(1.0), x, STEPS), x, STEPS, strict=True
    ):
        expected, cost = solve_with_cvxpy(case, point, step)
        assert_allclose(z, expected, atol=2e-5)
        assert_allclose(value, cost, atol=1e-4)


@pytest.mark.slow
@every_penalty
def test_derivatives_match_differences_and_are_finite_at_kinks(name):
    case = CASES[name]
    kind = "complex128" if case.complex_ok else "float64"
    x, dx, cotangent = points(case, 3, kind, seed=2)

    def fn(x, s, step):
        return case.make(s).prox(x, step)

    @jax.jit
    def both_modes(x, s, step):
        z, forward = jax.jvp(fn, (x, s, step), (dx, 0.3, -0.2))
        return z, forward, jax.vjp(fn, x, s, step)[1](cotangent)

    h = 1e-4
    _, forward, (x_bar, s_bar, step_bar) = both_modes(x, 1.0, 0.7)
    ahead, behind = (both_modes(x + e * dx, 1 + 0.3 * e, 0.7 - 0.2 * e)[0] for e in (h, -h))
    assert_allclose(forward, (ahead - behind) / (2 * h), atol=2e-6)
    backward = np.sum(x_bar * dx).real + 0.3 * s_bar - 0.2 * step_bar
    assert_allclose(backward, np.sum(cotangent * forward).real, atol=1e-9)

    repeated = 2 * np.eye(*case.shape) if x.ndim == 2 else np.array([2, -2, 2, 0, 0, 1])
    for kink in (0 * x, 0 * x + 1, repeated.astype(kind)):
        assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(both_modes(kink, 1.0, 0.7)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if name.split()[0] not in ("TV2D", "Custom")]
)
def test_float32_results_are_feasible_from_any_distance(name):
    case = CASES[name]
    with jax.enable_x64(False):
        x = points(case, 1000, "float32")
        x = (x.T * np.geomspace(1e-4, 1e5, 1000, dtype=np.float32)).T
        x[::4] += 1000
        _, value = prox_and_value(case.make(1.0), x, np.ones(1000, np.float32))
    assert np.isfinite(value).all()
