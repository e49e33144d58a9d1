import os
from importlib.metadata import version

# Tests compile hundreds of tiny programs, so optimising them costs more than it saves.
FLAGS = " --xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # its older code generator is twice as quick
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + FLAGS
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions; float32 as users get it, with 64-bit mode off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
