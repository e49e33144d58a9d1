"""Faults lie where two features meet, so this grid tries every pair of them.

    pytest -m grid                                    the whole grid
    pytest -m grid -k "working_set-float32- and grad" some of it

An id reads route-precision-transformation-staging-loss-penalty-intercept-varied; see cells.py.
"""

import pytest

from tests.grid import checks
from tests.grid.covering import LOWERED, RUN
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


@pytest.mark.parametrize("cell", LOWERED, ids=str)
def test_lowers_to_the_right_types(workers, cell, request):
    if (cell.loss, cell.transformation) == ("ref", "grad_scan"):
        reason = "JAX itself cannot differentiate a scan of a jitted function that makes a ref"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    workers.check(checks.lower, cell, devices(cell))


@pytest.mark.parametrize("cell", RUN, ids=str)
def test_runs_to_the_right_values(workers, cell):
    workers.check(checks.run, cell, devices(cell))
