"""What a first call compiles, and what it need not."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jacgm
from jacgm import losses, prox
from jacgm._transforms import memory_maps
from tests.known import regression

ROOT = Path(__file__).parents[2]
KERNELS = """
import re, sys, jax, jax.numpy as jnp, jacgm
from jacgm import losses, prox
n = int(sys.argv[2])
def logistic(A, y, lam):
    return jacgm.minimize(losses.Logistic(A, y, intercept=True), (jnp.zeros(n), 0.0), prox.L1(lam))
def lasso(A, b, lam):
    return jacgm.minimize(losses.LeastSquares(A, b), jnp.zeros(n), prox.L1(lam))
def cosh(A, b, lam):
    return jacgm.minimize(lambda x: jnp.sum(jnp.cosh(x - A[0])), jnp.zeros(n), prox.L1(lam))
solve, A = globals()[sys.argv[3]], jnp.ones((int(sys.argv[1]), n))
text = jax.jit(lambda *a: solve(*a).x).lower(A, A[:, 0], 1.0).compile().as_text()
# The budgets leave out lone matrix products, which JAX 0.12.2 is the first to print as fusions.
print(len(re.findall(r"%(?!wrapped_dot)[^ ]+ = .* fusion[(]", text)))
"""
CACHED = """
import sys, jax, jax.numpy as jnp, jacgm
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
solve = lambda lam: jacgm.minimize(lambda x: jnp.cosh(x - 3), 0.0, jacgm.prox.L1(lam)).x
solve(1.0), jax.grad(solve)(1.0)
print(events.count("cache_misses"), events.count("cache_hits"))
"""


def numbers_from(script, *arguments, **settings):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | settings, timeout=300)
    return list(map(int, output.split()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "budget"),
    [
        ((569, 30, "logistic"), 200),
        ((1, 4, "cosh"), 170),
        ((1, 9000, "cosh"), 210),
        ((500, 500, "lasso"), 220),
        ((300, 6000, "lasso"), 520),
    ],
    ids=str,
)
def test_the_kernels_of_a_solve_are_within_their_budget(problem, budget):
    # In a process of its own, because the other tests' code generator fuses differently.
    (kernels,) = numbers_from(KERNELS, *problem, XLA_FLAGS="--xla_backend_optimization_level=0")
    assert 20 < kernels <= budget


@pytest.mark.slow
def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    (compiled, _), (again, found) = (numbers_from(CACHED, tmp_path) for _ in range(2))
    assert compiled > 0 and again == 0 and found >= compiled


@pytest.mark.core
def test_outside_jit_a_batch_and_a_gradient_use_the_compiled_solve(compilations):
    A, b = regression(21, 5)

    def fit(lam):
        return jacgm.minimize(losses.LeastSquares(A, b), jnp.zeros(5), prox.Ridge(lam))

    alone, weights = fit(1.0), jnp.array([1.0, 7.0, jnp.nan])
    batch, slope = jax.vmap(fit)(weights), jax.grad(lambda lam: fit(lam).x.sum())(1.0)
    assert compilations.count("jit(_minimize)") == 1
    assert_array_equal(batch.x[0], alone.x)
    assert_allclose(slope, -np.linalg.solve(A.T @ A + np.eye(5), alone.x).sum())
    together = jax.jit(jax.vmap(fit))(weights)
    assert_array_equal(batch.status, together.status)
    assert_allclose(batch.x, together.x, rtol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_near_the_limit_on_memory_maps_a_users_old_programs_are_dropped(monkeypatch, tmp_path):
    @jax.jit
    def solve(b):
        return jacgm.minimize(lambda x: jnp.sum((x - b) ** 2), 0 * b, stop="gradient").x

    solve(jnp.ones(1))
    held = memory_maps.used()
    (tmp_path / "limit").write_text(str(held))
    monkeypatch.setattr(memory_maps, "_LIMIT", tmp_path / "limit")
    memory_maps._check.cache_clear()
    with pytest.warns(RuntimeWarning, match="memory maps"):
        program = solve.lower(jnp.ones(2))
    assert memory_maps.used() < held
    assert_allclose(program.compile()(jnp.ones(2)), 1, rtol=1e-5)
