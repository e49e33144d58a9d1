"""Faults lie where two features meet, so this grid tries every pair of them.

    pytest -m grid                                    the whole grid
    pytest -m grid -k "working_set-float32- and grad" some of it

An id reads route-precision-transformation-staging-loss-penalty-intercept-varied; see cells.py.
"""

import jax
import jax.numpy as jnp
import pytest

from tests.grid import checks
from tests.grid.covering import LOWERED, RUN
from tests.grid.losses import with_ref
from tests.grid.transformations import MESHES
from tests.grid.workers import Workers

pytestmark = pytest.mark.grid


@pytest.fixture(scope="module")
def workers():
    workers = Workers()
    yield workers
    workers.close()


def devices(cell):
    return 2 if cell.transformation in MESHES else 1


def jax_differentiates_a_scan_with_a_ref():
    """Without jacgm. It does from 0.12.2 on."""
    loss = jax.jit(with_ref)

    def total(u):
        return jax.lax.scan(lambda u, y: (loss(u, y), None), u, jnp.ones(2))[0]

    try:
        jax.eval_shape(jax.grad(total), 0.0)
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("cell", LOWERED, ids=str)
def test_lowers_to_the_right_types(workers, cell, request):
    if (cell.loss, cell.transformation) == ("ref", "grad_scan"):
        reason = "JAX itself cannot differentiate a scan of a jitted function that makes a ref"
        fails = not jax_differentiates_a_scan_with_a_ref()
        request.applymarker(pytest.mark.xfail(fails, reason=reason, strict=True))
    workers.check(checks.lower, cell, devices(cell))


@pytest.mark.parametrize("cell", RUN, ids=str)
def test_runs_to_the_right_values(workers, cell):
    workers.check(checks.run, cell, devices(cell))
