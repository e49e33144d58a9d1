"""The Hessian that is formed from a linear model's columns, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jacgm import losses
from jacgm._newton.hessian import hessian

rng = np.random.default_rng(0)
A = rng.normal(size=(20, 5)) * (rng.random((20, 5)) < 0.6)
LABELS, WEIGHTS = np.arange(20) % 3, rng.random(20)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("classes", "entries"), [((3,), None), ((), None), ((), np.array([5, 0, 3]))], ids=str
)
def test_it_is_the_same(sparse, classes, entries):
    def make(matrix):
        if classes:
            return losses.Multinomial(matrix, LABELS, WEIGHTS, intercept=True)
        return losses.Poisson(matrix, LABELS, WEIGHTS, intercept=True)

    x = jnp.cos(np.arange(5 * np.prod(classes))).reshape(5, *classes), jnp.ones(classes)
    flat, unravel = ravel_pytree(x)
    exact = jax.jit(jax.hessian(lambda v: make(A)(unravel(v))))(flat)
    f = make(scipy.sparse.csr_array(A) if sparse else A)._bind(x)
    found = jax.jit(lambda f: hessian(f._expand(f._lift(x), 2e-16), entries))(f)
    assert_allclose(found, exact if entries is None else exact[entries][:, entries], atol=1e-12)
