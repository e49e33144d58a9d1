"""In float64, f is still the function that the user wrote in float32; or it is not widened."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import linalg, special, stats
from numpy.testing import assert_allclose

from jacgm import minimize, prox
from jacgm._jaxpr.tracing import Staged
from jacgm._support.function import Function
from tests.known import assert_solved, regression, relative_error

pytestmark = [pytest.mark.usefixtures("single"), pytest.mark.core]
TRUTH = np.array([2.0, 0.5], np.float32)


def stage(f, x=TRUTH):
    return Staged(Function.__call__, Function(f, "f"), jnp.asarray(x))


def euler(p, y, t):
    """After three steps t is 0.3 in float32, and less than that in float64."""
    return y + 0.1 * (-y + p[0] * (t < 0.3) + p[1]), t + 0.1


def scanned(step):
    def model(p):
        return lax.scan(lambda c, _: (step(p, *c), c[0]), (0.0, 0.0), length=40)[1]

    return model


def by_index(p, y, t):
    pulse = jnp.arange(50) % 3 == 0
    return y + 0.1 * (-y + p[0] * pulse[(t / 0.1).astype(int)] + p[1]), t + 0.1


def in_a_branch(p, y, t):
    return lax.cond(t < 9, euler, lambda p, y, t: (0.0, t), p, y, t)


with_jvp, with_vjp = jax.custom_jvp(euler), jax.custom_vjp(euler)
with_jvp.defjvp(lambda primals, tangents: jax.jvp(euler, primals, tangents))
with_vjp.defvjp(lambda *v: (with_vjp(*v), v), lambda v, c: jax.vjp(euler, *v)[1](c))


def with_one_state(p):
    def step(state, _):
        rates = jnp.stack([-state[0] + p[0] * (state[1] < 0.3) + p[1], 1.0])
        return state + 0.1 * rates, state[0]

    return lax.scan(step, jnp.zeros(2), length=40)[1]


def through_matrices(p, state):
    force = p[0] * (state[1] < 0.3) + p[1]
    return jnp.array([0.9, 1.0]) * state + jnp.array([0.1, 0.0]) * force + jnp.array([0.0, 0.1])


def with_a_matrix(p):
    return lax.scan(lambda s, _: (through_matrices(p, s), s[0]), jnp.zeros(2), length=40)[1]


def unrolled(p):
    states = [jnp.zeros(2)]
    for _ in range(8):
        states.append(jnp.stack(euler(p, *states[-1])))
    return jnp.stack(states)[:, 0]


APART = {
    "mask": scanned(euler),
    "index": scanned(by_index),
    "cond": scanned(in_a_branch),
    "checkpoint": scanned(jax.checkpoint(euler)),
    "custom_jvp": scanned(with_jvp),
    "custom_vjp": scanned(with_vjp),
}
TOGETHER = {"one state": with_one_state, "matrix": with_a_matrix, "unrolled": unrolled}


def misfit(model):
    with jax.ensure_compile_time_eval():
        data = model(jnp.asarray(TRUTH))
    return lambda p: jnp.sum((model(p) - data) ** 2) / 2


@pytest.mark.parametrize("name", APART)
def test_time_keeps_its_precision_beside_a_widened_state(name):
    f, x = misfit(APART[name]), TRUTH + 1
    staged = stage(f)
    assert staged._widens
    expected = jax.value_and_grad(f)(x)
    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(staged)(jnp.asarray(x, float))
    assert value.dtype == gradient.dtype == np.float64
    assert_allclose([value, *gradient], [expected[0], *expected[1]], rtol=1e-5)


def test_time_keeps_its_precision_in_a_while_loop():
    def f(p):
        return lax.while_loop(lambda c: c[1] < 0.3, lambda c: (c[0] + p[0], c[1] + 0.1), (0.0, 0.0))

    staged = stage(f)
    with jax.enable_x64(True):
        total, t = staged(jnp.asarray(TRUTH, float))
    assert (total.item(), total.dtype, t.dtype) == (6, np.float64, np.float32)


@pytest.mark.parametrize("name", ["mask", "index", *TOGETHER])
def test_a_fit_of_a_model_with_a_clock(name):
    f = misfit((APART | TOGETHER)[name])
    solution = minimize(f, jnp.ones(2))
    assert_solved(solution, TRUTH, 1e-3)
    assert solution.value == pytest.approx(float(f(solution.x)), abs=1e-9)


def test_a_widened_f_with_other_values_is_no_ground_for_success():
    """Here only the zeros in two constants keep x away from the time."""

    def model(p):
        states = [jnp.zeros(2)]
        for _ in range(8):
            states.append(through_matrices(p, states[-1]))
        return jnp.stack(states)[:, 0]

    solution = jax.jit(lambda x0: minimize(misfit(model), x0))(jnp.ones(2))
    assert not solution.converged or relative_error(solution.x, TRUTH) < 1e-3


def test_a_batched_while_loop_runs_each_instance_to_its_own_end():
    def f(p):
        return jax.vmap(lambda v: lax.while_loop(lambda c: c < 3, lambda c: c + v, 0.0))(p * 0.8)

    assert_allclose(stage(f)(TRUTH), [3.2, 3.2], rtol=1e-6)


ORDINARY = {
    "t": lambda p: stats.t.logpdf(jnp.arange(3.0), p[0], p[1]),
    "log_ndtr": special.log_ndtr,
    "interp": lambda p: jnp.interp(p, jnp.arange(4.0) - 0.3, jnp.arange(4.0) ** 2),
    "expm": lambda p: linalg.expm(jnp.array([[0.0, 1.0], [-p[0], -p[1]]])),
    "einsum": lambda p: jnp.einsum("i,j->ij", p, p),
    "cg": lambda p: jax.scipy.sparse.linalg.cg(jnp.eye(2) + jnp.outer(p, p), jnp.ones(2))[0],
    "root": lambda p: lax.custom_root(
        lambda y: y**3 - p[0], 1.0, lambda *_: jnp.cbrt(p[0]), lambda g, y: y / g(1.0)
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_functions_are_widened(name):
    """A change of x that float32 cannot hold changes the value as the gradient says."""

    def f(p):
        return jnp.sum(ORDINARY[name](p))

    x = np.array([1.7, 0.6], np.float32)
    staged, slope = stage(f), jax.grad(f)(x).sum()
    assert staged._widens
    with jax.enable_x64(True):
        wide, x = jax.jit(staged.__call__), jnp.asarray(x, float)
        assert (wide(x + 1e-9) - wide(x)) / 1e-9 == pytest.approx(float(slope), rel=1e-3)


def test_a_robust_trend_in_raw_years():
    years = np.arange(1980.0, 2020.0)
    A = np.vander(years, 3, increasing=True).astype(np.float32)
    noise = np.random.default_rng(0).standard_t(4, 40)
    y = (0.02 * (years - 2000) ** 2 + 0.3 * (years - 2000) + noise).astype(np.float32)
    solution = minimize(lambda w: -jnp.sum(stats.t.logpdf(y - A @ w, 4)), jnp.zeros(3))

    basis = np.linalg.qr(A.astype(float))[0]
    best = scipy.optimize.minimize(
        lambda c: -scipy.stats.t.logpdf(y - basis @ c, 4).sum(), basis.T @ y
    )
    assert solution.converged, solution.message
    assert solution.value == pytest.approx(best.fun, rel=1e-3)


def huber(r):
    return jnp.sum(jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5))


def test_a_test_on_residuals_is_no_clock():
    def decay(p):
        return lax.scan(lambda s, _: (s * p / 9, s), jnp.ones(2), length=5)[1][:, 0]

    for model in (decay, lambda p: jnp.ones((5, 3)) @ jnp.append(p, 1.0)):
        staged = stage(lambda p, model=model: huber(model(p) - jnp.arange(5.0)))
        assert staged._widens and not staged.traits.may_have_clock


def test_a_robust_fit_in_which_a_large_offset_cancels():
    A, noise = (v.astype(np.float32) for v in regression(50, 3))
    offset = np.full(50, 1e4, np.float32)
    y = offset + A @ np.full(3, 0.003, np.float32) + noise / 200
    solution = minimize(lambda x: huber(offset + A @ x - y), jnp.zeros(3))
    assert_solved(solution, np.linalg.lstsq(A.astype(float), y - offset)[0], 1e-3)


def test_an_unknown_primitive_gets_the_careful_route():
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda x: x)
    staged = stage(unknown.bind)
    assert staged.traits.has_rules and staged.traits.has_edges and not staged._widens
    plain = stage(lambda p: jnp.mean(jnp.tanh(p) ** 2))
    assert not (plain.traits.has_rules or plain.traits.has_edges) and plain._widens


root = jax.custom_jvp(lambda x: jnp.exp(jnp.log(x + (x == 0)) / 2) * (x > 0))
root.defjvps(lambda t, y, x: t / (2 * y))
ROOTS = {"rsqrt": lambda x: 1 / lax.rsqrt(x), "custom_jvp": root}


@pytest.mark.parametrize("name", ROOTS)
def test_an_infinite_slope_on_the_boundary(name):
    solution = minimize(lambda x: jnp.sum(5 * x - ROOTS[name](x)), jnp.ones(3), prox.NonNegative())
    assert_solved(solution, np.full(3, 0.01), 1e-3)
