"""Working through a batch in pieces changes neither what `vmap` means nor what it accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jacgm import losses, minimize, prox
from jacgm._transforms import large_batch
from jacgm._transforms.batching import in_pieces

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


@pytest.mark.core
@pytest.mark.parametrize(
    "fn",
    [lambda A: lax.psum(A.sum(), "batch"), lambda A: lax.axis_index("batch"), centred_on_host],
)
def test_a_batch_of_no_operands_shows_only_to_a_function_that_names_its_axis(fn):
    def three_times(g):
        out_axes = None if fn is centred_on_host else 0
        return jax.vmap(lambda: g(MATRICES[0]), (), out_axes, "batch", axis_size=3)()

    assert_allclose(three_times(lambda A: in_pieces(fn, A)), three_times(fn))


def test_forward_derivatives_pass_through_an_f_that_calls_the_host():
    def solve(b):
        def f(x):
            jax.debug.callback(lambda _: None, x)
            return jnp.sum((x - 2 * b) ** 2)

        return minimize(f, jnp.zeros(2), stop="gradient").x

    assert_allclose(jax.jacfwd(solve)(jnp.ones(2)), 2 * np.eye(2), atol=1e-8)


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


def halvings(start, floor, shared):
    """Each entry is halved as often as the first needs, and `shared` is added each time."""
    return large_batch.while_loop(
        lambda carry: carry[0][0] > floor,
        lambda carry: (carry[0] / 2, carry[1] + shared),
        (start, jnp.zeros(())),
    )


@pytest.mark.core
@pytest.mark.parametrize("slow", [0, 5, 200])
def test_stragglers_take_the_steps_that_they_would_take_alone(slow):
    rng = np.random.default_rng(0)
    steps = rng.permutation(np.r_[rng.integers(0, 3, 260 - slow), rng.integers(10, 40, slow)])
    start, floors = jnp.ones(300), 1.5 * 0.5**steps
    with large_batch.tracing():
        batch = jax.jit(jax.vmap(halvings, (None, 0, None))).trace(start, floors, 3.0)
    assert "top_k" in str(batch.jaxpr)
    ends, sums = batch.lower().compile()(start, floors, 3.0)
    assert np.array_equal(sums, 3 * steps) and np.array_equal(ends[:, -1], 0.5**steps)


@pytest.mark.slow
def test_a_large_batch_with_one_matrix_agrees_with_single_solves():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(40, 150)), rng.normal(size=(2, 260, 40))
    lams = np.where(np.arange(260) % 20, 8.0, 0.5)

    def solve(b, lam):
        solution = minimize(losses.LeastSquares(A, b), jnp.zeros(150), prox.L1(lam), tol=1e-9)
        return solution.x.sum(), solution

    one = jax.jit(jax.grad(solve, 1, has_aux=True))
    narrowed = f"f64[{260 // 8},150]"
    assert narrowed in str(jax.make_jaxpr(jax.vmap(one))(B[0], lams))
    slopes, batch = jax.vmap(jax.vmap(one), (0, None))(B, lams)
    assert batch.converged.all()
    for k in (0, 1, 240, 259):
        slope, alone = one(B[1, k], lams[k])
        assert_allclose(batch.x[1, k], alone.x, atol=1e-8)
        assert_allclose(slopes[1, k], slope, rtol=1e-6)
