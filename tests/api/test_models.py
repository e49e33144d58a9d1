"""A model as the variable: its arrays are fitted, and the rest comes back unchanged."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jacgm
from jacgm import prox

MODEL = {"w": np.zeros(2, int), "link": jnp.negative, "bias": None, "name": "m", "on": True}
PSI = prox.Separable(dict.fromkeys(MODEL) | {"w": prox.L1(1.0)})


def f(model):
    assert model["on"] is True
    return jnp.sum((model["link"](model["w"]) - jnp.array([3.0, 0.5])) ** 2) / 2


def assert_fitted(model):
    assert_allclose(model["w"], [-2, 0], atol=1e-4)
    assert all(model[key] is MODEL[key] for key in MODEL if key != "w")


def test_minimize_and_resume():
    solution = jacgm.minimize(f, MODEL, PSI)
    assert_fitted(solution.x)
    assert_fitted(solution.state.x)
    assert_fitted(jacgm.step(f, solution.state, PSI)[0].x)


def test_init_and_step():
    state = jacgm.init(f, MODEL, PSI)
    for _ in range(30):
        state, _ = jacgm.step(f, state, PSI)
    assert_fitted(state.x)


def test_path_and_trace():
    models = jacgm.path(f, MODEL, prox.L1, [2.0, 1.0]).x
    assert_fitted(models | {"w": models["w"][-1]})
    models = jacgm.trace(f, MODEL, PSI, iterations=30, keep_iterates=True).x
    assert_fitted(models | {"w": models["w"][-1]})


def test_as_optax_with_a_projection_that_reads_the_model():
    def clip(model):
        return model | {"w": jnp.clip(model["w"], model["link"](2.0), 0) * jnp.array([1, 0])}

    solver, model = jacgm.as_optax(prox.Projection(clip)), MODEL
    state = solver.init(model)
    for _ in range(30):
        updates, state = solver.update(None, state, model, value_fn=f)
        model = eqx.apply_updates(model, updates)
    assert_fitted(model)


@pytest.mark.core
def test_an_equinox_network_under_separable():
    def distance(model):
        first, last = model.layers
        hidden = model.activation(first.bias)
        return sum(jnp.sum((v - 3) ** 2) for v in (first.weight, hidden, last.weight)) / 2

    model = eqx.nn.MLP(2, 1, 2, 1, jax.nn.softplus, use_final_bias=False, key=jax.random.key(0))
    psi = prox.Separable(jax.tree.map(lambda v: prox.L1(1.0) if np.ndim(v) == 2 else None, model))
    fitted = jacgm.minimize(distance, model, psi).x
    assert fitted.activation is model.activation and fitted.layers[1].bias is None
    assert_allclose(fitted.layers[0].weight, 2, rtol=1e-4)
    assert_allclose(fitted(jnp.zeros(2)), [12], rtol=1e-4)


def test_a_model_without_arrays_is_refused():
    with pytest.raises(ValueError, match="x0 must hold at least one array"):
        jacgm.minimize(f, {"link": jnp.negative})
