"""Solves inside `shard_map`, on four devices. Run by test_sharding.py, in a fresh process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as Spec
from numpy.testing import assert_allclose

import jacgm
from jacgm import losses, prox
from tests.sharded import data, mesh_of

ROWS, WHOLE = Spec("rows"), Spec()


def on_devices(fn, inputs, output, **options):
    mesh = mesh_of(AxisType.Auto)
    return jax.jit(jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=output, **options))


def assert_ridge(A, b, lam, x, slope):
    """The fit, and the derivative of its sum in lam, to the default tolerance."""
    inverse = np.linalg.inv(A.T @ A + lam * np.eye(A.shape[1]))
    tol, best = 1e-3 if x.dtype == np.float32 else 1e-6, inverse @ A.T @ b
    assert np.linalg.norm(x - best) <= tol * np.linalg.norm(best)
    assert_allclose(slope, -np.sum(inverse @ best), atol=tol * np.abs(inverse @ best).sum())


def check_a_batch(shape, form, **options):
    A, b = data(*shape)

    def solve(lam):
        f = losses.LeastSquares(A, b) if form == "loss" else lambda x: jnp.sum((A @ x - b) ** 2) / 2
        x = jacgm.minimize(f, jnp.zeros(shape[1]), prox.Ridge(lam)).x
        return x.sum(), x

    lams = np.geomspace(1, 100, 8)
    batch = on_devices(jax.vmap(jax.grad(solve, has_aux=True)), ROWS, ROWS, **options)
    for lam, slope, x in zip(lams, *batch(lams), strict=True):
        assert_ridge(A, b, lam, x, slope)


def summed(A, b, lam, x0):
    def f(x):
        return lax.psum(jnp.sum((A @ x - b) ** 2) / 2, "rows")

    return jacgm.minimize(f, x0, prox.Ridge(lam)).x


def check_summed_rows(shape):
    (A, b), x0 = data(*shape), np.zeros(shape[1])
    solve = on_devices(summed, (ROWS, ROWS, WHOLE, WHOLE), WHOLE)

    def score(lam):
        x = solve(A, b, lam, x0)
        return x.sum(), x

    slope, x = jax.grad(score, has_aux=True)(3.0)
    assert_ridge(A, b, 3.0, x, slope)


def check_a_shared_parameter():
    """f has loops and a linear solve, and its gradient in `shift` adds up over the devices."""

    def solve(M, shift):
        def f(x):
            y = lax.fori_loop(0, 2, lambda _, y: y / 2, jnp.linalg.solve(M[0], x))
            return jnp.sum((y - shift) ** 2)

        return jacgm.minimize(f, jnp.zeros(3)).x[None]  # 4 M shift

    M = np.random.default_rng(0).normal(size=(4, 3, 3)) + 4 * np.eye(3)
    batch = on_devices(solve, (ROWS, WHOLE), ROWS)
    slope = jax.grad(lambda shift: batch(M, shift).sum())(np.ones(3))
    assert_allclose(slope, 4 * M.sum((0, 1)), rtol=1e-6)


def check_pmap(shape):
    """There JAX does not know that the devices share x, nor in `shard_map` without its check."""
    (A, b), x0 = data(*shape), np.zeros(shape[1])
    parts = A.reshape(4, -1, shape[1]), b.reshape(4, -1)
    solve = jax.pmap(summed, "rows", in_axes=(0, 0, None, None))

    def score(lam, b):
        x = solve(parts[0], b, lam, x0)
        return x[0].sum(), x

    (slope, in_b), x = jax.grad(score, (0, 1), has_aux=True)(3.0, parts[1])
    assert_ridge(A, b, 3.0, x[0], slope)
    assert (x == x[0]).all()
    expected = A @ np.linalg.solve(A.T @ A + 3 * np.eye(shape[1]), np.ones(shape[1]))
    assert_allclose(in_b.ravel(), expected, atol=1e-3 * abs(expected).max())

    def inside(A, b, lam):
        return summed(A, b, lam, x0), jax.grad(lambda lam: summed(A, b, lam, x0).sum())(lam)

    unchecked = on_devices(inside, (ROWS, ROWS, WHOLE), WHOLE, check_vma=False)
    assert_ridge(A, b, 3.0, *unchecked(A, b, 3.0))


def check_what_would_hang():
    A, b = data(40, 6)
    with pytest.raises(ValueError, match="must be the same"):
        on_devices(summed, (ROWS, ROWS, WHOLE, ROWS), ROWS)(A, b, 3.0, np.zeros(24))

    def status(own, lam, x0):
        def f(x):
            return lax.psum(jnp.sum((x - 1) ** 2), "rows") + own

        return jacgm.minimize(f, x0, prox.L1(lam)).status

    solve, same, other = jax.pmap(status, "rows"), np.ones(4), np.arange(4.0)
    assert (solve(same, same, same) == jacgm.Status.CONVERGED).all()
    for arguments in (other, same, same), (same, other, same), (same, same, other):
        assert (solve(*arguments) == jacgm.Status.NON_FINITE).all()


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    check_what_would_hang()
    check_summed_rows((40, 6))
    check_pmap((40, 6))
    check_a_batch((40, 6), "loss")
    jax.config.update("jax_enable_x64", True)
    check_a_shared_parameter()
    check_summed_rows((400, 140))
    check_a_batch((400, 140), "function")
    check_a_batch((40, 6), "function", check_vma=False)
    print("checked")
