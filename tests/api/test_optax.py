import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jacgm
from jacgm import prox
from tests.known import elastic_net_solution, regression

A, b = regression()


def f(x, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def iterates(solver, x0, count):
    def update(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(f)(x, b=b, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=f, b=b)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(update, (x0, solver.init(x0)), length=count)


def test_params_are_the_iterates_and_exactly_sparse():
    x0, psi = jnp.ones(12), prox.L1(4)
    (x, state), xs = iterates(optax.chain(optax.scale(7), jacgm.as_optax(psi)), x0, 150)
    history = jacgm.trace(f, x0, psi, args=(b,), iterations=20, keep_iterates=True)
    assert_allclose(xs[:20], history.x[1:], atol=1e-12)
    exact = elastic_net_solution(A, b, 4)
    assert_allclose(x, exact, atol=1e-10)
    assert_array_equal(x == 0, exact == 0)
    assert optax.tree.get(state, "count") == 150 and optax.tree.get(state, "gradient_norm") < 1e-8
    assert_allclose(optax.tree.get(state, "value"), f(x, b))


def test_rounding_never_carries_params_across_a_bound():
    starts = np.random.default_rng(0).normal(size=(200, 12)) * 3
    xs = jax.vmap(lambda x0: iterates(jacgm.as_optax(prox.Box(-0.1, 0.3)), x0, 5)[1])(starts)
    assert xs.min() == -0.1 and xs.max() == 0.3


def test_value_fn_is_required():
    solver = jacgm.as_optax()
    with pytest.raises(ValueError, match="value_fn"):
        solver.update(0.0, solver.init(0.0), 0.0)
