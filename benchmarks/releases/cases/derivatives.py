"""First and second derivatives of x and of F, in both modes, inside and outside jit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.releases.case import FLOAT32, FLOAT64, MIXED, Case
from benchmarks.releases.cases import lasso
from jacgm import losses, minimize, path, prox

LAM, WEIGHTS = 0.4, np.array([1.0, 0.5, 0.2])
FEW, MANY, GRAM, WORKING_SET = (40, 12), (300, 200), (1000, 150), (100, 600)


def grad_of_a_lasso(shape):
    A, b = map(jnp.float32, lasso.table(*shape))
    return partial(jax.grad(lambda lam: lasso.fit(A, b, lam).x[0]), jnp.float32(LAM))


def slope(shape, lam=LAM):
    return lasso.exact(*lasso.table(*shape), lam).slope


def jacfwd_of_a_function():
    A, b = map(jnp.asarray, lasso.table(*MANY))

    def x(lam):
        return minimize(lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.zeros(200), prox.L1(lam)).x

    return partial(jax.jit(jax.jacfwd(x)), LAM)


def grad_of_a_path():
    f = losses.LeastSquares(*lasso.table(*FEW))
    total = jax.grad(lambda weights: path(f, jnp.zeros(12), prox.L1, weights).x[:, 0].sum())
    return partial(total, jnp.asarray(WEIGHTS))


def second(field, derivative, jit):
    """At a = 3, x = 5 / a - 2 / a² and F = 10 / a - 2 / a², so x'' = 2/9 and F'' = 16/27."""

    def solve(a):
        return getattr(minimize(lambda x: (a * x - 5) ** 2 / 2, 0.0, prox.L1(2.0)), field)

    twice = derivative(derivative(solve))
    return lambda: partial(jax.jit(twice) if jit else twice, 3.0)


def wide_fit(lam):
    f = losses.LeastSquares(*lasso.table(*WORKING_SET), intercept=True)
    return minimize(f, (jnp.zeros(600), 0.0), prox.L1(lam))


def exact_wide_fit():
    return lasso.exact_with_intercept(*lasso.table(*WORKING_SET), LAM)


def grad_on_a_set():
    return partial(jax.grad(lambda lam: wide_fit(lam).x[0][0]), LAM)


def grad_of_value_on_a_set():
    return partial(jax.grad(lambda lam: wide_fit(lam).value), LAM)


def jacfwd_of_groups_on_a_set():
    A, b = lasso.table(*WORKING_SET)
    f, groups = losses.Logistic(A, b > 0, intercept=True), np.arange(600) // 4

    def coefficients(lam):
        return minimize(f, (jnp.zeros(600), 0.0), prox.GroupL1(lam, groups)).x[0]

    return partial(jax.jacfwd(coefficients), 1.5)


def grads_of_quadratic_programs():
    """Two batched factorisations with no order between them can deadlock on two cores."""
    rng = np.random.default_rng(0)
    R, G, E, linear = (rng.normal(size=(rows, 30)) for rows in (60, 40, 5, 128))

    def size(q):
        psi = prox.Polyhedron(G, 1.0, E, 0.0)
        return jnp.sum(minimize(losses.Quadratic(R.T @ R / 60, q), jnp.zeros(30), psi).x ** 2)

    return partial(jax.jit(jax.vmap(jax.grad(size))), linear)


CASES = [
    Case("grad of a small lasso", FLOAT32, partial(grad_of_a_lasso, FEW), lambda: slope(FEW)[0]),
    Case("grad on a Gram matrix", MIXED, partial(grad_of_a_lasso, GRAM), lambda: slope(GRAM)[0]),
    Case("jacfwd inside jit, 200 unknowns", FLOAT64, jacfwd_of_a_function, lambda: slope(MANY)),
    Case("grad of a path", FLOAT64, grad_of_a_path, lambda: [slope(FEW, w)[0] for w in WEIGHTS]),
    Case(
        "second derivative of x outside jit",
        FLOAT64,
        second("x", jax.jacfwd, jit=False),
        lambda: 2 / 9,
    ),
    Case(
        "second derivative of x inside jit",
        FLOAT64,
        second("x", jax.jacfwd, jit=True),
        lambda: 2 / 9,
    ),
    Case(
        "second derivative of F outside jit",
        FLOAT64,
        second("value", jax.jacfwd, jit=False),
        lambda: 16 / 27,
    ),
    Case(
        "second derivative of F inside jit",
        FLOAT32,
        second("value", jax.grad, jit=True),
        lambda: 16 / 27,
    ),
    Case("grad of x on a working set", FLOAT32, grad_on_a_set, lambda: exact_wide_fit().slope[0]),
    Case(
        "grad of F on a working set",
        FLOAT32,
        grad_of_value_on_a_set,
        lambda: abs(exact_wide_fit().x).sum(),
    ),
    Case("jacfwd of Logistic + GroupL1 on a working set", FLOAT32, jacfwd_of_groups_on_a_set),
    Case("jit of vmap of grad under a Polyhedron", FLOAT32, grads_of_quadratic_programs),
]
