"""A solve under grad, jvp, vmap and jit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jacgm
from jacgm import ACGM, Status, losses, methods, minimize, prox
from tests.known import P, elastic_net_solution, regression
from tests.prox.catalogue import CASES

A, b = regression()
X0 = np.zeros(12)


def solve_P(theta, **options):
    """theta = (a, lam, x0, L0), with a captured by f."""
    a, lam, x0, L0 = theta
    options = {"tol": 1e-8} | options  # a derivative is off by a few times the error in x
    return minimize(
        lambda x: (P(x, a), x**2), x0, prox.L1(lam), method=ACGM(L0), has_aux=True, **options
    )


THETA = np.array([2.0, 1.0, 0.0, 3.0])


def difference(fn, x, h=1e-5):
    return (fn(x + h) - fn(x - h)) / (2 * h)


@pytest.mark.slow
@pytest.mark.parametrize(
    "order", list(itertools.permutations(["grad", "jit", "vmap"])), ids="-".join
)
def test_closures_under_every_order_of_transformations(order):
    transformations = {
        "grad": lambda fn: jax.grad(lambda theta: fn(theta).sum()),
        "jit": jax.jit,
        "vmap": jax.vmap,
    }

    def fn(theta):
        return solve_P(theta).x

    for name in order:
        fn = transformations[name](fn)
    assert_allclose(fn(np.stack([THETA, THETA])), 2 * [[-1.25, -0.25, 0, 0]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer, inner):
    x, value = jax.jit(outer(inner(lambda theta: solve_P(theta)[:2])))(THETA)
    assert_allclose(x[:2, :2], [[1.125, 0.25], [0.25, 0]], atol=1e-6)
    # F* = 6 lam / a - lam² / (2 a²)
    assert_allclose(value[:2, :2], [[1.3125, -1.25], [-1.25, -0.25]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("diff", ["implicit", "unrolled"])
def test_value_and_aux(diff):
    def outputs(theta):
        solution = solve_P(theta, diff=diff, max_iter=200)
        return jnp.stack([solution.value, solution.aux])

    assert_allclose(outputs(THETA), [2.875, 7.5625], rtol=1e-6)
    assert_allclose(
        jax.jacrev(outputs)(THETA)[:, :2], [[-1.375, 2.75], [-6.875, -1.375]], rtol=1e-5
    )


@pytest.mark.slow
def test_every_number_of_a_lasso_against_the_closed_form():
    exact = elastic_net_solution(A, b, 4.0, 0.5)
    active, c = exact != 0, np.linspace(-1, 2, 12)
    assert not active.all()

    def closed_form(f, psi):
        B, w = f.A.values[:, active], f.weights
        gram = B.T @ (w[:, None] * B) + psi.l2 * jnp.eye(active.sum())
        x = (
            jnp.zeros(12)
            .at[active]
            .set(jnp.linalg.solve(gram, B.T @ (w * f.b) - psi.l1 * np.sign(exact[active])))
        )
        return c @ x + f(x) + psi(x)

    def solved(f, psi):
        solution = minimize(f, X0, psi, tol=1e-10)
        return c @ solution.x + solution.value

    problem = losses.LeastSquares(A, b, np.ones(30)), prox.ElasticNet(4.0, 0.5)
    ours, expected = (
        jax.tree.leaves(jax.jit(jax.grad(fn, (0, 1)))(*problem)) for fn in (solved, closed_form)
    )
    for got, want in zip(ours, expected, strict=True):
        assert_allclose(got, want, atol=1e-7)


@pytest.mark.slow
def test_the_simplex():
    def nearest(c):
        return minimize(lambda x: jnp.sum((x - c) ** 2) / 2, jnp.zeros(3), prox.Simplex()).x

    c = jnp.array([0.5, 0.3, -1])
    assert_allclose(nearest(c), [0.6, 0.4, 0], atol=1e-7)
    assert_allclose(jax.jacrev(nearest)(c), [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Box",
        "GroupL1",
        "SLOPE",
        "Nuclear",
        "TV1D",
        "TV2D",
        "Affine",
        "BoxSection",
        "PSDCone",
        "Shifted",
        "Custom",
        "Projection",
    ],
)
def test_solves_with_other_penalties_against_differences(name):
    case = CASES[name]
    size = np.prod(case.shape)
    matrix, target = regression(size + 6, size, seed=1)
    matrix, target = matrix / 3, target * 1.5
    c = np.cos(np.arange(size)).reshape(case.shape)

    def outputs(s):
        psi = prox.TV2D(s / 2, tol=1e-12) if name == "TV2D" else case.make(s)
        f = losses.LeastSquares(lambda x: matrix @ x.ravel(), target + s)
        solution = minimize(f, jnp.zeros(case.shape), psi, tol=1e-9)
        return jnp.stack([jnp.vdot(c, solution.x), solution.value]), solution.converged

    @jax.jit
    def with_slope(s):
        value, pull_back, converged = jax.vjp(outputs, s, has_aux=True)
        return value, pull_back(jnp.array([1.0, 0.5]))[0], converged

    _, slope, converged = with_slope(1.0)
    assert converged
    assert_allclose(
        slope, difference(lambda s: with_slope(s)[0], 1.0, 1e-3) @ np.array([1, 0.5]), atol=3e-5
    )


@pytest.mark.slow
def test_complex_pytrees():
    def shrunk(c, lam):
        def f(x):
            return abs((1 + 1j) * (x["z"] - c)) ** 2 / 4 + (x["r"] - c.real) ** 2 / 2

        x = minimize(f, {"z": 0j, "r": 0.0}, prox.L1(lam), tol=1e-10).x
        return (x["z"] * (2 - 1j)).real + x["r"]

    def closed_form(c, lam):
        return (c * (1 - lam / abs(c)) * (2 - 1j)).real + c.real - lam

    for got, want in zip(
        *(jax.grad(fn, (0, 1))(3 + 4j, 1.0) for fn in (shrunk, closed_form)), strict=True
    ):
        assert_allclose(got, want, rtol=1e-7)


def test_a_custom_vjp_and_an_integer_argument():
    @jax.custom_vjp
    def f(x, a):
        return P(x, a)

    f.defvjp(
        lambda x, a: (f(x, a), (x, a)),
        lambda r, g: (g * (r[1] * r[0] - 6) * r[1], g * (r[1] * r[0] - 6) * r[0]),
    )

    def outputs(a):
        return jnp.stack(
            minimize(lambda x, a, n: n * f(x, a), 0.0, prox.L1(1), args=(a, jnp.int32(1)))[:2]
        )

    assert_allclose(jax.jacrev(outputs)(2.0), [-1.25, -1.375], rtol=1e-6)


@pytest.mark.slow
def test_sparse_values():
    def solve(values):
        matrix = BCOO((values, np.array([[0, 0], [1, 1]])), shape=(2, 2))
        return minimize(losses.LeastSquares(matrix, [6, 0.5]), jnp.zeros(2), prox.L1(1)).x

    values = jnp.array([2.0, 1.0])
    assert_allclose(solve(values), [2.75, 0], rtol=1e-6)
    for slope in (jax.jacrev(solve), jax.jit(jax.jacfwd(solve))):
        assert_allclose(slope(values), [[-1.25, 0], [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_an_intercept_and_a_rescaling_leave_derivatives_alone():
    units = np.geomspace(1, 100, 12)

    def fit(shift, lam):
        f = losses.LeastSquares(A * units + shift, b, intercept=True)
        return jnp.hstack(minimize(f, (X0, 0.0), prox.Ridge(lam), scale="auto", tol=1e-10).x)

    def closed_form(shift, lam):
        B = jnp.column_stack([A * units + shift, np.ones(30)])
        return jnp.linalg.solve(B.T @ B + lam * np.diag([1.0] * 12 + [0]), B.T @ b)

    for got, want in zip(
        *(jax.jacrev(fn, (0, 1))(5.0, 2.0) for fn in (fit, closed_form)), strict=True
    ):
        assert_allclose(got, want, atol=1e-7)


def test_cotangents_of_any_size():
    with jax.enable_x64(False):
        _, pull_back = jax.vjp(
            lambda b: minimize(losses.LeastSquares(A, b), jnp.zeros(12)).x, jnp.asarray(b)
        )
        for size in (0, 1e-30, 1, 1e30):
            got = np.float64(pull_back(jnp.full(12, size, "float32"))[0])
            assert_allclose(got, size * np.linalg.pinv(A).sum(0), atol=1e-4 * size)


@pytest.mark.slow
def test_failures_give_nan_and_not_a_wrong_number():
    def slopes(**options):
        def outputs(lam):
            solution = minimize(losses.LeastSquares(A, b), X0, prox.L1(lam), **options)
            return jnp.stack([solution.x.sum(), solution.value])

        return np.isnan([jax.jacfwd(outputs)(1.0), jax.jacrev(outputs)(1.0)]).tolist()

    assert slopes() == 2 * [[False, False]]
    assert slopes(max_iter=3) == 2 * [[True, True]]
    assert slopes(diff_max_iter=2) == 2 * [[True, False]]


def test_the_value_has_a_derivative_where_x_is_not_unique():
    def solve(lam):
        return minimize(losses.LeastSquares([[2.0, 2.0]], [6.0]), jnp.zeros(2), prox.L1(lam))

    assert_allclose(jax.grad(lambda lam: solve(lam).value)(1.0), 2.75, rtol=1e-6)
    assert_allclose(jax.grad(lambda lam: solve(lam).x.sum())(1.0), -0.25, rtol=1e-6)
    assert jnp.isnan(jax.grad(lambda lam: solve(lam).x[0])(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("make", [methods.fista, ACGM, methods.amgs, lambda L: ACGM(A0=L / 99)])
def test_unrolled_derivatives_are_those_of_the_truncated_solve(make):
    def truncated(s, diff="unrolled"):
        f = losses.Huber(A * (1 + s / 9), b, 2.0)
        solution = minimize(
            f, X0 + s, prox.L1(1 + s), method=make(90 + 30 * s), max_iter=7, diff=diff
        )
        return solution.x.sum() + solution.value

    plain = jax.jit(lambda s: truncated(s, "implicit"))
    value, slope = jax.jit(jax.value_and_grad(truncated))(0.1)
    assert_allclose([value, slope], [plain(0.1), difference(plain, 0.1, 1e-6)], rtol=1e-6)


@pytest.mark.slow
def test_unrolled_derivatives_survive_zeros_and_overflows():
    def at_optimum(theta):
        return minimize(lambda x: (x - theta) ** 2 / 2, 1.0, diff="unrolled").x

    def overflowing(y):
        def f(x):
            return jnp.exp(x) - y * jnp.log(jnp.exp(x))

        return minimize(f, 0.0, prox.L1(100), method=ACGM(1.0), diff="unrolled", max_iter=100).x

    assert_allclose(jax.grad(at_optimum)(1.0), 1, atol=0.5)
    assert_allclose(
        jax.vmap(jax.grad(overflowing))(jnp.array([1e3, 2e3])), [1 / 900, 1 / 1900], rtol=1e-4
    )


@pytest.mark.slow
def test_memory_of_derivatives(capfd):
    def vectors_for(max_iter, diff, n):
        def value(b):
            return minimize(
                lambda x: jnp.sum(jnp.cosh(x - b)), 0 * b, max_iter=max_iter, diff=diff
            ).x.sum()

        program = jax.jit(jax.grad(value)).lower(jax.ShapeDtypeStruct((n,), float)).compile()
        return program.memory_analysis().temp_size_in_bytes / (8 * n)

    # With so many entries, the room for the Cholesky factor counts for little.
    assert vectors_for(10**6, "implicit", 10**6) == vectors_for(10**3, "implicit", 10**6) < 40
    assert vectors_for(10**4, "unrolled", 10**5) < 600  # 2 sqrt(10,000) states of two vectors
    assert "Constant folding" not in capfd.readouterr().err


def test_one_bad_instance_neither_changes_nor_delays_the_rest():
    batch = jax.vmap(lambda lam: minimize(P, 0.0, prox.L1(lam)))(jnp.array([0, 1, 20, np.nan]))
    assert_allclose(batch.x[:3], [3, 2.75, 0], rtol=1e-6)
    assert_array_equal(batch.status, 3 * [Status.CONVERGED] + [Status.NON_FINITE])
    assert batch.iterations[3] == batch.counts.backtracks[3] == 0


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 300])
def test_each_instance_gets_its_own_solve(size):
    def solve(A, b, x0, lam, tol, r_d, max_iter):
        f = losses.LeastSquares(A, b)
        return minimize(f, x0, prox.L1(lam), method=ACGM(r_d=r_d), tol=tol, max_iter=max_iter)

    rng = np.random.default_rng(0)
    inputs = (
        rng.normal(size=(size, 30, 12)),
        rng.normal(size=(size, 30)),
        rng.normal(size=(size, 12)),
        rng.uniform(0, 3, size),
        10 ** rng.uniform(-7, -2, size),
        rng.uniform(0.7, 1, size),
        rng.integers(20, 90, size),
    )
    batch, single = jax.vmap(solve)(*inputs), jax.jit(solve)
    for i in (0, 1, size // 2, size - 2, size - 1):
        alone = single(*(column[i] for column in inputs))
        assert (batch.status[i], batch.iterations[i]) == (alone.status, alone.iterations)
        assert_allclose(batch.x[i], alone.x, atol=1e-12)


@pytest.mark.slow
def test_a_path_is_its_solves_and_has_their_derivatives():
    weights, f = np.array([30.0, 4.0, 1.0]), losses.LeastSquares(A, b)
    solution = jacgm.path(f, X0, prox.L1, weights)
    exact = np.array([elastic_net_solution(A, b, w) for w in weights])
    assert solution.converged.all()
    assert_allclose(solution.x, exact, atol=1e-6)
    for diff in ("implicit", "unrolled"):
        slope = jax.grad(
            lambda w, d=diff: jacgm.path(f, X0, prox.L1, w, diff=d, max_iter=200).value.sum()
        )
        assert_allclose(slope(weights), abs(exact).sum(1), atol=1e-5)


def test_a_path_recovers_from_a_bad_weight_and_takes_closures():
    def make_psi(lam):
        return prox.Custom(lambda x: lam * abs(x), lambda x, step: prox.L1(lam).prox(x, step))

    solution = jax.jit(lambda w: jacgm.path(P, 0.0, make_psi, w))(jnp.array([2, np.nan, 1]))
    assert_array_equal(solution.converged, [True, False, True])
    assert_allclose(solution.x[::2], [2.5, 2.75], rtol=1e-6)
    with pytest.raises(ValueError, match="lam"):
        jacgm.path(P, 0.0, prox.L1, [1, -1])
