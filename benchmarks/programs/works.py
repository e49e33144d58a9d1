"""Two works of each kind. jacgm may be tuned on the first, and the second is held out.

A work is a function of a solver, `solve(f, x0, psi) -> x`, with f a plain function. It returns x,
and a gradient if it takes one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_diabetes, load_sample_image, load_wine
from sklearn.preprocessing import scale

from jacgm import prox


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def dictionary(rows, atoms):
    D = normal(0, rows, atoms)
    return D / np.linalg.norm(D, axis=0)


def trained(loss, parameters):
    """The layer's output and its gradient, from one step of Adam."""
    optimizer, parameters = optax.adam(1e-3), jnp.asarray(parameters)
    gradient, x = jax.grad(loss, has_aux=True)(parameters)
    updates, _ = optimizer.update(gradient, optimizer.init(parameters))
    return x, gradient, optax.apply_updates(parameters, updates)


def sparse_coding(solve, rows, atoms, count, positive):
    signals = jnp.asarray(normal(1, count, rows) / rows**0.5)

    def loss(D):
        def code(y):
            psi = prox.L1(0.05, positive)
            return solve(lambda x: jnp.sum((D @ x - y) ** 2) / 2, jnp.zeros(atoms), psi)

        codes = jax.vmap(code)(signals)
        return jnp.sum((codes @ D.T - signals) ** 2), codes

    return trained(loss, dictionary(rows, atoms))


def box_program(solve, n, count):
    terms, targets = jnp.asarray(normal(1, count, n)), np.tanh(normal(2, count, n))

    def loss(root):
        Q = root.T @ root + 0.1 * jnp.eye(n)
        x = jax.vmap(lambda c: solve(lambda x: x @ Q @ x / 2 + c @ x, 0 * c, prox.Box(-1, 1)))(
            terms
        )
        return jnp.sum((x - targets) ** 2), x

    return trained(loss, normal(0, n, n) / n**0.5)


def control(solve, move, cost, state, inputs, horizon, steps=100):
    """Receding-horizon control with bounded inputs. Each plan starts from the last, shifted."""

    def plan_cost(state, plan):
        def stage(state, u):
            return (state := move(state, u)), cost(state) + 0.05 * u @ u

        return jnp.sum(jax.lax.scan(stage, state, plan)[1])

    def act(carry, _):
        state, plan = carry
        plan = solve(lambda plan: plan_cost(state, plan), plan, prox.Box(-1, 1))
        return (move(state, plan[0]), jnp.concatenate([plan[1:], plan[-1:]])), plan[0]

    return (jax.lax.scan(act, (jnp.asarray(state), jnp.zeros((horizon, inputs))), length=steps)[1],)


def linear_control(solve, states, inputs, horizon):
    turn, B = normal(0, states, states), normal(1, states, inputs) / 10
    A = np.eye(states) + (turn - turn.T) / 20

    def move(state, u):
        return jnp.matmul(A, state) + jnp.matmul(B, u)

    return control(solve, move, lambda s: s @ s, 2 * normal(2, states), inputs, horizon)


def pendulum(solve):
    def move(state, u):
        speed = state[1] + 0.1 * (jnp.sin(state[0]) + 2 * u[0])
        return jnp.stack([state[0] + 0.1 * speed, speed])

    def cost(state):
        return 2 * (1 - jnp.cos(state[0])) + 0.1 * state[1] ** 2

    return control(solve, move, cost, np.array([1.0, 0.0]), 1, 20)


def van_der_pol(solve):
    def move(state, u):
        x, v = state
        return state + 0.1 * jnp.stack([v, (1 - x**2) * v - x + u[0]])

    return control(solve, move, lambda s: s @ s, np.array([1.5, 0.0]), 1, 15)


def haar(image, levels=3):
    if not levels:
        return image
    for _ in range(2):
        image = (jnp.vstack([image[::2] + image[1::2], image[::2] - image[1::2]]) / 2**0.5).T
    half = len(image) // 2
    return image.at[:half, :half].set(haar(image[:half, :half], levels - 1))


def photograph(name):
    return load_sample_image(name)[50:306:2, 150:406:2].mean(2) / 255


