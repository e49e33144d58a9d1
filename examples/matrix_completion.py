"""Fill in the missing half of a matrix of handwritten digits, with the nuclear norm."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import jacgm
from jacgm import losses, prox

digits = load_digits().data[:600] / 16  # one image in each row
seen = np.random.default_rng(0).random(digits.shape) < 0.5

# The intercept gives each pixel a mean of its own, which the penalty spares.
loss = losses.LeastSquares(lambda x: x, digits * seen, weights=seen, intercept=True)
solution = jacgm.minimize(loss, (jnp.zeros(digits.shape), jnp.zeros(64)), prox.Nuclear(1.0))
low_rank, means = solution.x
completed = np.where(seen, digits, low_rank + means)
print(solution)
for name, guess in (
    ("pixel means", (digits * seen).sum(0) / seen.sum(0)),
    ("completion", completed),
):
    print(
        f"RMS error on hidden pixels, {name}: {np.sqrt(np.mean((guess - digits)[~seen] ** 2)):.3f}"
    )

_, axes = plt.subplots(3, 1, figsize=(9, 3.6), layout="constrained")
rows = {
    "original": digits,
    "observed (blue is hidden)": np.where(seen, digits, np.nan),
    "completed": completed,
}
for ax, (title, images) in zip(axes, rows.items(), strict=True):
    colours = plt.colormaps["gray_r"].with_extremes(bad="lightblue")
    ax.imshow(np.hstack(images[:10].reshape(10, 8, 8)), cmap=colours, vmin=0, vmax=1)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.axis("off")
plt.savefig("matrix_completion.png", dpi=130)
