"""Checks run in child processes, so that a hang can be ended and a mesh can have two devices."""

import gc
import multiprocessing
import os
import traceback

import jax
import pytest

SECONDS = 180
# A fresh process after so many checks, since each compiled program holds memory maps.
CHECKS_PER_PROCESS = 100


def attempt(check, cell):
    """The traceback of a failure, as text, since not all of JAX's errors can be pickled."""
    try:
        check(cell)
    except Exception:
        return traceback.format_exc()
    return None


def start(devices, quick_compiles):
    if not quick_compiles:
        os.environ.pop("XLA_FLAGS", None)
    jax.config.update("jax_num_cpu_devices", devices)
    gc.freeze()  # with the next line, this saves a sixth of the time that tracing takes
    gc.set_threshold(200_000, 50, 100)


class Workers:
    """One process for each number of devices, started when first needed."""

    def __init__(self, quick_compiles=True):
        self.pools, self.quick_compiles = {}, quick_compiles

    def check(self, check, cell, devices=1):
        if devices not in self.pools:
            context = multiprocessing.get_context("spawn")
            settings = devices, self.quick_compiles
            self.pools[devices] = context.Pool(1, start, settings, CHECKS_PER_PROCESS)
        try:
            failure = self.pools[devices].apply_async(attempt, (check, cell)).get(SECONDS)
        except multiprocessing.TimeoutError:
            self.pools.pop(devices).terminate()
            failure = f"no answer in {SECONDS} seconds: it hangs, or its process died"
        if failure:
            pytest.fail(failure, pytrace=False)

    def close(self):
        for pool in self.pools.values():
            pool.terminate()
