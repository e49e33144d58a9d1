"""The ways of writing f. Each is a sum of terms in u = A w + intercept and a target y."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jacgm import losses


class Terms(NamedTuple):
    """In NumPy: the term of a row, its slope in u, and the y that gives it a chosen slope r."""

    value: Callable
    slope: Callable
    target: Callable


# Each is weighted so that its curvature is about 1.
SQUARES = Terms(lambda u, y: (u - y) ** 2 / 2, lambda u, y: u - y, lambda u, r: u - r)
LOGISTIC = Terms(
    lambda u, y: 4 * (np.logaddexp(0, u) - y * u),
    lambda u, y: 4 * (expit(u) - y),
    lambda u, r: expit(u) - r / 4,
)
POISSON = Terms(
    lambda u, y: np.exp(u) - y * (u + np.log(4)) / 4,
    lambda u, y: np.exp(u) - y / 4,
    lambda u, r: 4 * (np.exp(u) - r),
)
# Half the term of the logits (u, -u). The sign of y is the class, and its size the row's weight.
TWO_CLASSES = Terms(
    lambda u, y: (abs(y) * np.logaddexp(u, -u) - y * u) / 2,
    lambda u, y: (abs(y) * np.tanh(u) - y) / 2,
    lambda u, r: -2 * r / (1 + np.sign(r) * np.tanh(u)),
)
QUADRATIC = SQUARES._replace(value=lambda u, y: u * (u / 2 - y))


def each_row(y, number):
    return np.full(len(y), number)


def logistic(A, y, intercept):
    return losses.Logistic(A, y, each_row(y, 4.0), intercept)


def poisson(A, y, intercept):
    return losses.Poisson(A, y, each_row(y, 0.25), intercept, np.full(y.shape, np.log(4)))


def multinomial(A, y, intercept):
    return losses.Multinomial(A, (y < 0).astype("int32"), abs(y), intercept)


def custom(A, y, intercept):
    return losses.Custom(lambda u, y: (u - y) ** 2 / 2, A, y, intercept=intercept)


# Each is built from (A, y, intercept).
BUILT_IN = {
    "LeastSquares": (SQUARES, lambda A, y, c: losses.LeastSquares(A, y, intercept=c)),
    "Huber": (SQUARES, lambda A, y, c: losses.Huber(A, y, 1.0, intercept=c)),
    "Logistic": (LOGISTIC, logistic),
    "Poisson": (POISSON, poisson),
    "Multinomial": (TWO_CLASSES, multinomial),
    "Custom": (SQUARES, custom),
    "Quadratic": (QUADRATIC, lambda Q, c, _: losses.Quadratic(Q, c)),
}


def squares(u, y):
    return jnp.sum((u - y) ** 2) / 2


def with_key(u, y, key):
    """The draw moves both sides alike, so the solution does not depend on the key."""
    shift = jax.random.uniform(key, dtype=u.dtype)
    return squares(u + shift, y + shift)


def with_scan(u, y):
    """Euler steps under a pulse, which lasts for three of them in either precision."""

    def step(carry, _):
        z, time = carry
        return (z + u / 3 * (time < 0.3), time + 0.1), None

    start = jnp.zeros_like(u), jnp.zeros((), u.dtype)
    return squares(jax.lax.scan(step, start, length=5)[0][0], y)


@jax.custom_jvp
def softplus_forward(u):
    return jnp.log1p(jnp.exp(u))


softplus_forward.defjvps(lambda du, _, u: jax.nn.sigmoid(u) * du)


@jax.custom_vjp
def softplus_reverse(u):
    return jnp.log1p(jnp.exp(u))


softplus_reverse.defvjp(
    lambda u: (jnp.log1p(jnp.exp(u)), u), lambda u, back: (jax.nn.sigmoid(u) * back,)
)


def with_cond(u, y):
    near = jnp.max(abs(u)) < 100
    return jax.lax.cond(near, jax.checkpoint(squares), lambda u, y: 2 * squares(u, y), u, y)


def with_ref(u, y):
    total = jax.new_ref(jnp.zeros((), u.dtype))
    total[...] += squares(u, y)
    return total[...]


# Each is a function of (u, y). "args" is given its data and a key, and the rest close over theirs.
PLAIN = {
    "closure": (SQUARES, squares),
    "args": (SQUARES, with_key),
    "scan": (SQUARES, with_scan),
    "custom_jvp": (LOGISTIC, lambda u, y: 4 * jnp.sum(softplus_forward(u) - y * u)),
    "custom_vjp": (LOGISTIC, lambda u, y: 4 * jnp.sum(softplus_reverse(u) - y * u)),
    "cond": (SQUARES, with_cond),
    "ref": (SQUARES, with_ref),
}
LOSSES = BUILT_IN | PLAIN
WITH_GRAM = {"LeastSquares", "closure"}
