"""Keep a process within Linux's limit on memory maps, beyond which XLA crashes it.

On the CPU each compiled kernel takes three, and a user's own `jit` keeps all of its programs.
"""

import functools
import time
import warnings
from pathlib import Path

import jax

_USED, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# The rest, 13,000 by default, has room for a program of a dozen solves.
_FULL = 0.8


def used() -> int:
    """The maps that the process holds."""
    return _USED.read_bytes().count(b"\n")


def make_room() -> None:
    """Before another program is compiled, drop JAX's earlier ones if few maps are left."""
    _check(int(time.monotonic()))


@functools.lru_cache(1)  # counting takes milliseconds, and compiling a solve over a second
def _check(second: int) -> None:
    try:
        count, limit = used(), int(_LIMIT.read_text())
    except OSError:  # not Linux
        return
    if count > _FULL * limit:
        jax.clear_caches()
        warnings.warn(
            f"The process held {count} of the {limit} memory maps that Linux allows, so jacgm "
            "called jax.clear_caches(). Pad your data to fewer shapes, or raise vm.max_map_count.",
            RuntimeWarning,
            stacklevel=1,
        )
