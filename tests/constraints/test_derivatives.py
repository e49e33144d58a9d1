"""Derivatives of a quadratic program, against those of its equations on the active rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from benchmarks.quadratic_programs import random_program
from jacgm import losses, minimize, prox

PROGRAM = random_program(np.random.default_rng(0), "strict", n=6, m=5, equations=2)
ACTIVE = 2  # the first rows of G
ACCURACY = {"float32": 1e-3, "float64": 1e-7}


def by_equations(program):
    Q, c, G, h, A, b = program
    K, Q = jnp.vstack([G[:ACTIVE], A]), (Q + Q.T) / 2
    system = jnp.block([[Q, K.T], [K, jnp.zeros((len(K), len(K)))]])
    x = jnp.linalg.solve(system, jnp.concatenate([-c, h[:ACTIVE], b]))[: len(c)]
    return jnp.append(x, program.value(x))


def by_minimize(program):
    found = minimize(program.value, jnp.zeros(6), prox.Polyhedron(*program[2:]))
    return jnp.append(found.x, found.value)


def with_redundant_rows(program):
    Q, c, G, h, A, b = program
    G, h = (jnp.concatenate([v, 3 * v[:1]]) for v in (G, h))
    A, b = (jnp.concatenate([v, v[:1] - v[1:2]]) for v in (A, b))
    found = minimize(losses.Quadratic(Q, c), jnp.zeros(6), prox.Polyhedron(G, h, A, b))
    return jnp.append(found.x, found.value)


def assert_same_derivative(derivative, solve, dtype):
    found = ravel_pytree(jax.jit(derivative(solve))(PROGRAM))[0]
    with jax.enable_x64(True):
        expected = np.asarray(ravel_pytree(jax.jit(derivative(by_equations))(PROGRAM))[0])
    assert_allclose(found, expected, atol=ACCURACY[dtype] * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("solve", [by_minimize, with_redundant_rows])
def test_in_all_the_numbers(dtype, mode, solve):
    assert_same_derivative(mode, solve, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "solve"),
    [(jax.jacfwd, jax.jacfwd, by_minimize), (jax.jacrev, jax.jacrev, with_redundant_rows)],
)
def test_to_second_order(dtype, outer, inner, solve):
    rng = np.random.default_rng(1)
    turns = jax.tree.map(lambda v: rng.normal(size=(*v.shape, 2)), PROGRAM)

    def second(solve):
        def along(program, s):
            return solve(jax.tree.map(lambda v, turn: v + turn @ s, program, turns))

        return lambda program: outer(inner(along, 1), 1)(program, jnp.zeros(2))

    assert_same_derivative(second, solve, dtype)


@pytest.mark.slow
def test_twin_rows_share_the_derivative_of_their_bound(dtype):
    def nearest(h):
        psi = prox.Polyhedron(np.ones((2, 2)), h)
        return minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), psi).x

    both = jax.jit(lambda h: [mode(nearest)(h) for mode in (jax.jacfwd, jax.jacrev)])(jnp.ones(2))
    assert_allclose(both, np.full((2, 2, 2), 0.25), atol=ACCURACY[dtype])


@pytest.mark.slow
def test_where_x_is_not_unique_only_what_all_solutions_share_has_a_derivative(dtype):
    def solve(target):
        psi = prox.Polyhedron([[0, 0, 1.0]], 1.0)
        x = minimize(lambda x: (x[0] + x[1] - target) ** 2 - x[2], jnp.zeros(3), psi).x
        return jnp.stack([x[0] + x[1], x[0]])

    shared, own = jax.jit(jax.jacrev(solve))(2.0)
    assert shared == pytest.approx(1, abs=ACCURACY[dtype]) and np.isnan(own)
