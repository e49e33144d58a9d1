"""Recover a sparse complex signal from a quarter of its Fourier coefficients."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jacgm
from jacgm import losses, prox

rng, n = np.random.default_rng(0), 1024
signal = np.zeros(n, complex)
signal[rng.choice(n, 30, replace=False)] = rng.uniform(0.5, 2, 30) * np.exp(
    2j * np.pi * rng.random(30)
)
sampled = rng.choice(n, n // 4, replace=False)


def measure(x):
    return jnp.fft.fft(x, norm="ortho")[sampled]


samples = measure(signal) + 0.002 * (rng.normal(size=n // 4) + 1j * rng.normal(size=n // 4))
solution = jacgm.minimize(
    losses.LeastSquares(measure, samples), jnp.zeros(n, complex), prox.L1(0.004)
)
print(solution)
print(f"Relative error: {np.linalg.norm(solution.x - signal) / np.linalg.norm(signal):.3f}")

zero_filled = 4 * jnp.fft.ifft(jnp.zeros(n, complex).at[sampled].set(samples), norm="ortho")
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", width_ratios=(2, 1))
left.plot(abs(zero_filled), color="0.8", linewidth=0.7, label="inverse FFT, zero-filled")
left.plot(abs(solution.x), linewidth=1, label="recovered")
left.plot(np.flatnonzero(signal), abs(signal[signal != 0]), "o", fillstyle="none", label="true")
left.set(xlabel="index", ylabel="magnitude")
left.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
right.plot(solution.x.real, solution.x.imag, ".", signal.real, signal.imag, "o", fillstyle="none")
right.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
plt.savefig("compressed_sensing.png", dpi=130)
