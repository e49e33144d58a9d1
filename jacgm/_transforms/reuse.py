"""Outside `jit`, let `vmap` and `grad` use a solve that is already compiled."""

from collections.abc import Callable
from operator import itemgetter

import jax
import numpy as np
from jax import Array, lax

from jacgm._jaxpr.tracing import compiled
from jacgm._support.arrays import PyTree, is_traced
from jacgm._transforms.call import Batch, call

# Up to so many instances, calls in turn cost little beside the seconds that compile a batch.
_SMALL_BATCH = 64


def reusing(solve: Callable[..., PyTree], attach: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`solve(*inputs)`, which is compiled. `attach(*inputs, result)` gives its derivatives."""
    if not is_traced(inputs) or is_traced(jax.device_put(0)):  # the latter means under `jit`
        return solve(*inputs)
    leaves, structure = jax.tree.flatten(lax.stop_gradient(inputs))
    found = _on_constants(lambda *v: solve(*jax.tree.unflatten(structure, v)), *leaves)
    return compiled(attach, *inputs, found)


def _on_constants(fn: Callable[..., PyTree], *leaves: Array) -> PyTree:
    def batched(batch: Batch) -> list[Array]:
        if (
            is_traced(batch.operands)
            or not batch.is_divisible
            or not 0 < batch.size <= _SMALL_BATCH
        ):
            return batch.together()
        on_host = batch.part(_on_host)
        parts = (batch._replace(operands=on_host).part(itemgetter(i)) for i in range(batch.size))
        results = [jax.tree.leaves(fn(*part)) for part in parts]
        return jax.device_put([np.stack(column) for column in zip(*results, strict=True)])

    return call(fn, *leaves, batched=batched) if is_traced(leaves) else fn(*leaves)


def _on_host(array: Array) -> Array | np.ndarray:
    """A copy that is quick to index. Random keys have none."""
    return array if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)
