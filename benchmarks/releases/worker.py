"""Run the case that the argument names, with the jacgm in the current folder, and print JSON."""

import json
import sys
import time
import warnings

import jax
import numpy as np

import jacgm
from benchmarks.releases.case import FLOAT32
from benchmarks.releases.cases import CASES

CALLS = 4  # the first compiles, and a deadlock may need several


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def describe(found):
    """A status and the numbers. A batch has its first failure's status, and its values' sum."""
    if isinstance(found, jacgm.Solution):
        x, codes = found.x, np.asarray(found.status)
        if isinstance(x, tuple) and x[1].ndim > codes.ndim:  # softmax leaves the level free
            x = x[0], x[1] - x[1].mean()
        names = (jacgm.Status(int(code)).name for code in codes.flat)
        status = next((name for name in names if name != "CONVERGED"), "CONVERGED")
        row = {"status": status, "x": flat(x).tolist(), "value": flat(found.value).sum()}
    else:
        row = {"status": "CONVERGED", "x": flat(found).tolist()}
    if row["status"] == "CONVERGED" and not np.isfinite([*row["x"], row.get("value", 0)]).all():
        row["status"] = "not finite"
    return row


def outcome(case):
    try:
        call, times = case.build(), []
        for _ in range(CALLS):
            start = time.perf_counter()
            found = jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
    except Exception as error:  # an older release may lack a loss, or refuse an f
        return {"status": repr(error)[:200]}
    return describe(found) | {"seconds": min(times)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case = CASES[sys.argv[1]]
    jax.config.update("jax_enable_x64", case.precision != FLOAT32)
    jax.config.update("jax_num_cpu_devices", case.devices)
    print(json.dumps(outcome(case)))
