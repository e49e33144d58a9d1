"""Problems that are not convex, where a solve descends to a stationary point."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from jacgm import minimize, prox, trace
from tests.known import regression


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.slow
def test_a_bounded_rosenbrock_function_from_many_starts(dtype):
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 0.5, (100, 2)))
    solutions = jax.vmap(lambda x0: minimize(rosenbrock, x0, prox.Box(-2, 0.5)))(starts)
    assert solutions.converged.all()
    # It has a second minimum, on the upper bound of x[1].
    roots = np.roots([400, 0, -198, -2])
    minima = np.array([[0.5, 0.25], [roots.real.min(), 0.5]])
    distances = abs(solutions.x[:, None] - minima).max(2).min(1)
    assert distances.max() < (1e-3 if dtype == "float32" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [8, 60], ids=["few", "many"])
def test_a_non_negative_factorisation(dtype, rows):
    rng = np.random.default_rng(0)
    M = rng.random((rows, 2)) @ rng.random((2, 10)) + 0.01 * rng.random((rows, 10))

    def f(x):
        return jnp.sum((x[0] @ x[1] - M) ** 2) / 2

    x0 = jnp.asarray(rng.random((rows, 2))), jnp.asarray(rng.random((2, 10)))
    solution = minimize(f, x0, prox.NonNegative())
    assert_allclose(solution.value, np.sum(np.linalg.svd(M)[1][2:] ** 2) / 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("norm", [1, 2])
def test_spheres(dtype, norm):
    project = {1: optax.projections.projection_l1_sphere, 2: optax.projections.projection_l2_sphere}
    target = np.array([0.3, -0.2, 0.1])
    solution = minimize(
        lambda x: jnp.sum((x - target) ** 2),
        jnp.array([1.0, -1, 2]),
        prox.Projection(project[norm]),
    )
    nearest = target / np.linalg.norm(target) if norm == 2 else target + np.sign(target) * 0.4 / 3
    assert_allclose(solution.x, nearest, rtol=1e-3)


def test_the_guarantee_goes_once_a_step_shows_a_lack_of_convexity():
    concave = trace(jnp.cos, 0.5, iterations=5).guarantee
    sphere = prox.Projection(optax.projections.projection_l2_sphere)
    curved = trace(
        lambda x: (x[0] - 0.1) ** 2 + x[1] ** 2, jnp.array([0.0, 1]), sphere, iterations=5
    )
    ball = prox.Projection(optax.projections.projection_l2_ball)
    convex = trace(lambda x: (x[0] - 3) ** 2 + x[1] ** 2, jnp.array([0.0, 1]), ball, iterations=5)
    assert concave[-1] == curved.guarantee[-1] == 0 < convex.guarantee[-1]


@pytest.mark.slow
def test_negative_curvature_never_leads_uphill():
    def f(x):
        return jnp.sum(jnp.cos(3 * x)) + jnp.sum(x) ** 2 / 20

    starts = jnp.asarray(np.random.default_rng(0).normal(size=(200, 3)))
    solutions = jax.vmap(lambda x0: minimize(f, x0))(starts)
    assert solutions.converged.all() and np.all(solutions.value <= jax.vmap(f)(starts))
    assert np.linalg.eigvalsh(jax.vmap(jax.hessian(f))(solutions.x)).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 200, 1500])
def test_a_point_near_a_saddle_is_no_answer_but_the_saddle_is(single, n):
    """Each entry has a double well, and the first starts almost on the hump between."""
    solve = jax.jit(lambda x0: minimize(lambda x: jnp.sum((x**2 - 1) ** 2), x0))
    for first, expected in [(1e-5, 1), (0.0, 0)]:
        solution = solve(jnp.ones(n).at[0].set(first))
        assert solution.converged
        assert_allclose(solution.x, np.append(expected, np.ones(n - 1)), atol=1e-3 * n**0.5)


@pytest.mark.slow
def test_descent_goes_nowhere_from_a_network_that_has_converged(single):
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(128, 12)), rng.normal(size=(12, 12)) / 4
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2
    psi = prox.Separable((prox.L21(0.02, axis=1), prox.Ridge(1e-3)))

    def f(x):
        return jnp.mean((jnp.tanh(X @ x[0] + x[1][0]) @ x[1][1] - y) ** 2)

    solution = minimize(f, (W, rng.normal(size=(2, 12)) / 4), psi)
    assert solution.converged
    assert trace(f, solution.x, psi, iterations=3000).value[-1] > (1 - 1e-4) * solution.value


@pytest.mark.slow
def test_a_mixture_that_starts_near_zero_keeps_both_components(single):
    """There the logits hardly curve, though they are strongly coupled to the other entries."""
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(20, 200)) + 4 * (np.arange(200) < 80)

    def f(x, y):
        logits, log_widths, means = x
        z = (y[:, None] - means) * jnp.exp(-log_widths)
        return -jnp.mean(jax.nn.logsumexp(jax.nn.log_softmax(logits) - log_widths - z**2 / 2, 1))

    def both(x0, y):
        descended = jax.lax.fori_loop(0, 3000, lambda _, x: x - 0.1 * jax.grad(f)(x, y), x0)
        return minimize(f, x0, args=(y,)), f(descended, y)

    found, by_descent = jax.vmap(both)(jnp.asarray(0.01 * rng.normal(size=(20, 3, 2))), samples)
    assert found.converged.all() and np.all(found.value <= by_descent + 1e-4)


@pytest.mark.slow
def test_a_weak_ridge_balances_the_factors_of_a_matrix(single):
    """Their valley is so flat that its slope passes for rounding, and rotations bend downwards."""
    rng = np.random.default_rng(0)
    M = (rng.normal(size=(20, 3)) * [10, 1, 0.05]) @ rng.normal(size=(3, 20))
    left, sizes, right = np.linalg.svd(M)

    def f(x):
        return jnp.sum((x[0] @ x[1].T - M) ** 2) + 0.01 * jnp.sum(x**2)

    roots, solve = np.sqrt(sizes[:3] - 0.01), jax.jit(lambda x0: minimize(f, x0))
    for G in np.eye(3) + 0.2 * rng.normal(size=(10, 3, 3)):
        start = [left[:, :3] * roots @ G, right[:3].T * roots @ np.linalg.inv(G).T]
        found = solve(jnp.array(start))
        assert found.converged
        for factor in found.x:
            assert_allclose(np.linalg.svd(factor)[1], roots, atol=3e-3 * roots[0])


@pytest.mark.slow
def test_large_factors_under_a_weak_ridge_can_be_their_own_start(single):
    """They are too many to factor, and each rounding of x undoes a loose Newton step."""

    def f(x, M):
        return jnp.sum((x[:750].reshape(250, 3) @ x[750:].reshape(3, 150) - M) ** 2)

    solve = jax.jit(lambda x0, M: minimize(f, x0, prox.Ridge(0.01), args=(M,)))
    for rng in map(np.random.default_rng, range(6)):
        x0, left = rng.random(1200), rng.random((250, 3)) * 10 ** rng.uniform(0, 1.5, 3)
        M = np.float32(left @ rng.random((3, 150)) + 0.01 * rng.normal(size=(250, 150)))
        cold = solve(np.float32(x0), M)
        assert cold.converged and solve(cold.x, M).converged
        sizes = np.linalg.svd(np.float64(M))[1]
        assert_allclose(
            cold.value, np.sum(0.01 * sizes[:3] - 0.005**2) + np.sum(sizes[3:] ** 2), rtol=1e-3
        )


@pytest.mark.slow
def test_the_product_of_factors_that_are_not_unique_has_a_derivative(single):
    def truncated(Y):
        left, sizes, right = np.linalg.svd(Y)
        return np.sin(left[:, :2] * sizes[:2] @ right[:2]).sum()

    def fitted(Y, x0):
        left, right = minimize(lambda x: jnp.sum((x[0] @ x[1].T - Y) ** 2), x0).x
        return jnp.sin(left @ right.T).sum()

    rng, slopes = np.random.default_rng(0), jax.jit(jax.grad(fitted))
    for _ in range(50):
        Y = (rng.random((8, 2)) * [10 ** rng.uniform(0, 1.5), 1]) @ rng.random((2, 8))
        Y += 0.01 * rng.normal(size=Y.shape)
        steps = 1e-6 * np.eye(Y.size).reshape(-1, *Y.shape)
        expected = np.array([truncated(Y + step) - truncated(Y - step) for step in steps]) / 2e-6
        found = slopes(np.float32(Y), np.float32(rng.random((2, 8, 2)))).ravel()
        assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a trial of the reference may overflow
def test_a_sum_of_exponentials_is_followed_down_its_valley(single):
    """Its slope there is no more than rounded data would give a null direction of a matrix."""
    t = np.linspace(0, 5, 60, dtype="f4")

    def misfit(x, y, xp=np):
        return xp.exp(-t[:, None] * x[3:]) @ x[:3] - y

    solve = jax.jit(lambda x0, y: minimize(lambda x: jnp.sum(misfit(x, y, jnp) ** 2), x0))
    shares_left = []
    for rng in map(np.random.default_rng, range(20)):
        x0, rates, heights = rng.uniform(0.1, 3, 6), rng.uniform(0.1, 4, 3), rng.uniform(0.5, 3, 3)
        y = np.float32(misfit(np.r_[heights, rates], -0.02 * rng.normal(size=60)))
        if (found := solve(np.float32(x0), y)).converged:
            x = np.float64(found.x)
            lowest = 2 * least_squares(misfit, x, args=(y,), method="lm", ftol=1e-14).cost
            shares_left.append(1 - lowest / np.sum(misfit(x, y) ** 2))
    assert len(shares_left) >= 15 and max(shares_left) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("others", "count"), [(0, 30), (1100, 8)], ids=["factored", "by products"])
def test_a_network_whose_weights_run_off_along_a_valley_has_not_converged(single, others, count):
    """Off the valley's floor it curves by 1e-7 of its walls, so each Newton step is short."""

    def misfit(x, X, y, xp=np):
        layers = x[:-1].reshape(4, 3)
        return xp.tanh(X @ layers[:2] + layers[2]) @ layers[3] + x[-1] - y

    def f(x, X, y):
        return jnp.mean(misfit(x[:13], X, y, jnp) ** 2) + jnp.sum((x[13:] - 1) ** 2) / 100

    solve, successes = jax.jit(lambda x0, *data: minimize(f, x0, args=data)), 0
    for rng in map(np.random.default_rng, range(count)):
        X = np.float32(rng.normal(size=(60, 2)))
        y = np.float32(np.sin(X[:, 0]) + X[:, 0] * X[:, 1] / 2 + 0.1 * rng.normal(size=60))
        found = solve(np.float32(np.r_[rng.normal(size=13) / 2, np.zeros(others)]), X, y)
        if not found.converged:
            assert found.residual > 1e-2
            continue
        x, successes = np.float64(found.x[:13]), successes + 1
        end = least_squares(misfit, x, "cs", args=(X, y), ftol=1e-14, gtol=None, max_nfev=500).x
        assert np.linalg.norm(end - x) < 1e-2 * np.linalg.norm(x)
        assert solve(found.x, X, y).converged
    assert successes >= count // 6


