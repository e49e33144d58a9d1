"""Both modes against finite differences, for each loss and each kind of argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jacgm import losses, minimize, prox
from tests.known import LOSSES, P

CASES = [(name, i) for name, case in LOSSES.items() for i in range(1 + case.takes_intercept)]
QUICK = {("LeastSquares", 1)}
OPTIONS = {"implicit": {"tol": 1e-11}, "unrolled": {"diff": "unrolled", "max_iter": 3}}


def test_the_cases_are_complete():
    assert set(LOSSES) == set(losses.__all__) - {"Loss"}


@pytest.mark.parametrize("diff", OPTIONS)
@pytest.mark.parametrize(
    ("name", "intercept"),
    [pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES],
)
def test_each_argument(name, intercept, diff):
    case = LOSSES[name]

    def score(arguments):
        f, psi = case.make(arguments["loss"], intercept), prox.ElasticNet(*arguments["penalty"])
        solution = minimize(f, arguments["x0"], psi, **OPTIONS[diff])
        x = solution.x
        x = ravel_pytree((x[0], x[1] - x[1].mean()) if x[1].ndim and intercept else x)[0]
        return x @ np.cos(np.arange(len(x))) + solution.value / 3

    both = jax.jit(jax.value_and_grad(score))
    given = {"loss": case.data, "penalty": (0.2, 0.5), "x0": case.start(intercept)}
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda v: np.asarray(v, float), given))
    slopes = jax.tree.leaves(both(structure.unflatten(leaves))[1])
    for k, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        way = np.sin(1 + np.arange(leaf.size)).reshape(leaf.shape)
        ahead, behind = (
            both(structure.unflatten([*leaves[:k], np.asarray(leaf + h * way), *leaves[k + 1 :]]))[
                0
            ]
            for h in (1e-5, -1e-5)
        )
        assert_allclose(np.vdot(slope, way), (ahead - behind) / 2e-5, atol=2e-6, rtol=1e-6)


@pytest.mark.slow
def test_an_unrolled_derivative_goes_through_the_scaling():
    case = LOSSES["LeastSquares"]

    def score(s):
        f = case.make(case.data | {"A": case.data["A"] * jnp.array([s, 1, 10])}, True)
        options = {"scale": "auto", "diff": "unrolled", "max_iter": 3}
        return minimize(f, case.start(True), prox.L1(0.2), **options).x[0].sum()

    both = jax.jit(jax.value_and_grad(score))
    assert_allclose(both(3.0)[1], (both(3 + 1e-6)[0] - both(3 - 1e-6)[0]) / 2e-6, rtol=1e-6)


SETS = {
    "Box": lambda u: prox.Box(-10, u),
    "L2Ball": lambda u: prox.L2Ball(10 * u),
    "L1": lambda u: prox.L1(1e5 * u),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_a_failed_solve_has_no_derivative_whatever_the_prox_masks(name):
    def outputs(u, b):
        f = losses.LeastSquares(np.diag([100.0, 1]), b)
        solution = minimize(
            f, jnp.array([5.0, 1.0]), SETS[name](u), max_iter=0 if name == "L1" else 2
        )
        return jnp.append(solution.x, solution.value)

    slopes = jax.jit(lambda b: [mode(outputs)(2.0, b) for mode in (jax.jacfwd, jax.jacrev)])
    for b in ([100.0, 5.0], [np.nan, 5.0]):
        assert np.isnan(slopes(jnp.array(b))).all()


@pytest.mark.slow
def test_a_failure_that_is_masked_spoils_no_other_derivative():
    def total(lam):
        batch = jax.vmap(lambda n: minimize(P, 0.0, prox.L1(lam), max_iter=n))(jnp.array([0, 500]))
        return jnp.sum(jnp.where(batch.converged, batch.x, 0))

    assert jax.grad(total)(1.0) == pytest.approx(-0.25)


def test_the_derivative_of_the_value_needs_no_hessian():
    def on_host(x, a):
        slopes = lambda x, a: (a * x - 6) * np.stack([a, x])  # noqa: E731
        return jax.pure_callback(
            slopes, jax.ShapeDtypeStruct((2,), x.dtype), x, a, vmap_method="sequential"
        )

    f = jax.custom_vjp(lambda x, a: P(x, a))
    f.defvjp(lambda x, a: (P(x, a), (x, a)), lambda saved, g: tuple(g * on_host(*saved)))
    slopes = jax.jacrev(lambda a: minimize(f, 0.0, prox.L1(1), args=(a,))[:2])(2.0)
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(-1.375)