def mri(solve):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    mask = np.random.default_rng(0).uniform(size=(128, 128)) < np.maximum(1 - 5 * frequency, 0.3)
    image = photograph("china.jpg") * np.exp(1j * np.linspace(0, 1, 128))
    seen = mask * (np.fft.fft2(image, norm="ortho") + 0.01 * normal(1, 128, 128))

    def f(x):
        residual = mask * jnp.fft.fft2(x, norm="ortho") - seen
        return jnp.sum(residual.real**2 + residual.imag**2) / 2

    return (solve(f, jnp.zeros((128, 128)) + 0j, prox.Orthogonal(prox.L1(0.01), haar)),)


def deconvolution(solve):
    def blur(image):
        for axis in (0, 1):
            image = 0.6 * image + 0.2 * (jnp.roll(image, 1, axis) + jnp.roll(image, -1, axis))
        return image

    seen = blur(photograph("flower.jpg")) + 0.01 * normal(1, 128, 128)
    psi = prox.Orthogonal(prox.L1(0.003), haar)
    return (solve(lambda x: jnp.sum((blur(x) - seen) ** 2) / 2, seen, psi),)


def network(solve, features, width):
    """It has many minima, so its result is F."""
    X = normal(0, 256, features)
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2 + normal(1, 256) / 10
    rest = np.zeros(width), normal(3, width) / width**0.5, 0.0
    x0 = jax.tree.map(jnp.asarray, (normal(2, features, width) / features**0.5, rest))
    psi = prox.Separable((prox.L21(0.02, axis=1), prox.Ridge(1e-3)))

    def f(x):
        W, (bias, out, level) = x
        return jnp.mean((jnp.tanh(X @ W + bias) @ out + level - y) ** 2)

    x = solve(f, x0, psi)
    return (f(x) + psi(x),)


def logistic(u, y):
    return jnp.logaddexp(0, u) - y * u


def bilevel(solve, load, term, weight):
    """The gradient of a validation loss in one L1 weight for each feature."""
    X, y = load(return_X_y=True)
    X, y = jnp.asarray(scale(X)), y if term is logistic else scale(y)

    def loss(logs):
        psi = prox.ElasticNet(jnp.exp(logs), 0.1)
        x = solve(lambda x: jnp.sum(term(X[::2] @ x, y[::2])), 0 * logs, psi)
        return jnp.mean(term(X[1::2] @ x, y[1::2])), x

    return trained(loss, np.full(X.shape[1], np.log(weight)))


def bootstrap(solve, load, count):
    X, y = load(return_X_y=True)
    X, y = jnp.asarray(scale(X)), y == 1
    draws = np.random.default_rng(0).multinomial(len(y), np.full(len(y), 1 / len(y)), count)

    def fit(weights):
        return solve(lambda x: weights @ logistic(X @ x, y), 0 * X[0], prox.L1(2.0))

    return (jax.vmap(fit)(jnp.asarray(draws, float)),)


def softened(u, y):
    return jnp.sqrt(1 + (u - y) ** 2)


WORKS = {
    "sparse-coding layer": (
        lambda solve: sparse_coding(solve, 32, 64, 64, False),
        lambda solve: sparse_coding(solve, 48, 144, 100, True),
    ),
    "box-QP layer": (
        lambda solve: box_program(solve, 20, 128),
        lambda solve: box_program(solve, 60, 32),
    ),
    "linear control": (
        lambda solve: linear_control(solve, 4, 2, 20),
        lambda solve: linear_control(solve, 8, 3, 30),
    ),
    "nonlinear control": (pendulum, van_der_pol),
    "imaging": (mri, deconvolution),
    "group-sparse network": (
        lambda solve: network(solve, 24, 24),
        lambda solve: network(solve, 10, 16),
    ),
    "bilevel tuning": (
        lambda solve: bilevel(solve, load_breast_cancer, logistic, 1.0),
        lambda solve: bilevel(solve, load_diabetes, softened, 3.0),
    ),
    "bootstrap": (
        lambda solve: bootstrap(solve, load_breast_cancer, 40),
        lambda solve: bootstrap(solve, load_wine, 300),
    ),
}