@pytest.mark.slow
def test_a_long_plan_for_an_unstable_system_is_no_answer_while_it_can_be_bettered(single):
    """The first inputs curve 1e9 times as much as the last, whose slopes look like rounding."""

    def terms(plan, angle):
        speed, found = 0, []
        for u in plan:
            speed += 0.1 * (np.sin(angle) + 2 * u)
            angle += 0.1 * speed
            found += [2 * np.sin(angle / 2), 0.1**0.5 * speed, 0.05**0.5 * u]
        return np.array(found)

    def cost(plan, angle):
        def stage(state, u):
            speed = state[1] + 0.1 * (jnp.sin(state[0]) + 2 * u)
            angle = state[0] + 0.1 * speed
            return (angle, speed), 2 * (1 - jnp.cos(angle)) + 0.1 * speed**2 + 0.05 * u**2

        return jnp.sum(jax.lax.scan(stage, (angle, 0 * angle), plan)[1])

    solve = jax.jit(lambda angle: minimize(cost, jnp.zeros(110), args=(angle,)))
    for angle in (0.5, 1.0, 2.0):
        found = solve(np.float32(angle))
        if found.converged:
            x = np.float64(found.x)
            lowest = 2 * least_squares(terms, x, "cs", args=(angle,), max_nfev=50).cost
            assert lowest > (1 - 1e-4) * np.sum(terms(x, angle) ** 2)
        else:
            assert found.residual > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("psi", [None, prox.Ridge(1e-12)], ids=["alone", "weak ridge"])
def test_a_singular_quadratic_form_of_rounded_data_has_no_valley(single, psi):
    """As a plain function, it is not known to be convex. Only rounding tilts its null space."""
    A, b = regression(10, 20)
    Q, c = np.float32(A.T @ A), np.float32(b @ A)
    found = minimize(lambda x: x @ Q @ x / 2 - c @ x, jnp.zeros(20), psi)
    assert found.converged
    assert_allclose(A @ found.x, b, atol=1e-3)


@pytest.mark.slow
def test_a_far_entry_that_f_ignores_does_not_hide_the_others(single):
    found = minimize(lambda x: rosenbrock(x[:2]), jnp.array([-1.2, 1, 1e7]))
    assert found.converged
    assert_allclose(found.x, [1, 1, 1e7], rtol=2e-3)
