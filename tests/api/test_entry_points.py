"""Every entry point solves the same problem."""

import inspect

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jacgm
from jacgm import losses, methods, prox
from tests.known import LOSSES, P

# The ways to say "Ridge(w) on the coefficients, and Ridge(c) on the intercept", with that c.
LAYOUTS = {
    "plain": (lambda w: prox.Ridge(w), 0),
    "pair of weights": (lambda w: prox.Ridge((w, 2.0)), 2),
    "separable": (lambda w: prox.Separable((prox.Ridge(w), prox.Ridge(2.0))), 2),
    "custom": (
        lambda w: prox.Custom(lambda x: w * jnp.sum(x**2) / 2, lambda x, t: x / (1 + w * t)),
        0,
    ),
}
PAIRS = [(name, "plain") for name in LOSSES] + [("LeastSquares", name) for name in [*LAYOUTS][1:]]
QUICK = {("LeastSquares", "plain")}


def by_each_entry_point(f, x0, make_psi):
    psi, solver = make_psi(1.0), jacgm.as_optax(make_psi(1.0))

    def update(_, carry):
        x, state = carry
        change, state = solver.update(x, state, x, value_fn=f)
        return optax.apply_updates(x, change), state

    def last(xs):
        return jax.tree.map(lambda leaf: leaf[-1], xs)

    stepped = jax.lax.fori_loop(
        0, 300, lambda _, s: jacgm.step(f, s, psi)[0], jacgm.init(f, x0, psi)
    )
    return {
        "minimize": jacgm.minimize(f, x0, psi).x,
        "path": last(jacgm.path(f, x0, make_psi, [3.0, 1.0]).x),
        "trace": last(jacgm.trace(f, x0, psi, iterations=300, keep_iterates=True).x),
        "step": stepped.x,
        "as_optax": jax.lax.fori_loop(0, 300, update, (x0, solver.init(x0)))[0],
    }


@pytest.mark.parametrize(
    ("name", "layout"),
    [pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.slow) for pair in PAIRS],
)
def test_all_agree_with_scipy(name, layout):
    case, (make_psi, on_intercept) = LOSSES[name], LAYOUTS[layout]
    f, x0 = case.make(case.data, case.takes_intercept), case.start(case.takes_intercept)
    flat, unflatten = jax.flatten_util.ravel_pytree(x0)

    @jax.jit
    @jax.value_and_grad
    def objective(v):
        x = unflatten(v)
        w, c = x if case.takes_intercept else (x, 0)
        return f(x) + jnp.sum(w**2) / 2 + on_intercept * jnp.sum(c**2) / 2

    exact = scipy.optimize.minimize(objective, flat, jac=True, tol=1e-10).x
    for entry, x in by_each_entry_point(f, x0, make_psi).items():
        x = (x[0], x[1] - x[1].mean()) if name == "Multinomial" else x  # its level is free
        assert_allclose(jax.flatten_util.ravel_pytree(x)[0], exact, atol=2e-5, err_msg=entry)


def test_as_optax_spares_an_intercept_in_a_list():
    f = losses.LeastSquares([[0], [1], [2]], [10, 12, 14], intercept=True)
    solver, x = jacgm.as_optax(prox.Ridge(1.0)), [jnp.zeros(1), jnp.zeros(())]
    state = solver.init(x)
    for _ in range(60):
        change, state = solver.update(x, state, x, value_fn=f)
        x = optax.apply_updates(x, change)
    assert_allclose(np.hstack(x), [4 / 3, 32 / 3], rtol=1e-6)


def test_aux_in_every_entry_point():
    def f(x):
        return P(x), {"double": 2 * x}

    state, info, aux = jacgm.step(f, jacgm.init(f, 0.0, has_aux=True), has_aux=True)
    assert state.x > 0 and aux == {"double": 2 * state.x}
    assert jacgm.trace(f, 0.0, has_aux=True, iterations=1).value[1] == pytest.approx(info.value)


def test_ista_is_the_proximal_gradient_method():
    history = jacgm.trace(
        P, 0.0, prox.L1(1), method=methods.ista(8.0), iterations=9, keep_iterates=True
    )
    assert_allclose(history.x, 2.75 * (1 - 0.5 ** np.arange(10)))
    assert_allclose(history.guarantee, np.arange(10) / 8)
    solution = jacgm.minimize(P, 0.0, prox.L1(1), method=methods.ista())
    assert solution.x == pytest.approx(2.75) and solution.state.d == 0


def test_minimize_and_path_show_the_same_options():
    shown = [inspect.signature(entry).parameters for entry in (jacgm.minimize, jacgm.path)]
    assert shown[0]["newton"].default == shown[1]["newton"].default == "auto"
    assert "diff_max_iter: the most" in jacgm.path.__doc__
    with pytest.raises(TypeError, match="maxiter"):
        jacgm.minimize(P, 0.0, maxiter=3)
