"""What is asked of a cell: to lower to the right types, or to run to the right values."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jacgm import Status
from tests.grid.fits import Fit
from tests.grid.losses import PLAIN
from tests.grid.planted import PATH, Planted
from tests.grid.transformations import MESHES, TRANSFORMATIONS, score

# The relative errors allowed in the answer and in its first two derivatives.
ACCURACY = {"float32": (1e-3, 1e-2, 1e-2), "float64": (1e-6, 1e-5, 1e-5)}
# The instances of a batch take these scales in turn.
SCALES = (1.0, 0.99)


def scales_of(cell):
    """Under jit a batch of 256 has loops of its own; outside it, a small one runs in turn."""
    is_large = cell.transformation == "vmap" and cell.staging == "jit"
    return np.resize(SCALES, 256 if is_large else TRANSFORMATIONS[cell.transformation].batch)


@contextlib.contextmanager
def prepared(cell):
    """The fit, its transformation and the inputs, in the cell's precision and on its mesh."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(cell.precision != "float32"))
        fit, transformation = Fit(Planted(cell)), TRANSFORMATIONS[cell.transformation]
        s, data = jnp.asarray(scales_of(cell), fit.dtype), fit.data
        if (kind := MESHES.get(cell.transformation)) is not None:
            mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
            data = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
            # The manual asks this only for the user's own functions. Outside jit, JAX's grad does.
            is_own = cell.loss in PLAIN or cell.route == "operator"
            if kind == AxisType.Explicit and (is_own or cell.staging == "eager"):
                stack.enter_context(jax.set_mesh(mesh))
        fn = transformation.apply(fit)
        yield fit, fn if cell.staging == "eager" else jax.jit(fn), (s, *data)


def check_types(fit, result, status):
    transformation, batch = TRANSFORMATIONS[fit.cell.transformation], scales_of(fit.cell).shape
    solves = (len(PATH),) * (fit.cell.route == "path")
    entries = () if transformation.scalar else (np.prod(solves) * (np.prod(fit.shape) + 1),)
    assert result.shape == batch + entries, result.shape
    assert result.dtype == fit.dtype, result.dtype
    assert status.shape == batch + solves, status.shape
    assert jnp.issubdtype(status.dtype, jnp.integer), status.dtype


def lower(cell):
    with prepared(cell) as (fit, fn, inputs):
        check_types(fit, *fn.lower(*inputs).out_info)


def run(cell):
    with prepared(cell) as (fit, fn, inputs):
        result, status = jax.device_get(fn(*inputs))
    check_types(fit, result, status)
    assert np.all(status == Status.CONVERGED), [Status(code).name for code in np.unique(status)]

    _, order, scalar, _ = TRANSFORMATIONS[cell.transformation]
    derivative = functools.cache(fit.planted.derivative)
    for place, s in np.ndenumerate(scales_of(cell)):
        expected = score(derivative(order, s)) if scalar else derivative(order, s)
        # A second derivative may be 0, so the first sets its scale too.
        norm = max(np.linalg.norm(derivative(k, s)) for k in {order, min(order, 1)})
        error = np.linalg.norm(result[place] - expected) / norm
        assert error <= ACCURACY[fit.dtype.name][order], (
            f"got {result[place]}, expected {expected}:\na relative error of {error:.2g}"
        )
