"""What a layer, a controller and a learned solver ask of a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jacgm
from jacgm import ACGM, Status, losses, methods, minimize, prox
from tests.known import regression

A, B = regression(12, 5)


def test_with_newton_a_small_max_iter_is_only_a_cap(single):
    units = np.geomspace(1e-2, 1e2, 5)

    @jax.jit
    def fit(cap):
        return minimize(losses.LeastSquares(A * units, B), jnp.zeros(5), newton=True, max_iter=cap)

    assert fit(50).converged and fit(1).status == Status.MAX_ITER and fit(1).iterations == 1
    assert_allclose(fit(50).x * units, np.linalg.lstsq(A, B)[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stop": "gradient"}, "stop="),
        ({"diff": "unrolled"}, "diff="),
        ({"method": ACGM(L0=1.0)}, "a method"),
        ({"x0": jacgm.State(1.0, 0.0, 1.0, 0.0, 0.0)}, "a State"),
    ],
)
def test_newton_excludes_the_methods_own_iterates(options, cause):
    with pytest.raises(ValueError, match=f"newton=True .* but {cause}"):
        minimize(jnp.cosh, **{"x0": 1.0} | options, newton=True)


def test_a_fallback_is_one_of_two():
    with pytest.raises(ValueError, match="diff_fallback must be 'nan' or 'zero'"):
        minimize(jnp.cosh, 1.0, diff_fallback=0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("psi", "options"),
    [
        (prox.NonNegative(), {}),
        (prox.Polyhedron(-np.eye(1), 0.0), {}),
        (prox.NonNegative(), {"diff": "unrolled", "max_iter": 3, "method": methods.ista(4.0)}),
    ],
    ids=["fixed point", "multipliers", "unrolled"],
)
def test_an_instance_with_nan_data_adds_nothing_to_a_shared_derivative(single, mode, psi, options):
    """x = b / a, and f is least at b², with a x for its aux."""

    def outputs(a, b):
        def f(x):
            return jnp.sum((a * x - b) ** 2) / 2 + a * b**2, a * x[0] * b

        found = minimize(f, jnp.zeros(1), psi, has_aux=True, diff_fallback="zero", **options)
        return jnp.stack([found.x[0], found.value, found.aux])

    slopes = jax.jit(mode(lambda a: jax.vmap(outputs, (None, 0))(a, jnp.array([6, np.nan])).sum(0)))
    assert_allclose(slopes(2.0), [-1.5, 36, 0], atol=1e-3)


@pytest.mark.slow
def test_a_linear_solve_that_fails_falls_back_along_a_path(single):
    def total(b, **options):
        f = losses.LeastSquares(A, b)
        return jacgm.path(f, jnp.zeros(5), prox.L1, [0.2, 0.1], diff_max_iter=0, **options).x.sum()

    assert np.isnan(jax.grad(total)(B)).all()
    assert not jax.grad(total)(B, diff_fallback="zero").any()


@pytest.mark.parametrize("has_momentum", [False, True])
def test_fixed_steps_have_the_derivatives_of_their_formulas(has_momentum):
    def f(x, A):
        return jnp.sum(jnp.cosh((A @ x - B) / 4))

    def by_step(x, Ls, A, lam):
        def layer(state, L):
            method = methods.fista(L) if has_momentum else methods.ista(L)
            state, info = jacgm.step(f, state, prox.L1(lam), args=(A,), method=method)
            return state, info.value

        state, values = jax.lax.scan(layer, jacgm.State(x, 0 * x, Ls[0], 0.0, 0.0), Ls)
        return jnp.append(state.x, values)

    def by_hand(x, Ls, A, lam):
        last, t, values = x, 0.0, []
        for L in Ls:
            t, old = (1 + jnp.sqrt(1 + 4 * t**2 * L / Ls[max(len(values) - 1, 0)])) / 2, t
            y = x + has_momentum * (old - 1) / t * (x - last)
            v = y - jax.grad(f)(y, A) / L
            last, x = x, jnp.sign(v) * jnp.maximum(abs(v) - lam / L, 0)
            values.append(f(x, A) + lam * abs(x).sum())
        return jnp.append(x, jnp.array(values))

    inputs = jnp.linspace(-1, 1.2, 5), jnp.array([3.0, 4.0, 5.0]), A, 0.1
    for mode in (jax.jacfwd, jax.jacrev):
        found, expected = (jax.jit(mode(fn, range(4)))(*inputs) for fn in (by_step, by_hand))
        for pair in zip(found, expected, strict=True):
            assert_allclose(*pair, atol=1e-10)


def test_a_fixed_step_drops_momentum_that_leaves_the_domain():
    state = jacgm.State(1.0, -50.0, 1.0, 3.0, 0.0)
    state, info = jacgm.step(lambda x: 2 * x - jnp.log(x), state, method=methods.fista(4.0))
    assert state.x == 0.75 and not info.failed


def swing(state, torque):
    speed = state[1] + 0.1 * (jnp.sin(state[0]) + 2 * torque)
    return jnp.stack([state[0] + 0.1 * speed, speed])


def closed_loop(height, is_warm):
    """A pendulum that settles upright, under receding-horizon control."""

    def cost(plan, state):
        def stage(state, torque):
            state = swing(state, torque)
            return state, height(state[0]) + 0.1 * state[1] ** 2 + 0.05 * torque**2

        return jnp.sum(jax.lax.scan(stage, state, plan)[1])

    def act(carry, _):
        state, plan = carry
        found = minimize(cost, is_warm * plan, prox.Box(-1, 1), args=(state,))
        return (swing(state, found.x[0]), jnp.append(found.x[1:], found.x[-1])), found

    return jax.lax.scan(act, (jnp.array([1.0, 0]), jnp.zeros(20)), length=150)[1]


@pytest.mark.slow
def test_a_cost_that_rounds_to_nothing_and_warm_starts(single):
    """1 - cos loses every digit near 0, which the same height as a square of a sine does not."""
    run = jax.jit(closed_loop, static_argnums=0)

    def height(angle):
        return 2 * (1 - jnp.cos(angle))

    cold, warm = run(height, 0.0), run(height, 1.0)
    assert cold.converged.all() and warm.converged.all() and cold.iterations.max() < 100
    assert warm.counts.grad.sum() < cold.counts.grad.sum() / 2
    expected = run(lambda angle: 4 * jnp.sin(angle / 2) ** 2, 0.0).x
    for found in (cold, warm):
        errors = np.linalg.norm(found.x - expected, axis=1)
        assert np.all(errors <= 1e-2 * np.linalg.norm(expected, axis=1))


@pytest.mark.slow
def test_a_long_plan_for_an_unstable_system_can_be_its_own_start(single):
    """Its gradient is too large for a probe to be due, and its steps too short to lower F."""
    length = 140

    def move(state, force):
        speed = state[1] + 4 / length * (9.8 * jnp.sin(state[0]) + force)
        return (jnp.stack([state[0] + 4 / length * speed, speed]),) * 2

    def cost(plan, state):
        angles, speeds = jax.lax.scan(move, state, plan)[1].T
        return jnp.sum(1 - jnp.cos(angles) + 0.05 * speeds**2) + 0.01 * plan @ plan

    solve = jax.jit(lambda plan, state: minimize(cost, plan, prox.Box(-4, 4), args=(state,)))
    for seed in range(16):
        state = np.float32(np.random.default_rng(seed).normal(size=2) * [2, 1])
        cold = solve(jnp.zeros(length), state)
        assert cold.converged and solve(cold.x, state).converged


@pytest.mark.slow
def test_a_matrix_in_a_scan_is_not_copied_for_each_pass(single):
    size, passes = 256, 200

    def cost(x, W):
        def move(state, _):
            return jnp.tanh(W @ state + x.sum()), None

        return jnp.sum(jax.lax.scan(move, jnp.ones(size), length=passes)[0] ** 2) + x @ x

    solve = jax.jit(lambda W: minimize(cost, jnp.zeros(4), args=(W,)).x)
    used = solve.lower(jnp.eye(size)).compile().memory_analysis().temp_size_in_bytes
    assert used < passes * size**2  # an eighth of those copies


@jax.custom_jvp
def own_cosine(angle):
    return jnp.cos(angle)


own_cosine.defjvp(
    lambda primals, tangents: (own_cosine(*primals), -jnp.sin(*primals) * tangents[0])
)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "cosine"), [(200, jnp.cos), (20, own_cosine)], ids=["large", "rule"])
def test_a_cost_that_is_all_rounding_ends_soon_where_slopes_cannot_overrule_it(single, n, cosine):
    A, b = regression(n, n)

    def f(x):
        return jnp.sum(1 - cosine(A @ jnp.tanh(x) / n**0.5 + 1e-9 * b)) + 0.05 * x @ x

    with pytest.warns(jacgm.ConvergenceWarning, match="terms of f that cancel"):
        found = minimize(f, jnp.zeros(n), prox.Box(-1, 1))
    assert found.status == Status.PRECISION_LIMIT and found.iterations < 100


def test_a_batch_shares_the_data_of_an_opaque_function():
    def solve(b):
        def f(x):
            return jnp.sum(jnp.cosh(A @ jnp.tanh(x) - b))

        return minimize(f, jnp.zeros(5), stop="gradient").x

    program = jax.jit(jax.vmap(solve)).lower(np.tile(B, (7, 1))).as_text()
    assert "<12x5x" in program and "<7x12x5x" not in program
