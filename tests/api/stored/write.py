"""Store results for `test_stored.py`: `python write.py NAME`, with that release importable."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax

import jacgm

A = np.array([[2.0, 1.0], [1.0, 3.0], [0.0, 1.0]])
b = np.array([4.0, 7.0, 3.0])
PSI = jacgm.prox.L1(1.0)


def f(x):
    residual = A @ x["w"] - b
    return residual @ residual / 2


SINCE_VERSION_2 = {
    "of_prox": lambda: jacgm.minimize(f, {"w": np.zeros(2)}, jacgm.prox.Custom(prox=PSI.prox)),
    "no_minimum": lambda: jacgm.minimize(lambda x: jax.numpy.exp(-x), 0.0),
    "infeasible": lambda: jacgm.minimize(
        jax.numpy.sum, np.zeros(1), jacgm.prox.Polyhedron([[1.0], [-1.0]], [-1.0, -1.0])
    ),
}


def results():
    x = {"w": np.zeros(2)}
    solution = jacgm.minimize(f, x, PSI, max_iter=3)
    history = jacgm.trace(f, x, PSI, iterations=4, keep_iterates=True)
    state, solver = jacgm.init(f, x, PSI), jacgm.as_optax(PSI)
    optimiser = solver.init(x)
    for _ in range(3):
        state, _ = jacgm.step(f, state, PSI)
        updates, optimiser = solver.update(None, optimiser, x, value_fn=f)
        x = optax.apply_updates(x, updates)
    found = {"state": state, "solution": solution, "history": history, "optax": optimiser}
    return found | {name: solve() for name, solve in SINCE_VERSION_2.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path, stored = Path(__file__).with_name(sys.argv[1]), results()
    path.with_suffix(".pickle").write_bytes(pickle.dumps(stored))
    leaves = {f"{k}{i}": v for k in stored for i, v in enumerate(jax.tree.leaves(stored[k]))}
    np.savez(path.with_suffix(".npz"), **leaves)
