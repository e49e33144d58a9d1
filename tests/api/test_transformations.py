"""Single meetings of a solve with JAX's transformations. tests/grid tries them in all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

from jacgm import losses, minimize, prox
from tests.known import regression, soft

pytestmark = [pytest.mark.usefixtures("single"), pytest.mark.core]
CENTRES = np.array([[2.0, 0.5], [-3.0, 1.5], [0.2, 4.0]], np.float32)


def shrink(centre, watch=lambda x: None):
    def f(x):
        watch(x)
        return jnp.sum((x - centre) ** 2) / 2

    return minimize(f, jnp.zeros(2), prox.L1(1.0)).x


def test_vmap_over_keys_outside_jit():
    keys = jax.random.split(jax.random.key(0), 3)

    def solve(key):
        return minimize(lambda x: (x - jax.random.normal(key)) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve)(keys), jax.vmap(jax.random.normal)(keys), rtol=1e-4)


def test_an_export_for_any_batch_and_several_platforms():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(shrink)), platforms=["cpu", "tpu"])(batch)
    assert_allclose(exported.call(CENTRES), soft(CENTRES, 1), atol=1e-4)


def test_an_export_has_float64_only_for_a_platform_that_has_it():
    program = jax.jit(jax.vmap(jax.jacrev(shrink)))
    for platform in ("cpu", "tpu"):
        text = jax.export.export(program, platforms=[platform])(CENTRES).mlir_module()
        assert ("f64>" in text) == (platform == "cpu")


def test_a_check_in_f_is_reported_only_if_it_fails():
    def solve(limit):
        return shrink(CENTRES[0], lambda x: checkify.check(x[0] < limit, "too far"))

    checked = jax.jit(checkify.checkify(solve))
    error, x = checked(99.0)
    assert error.get() is None and "too far" in checked(0.5)[0].get()
    assert_allclose(x, [1, 0], atol=1e-4)


def test_a_ref_inside_f():
    def f(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += jnp.sum((x - CENTRES[0]) ** 2) / 2
        return total[...]

    assert_allclose(minimize(f, jnp.zeros(2), prox.L1(1.0)).x, [1, 0], atol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_batch_whose_prox_has_a_branch():
    def total(radius):
        def project(x, _):
            return jax.lax.cond(x @ x > radius**2, lambda: radius * x / (x @ x) ** 0.5, lambda: x)

        psi = prox.Custom(lambda x: 0.0, project)
        return minimize(lambda x: jnp.sum((x - jnp.array([3, 4])) ** 2), jnp.ones(2), psi).x.sum()

    slopes = jax.grad(lambda radii: jax.vmap(total)(radii).sum())(jnp.array([2.0, 9.0]))
    assert_allclose(slopes, [1.4, 0], atol=1e-3)


@pytest.mark.slow
def test_a_derivative_on_a_working_set_with_an_intercept():
    A, noise = regression(100, 600)
    b = A[:, :5].sum(1) + 3 + noise / 10

    def total(lam):
        f = losses.LeastSquares(A, b, intercept=True)
        w, _ = minimize(f, (jnp.zeros(600), 0.0), prox.L1(lam)).x
        return w.sum(), w

    slope, w = jax.grad(total, has_aux=True)(20.0)
    B = (A - A.mean(0))[:, w != 0]
    assert slope == pytest.approx(-np.linalg.solve(B.T @ B, np.sign(w[w != 0])).sum(), rel=1e-3)


def test_a_matrix_that_jit_closes_over_is_not_multiplied_out_while_compiling():
    A, b = regression(1000, 101)

    def fit(lam):
        return minimize(losses.LeastSquares(A, b), jnp.zeros(101), prox.L1(lam)).x

    lines = jax.jit(fit).lower(1.0).compile().as_text().splitlines()
    gram = [line for line in lines if " = f32[101,101]" in line]
    assert gram and not any(" constant(" in line for line in gram)
