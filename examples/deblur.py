"""Deblur a photograph with total variation. The blur is a function, and its adjoint is derived.

The photograph is scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.signal import convolve2d
from sklearn.datasets import load_sample_image

import jacgm
from jacgm import losses, prox

photo = load_sample_image("china.jpg")[50:306, 70:326].mean(2) / 255
photo = photo.reshape(128, 2, 128, 2).mean((1, 3))
kernel = np.exp(-(np.arange(-3, 4) ** 2) / (2 * 1.3**2))
kernel /= kernel.sum()


def blur(image):
    padded = jnp.pad(image, 3, mode="symmetric")
    return convolve2d(convolve2d(padded, kernel[:, None], "valid"), kernel[None], "valid")


def psnr(image):
    return -10 * np.log10(np.mean((image - photo) ** 2))


blurred = blur(photo) + 0.005 * np.random.default_rng(0).normal(size=photo.shape)
solution = jacgm.minimize(
    losses.LeastSquares(blur, blurred), blurred, prox.TV2D(2e-4), tol=1e-2, progress=True
)
print(solution)
print(f"PSNR: {psnr(blurred):.1f} dB -> {psnr(solution.x):.1f} dB")

_, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
titles = ("original", f"blurred, {psnr(blurred):.1f} dB", f"restored, {psnr(solution.x):.1f} dB")
for ax, image, title in zip(axes, (photo, blurred, solution.x), titles, strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.savefig("deblur.png", dpi=130)
