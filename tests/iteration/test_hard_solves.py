"""Inputs on which a literal transcription of the method goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jacgm
from jacgm import ACGM, ConvergenceWarning, Status, losses, minimize, prox, trace
from tests.known import (
    ACCURACY,
    P,
    assert_solved,
    elastic_net_solution,
    regression,
    relative_error,
)


def parabola(x, c=1.0, centre=1.0):
    return jnp.sum(c * (x - centre) ** 2) / 2


@jax.jit
def quiet_solve(c):
    return minimize(parabola, jnp.zeros(2), args=(c,))


def failure(*args, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        solution = minimize(*args, **options)
    assert not solution.converged
    assert Status(int(solution.status)).name in str(caught[0].message)
    return solution


def test_a_trial_that_overflows_is_rejected(dtype):
    solution = minimize(
        lambda x: jnp.exp(x) - 1000 * jnp.log(jnp.exp(x)), 0.0, prox.L1(100), method=ACGM(L0=1)
    )
    assert_solved(solution, np.log(900), ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("restart", [True, False])
def test_momentum_that_leaves_the_domain_is_dropped(dtype, restart):
    def f(x):
        return x[0] ** 2.5 + x[0] + 0.005 * (x[1] - 1) ** 2

    solution = minimize(f, jnp.array([10.0, 0.0]), prox.NonNegative(), method=ACGM(restart=restart))
    assert_solved(solution, [0, 1], ACCURACY[dtype])


@pytest.mark.parametrize("offset", [1e4, 1e8])
def test_rounding_in_f_moves_neither_x_nor_L(offset):
    def f(x, offset):
        return offset + (x[0] - 1) ** 2 / 2 + 5 * (x[1] - 1) ** 2

    with jax.enable_x64(False):
        history = trace(f, jnp.zeros(2), args=(offset,), iterations=5000, keep_iterates=True)
    assert_allclose(history.x[-1], 1, atol=1e-4)
    assert history.L.max() < 80


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tuned", "black box", "logistic"])
def test_long_after_convergence_L_is_sane_and_x_accurate(dtype, kind):
    A, b = regression(200, 20)
    Lf, expected = np.linalg.norm(A, 2) ** 2, elastic_net_solution(A, b, 3.0, 1.0)
    f = losses.LeastSquares(A, b) if kind == "tuned" else lambda x: jnp.sum((A @ x - b) ** 2) / 2
    if kind == "logistic":
        f, Lf = losses.Logistic(A, b > 0), Lf / 4
    history = trace(f, jnp.zeros(20), prox.ElasticNet(3, 1), iterations=4000, keep_iterates=True)
    x = np.asarray(history.x[-1], np.float64)
    if kind == "logistic":  # then judge by the optimality condition
        pull = A.T @ ((b > 0) - 1 / (1 + np.exp(-A @ x))) - x
        expected = x + np.where(x == 0, 0, pull - 3 * np.sign(x)) / 20
        assert abs(pull[x == 0]).max() < 3
    assert relative_error(x, expected) < 100 * np.finfo(dtype).eps
    assert Lf / 20 < history.L[100:].min() and history.L.max() < 5 * Lf
    assert np.isfinite(history.guarantee).all()
    assert np.diff(history.value).max() <= 16 * np.finfo(dtype).eps * history.value[-1]


@pytest.mark.parametrize("L0", [1e8, 1e-8, 1e15])
@pytest.mark.parametrize("x0", [0.0, 5.0])
def test_a_poor_L0_costs_only_time(dtype, L0, x0):
    assert_solved(minimize(parabola, x0, method=ACGM(L0=L0)), 1, ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("c", [5e9, 1e-9])
@pytest.mark.parametrize(("x0", "centre"), [(0, 1), (0, 1e6), (0, 1e-6), (1e8, 1), (1e-12, 1)])
def test_any_scale_and_any_start(dtype, c, x0, centre):
    solution = minimize(parabola, jnp.full(2, float(x0)), args=(c * jnp.array([1, 0.1]), centre))
    assert_solved(solution, [centre, centre], ACCURACY[dtype])


@pytest.mark.slow
def test_scaling_changes_no_iteration():
    A, b = regression()
    runs = [
        minimize(losses.LeastSquares(s * A, s * u * b), jnp.zeros(12), prox.L1(s * s * u))
        for s, u in [(1, 1), (2.0**15, 1), (1, 2.0**-20)]
    ]
    assert len({int(run.iterations) for run in runs}) == 1


@pytest.mark.slow
def test_no_curvature():
    def f(x):
        return 2 * x[0] - 3 * x[1]

    with jax.enable_x64(False):
        x0, cube = jnp.full(3, 0.5), prox.Box(0, 1)
        history = trace(f, x0, cube, iterations=10_000, keep_iterates=True)
        assert_solved(minimize(f, x0, cube), [0, 1, 0.5], 0)
        assert_solved(minimize(f, x0, prox.L2Ball(13**0.5)), [-2, 3, 0], 1e-3)
    assert_array_equal(history.x[-1], [0, 1, 0.5])
    assert all(np.isfinite(field).all() for field in (history.L, history.d, history.guarantee))


def test_L_may_reach_mu_f(dtype):
    for method in (ACGM(mu_f=1), jacgm.BorderACGM(mu_f=1), ACGM(1, 1, line_search=False)):
        history = trace(parabola, 5.0, method=method, iterations=300, keep_iterates=True)
        assert_allclose(history.x[-1], 1, rtol=1e-6)
        assert np.isfinite(history.guarantee).all()


@pytest.mark.parametrize(("x0", "b"), [(np.inf, 6.0), (np.nan, 6.0), (0.0, np.nan), (0.0, np.inf)])
def test_non_finite_input_stops_at_once(x0, b):
    solution = failure(P, x0, prox.L1(1), args=(2.0, b))
    assert solution.status == Status.NON_FINITE and solution.iterations <= 2


def test_an_infeasible_start_voids_only_a_bound_that_needs_it():
    for A0, claims in [(0, True), (1, False)]:
        solution = minimize(parabola, -3.0, prox.NonNegative(), method=ACGM(A0=A0))
        assert_solved(solution, 1)
        assert (solution.guarantee > 0) == claims


@pytest.mark.slow
def test_a_repeated_iterate_is_not_convergence(dtype):
    curvature = jnp.array([1, 0.01])
    solution = minimize(parabola, jnp.ones(2), args=(curvature, 0.0), method=ACGM(restart=False))
    assert solution.converged and solution.counts.overshoots > 0
    assert_allclose(solution.x, 0, atol=ACCURACY[dtype] / 100)


@pytest.mark.slow
def test_a_start_at_the_optimum(dtype):
    empty = losses.LeastSquares(np.zeros((3, 2)), np.zeros(3))
    for solution in (minimize(empty, jnp.zeros(2)), minimize(P, 0.0, prox.L1(20))):
        assert solution.converged and solution.iterations <= 2
        assert_array_equal(solution.x, 0)
    assert minimize(P, 2.75, prox.L1(1)).iterations <= 2
    assert_solved(minimize(empty, jnp.ones(2)), [1, 1], 0)


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 200])
def test_a_line_of_minimisers_through_the_origin(dtype, n):
    solution = minimize(lambda x: jnp.sum(jnp.diff(x) ** 2), 3 + jnp.sin(jnp.arange(n)))
    assert solution.converged
    assert_allclose(solution.x, solution.x.mean(), rtol=1e-3 if dtype == "float32" else 1e-6)


def test_too_few_iterations():
    solution = failure(parabola, jnp.zeros(2), args=(jnp.array([1, 1e-4]),), max_iter=10)
    assert solution.status == Status.MAX_ITER and solution.iterations == 10


@pytest.mark.slow
@pytest.mark.parametrize("flat", [1e-4, 1e-5, 1e-6, 1e-8, 1e-12])
def test_a_flat_direction_does_not_hide_behind_a_steep_one(dtype, flat):
    solution = quiet_solve(jnp.array([1, flat]))
    assert not solution.converged or relative_error(solution.x, [1, 1]) < 3 * ACCURACY[dtype]


@pytest.mark.slow
def test_one_huge_column_does_not_hide_the_others(dtype):
    def solve(unit):
        A = regression(50, 5)[0] * jnp.ones(5).at[0].set(unit)
        return minimize(losses.LeastSquares(A, A.sum(1)), jnp.zeros(5))

    solution = jax.vmap(solve)(jnp.array([1e4, 1e5, 1e6]))
    assert np.all(~solution.converged | (abs(solution.x - 1).max(1) < 0.01))


def test_a_large_gradient_on_a_bound_does_not_mask_the_rest(dtype):
    solution = minimize(
        lambda x: 1e9 * x[0] + (x[1] - 1) ** 2, jnp.array([0.0, 5.0]), prox.NonNegative()
    )
    assert_solved(solution, [0, 1], ACCURACY[dtype])


def test_an_unreachable_tolerance_stops_early():
    A, b = regression()
    with jax.enable_x64(False):
        solution = failure(losses.LeastSquares(A, b), jnp.zeros(12), prox.L1(2), tol=1e-12)
    assert solution.status == Status.PRECISION_LIMIT and solution.iterations < 500
    assert relative_error(solution.x, elastic_net_solution(A, b, 2)) < 1e-5


@jax.custom_jvp
def wrong_way(x):
    return parabola(x)


wrong_way.defjvp(lambda x, dx: (parabola(x[0]), jnp.sum((1 - x[0]) * dx[0])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (wrong_way, {}),
        (lambda x: -x, {}),
        (lambda x: -(x**2), {}),
        (lambda x: jnp.where(x == 3, x, jnp.nan), {}),
        (parabola, {"method": jacgm.methods.fista(0.1)}),
        (parabola, {"method": jacgm.methods.mfista(0.1)}),
        (parabola, {"method": ACGM(L0=1e-9, r_u=1.000001)}),
        (parabola, {"psi": prox.Custom(lambda x: 0 * x, lambda x, _: x * jnp.nan)}),
        (parabola, {"psi": prox.Custom(lambda x: jnp.inf, lambda x, _: x)}),
    ],
)
def test_a_hopeless_problem_ends_and_says_so(f, options):
    failure(f, 3.0, **options)


def test_a_step_that_is_too_long_voids_the_guarantee():
    history = trace(parabola, 3.0, method=jacgm.methods.fista(0.9), iterations=5)
    assert_array_equal(history.guarantee, 0)


@pytest.mark.slow
def test_complex_numbers(dtype):
    solution = minimize(lambda x: jnp.abs(x - (3 + 4j)) ** 2 / 2, 0j, prox.L1(1))
    assert_solved(solution, 2.4 + 3.2j, ACCURACY[dtype])
    assert solution.value.dtype == solution.state.L.dtype == dtype


@pytest.mark.parametrize(("lam", "b"), [(1, 1), ({"w": 1, "b": 0}, 2)])
def test_pytrees(lam, b):
    def f(x):
        return parabola(x["w"], centre=jnp.array([3, -0.5])) + parabola(x["b"], centre=2)

    x = minimize(f, {"w": np.zeros(2), "b": 0}, prox.L1(lam)).x
    assert_allclose([*x["w"], x["b"]], [2, 0, b], rtol=1e-6)


def test_the_solve_takes_the_precision_of_x0():
    for f in (lambda x: P(x[0], np.float64(2)), losses.LeastSquares([[2.0]], [6.0])):
        solution = minimize(f, np.zeros(1, np.float32), prox.L1(np.ones(1)))
        assert_solved(solution, 2.75, 1e-3)
        assert {v.dtype for v in (solution.value, *solution.state)} == {np.dtype("float32")}
    assert_solved(minimize(P, 0, prox.L1(1)), 2.75)
    assert_solved(minimize(lambda x: P(x.astype("float32")), 0.0, prox.L1(1)), 2.75, 1e-3)


@pytest.mark.slow
def test_leaves_of_mixed_types():
    x0 = (jnp.zeros(2, "float32"), 0.0, 0j)
    x = minimize(lambda x: sum(jnp.sum(abs(v - 3) ** 2) for v in x) / 2, x0, prox.L1(1)).x
    assert [v.dtype for v in x] == ["float32", "float64", "complex128"]
    assert_allclose(np.hstack(x), 2, rtol=1e-3)
