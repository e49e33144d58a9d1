"""Users owe a gradient, and nothing more."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.experimental.sparse.linalg import spsolve
from numpy.testing import assert_allclose
from scipy.special import softmax

import jacgm
from jacgm import losses, minimize, prox
from jacgm.losses._black_box import BlackBox
from jacgm.losses._dissected import dissected
from tests.known import ACCURACY, assert_solved, regression

Z = np.array([[101.0, 102, 103, 104, 105], [100, 103, 101, 105, 102]]).T


@pytest.mark.parametrize("hide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_right_gradient_whose_autodiff_hessian_is_wrong(dtype, hide):
    def solve(slope):
        def f(w):
            e = Z @ (lax.optimization_barrier(w) if hide else w) - (slope * Z[:, 0] - Z[:, 1] + 7)
            return jnp.sum((e - lax.stop_gradient(jnp.mean(e))) ** 2) / 2

        solution = minimize(f, jnp.zeros(2))
        return solution.x, solution

    slopes, solution = jax.jacfwd(solve, has_aux=True)(2.0)
    assert_solved(solution, [2, -1], ACCURACY[dtype])
    assert np.isnan(slopes).all()


@pytest.mark.slow
def test_a_stopped_gradient_that_does_no_harm_keeps_its_derivatives(dtype):
    def solve(c):
        return minimize(lambda x: jax.nn.logsumexp(x) + jnp.sum((x - c) ** 2) / 2, jnp.zeros(3)).x

    c = jnp.array([0.3, -1, 2])
    p = softmax(np.float64(solve(c)))
    expected = np.linalg.inv(np.eye(3) + np.diag(p) - np.outer(p, p))
    assert_allclose(jax.jacrev(solve)(c), expected, atol=ACCURACY[dtype])


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (sine(x), jnp.cos(x)), lambda slope, c: (slope * c,))


@jax.custom_vjp
def shrunk(x, step):
    return x / (1 + step)


shrunk.defvjp(lambda x, t: (shrunk(x, t), t), lambda t, c: (c / (1 + t), None))

WITH_A_RULE = {
    "function": lambda y: (lambda x: jnp.sum((sine(x) - y) ** 2), None),
    "term": lambda y: (losses.Custom(lambda u, y: (sine(u) - y) ** 2, [[1.0]], [y]), None),
    "prox": lambda y: (
        lambda x: jnp.sum((x - 2 * jnp.arcsin(y)) ** 2) / 2,
        prox.Custom(lambda x: x @ x / 2, shrunk),
    ),
}


@pytest.mark.parametrize("place", WITH_A_RULE)
def test_a_forward_rule_that_calls_its_function(dtype, place):
    f, psi = WITH_A_RULE[place](0.5)
    assert_solved(minimize(f, jnp.zeros(1), psi), [np.pi / 6], ACCURACY[dtype])


@pytest.mark.slow
def test_such_a_rule_has_a_derivative_in_reverse_mode():
    slope = jax.grad(lambda y: minimize(WITH_A_RULE["function"](y)[0], 0.0).x)(0.5)
    assert slope == pytest.approx(0.75**-0.5)


@pytest.mark.slow
def test_an_ode_in_f(dtype):
    times = jnp.linspace(0, 1, 4)

    def f(rate):
        path = odeint(lambda y, t, rate: -rate * y, 1.0, times, rate)
        return jnp.sum((path - jnp.exp(-0.7 * times)) ** 2)

    assert_solved(minimize(f, 0.1), 0.7, ACCURACY[dtype])


def root(x, c):
    """The z with z³ + c z = x, by bisection, whose own derivative is 0."""

    def halve(_, ends):
        middle = ends.mean()
        return jnp.where((middle**3 + c * middle > x) == jnp.array([False, True]), middle, ends)

    return lax.fori_loop(0, 60, halve, jnp.array([-9.0, 9.0])).mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_the_body_of_a_rule_is_not_trusted_for_what_it_closes_over(dtype, kind):
    def solve(c):
        g = kind(lambda x: root(x, c))
        if kind is jax.custom_jvp:
            g.defjvp(lambda p, t: (g(*p), t[0] / (3 * g(*p) ** 2 + c)))
        else:
            g.defvjp(lambda x: (g(x), g(x)), lambda z, t: (t / (3 * z**2 + c),))
        solution = minimize(lambda x: (g(x) - 1) ** 2, 0.0)
        return solution.x, solution

    slope, solution = jax.grad(solve, has_aux=True)(1.0)
    assert_solved(solution, 2, ACCURACY[dtype])
    assert np.isnan(slope)


@pytest.mark.slow
def test_a_while_loop_in_a_forward_pass():
    def newton(x):
        return lax.while_loop(
            lambda z: abs(z**3 + z - x) > 1e-13, lambda z: (2 * z**3 + x) / (3 * z**2 + 1), x
        )

    g = jax.custom_vjp(newton)
    g.defvjp(lambda x: (newton(x),) * 2, lambda z, t: (t / (3 * z**2 + 1),))
    assert jax.grad(lambda y: minimize(lambda x: (g(x) - y) ** 2, 0.0).x)(1.0) == pytest.approx(4)


@pytest.mark.slow
def test_an_operation_that_cannot_be_batched(dtype):
    def f(x):
        layout = np.int32([0, 1, 1]), np.int32([0, 2, 3])
        return jnp.sum((spsolve(jnp.array([2.0, 1, 3]), *layout, x) - 1) ** 2)

    assert_solved(minimize(f, jnp.zeros(2)), [3, 3], ACCURACY[dtype])


def entropy(x):
    return jnp.sum(jax.scipy.special.xlogy(x, x)) - jnp.array([0, 2, 4.0]) @ x


EDGES = {
    "entropy": (entropy, np.full(3, 1 / 3), prox.Simplex(), softmax([0, 2, 4])),
    "root": (lambda x: jnp.sum(5 * x - jnp.sqrt(x)), np.ones(2), prox.NonNegative(), [0.01, 0.01]),
    "root of a row": (
        losses.Composed(lambda u: jnp.sum(5 * u - jnp.sqrt(u)), np.eye(2)),
        np.ones(2),
        prox.NonNegative(),
        [0.01, 0.01],
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_finite_value_with_an_infinite_slope_rejects_the_trial(dtype, name):
    f, x0, psi, expected = EDGES[name]
    assert_solved(minimize(f, jnp.asarray(x0), psi), expected, ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_and_so_it_does_in_a_loop_of_the_users(name):
    f, x, psi, expected = EDGES[name]
    solver, state = jacgm.as_optax(psi), jacgm.init(f, x, psi)
    inner = solver.init(x)
    for _ in range(150):
        state, info = jacgm.step(f, state, psi)
        change, inner = solver.update(None, inner, x, value_fn=f)
        x = optax.apply_updates(x, change)
        assert not info.failed and not inner.failed
    assert_allclose([state.x, x], [expected, expected], rtol=1e-5)


def test_python_values_in_args_may_shape_the_program():
    def f(x, k, doubled):
        return jnp.sum((x[:k] - (2 if doubled is True else 1)) ** 2) + jnp.sum(x[k:] ** 2)

    assert_allclose(minimize(f, jnp.ones(3), args=(2, True)).x, [2, 2, 0], atol=1e-6)


def test_an_integer_that_f_only_computes_with_compiles_nothing(compilations):
    for k in (2, 3):
        compilations.clear()
        solution = minimize(lambda x, k: (x**k - 2.0**k) ** 2, 1.5, args=(k,))
        assert np.asarray(solution.x) == pytest.approx(2)
    assert not compilations


def test_models_and_keywords_that_hold_flags():
    def f(x, layer, train):
        return jnp.sum((layer(x) - (5 if train else 3)) ** 2)

    layer = eqx.nn.Dropout(inference=True)
    assert_solved(minimize(f, jnp.zeros(2), args=(layer, False)), [3, 3])
    solver, x = jacgm.as_optax(), jnp.zeros(2)
    state = solver.init(x)
    for _ in range(30):
        change, state = solver.update(None, state, x, value_fn=f, layer=layer, train=False)
        x = optax.apply_updates(x, change)
    assert_allclose(x, 3, rtol=1e-6)


@pytest.mark.parametrize("kind", ["int32", "bool", "float32"])
def test_a_matrix_of_another_type_is_still_a_matrix(kind):
    A, b = regression()
    A, x0 = (abs(2 * A) // 1).astype(kind), jnp.zeros(12)

    def f(x, A):
        return jnp.sum((A @ x - b) ** 2)

    assert dissected(BlackBox(f, (A,), False)._bind(x0), x0, False)[0]._columns
    assert_solved(minimize(f, x0, args=(A,)), np.linalg.lstsq(np.float64(A), b)[0])


def test_separable_classes_where_a_difference_of_gradients_is_only_rounding():
    A = np.array([[3.0, 1], [2, -1], [-2, 2], [-4, -1]]) * 1e5
    y = np.array([1.0, 1, 0, 0])
    solution = minimize(
        lambda x: jnp.sum(jnp.logaddexp(0, A @ x) - y * (A @ x)),
        jnp.zeros(2),
        prox.Ridge(1.0),
        tol=1e-4,
    )
    x, signed = np.asarray(solution.x), A * (2 * y - 1)[:, None]
    misses = 1 / (1 + np.exp(signed @ x))
    step = np.linalg.solve(signed.T * misses @ signed + np.eye(2), misses @ signed - x)
    assert solution.converged and np.linalg.norm(step) < 3e-4 * np.linalg.norm(x)
