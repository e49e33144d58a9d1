"""Working through a batch in pieces changes neither what `vmap` means nor what it accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jacgm import minimize
from jacgm._support.batching import in_pieces

MATRICES = np.random.default_rng(0).normal(size=(300, 2, 2))


def batch_sums(fn):
    return jax.vmap(lambda A: in_pieces(fn, A), axis_name="batch")


def centred_on_host(A):
    def centre(A):
        return A - A.mean(0)

    return jax.pure_callback(centre, A, A, vmap_method="expand_dims").sum()


def test_a_plain_function_goes_in_pieces():
    assert "scan" in str(jax.make_jaxpr(batch_sums(jnp.sum))(MATRICES))
    assert_allclose(batch_sums(jnp.sum)(MATRICES), MATRICES.sum((1, 2)))


@pytest.mark.core
@pytest.mark.parametrize(
    "fn",
    [
        lambda A: lax.fori_loop(0, 2, lambda _, v: v + lax.pmean(v, "batch"), A.sum()),
        lambda A: A.sum() + lax.axis_index("batch"),
        centred_on_host,
    ],
)
def test_a_function_that_sees_the_batch_sees_all_of_it(fn):
    assert_allclose(batch_sums(fn)(MATRICES), jax.vmap(fn, axis_name="batch")(MATRICES))


def test_a_function_may_close_over_a_batched_value():
    got = jax.vmap(lambda A: in_pieces(lambda B: jnp.sum(A * B), A))(MATRICES)
    assert_allclose(got, (MATRICES**2).sum((1, 2)))


def test_a_solve_may_use_the_mean_of_the_batch():
    def solve(A):
        return minimize(lambda x: jnp.sum((x - A + lax.pmean(A, "batch")) ** 2), 0 * A).x

    got = jax.vmap(solve, axis_name="batch")(MATRICES)
    assert_allclose(got, MATRICES - MATRICES.mean(0), atol=1e-5)


@pytest.mark.core
def test_a_solve_exports_with_a_symbolic_batch_size():
    solve = jax.jit(jax.vmap(lambda A: minimize(lambda x: jnp.sum((x - A) ** 2), 0 * A).x))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2, 2"), float)
    assert_allclose(jax.export.export(solve)(batch).call(MATRICES), MATRICES, atol=1e-5)
