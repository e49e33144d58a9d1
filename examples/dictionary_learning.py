"""Learn a dictionary for handwritten digits, through a batch of differentiated solves."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import jacgm
from jacgm import losses, prox

digits = load_digits().data / 16
digits -= digits.mean(0)
train, test = digits[:1500], digits[1500:]
rng, optimizer = np.random.default_rng(0), optax.adam(0.1)


def unit(atoms):
    return atoms / jnp.linalg.norm(atoms, axis=0)


def cost(atoms, images):
    """The mean optimal value of the sparse-coding problems."""

    def encode(image):
        return jacgm.minimize(losses.LeastSquares(unit(atoms), image), jnp.zeros(32), prox.L1(0.25))

    return jax.vmap(encode)(images).value.mean()


@jax.jit
def improve(atoms, state, images):
    value, gradient = jax.value_and_grad(cost)(atoms, images)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(atoms, updates), state, value


first = atoms = jnp.asarray(rng.normal(size=(64, 32)))
state, costs = optimizer.init(atoms), []
for _ in range(200):
    atoms, state, value = improve(atoms, state, rng.choice(train, 128))
    costs.append(value)
print(f"Coding cost on unseen digits: {cost(first, test):.3f} -> {cost(atoms, test):.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", width_ratios=(2, 3))
left.plot(costs)
left.set(xlabel="Adam step", ylabel="mean F* of the batch")
tiles = np.pad(
    unit(atoms).T.reshape(4, 8, 8, 8), [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=np.nan
)
right.imshow(tiles.transpose(0, 2, 1, 3).reshape(40, 80), cmap="coolwarm", vmin=-0.5, vmax=0.5)
right.set_title("the 32 learned atoms")
right.axis("off")
plt.savefig("dictionary_learning.png", dpi=130)
