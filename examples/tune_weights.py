"""Tune one L1 weight for each feature by gradient descent on a validation loss.

The diabetes data gets 20 extra features of pure noise, which a good tuning penalises harder.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import jacgm
from jacgm import losses, prox

data = load_diabetes()
A = scale(np.hstack([data.data, np.random.default_rng(0).normal(size=(442, 20))]))
train, validation, test = (
    losses.LeastSquares(A[rows], scale(data.target)[rows])
    for rows in np.split(np.arange(442), [100, 320])
)
optimizer = optax.adam(0.1)


def error(log_weights, held_out):
    x = jacgm.minimize(train, jnp.zeros(30), prox.L1(jnp.exp(log_weights))).x
    return 2 * held_out(x) / len(held_out.b)


@jax.jit
def improve(log_weights, state):
    value, gradient = jax.value_and_grad(error)(log_weights, validation)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(log_weights, updates), state, (value, error(log_weights, test))


log_weights = jnp.zeros(30)
state, errors = optimizer.init(log_weights), []
for _ in range(60):
    log_weights, state, pair = improve(log_weights, state)
    errors.append(pair)
for name, before, after in zip(("validation", "test"), errors[0], errors[-1], strict=True):
    print(f"Mean squared {name} error: {before:.3f} -> {after:.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(errors, label=["validation", "test"])
left.set(xlabel="Adam step", ylabel="mean squared error")
left.legend(frameon=False)
right.bar(range(10), jnp.exp(log_weights[:10]), label="real feature")
right.bar(range(10, 30), jnp.exp(log_weights[10:]), label="noise")
right.set(xlabel="feature", ylabel="tuned L1 weight (all began at 1)")
right.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.savefig("tune_weights.png", dpi=130)
