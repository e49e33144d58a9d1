"""Solves under JAX's transformations and on meshes, and the other ways to ask for a solve."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from benchmarks.releases.case import FLOAT32, FLOAT64, MIXED, Case
from benchmarks.releases.cases import lasso
from jacgm import losses, minimize, path, prox

A, B = lasso.table(40, 12)
LAM, WEIGHTS = 0.3, np.array([1.0, 0.5, 0.3, 0.1])
TALL = 60_000, 20  # over 2**20 entries
RATES = np.array([2.0, 0.5])


def one_lasso():
    return lasso.exact(A, B, LAM).x


def each_lasso():
    return [lasso.exact(A, B, lam).x for lam in WEIGHTS]


def tall_lasso():
    return lasso.exact(*lasso.table(*TALL), LAM).x


def misfit(x, A=A, b=B):
    return jnp.sum((jnp.asarray(A) @ x - b) ** 2) / 2


def solve(f, lam=LAM, **options):
    return minimize(f, jnp.zeros(12), prox.L1(lam), **options)


def jitted():
    return partial(jax.jit(lasso.fit), A, B, LAM)


def mapped():
    return partial(jax.vmap(partial(lasso.fit, jnp.asarray(A), B)), jnp.asarray(WEIGHTS))


def mapped_in_jit():
    return partial(jax.jit(jax.vmap(partial(solve, misfit))), WEIGHTS)


def mapped_over_keys():
    def noisy_fit(key):
        return solve(lambda x: misfit(x, b=B + 0.1 * jax.random.normal(key, B.shape)))

    return partial(jax.vmap(noisy_fit), jax.random.split(jax.random.key(0), 3))


def scanned():
    def warm_fit(x, lam):
        found = minimize(losses.LeastSquares(A, B), x, prox.L1(lam))
        return found.x, found

    return lambda: lax.scan(warm_fit, jnp.zeros(12), jnp.asarray(WEIGHTS))[1]


def checked():
    def f(x):
        checkify.check(jnp.all(jnp.isfinite(x)), "x is not finite")
        return misfit(x)

    def call():
        error, found = checked_solve(LAM)
        error.throw()
        return found

    checked_solve = jax.jit(checkify.checkify(partial(solve, f)))
    return call


def with_a_ref():
    def f(x):
        total = jax.new_ref(jnp.zeros((), x.dtype))
        total[...] += misfit(x)
        return total[...]

    return partial(solve, f)


def exported():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float32)
    program = jax.export.export(jax.jit(jax.vmap(partial(solve, misfit))))(batch)
    return partial(program.call, jnp.asarray(WEIGHTS))


def float64_for_a_tpu():
    """Counts the float64 types in the program. A TPU has none."""
    program = jax.export.export(jax.jit(lasso.fit), platforms=["tpu"])(A, B, LAM)
    return lambda: len(re.findall(r"[<x]f64>", program.mlir_module()))


def pmapped():
    def shared_fit(A, b):
        return solve(lambda x: lax.psum(misfit(x, A, b), "rows"))

    return partial(jax.pmap(shared_fit, "rows"), A.reshape(2, 20, 12), B.reshape(2, 20))


def on_a_mesh(axis_type):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    rows = jax.device_put(lasso.table(*TALL), NamedSharding(mesh, PartitionSpec("rows")))
    return partial(lasso.fit, *rows, LAM)


def pulse(t):
    return t < 0.3


def schedule(t):
    return (jnp.arange(41) % 3)[(t / 0.1).astype(int)]


def ode_fit(forcing):
    """Fit an ODE to its own output. The forcing jumps at times that rounding decides."""

    def simulate(p):
        def euler(carry, _):
            y, t = carry
            y += 0.1 * (-y + p[0] * forcing(t) + p[1])
            return (y, t + 0.1), y

        return lax.scan(euler, (jnp.zeros(()), jnp.zeros(())), length=40)[1]

    seen = simulate(jnp.asarray(RATES))
    return partial(minimize, lambda p: jnp.sum((simulate(p) - seen) ** 2) / 2, jnp.zeros(2))


def a_path():
    return partial(path, losses.LeastSquares(A, B), jnp.zeros(12), prox.L1, WEIGHTS)


def stopped_by_the_gradient():
    return partial(solve, misfit, stop="gradient", tol=1e-8)


def narrow_logistic():
    f = losses.Logistic(jnp.float32(A), B > 0, intercept=True)
    return partial(minimize, f, (jnp.zeros(12, jnp.float32), jnp.float32(0)), prox.L1(0.1))


CASES = [
    Case("jit", FLOAT32, jitted, one_lasso),
    Case("vmap outside jit", FLOAT32, mapped, each_lasso),
    Case("vmap inside jit", FLOAT64, mapped_in_jit, each_lasso),
    Case("vmap over keys outside jit", FLOAT32, mapped_over_keys),
    Case("a scan of warm starts", FLOAT32, scanned, each_lasso),
    Case("checkify with a check in f", FLOAT32, checked, one_lasso),
    Case("a ref inside f", FLOAT32, with_a_ref, one_lasso),
    Case("export with a symbolic batch", FLOAT32, exported, each_lasso),
    Case("export for a TPU, counting wide types", FLOAT32, float64_for_a_tpu, lambda: 0),
    Case("pmap with psum in f", FLOAT32, pmapped, lambda: [one_lasso()] * 2, devices=2),
    Case("rows on an Auto mesh", FLOAT32, partial(on_a_mesh, AxisType.Auto), tall_lasso, devices=2),
    Case(
        "rows on an Explicit mesh",
        FLOAT32,
        partial(on_a_mesh, AxisType.Explicit),
        tall_lasso,
        devices=2,
    ),
    Case("an ODE with a mask", FLOAT32, partial(ode_fit, pulse), lambda: RATES),
    Case("an ODE with an index", FLOAT32, partial(ode_fit, schedule), lambda: RATES),
    Case("a path", FLOAT32, a_path, each_lasso),
    Case('stop="gradient"', FLOAT64, stopped_by_the_gradient, one_lasso),
    Case("a logistic fit with an intercept", MIXED, narrow_logistic),
]
