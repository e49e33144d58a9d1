import os
import zlib
from importlib.metadata import version
from pathlib import Path

# Tests compile hundreds of tiny programs, so optimising them costs more than it saves.
FLAGS = " --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # its older code generator is twice as quick
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
if not os.environ.get("TEST_WITHOUT_XLA_FLAGS"):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


def pytest_itemcollected(item):
    """Mark the tests that run in float32 with 64-bit mode off, as most users do."""
    params = getattr(getattr(item, "callspec", None), "params", {})
    if params.get("dtype") == "float32" or "single" in getattr(item, "fixturenames", ()):
        item.add_marker("float32")


def pytest_collection_modifyitems(items):
    """With TEST_SLOW_PART=k/n, keep only part k of n of the slow tests, counting from 0."""
    part, parts = map(int, os.environ.get("TEST_SLOW_PART", "0/1").split("/"))
    items[:] = [
        item
        for item in items
        if not item.get_closest_marker("slow") or zlib.crc32(item.nodeid.encode()) % parts == part
    ]


@pytest.fixture(autouse=True)
def few_programs():
    """Compiled programs take memory maps, and Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions; float32 as users get it, with 64-bit mode off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def single():
    """Run a test in float32 alone."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains the name of each program that is compiled."""
    seen = []

    def listen(event, *_, fun_name="", **__):
        seen.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
