"""Kinks, limits and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.isotonic import isotonic_regression

from jacgm import BorderACGM, Status, losses, minimize, prox, trace
from tests.prox.catalogue import CASES, solve_with_cvxpy

INF = np.inf
X = jnp.array([3.0, -1.0, 2.0, 0.0])
BOTH_MODES = (jax.jacfwd, jax.jacrev)


@pytest.mark.parametrize(
    "psi",
    [
        prox.L2Ball(1),
        prox.L1Ball(1),
        prox.L1(0),
        prox.L2(0),
        prox.LInf(0),
        prox.TV1D(0),
        prox.SLOPE(0),
    ],
)
def test_where_nothing_binds_the_prox_is_the_identity(psi):
    def everything(x):
        return psi.prox(x, 1.0), [mode(psi.prox)(x, 1.0) for mode in BOTH_MODES]

    points = jnp.array([[0.3, 0.4], [0, 0]])
    z, jacobians = jax.jit(jax.vmap(everything))(points)
    assert_allclose(z, points, atol=1e-15)
    assert_allclose(jacobians, np.broadcast_to(np.eye(2), (2, 2, 2, 2)))


def test_a_zero_group():
    psi, x = prox.GroupL1(1, [0, 0, 1, 1]), jnp.array([0.0, 0, 3, 4])
    assert_allclose(psi.prox(x, 1.0), [0, 0, 2.4, 3.2])
    for mode in BOTH_MODES:
        assert_array_equal(mode(psi.prox)(x, 1.0)[:2], 0)
        assert_allclose(mode(psi)(x), [0, 0, 0.6, 0.8])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "expected"),
    [
        (prox.L1([0, INF, 1, INF]), [3, 0, 1, 0]),
        (prox.Ridge([0, INF, 1, INF]), [3, 0, 1, 0]),
        (prox.ElasticNet(INF, INF), [0, 0, 0, 0]),
        (prox.Box([-INF, 0, 1, 1], [INF, INF, 1, 2]), [3, 0, 1, 1]),
        (prox.L2(INF), [0, 0, 0, 0]),
        (prox.LInf(INF), [0, 0, 0, 0]),
        (prox.GroupL1([0, INF], [0, 0, 1, 1]), [3, -1, 0, 0]),
        (prox.GroupL1([INF, 1, INF, 1], [5, 2, 5, 2]), [0, 0, 0, 0]),
        (prox.SLOPE([INF, 0, 0, 0]), [0, 0, 0, 0]),
        (prox.TV1D(INF), [1, 1, 1, 1]),
        (prox.TV1D([INF, 0, 0.5]), [1, 1, 1.5, 0.5]),
        (prox.L1Ball(INF), X),
        (prox.L2Ball(INF), X),
        (prox.Halfspace(1, INF), X),
        (prox.L1Ball(0), [0, 0, 0, 0]),
        (prox.L2Ball(0), [0, 0, 0, 0]),
        (prox.Simplex(0), [0, 0, 0, 0]),
        (prox.Hyperplane(X, 0), [0, 0, 0, 0]),
        (prox.BoxSection(-INF, INF, 1, 0), X - 1),
        (prox.BoxSection(0, 1, 1, 4), [1, 1, 1, 1]),
        (prox.Scaled(prox.L1(1, positive=True), 0), [3, 0, 2, 0]),
        (prox.Nuclear(INF), [[0, 0], [0, 0]]),
        (prox.NuclearBall(INF), X.reshape(2, 2)),
        (prox.NuclearBall(0), [[0, 0], [0, 0]]),
        (prox.TV2D(INF), [[1, 1], [1, 1]]),
        (prox.TV2D(0), X.reshape(2, 2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_edge_weights_give_the_limit(psi, expected):
    @jax.jit
    def everything(x, step):
        z = psi.prox(x, step)
        return z, psi(z), jax.jacrev(psi.prox, (0, 1))(x, step)

    z, value, slopes = everything(X.reshape(np.shape(expected)), 1.0)
    assert_allclose(z, expected, atol=1e-14)
    assert np.isfinite(value) and all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.parametrize(
    "name",
    [
        "Box",
        "Simplex",
        "L1Ball",
        "L2Ball",
        "Hyperplane",
        "Affine",
        "BoxSection",
        "SecondOrderCone",
        "PSDCone",
        "NuclearBall",
        "Shifted",
        "Projection",
    ],
)
def test_a_point_just_outside_is_infeasible(name):
    psi, shape = CASES[name].make(1.0), CASES[name].shape
    x = 3 * np.cos(2 + np.arange(np.prod(shape))).reshape(shape)
    nearly = jax.jit(lambda x: psi(psi.prox(x) + 1e-5 * (x - psi.prox(x))))
    assert nearly(x) == INF


@pytest.mark.slow
def test_long_vectors_are_exact_and_take_linear_memory():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=50_000).cumsum() / 50, np.linspace(3, 0, 50_000)
    for psi in (prox.TV1D(2), prox.SLOPE(weights), prox.Simplex(), prox.BoxSection(0, 1, 1, 9)):
        program = jax.jit(psi.prox).lower(x).compile()
        assert program.memory_analysis().temp_size_in_bytes < 30 * x.nbytes
        z = np.asarray(program(x))
        if isinstance(psi, prox.TV1D):  # the running residual is the dual solution
            dual, jumps = np.cumsum(z - x)[:-1], np.diff(z)
            assert abs(dual).max() < 2 + 1e-8
            assert_allclose(dual[jumps != 0], 2 * np.sign(jumps[jumps != 0]), atol=1e-8)
        if isinstance(psi, prox.SLOPE):
            order = np.argsort(-abs(x))
            assert_allclose(
                abs(z[order]),
                isotonic_regression(abs(x[order]) - weights, y_min=0, increasing=False),
                atol=1e-10,
            )


def test_spectral_derivatives_are_right_at_repeated_values():
    direction = np.random.default_rng(0).normal(size=(3, 3))
    x = np.diag([2.0, 2.0, -0.5])
    for psi in (prox.Nuclear(1), prox.NuclearBall(2), prox.PSDCone()):
        fn = jax.jit(lambda x, psi=psi: jax.jvp(psi.prox, (x,), (direction,)))
        assert_allclose(
            fn(x)[1], (fn(x + 1e-6 * direction)[0] - fn(x - 1e-6 * direction)[0]) / 2e-6, atol=1e-7
        )


@pytest.mark.slow
def test_monotone_acgm_converges_with_the_inexact_tv2d(dtype):
    image = load_digits().images[0] / 4
    case = CASES["TV2D"]._replace(shape=(8, 8))
    expected, _ = solve_with_cvxpy(case, image, 1.0)
    f, x0 = losses.LeastSquares(lambda x: x, image), jnp.zeros((8, 8))
    solution = minimize(f, x0, case.make(1.0))
    assert solution.converged
    assert_allclose(solution.x, expected, atol=2e-3)
    values = trace(f, x0, case.make(1.0), iterations=30).value
    assert np.diff(values).max() < 1e-5 * values[-1]


def test_tv2d_says_when_it_runs_out_of_iterations():
    assert jnp.isnan(prox.TV2D(3.0, max_iter=10).prox(load_digits().images[0])).all()


@pytest.mark.slow
def test_strong_convexity_reaches_the_solver():
    inner = prox.AlongAxis(prox.Orthogonal(prox.Shifted(prox.Ridge(2), 1.0), jnp.flip), 0)
    psi = prox.Separable([prox.Scaled(prox.AddQuadratic(inner, 1), 2, factor=0.5), prox.Ridge(4)])
    state = minimize(lambda x: x[0] @ x[0] + x[1] ** 2, [X, 1.0], psi, method=BorderACGM()).state
    assert_allclose(state.q, 1.5 / (state.L + 1.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "project",
    [
        optax.projections.projection_simplex,
        optax.projections.projection_l1_ball,
        optax.projections.projection_l2_ball,
    ],
)
def test_optax_projections(project, dtype):
    c = {"a": jnp.array([0.9, -0.2]), "b": jnp.array(0.8)}
    solution = minimize(
        lambda x: optax.tree.norm(optax.tree.sub(x, c), squared=True), c, prox.Projection(project)
    )
    assert solution.converged
    assert_allclose(
        np.hstack(jax.tree.leaves(solution.x)), np.hstack(jax.tree.leaves(project(c))), atol=1e-4
    )


def test_traced_groups():
    shrink = jax.jit(
        lambda groups, lam: prox.GroupL1(lam, groups).prox(jnp.array([3.0, 5, 4]), 1.0)
    )
    assert_allclose(shrink(np.array([90, -4, 90]), np.array([1, 2.5])), [1.5, 4, 2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: prox.L1(-1), "lam"),
        (lambda: prox.L1(None), "lam"),
        (lambda: prox.ElasticNet(1, np.nan), "l2"),
        (lambda: prox.Box(1, 0), "lower must not be above upper"),
        (
            lambda: prox.Box({"a": 0, "b": [0, 2]}, {"a": 1, "b": 1}),
            "lower must not be above upper",
        ),
        (lambda: prox.L2Ball(-1), "radius"),
        (lambda: prox.Simplex(-1), "total"),
        (lambda: prox.SLOPE([1, 2]), "increase"),
        (lambda: prox.GroupL1(1, [0.5, 1]), "groups"),
        (lambda: prox.GroupL1([1, 2, 2], [0, 0, 1]), "constant"),
        (lambda: prox.Hyperplane([0, 0], 1), "a must not be 0"),
        (lambda: prox.Affine([[1, 1], [2, 2]], [1, 3]), "no solution"),
        (lambda: prox.BoxSection(0, 1, np.ones(2), 3), "no x"),
        (lambda: prox.Orthogonal(prox.L1(1), np.ones((2, 2))), "orthogonal"),
        (lambda: prox.L1(np.ones((4, 1)))(X), "lam has shape"),
        (lambda: prox.L1({"a": 1})(X), "lam has structure"),
        (lambda: prox.GroupL1(1, [0, 1])(X), "groups has shape"),
        (lambda: prox.SLOPE([2, 1])(X), "weights has 2"),
        (lambda: prox.Nuclear(1)(X), "2 axes"),
        (lambda: prox.TV1D(1)({"a": X}), "one array"),
        (lambda: prox.NonNegative()(X + 0j), "real"),
        (lambda: prox.Separable({"a": None})({"b": X}), "structure"),
        (lambda: prox.Custom(jnp.sum, lambda x, _: x[1:]).prox(X), "prox must return"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda s: prox.Box(0, s),
        lambda s: prox.Shifted(prox.L2Ball(s), 1.0),
        lambda s: prox.BoxSection(0, 1, 1, s),
        lambda s: prox.Affine(np.ones((2, 4)), jnp.array([1, s])),
    ],
)
def test_bad_traced_arguments_fail(make):
    status = jax.vmap(lambda s: minimize(lambda x: x @ x, X, make(s)).status)(
        jnp.array([1.0, -1.0])
    )
    assert status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
