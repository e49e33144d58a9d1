"""The transformations of the grid.

Each turns `fit(s, *data)`, which returns a vector and the statuses, into a function of the same
arguments. That returns the vector or a derivative of it in s, and the statuses again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.sharding import AxisType


class Transformation(NamedTuple):
    """A transformation, and what it returns.

    Attributes:
        apply: from the fit to the transformed function.
        order: that of the derivative.
        scalar: whether the derivative is that of `score`, as reverse mode needs.
        batch: the shape of s.
    """

    apply: Callable
    order: int = 0
    scalar: bool = False
    batch: tuple = ()


def score(answer):
    return answer @ np.cos(np.arange(answer.shape[-1])).astype(answer.dtype)


def scored(fit):
    def fn(*inputs):
        answer, status = fit(*inputs)
        return score(answer).sum(), status

    return fn


def identity(fit):
    return fit


def vmap(fit):
    return jax.vmap(fit, (0, None, None))


def grad(fit):
    return jax.grad(scored(fit), has_aux=True)


def jvp(fit):
    def fn(s, *data):
        return jax.jvp(lambda s: fit(s, *data), (s,), (jnp.ones_like(s),), has_aux=True)[1:]

    return fn


def jacfwd_twice(fit):
    return jax.jacfwd(jax.jacfwd(fit, has_aux=True), has_aux=True)


def hessian(fit):
    return jax.hessian(scored(fit), has_aux=True)


def scan(fit):
    return lambda s, *data: jax.lax.scan(lambda _, s: (None, fit(s, *data)), None, s)[1]


def checked(fit):
    def fn(*inputs):
        error, (answer, status) = checkify.checkify(fit)(*inputs)
        jax.debug.callback(checkify.Error.throw, error)
        return answer, status

    return fn


def export(fit):
    def fn(*inputs):
        # A TPU has no float64, so with 64-bit mode off its program must have none.
        if not jax.config.jax_enable_x64:
            for_tpu = jax.export.export(jax.jit(fit), platforms=["tpu"])(*inputs)
            assert "f64>" not in for_tpu.mlir_module(), "the export for TPU has float64"
        return jax.export.export(jax.jit(fit))(*inputs).call(*inputs)

    return fn


def export_any_batch(fit):
    def fn(s, *data):
        batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), s.dtype)
        return jax.export.export(jax.jit(vmap(fit)))(batch, *data).call(s, *data)

    return fn


TRANSFORMATIONS = {
    "none": Transformation(identity),
    "checkify": Transformation(checked),
    "export": Transformation(export),
    "jvp": Transformation(jvp, 1),
    "grad": Transformation(grad, 1, scalar=True),
    "grad_scan": Transformation(lambda fit: grad(scan(fit)), 1, scalar=True, batch=(2,)),
    "hessian": Transformation(hessian, 2, scalar=True),
    "jacfwd_jacfwd": Transformation(jacfwd_twice, 2),
    "vmap": Transformation(vmap, batch=(2,)),
    "vmap_grad": Transformation(lambda fit: vmap(grad(fit)), 1, scalar=True, batch=(2,)),
    "export_symbolic": Transformation(export_any_batch, batch=(2,)),
    "auto_mesh": Transformation(identity),
    "explicit_mesh_grad": Transformation(grad, 1, scalar=True),
}
# Under these the rows of the data are sharded over two devices.
MESHES = {"auto_mesh": AxisType.Auto, "explicit_mesh_grad": AxisType.Explicit}
