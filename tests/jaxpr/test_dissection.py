"""Whatever is inferred from a plain function must be exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from jacgm import minimize, prox
from jacgm.losses._black_box import BlackBox
from jacgm.losses._dissected import Dissected, dissected
from tests.known import assert_solved, elastic_net_solution, regression

A, b = map(jnp.asarray, regression())
W, C = jnp.cos(jnp.arange(12.0)), jnp.asarray(0.7, float)


@jax.custom_jvp
def doubled_slope(x):
    return A @ x


doubled_slope.defjvp(lambda x, dx: (A @ x[0], 2 * A @ dx[0]))


def squares(r):
    return jnp.sum((r - b) ** 2)


# name: (f, x, what is found, whether g is a separable quadratic)
CASES = {
    "plain": (lambda x: squares(A @ x), W, "matrix", True),
    "from the left": (lambda x: squares(x @ A.T), W, "matrix", True),
    "inner product": (lambda x: (lambda r: r @ r / 2 + r.sum())(A @ x - b), W, "matrix", True),
    "float power": (lambda x: jnp.mean(b**2 * (A @ x) ** 2.0), W, "matrix", True),
    "logistic": (lambda x: jnp.sum(jax.nn.softplus(A @ x)), W, "matrix", False),
    "cubic": (lambda x: jnp.sum((lambda u: u * u * u)(A @ x)), W, "matrix", False),
    "square of a sum": (lambda x: jnp.sum(A @ x) ** 2, W, "matrix", False),
    "neighbours": (lambda x: jnp.sum((lambda u: u * u[::-1])(A @ x)), W, "matrix", False),
    "quotient": (lambda x: jnp.sum(b / (A @ x)), W, "matrix", False),
    "another use of x": (lambda x: squares(A @ x) + jnp.sum(jnp.cosh(x)), W, "map", False),
    "two products": (lambda x: squares(A @ x) + squares(A**2 @ x), W, "map", False),
    "quadratic form": (lambda x: x @ A[:12] @ x, W, "map", False),
    "scaled first": (lambda x: squares(A @ (2 * x[::-1])), W, "map", True),
    "sparse": (lambda x: squares(BCOO.fromdense(A, nse=360) @ x), W, "map", True),
    "fft": (lambda x: jnp.sum(abs(jnp.fft.fft(x) - 1) ** 2), W, "map", False),
    "shifted first": (lambda x: squares(A @ (x + 1)), W, None, False),
    "nonlinear first": (lambda x: squares(A @ jnp.exp(x)), W, None, False),
    "rounded first": (lambda x: squares(A @ x.astype("float16")), W, None, False),
    "stopped gradient": (lambda x: squares(A @ jax.lax.stop_gradient(x)) + x @ x, W, None, False),
    "custom rule": (lambda x: squares(doubled_slope(x)), W, None, False),
    "intercept": (lambda x: squares(A @ x[0] + x[1]), (W, C), "pair", True),
    "intercept first": (lambda x: squares(x[0] + A @ x[1]), (C, W), "pair", True),
    "several targets": (lambda x: jnp.sum((A @ x[0] + x[1]) ** 2), (A.T, b), "pair", True),
    "effect for each row": (
        lambda x: jnp.sum((A @ x[0] + x[1][:, None]) ** 2),
        (A.T, b),
        "map",
        False,
    ),
    "intercept used again": (lambda x: squares(A @ x[0] + x[1]) + x[1] ** 4, (W, C), "map", False),
    "intercept doubled": (lambda x: squares(A @ x[0] + 2 * x[1]), (W, C), "map", False),
    "intercept subtracted": (lambda x: squares(A @ x[0] - x[1]), (W, C), "map", False),
    "a factor": (lambda x: squares(x[1] * (A @ x[0])), (W, C), "map", False),
}


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_what_is_found_is_the_function(name):
    fn, x, expected, quadratic = CASES[name]
    f, place = dissected(BlackBox(fn, (), False)._bind(x), x, pair=True)
    kind = "pair" if f.intercept else "matrix" if f._columns else "map"
    assert (kind if isinstance(f, Dissected) else None, f._quadratic) == (expected, quadratic)

    order = (lambda v: v[::-1]) if place else (lambda v: v)
    # The solver extrapolates images, so they must be linear, and not merely right at one point.
    halves = (f._lift(jax.tree.map(lambda v, s=s: s * v, order(x))) for s in (0.25, 0.75))
    value, gradient = jax.jit(f._value_and_gradient)(jax.tree.map(jnp.add, *halves))
    found, true = (
        [v, *jax.tree.leaves(g)] for v, g in [(value, order(gradient)), jax.value_and_grad(fn)(x)]
    )
    for got, want in zip(found, true, strict=True):
        assert_allclose(got, want, rtol=1e-10, atol=1e-10)


def test_a_function_gets_the_working_sets_of_its_matrix():
    B, c = regression(2500, 50)

    def f(x):
        return jnp.sum((B @ x["w"] + x["b"] - c) ** 2) / 2

    solution = minimize(
        f, {"w": jnp.zeros(50), "b": 0.0}, prox.Separable({"w": prox.L1(50), "b": None})
    )
    exact = elastic_net_solution(B - B.mean(0), c - c.mean(), 50)
    assert solution.guarantee == 0 and solution.state.d.keys() == {"w", "b"}
    assert_solved(solution._replace(x=solution.x["w"]), exact)
    assert solution.x["b"] == pytest.approx(np.mean(c - B @ exact))
