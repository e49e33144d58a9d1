"""What a function computes now is what gets compiled, and only a new computation compiles."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from numpy.testing import assert_allclose

from jacgm import minimize, prox
from jacgm._jaxpr import tracing
from jacgm._jaxpr.tracing import Staged, compiled
from jacgm._support.function import Function

X = np.array([0.5, 2.0])


def stage(f, *args):
    return Staged(Function.__call__, Function(f, "f", args), X)


def orders(f, x):
    """The value of f and three derivatives, in reverse mode."""
    results = []
    for _ in range(4):
        results.append(f(x))
        f = functools.partial(lambda f, x: jax.grad(f)(x).sum(), f)
    return jnp.stack(results)


def with_jvp(read):
    """A function whose rule alone reads a value."""
    g = jax.custom_jvp(lambda x: jnp.sin(x))
    g.defjvp(lambda p, t: (g(*p), read() * g(*p) * t[0]))
    return g


def with_vjp(read):
    g = jax.custom_vjp(lambda x: jnp.sin(x))
    g.defvjp(lambda x: (g(x), g(x)), lambda y, c: (read() * y * c,))
    return g


def with_symbolic_zeros(read):
    g = jax.custom_jvp(lambda x: jnp.sin(x))
    g.defjvp(lambda p, t: (g(*p), read() * g(*p) * t[0]), symbolic_zeros=True)
    return g


def in_the_second_rule(read):
    g, slope = jax.custom_jvp(lambda x: jnp.cos(x)), with_jvp(read)
    g.defjvp(lambda p, t: (g(*p), slope(*p) * t[0]))
    return g


def with_integers(read):
    g = jax.custom_vjp(lambda n, x: (n + 1, n * x**2, x))
    g.defvjp(lambda n, x: (g(n, x), x), lambda x, c: (None, read() * x * c[1] + c[2]))
    h = jax.custom_jvp(lambda n, x: (n + 1, n * x))
    h.defjvp(lambda p, t: (h(*p), (t[0], read() * t[1])))
    return lambda x: g(*h(2, x))[1]


def scanned(read):
    def f(x):
        carry, stacked = lax.scan(lambda c, v: (with_jvp(read)(c) * v + x, c), x, X, reverse=True)
        return carry + stacked[0]

    return f


def looped(read):
    return lambda x: x * lax.while_loop(lambda c: c < 9, lambda c: c + read(), 0.0)


def solved(read):
    return lambda x: lax.custom_linear_solve(
        lambda v: read() * v, x**3, lambda _, b: b / read(), symmetric=True
    )


LIFTED = {
    "number": lambda read: lambda x: read() * jax.nn.softplus(x) * jax.nn.relu(x - 1),
    "jvp": with_jvp,
    "vjp": with_vjp,
    "second rule": in_the_second_rule,
    "integers": with_integers,
    "scan": scanned,
    "while": looped,
    "cond": lambda read: lambda x: lax.cond(x[0] > 0, lambda v: with_vjp(read)(v), jnp.cos, x),
    "checkpoint": lambda read: lambda x: jax.checkpoint(lambda v: read() * v**3)(x),
    "sparse": lambda read: (
        lambda x: sparse.BCOO((jnp.ones(2) * read(), np.eye(2, dtype=int)), shape=(2, 2)) @ x**3
    ),
}
COMPARED = {
    "exponent": lambda read: lambda x: x ** read(),
    "new jit": lambda read: lambda x: jax.jit(lambda v: read() * v**3)(x),
    "symbolic zeros": with_symbolic_zeros,
    "linear solve": solved,
}


@pytest.mark.core
@pytest.mark.parametrize("name", [*LIFTED, *COMPARED])
def test_values_and_derivatives_follow_a_changed_number(name):
    numbers = {"c": 2.0}
    g = (LIFTED | COMPARED)[name](lambda: numbers["c"])

    def f(x):
        return g(x).sum()

    first = stage(f)
    assert jax.tree.structure(stage(f)) == jax.tree.structure(first)
    before = compiled(orders, first, X)
    numbers["c"] = 3.0
    second = stage(f)
    assert (jax.tree.structure(second) == jax.tree.structure(first)) == (name in LIFTED)
    after = compiled(orders, second, X)
    assert_allclose(after, jax.jit(lambda x: orders(f, x))(X), rtol=1e-12)
    assert not np.allclose(before, after)


@pytest.mark.parametrize("make", [with_jvp, with_vjp, scanned])
def test_a_rule_may_close_over_a_tracer(make):
    def slope(wrap, c):
        return jax.grad(wrap(lambda x: make(lambda: c)(x).sum()))(X).sum()

    numbers = jnp.array([2.0, 3.0])
    got = jax.jit(jax.vmap(functools.partial(slope, stage)))(numbers)
    expected = [jax.jit(functools.partial(slope, lambda f: f, c))() for c in (2.0, 3.0)]
    assert_allclose(got, expected, rtol=1e-12)


def distance_to(b, kind):
    def body(x):
        return jnp.sum((x - b**2) ** 2) / 2

    f = kind(body)
    if kind is jax.custom_jvp:
        f.defjvp(lambda p, t: (f(*p), jnp.vdot(p[0] - b**2, t[0])))
    else:
        f.defvjp(lambda x: (f(x), x), lambda x, c: (c * (x - b**2),))
    return f


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_derivatives_in_what_a_custom_function_closes_over(kind):
    value = jax.jit(jax.grad(lambda b: stage(distance_to(b, kind))(X)))(3.0)
    assert value == pytest.approx(-6 * (X - 9).sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_second_derivatives_of_a_batch_of_solves_with_custom_rules(kind):
    def solve(b):
        return minimize(distance_to(b, kind), 0.0).x ** 2

    b = jnp.array([1.0, 2.0])
    assert_allclose(jax.vmap(jax.grad(jax.grad(solve)))(b), 12 * b**2, rtol=1e-5)


def test_a_broken_rule_is_an_error_only_when_it_is_needed():
    g = jax.custom_jvp(lambda x: x.sum())
    g.defjvp(lambda p, t: {}["slope"])
    assert stage(g)(X) == 2.5
    with pytest.raises(TypeError, match="derivative rule.*KeyError.*slope"):
        jax.grad(stage(g))(X)


def test_rules_that_never_repeat_are_followed_far_enough():
    def power(n):
        g = jax.custom_jvp(lambda x: x**n)
        g.defjvp(lambda p, t: (p[0] ** n, n * power(n - 1)(*p) * t[0]))
        return g

    got = compiled(orders, stage(lambda x: power(5)(x).sum()), X)
    assert_allclose(got, [(c * X**n).sum() for c, n in [(1, 5), (5, 4), (20, 3), (60, 2)]])


def evaluate(f, x):
    return f(x)


def test_arrays_changed_in_place_objects_and_callbacks(dtype):
    data, settings = np.ones(2), types.SimpleNamespace(c=1.0)

    def host(x):
        return x * settings.c

    def f(x, settings):
        return settings.c * data @ jax.pure_callback(host, jax.ShapeDtypeStruct((2,), dtype), x)

    assert compiled(evaluate, stage(f, settings), X) == 2.5
    data[0], settings.c = 4.0, 2.0
    assert compiled(evaluate, stage(f, settings), X) == 16


def test_captured_arrays_are_leaves_and_not_copies():
    data = jnp.ones((50, 2))
    for f in (lambda x: data @ x, jax.jit(lambda x: data @ x), with_vjp(lambda: data.sum(0))):
        assert [leaf is data for leaf in jax.tree.leaves(stage(f)) if leaf.ndim] == [True]


def test_settings_that_shape_the_program_are_told_apart():
    def structure():
        return jax.tree.structure(stage(lambda x: x @ x))

    with jax.default_matmul_precision("highest"):
        precise = structure()
    assert precise != structure() == structure()


@pytest.mark.core
def test_solves_of_new_closures_compile_nothing_and_keep_nothing(compilations):
    def solve(k):
        data = jax.device_put(np.full(2, k))
        psi = prox.Custom(lambda x: k * x @ x / 2, lambda x, step: x / (1 + k * step))
        solution = minimize(lambda x: jnp.sum((x - data) ** 2) * (k / 2), X, psi)
        assert_allclose(solution.x, [k / 2, k / 2], rtol=1e-5)
        return weakref.ref(data)

    references = [solve(1.0)]
    assert compilations
    compilations.clear()
    references += [solve(k) for k in (2.0, 3.0)]
    gc.collect()
    assert not compilations and [reference() for reference in references] == [None] * 3


@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.grad(lambda b: f(b).sum())])
def test_eager_transformations_compile_once(transform, compilations):
    run = transform(lambda b: compiled(evaluate, stage(lambda x: jax.nn.relu(x * b).sum()), X))
    run(X)
    compilations.clear()
    run(X + 1)
    assert not compilations


def test_old_programs_are_dropped():
    first = weakref.ref(stage(lambda x: x**-1)._traced)
    for n in range(tracing.MAX_PROGRAMS):
        stage(lambda x, n=n: lax.integer_pow(x, n + 2))
    gc.collect()
    assert first() is None


def test_programs_for_old_shapes_are_dropped(compilations):
    def call(size):
        tracing.compiled(jnp.sum, np.ones(size))
        return len(compilations)

    first = call(1)
    assert call(1) == first
    last = [call(2 + k) for k in range(tracing._MAX_EXECUTABLES)][-1]
    assert call(1) == last + 1
