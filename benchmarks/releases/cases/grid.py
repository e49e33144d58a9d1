"""Plain solves, over the losses, the penalties and the ways of writing f.

Each loss, and each family of penalties, meets few and many unknowns, both precisions, and an
intercept and none. The pairs take turns at the combinations of those. In the wide fits, a ridge
that rounding hides decides x.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.ode import odeint

from benchmarks.releases.case import FLOAT32, FLOAT64, Case
from jacgm import losses, minimize, prox

FEW, MANY, PRECISIONS = 12, 200, (FLOAT32, FLOAT64)
ON_ROWS = {
    "LeastSquares": lambda A, z, **more: losses.LeastSquares(A, z, **more),
    "Huber": lambda A, z, **more: losses.Huber(A, z, 1.0, **more),
    "Logistic": lambda A, z, **more: losses.Logistic(A, z > 0, **more),
    "SquaredHinge": lambda A, z, **more: losses.SquaredHinge(A, z > 0, **more),
    "Poisson": lambda A, z, **more: losses.Poisson(A, np.round(np.exp(z / 2)), **more),
    "Custom": lambda A, z, **more: losses.Custom(lambda u, y: jnp.cosh(u - y), A, z, **more),
    "Multinomial": lambda A, z, **more: losses.Multinomial(A, np.digitize(z, [-1, 1]), **more),
    "sparse": lambda A, z, **more: losses.LeastSquares(scipy.sparse.csr_array(A), z, **more),
}
OTHERS = {
    "KL": lambda A, z: losses.KL(abs(A), 1 + z**2, background=20.0),
    "Quadratic": lambda A, z: losses.Quadratic(A.T @ A, -z @ A),
    "Composed": lambda A, z: losses.Composed(lambda u: jnp.sum(jnp.hypot(1, u - z)), A),
}
PENALTIES = {
    "L1": lambda n: prox.L1(1.0),
    "Ridge": lambda n: prox.Ridge(1.0),
    "Box": lambda n: prox.Box(0.0, 1.0),
    "GroupL1": lambda n: prox.GroupL1(2.0, np.arange(n) // 4),
    "SLOPE": lambda n: prox.SLOPE(np.linspace(2, 0.5, n)),
    "L2Ball": lambda n: prox.L2Ball(1.0),
    "Simplex": lambda n: prox.Simplex(),
    "TV1D": lambda n: prox.TV1D(1.0),
    "Nuclear": lambda n: prox.Nuclear(3.0),
    "Shifted": lambda n: prox.Shifted(prox.ElasticNet(1.0, 1.0), 0.1),
    "Custom": lambda n: prox.Custom(lambda x: jnp.sum(x**2) / 2, lambda x, t: x / (1 + t)),
    "MCP": lambda n: prox.MCP(1.0, 30.0),
    "Composed": lambda n: prox.Composed(prox.L1(1.0), np.diff(np.eye(n), axis=0)),
}
PAIRS = [
    *((name, ("L1", "Ridge")[k % 2]) for k, name in enumerate(ON_ROWS | OTHERS)),
    *(("Multinomial" if name == "Nuclear" else "Huber", name) for name in [*PENALTIES][2:]),
]


def data(n):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(3 * n + 20, n)) * np.geomspace(0.5, 2, n) / n**0.5
    return A + 0.1, A @ rng.normal(size=n) + rng.normal(size=len(A))


def with_a_loss(name, penalty, n, intercept):
    x0 = jnp.zeros((n, 3) if name == "Multinomial" else n)
    if name in OTHERS or not intercept:
        return (ON_ROWS | OTHERS)[name](*data(n)), x0, PENALTIES[penalty](n)
    f = ON_ROWS[name](*data(n), intercept=True)
    return f, (x0, jnp.zeros(x0.shape[1:])), PENALTIES[penalty](n)


@jax.custom_vjp
def tanh(x):
    return jnp.tanh(x)


tanh.defvjp(lambda x: (tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))


@jax.custom_jvp
def softplus(x):
    return jnp.logaddexp(0, x)


softplus.defjvps(lambda t, _, x: t * jax.nn.sigmoid(x))


def on_host(fn):
    return lambda x: jax.pure_callback(fn, x, x, vmap_method="sequential")


cosh = jax.custom_vjp(on_host(np.cosh))
cosh.defvjp(lambda x: (on_host(np.cosh)(x), x), lambda x, g: (g * on_host(np.sinh)(x),))


def squares(v):
    return jnp.sum(v**2) / 2


WAYS = {
    "a closure": lambda x, A, z: squares(A @ x - z),
    "jit": jax.jit(lambda x, A, z: jnp.sum(jnp.cosh(A @ x - z))),
    "vmap": lambda x, A, z: jnp.sum(jax.vmap(lambda a, y: jnp.hypot(1, a @ x - y))(A, z)),
    "scan": lambda x, A, z: lax.scan(
        lambda total, row: (total + (row[0] @ x - row[1]) ** 2, None), 0.0, (A, z)
    )[0],
    "checkpoint": jax.checkpoint(lambda x, A, z: jax.nn.logsumexp(A @ x - z) + squares(x - 2)),
    "cond": lambda x, A, z: lax.cond(x[0] > -9, squares, lambda v: 2 * squares(v), A @ x - z),
    "custom_jvp": lambda x, A, z: jnp.sum(softplus(A @ x) - (z > 0) * (A @ x)),
    "custom_vjp": lambda x, A, z: squares(A @ (x + tanh(x) / 9) - z),
    "callback": lambda x, A, z: jnp.sum(cosh((A @ x - z) / 2)),
    "stop_gradient": lambda x, A, z: squares(A @ x - z - lax.stop_gradient(jnp.mean(A @ x - z))),
    "odeint": lambda x, A, z: squares(
        odeint(lambda y, t: -y, x, jnp.arange(2.0))[1] - 4 * z[: len(x)]
    ),
    "a linear solve": lambda x, A, z: squares(
        jnp.linalg.solve(A.T @ A / 9 + jnp.eye(len(x)), x) - 3 * z[: len(x)]
    ),
}


def with_a_function(way, n):
    A, z = map(jnp.asarray, data(n))
    return lambda x: WAYS[way](x, A, z), jnp.zeros(n), prox.L1(0.3)


def wide(n):
    A, z = data(n)
    return losses.LeastSquares(A[: n // 3], z[: n // 3]), jnp.zeros(n), prox.Ridge(1e-15)


def least_norm(n):
    A, z = data(n)
    return np.linalg.pinv(A[: n // 3]) @ z[: n // 3]


def solve(problem, *setting):
    """A case's `build`, for a function that returns (f, x0, psi)."""
    return lambda: partial(minimize, *problem(*setting))


def cases():
    for k, pair in enumerate(PAIRS):
        for side, n in enumerate((FEW, MANY)):
            setting = *pair, n, (side + k // 2) % 2 == 0 and pair[0] in ON_ROWS
            title = "{} + {}, {} columns".format(*setting) + ", intercept" * setting[-1]
            yield Case(title, PRECISIONS[(side + k) % 2], solve(with_a_loss, *setting))
    for k, way in enumerate(WAYS):
        for side, n in enumerate((FEW, MANY)):
            title = f"f with {way}, {n} unknowns"
            yield Case(title, PRECISIONS[(side + k) % 2], solve(with_a_function, way, n))
    for n, precision in itertools.product((FEW, MANY), PRECISIONS):
        yield Case(f"a wide fit, {n} columns", precision, solve(wide, n), partial(least_norm, n))


CASES = list(cases())
