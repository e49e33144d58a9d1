"""Find where the growth of an economy changed pace: an L1 penalty on second differences.

The data are statsmodels' quarterly real GDP of the United States, from 1959 to 2009, which come
from the Bureau of Economic Analysis (public domain).
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import jacgm
from jacgm import losses, prox

table = macrodata.load_pandas().data
years = (table.year + (table.quarter - 1) / 4).to_numpy()
level = 100 * np.log(table.realgdp / table.realgdp[0]).to_numpy()

bends = prox.Composed(prox.L1(100.0), lambda x: jnp.diff(x, 2))
solution = jacgm.minimize(losses.LeastSquares(lambda x: x, level), level, bends)
growth = 4 * np.diff(solution.x)  # per cent a year
knots = years[1:-1][abs(np.diff(growth)) > 0.02]
print(solution)
print("The trend bends in", ", ".join(f"{year:.2f}" for year in knots))

_, (top, bottom) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
top.plot(years, level, ".", color="gray", markersize=3, label="real GDP")
top.plot(years, solution.x, label="piecewise linear trend")
top.set_ylabel("100 log(GDP / GDP in 1959)")
top.legend()
bottom.plot(years[1:], 4 * np.diff(level), color="lightgray")
bottom.step(years[1:], growth)
bottom.set_ylabel("growth, % a year")
plt.savefig("trend_filter.png", dpi=130)
