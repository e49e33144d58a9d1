"""Checks that need several devices. Run by test_sharding.py, each time in fresh processes.

python -m tests.sharded                  four devices in one process
python -m tests.sharded PORT RANK        one of two processes, with two devices each
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec
from numpy.testing import assert_allclose

import jacgm
from jacgm import losses, prox


def lasso(A, b, lam, **options):
    return jacgm.minimize(
        losses.LeastSquares(A, b), jnp.zeros(A.shape[1]), prox.L1(lam), **options
    ).x


def logistic(A, b, lam):
    f = losses.Logistic(A, b > 0, intercept=True)
    return jacgm.minimize(f, (jnp.zeros(A.shape[1]), 0.0), prox.L1(lam / 4)).x[0]


def black_box(A, b, lam):
    return jacgm.minimize(
        lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.zeros(A.shape[1]), prox.L1(lam)
    ).x


def sparse(values, b, lam):
    """Each row has its values in every third column, from a column of its own."""
    rows, width = values.shape
    columns = (3 * np.arange(width) + (abs(values[:, :1]) * 100).astype("int32")) % (3 * width)
    f = losses.LeastSquares(
        BCOO((values, columns[..., None]), shape=(rows, 3 * width)), b, intercept=True
    )
    return jacgm.minimize(f, (jnp.zeros(3 * width), 0.0), prox.L1(lam / 4)).x[0]


def data(m, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    return A, A[:, :4].sum(1) + rng.normal(size=m)


def by_rows(mesh, array):
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, Spec("rows")), array.__getitem__
    )


def check_rows(mesh, solve, shape):
    def score(A, b, lam):
        x = solve(A, b, lam)
        return x @ np.cos(np.arange(len(x))), x

    fn = jax.jit(jax.grad(score, argnums=2, has_aux=True))
    A, b = data(*shape)
    expected = fn(A, b, 20.0)
    sharded = (by_rows(mesh, A), by_rows(mesh, b), 20.0)
    program = fn.lower(*sharded).compile()
    assert "all-reduce" in program.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    assert np.count_nonzero(expected[1]) and expected[0] != 0
    for got, want in zip(program(*sharded), expected, strict=True):
        assert_allclose(got, want, atol=1e-6)


def check_batch(mesh):
    A, b = data(40, 6)
    lams = np.linspace(1, 20, 8)
    fn = jax.jit(jax.vmap(lambda lam: lasso(A, b, lam)))
    x = fn(by_rows(mesh, lams))
    assert x.addressable_shards[0].data.shape == (2, 6)
    expected = np.asarray(fn(lams))
    for shard in x.addressable_shards:
        assert_allclose(shard.data, expected[shard.index], atol=1e-6)


def check_without_jit(mesh):
    A, b = data(40, 6)
    assert_allclose(lasso(by_rows(mesh, A), by_rows(mesh, b), 5.0), lasso(A, b, 5.0), atol=1e-6)


def mesh_of(kind):
    return jax.make_mesh((4,), ("rows",), axis_types=(kind,))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        check_rows(mesh_of(AxisType.Auto), lasso, (40, 6))
        check_rows(mesh_of(AxisType.Auto), sparse, (200, 50))
        check_without_jit(mesh_of(AxisType.Auto))
        check_batch(mesh_of(AxisType.Auto))
    else:
        check_rows(mesh_of(AxisType.Explicit), lasso, (2400, 50))  # a Gram matrix
        check_rows(mesh_of(AxisType.Auto), lasso, (200, 512))  # a working set, with its own
        check_rows(mesh_of(AxisType.Auto), black_box, (40, 6))
        check_rows(mesh_of(AxisType.Auto), sparse, (200, 50))
        check_rows(mesh_of(AxisType.Explicit), sparse, (200, 6))
        check_rows(mesh_of(AxisType.Explicit), logistic, (200, 512))  # a working set
        check_without_jit(mesh_of(AxisType.Explicit))
        check_batch(mesh_of(AxisType.Auto))
    print("checked")
