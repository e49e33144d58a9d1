"""The lasso path on the diabetes data of Efron, Hastie, Johnstone and Tibshirani."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import jacgm
from jacgm import losses, prox

data = load_diabetes()
loss = losses.LeastSquares(data.data, data.target, intercept=True)
weights = jacgm.max_weight(loss, prox.L1(1)) * jnp.geomspace(1, 1e-3, 80)
solution = jacgm.path(loss, (jnp.zeros(10), 0.0), prox.L1, weights)
coefficients, _ = solution.x

order = jnp.argsort(jnp.argmax(coefficients != 0, axis=0))
print(solution.message)
print("Features in order of entry:", *(data.feature_names[j] for j in order))

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogx(weights, coefficients[:, order], label=[data.feature_names[j] for j in order])
ax.set(xlabel="L1 weight", ylabel="coefficient", title="Lasso path, diabetes data")
ax.invert_xaxis()
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
plt.savefig("lasso_path.png", dpi=130)
