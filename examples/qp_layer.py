"""Learn the constraints of a quadratic program from examples of its solutions.

The layer projects a point on a polygon G x <= 1. Adam moves the rows of G until the projections
match those on a hidden pentagon.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jacgm
from jacgm import prox


@jax.jit
def layer(G, points):
    def project(point):
        return jacgm.minimize(lambda x: jnp.sum((x - point) ** 2), point, prox.Polyhedron(G, 1.0)).x

    return jax.vmap(project)(points)


def polygon(angles, distances):
    return np.c_[np.cos(angles), np.sin(angles)] / np.c_[distances]


points = 1.5 * np.random.default_rng(0).normal(size=(128, 2))
hidden = polygon([0.2, 1.5, 2.4, 3.7, 5.2], [1.2, 0.7, 1.0, 1.4, 0.8])
targets, optimizer = layer(hidden, points), optax.adam(0.03)


@jax.jit
def improve(G, state):
    error, gradient = jax.value_and_grad(lambda G: jnp.mean((layer(G, points) - targets) ** 2))(G)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(G, updates), state, error


G = jnp.asarray(polygon(np.arange(5) * 2 * np.pi / 5, np.full(5, 0.5)))
state, errors = optimizer.init(G), []
for _ in range(200):
    G, state, error = improve(G, state)
    errors.append(error)
print(f"Mean squared error: {errors[0]:.1e} -> {errors[-1]:.1e}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(errors)
left.set(xlabel="Adam step", ylabel="mean squared error")
right.plot(*points.T, ".", color="lightgray", label="inputs")
right.plot(*targets.T, "o", fillstyle="none", label="targets")
right.plot(*layer(G, points).T, ".", label="the trained layer")
right.set(aspect="equal", xlim=(-3, 3), ylim=(-3, 3))
right.legend(frameon=False)
plt.savefig("qp_layer.png", dpi=130)
