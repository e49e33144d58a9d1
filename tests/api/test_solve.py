"""The interface of `minimize`, `trace`, `init` and `step`."""

import pickle
import subprocess
import sys

import jax
import jax.extend.core
import jax.interpreters.partial_eval
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jacgm
from jacgm import ACGM, BorderACGM, State, Status, losses, methods, minimize, prox, trace
from jacgm._jaxpr.primitives import equations
from tests.known import ACCURACY, P, assert_solved, elastic_net_solution, regression

A, b = regression()
X0 = np.zeros(12)
BORDER = r"the border case needs mu = mu_f \+ mu_psi > 0"


def least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("condition", [10, 1000])
def test_defaults_reach_the_promised_accuracy(dtype, condition):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(8, rows, 15)))[0] for rows in (40, 15))
    matrices = U * np.geomspace(1, condition**-0.5, 15) @ V
    truth = rng.normal(size=(8, 15))
    solve = jax.vmap(lambda A, x: minimize(least_squares, jnp.zeros(15), args=(A, A @ x)))
    solution = solve(jnp.asarray(matrices), jnp.asarray(truth))
    assert solution.converged.all() and solution.iterations.max() < 25 * condition**0.5
    errors = np.linalg.norm(solution.x - truth, axis=1) / np.linalg.norm(truth, axis=1)
    assert errors.max() < ACCURACY[dtype]


def test_a_solution_describes_itself():
    solution = minimize(lambda x: (P(x), {"square": x**2}), 0.0, prox.L1(1), has_aux=True)
    assert_allclose([solution.value, solution.aux["square"]], [2.875, 7.5625], rtol=1e-6)
    assert "CONVERGED" in repr(solution) and len(repr(solution)) < 200
    assert State._fields == ("x", "d", "L", "t", "q")
    batch = jax.vmap(lambda b: minimize(P, 0.0, args=(2.0, b)))(jnp.array([6, np.nan, 1]))
    assert "CONVERGED (2 of 3)" in batch.message and "NON_FINITE (1 of 3)" in repr(batch)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["few", "collinear", "many", "the method's own"])
def test_counts_are_the_calls_that_were_made(route):
    calls = {"f": 0, "grad": 0, "prox": 0}
    A, b = regression(*((200, 130) if route == "many" else (30, 12)))
    A = A[:, [0, *range(11)]] if route == "collinear" else A

    def tick(name, x):  # under vmap, once for each x
        jax.debug.callback(lambda _: calls.update({name: calls[name] + 1}), x)

    @jax.custom_vjp
    def f(x):
        tick("f", x)
        return least_squares(x, A, b)

    def backward(x, cotangent):
        tick("grad", x)
        return (cotangent * (A @ x - b) @ A,)

    f.defvjp(lambda x: (f(x), x), backward)
    net = prox.ElasticNet(2, 1e-9)
    psi = prox.Custom(net.__call__, lambda x, step: (tick("prox", x), net.prox(x, step))[1])
    method = ACGM(L0=1.0 if route == "the method's own" else None)
    solution = jax.jit(lambda: minimize(f, jnp.ones(A.shape[1]), psi, method=method))()
    jax.effects_barrier()
    assert solution.converged and {name: getattr(solution.counts, name) for name in calls} == calls
    assert_allclose(
        A @ solution.x,
        A @ elastic_net_solution(A, b, 2, 1e-9 + 1e-6 * (route == "collinear")),
        atol=1e-5,
    )


def test_a_history_agrees_with_a_solve():
    f, method = losses.LeastSquares(A, b), ACGM(L0=1.0)
    history = trace(f, X0, prox.L1(2), method=method, iterations=25, keep_iterates=True)
    solution = jax.jit(lambda: minimize(f, X0, prox.L1(2), method=method, tol=0, max_iter=25))()
    assert {len(field) for field in history} == {26}
    assert history.value[0] == pytest.approx(b @ b / 2) and history.L[0] == 1
    assert_allclose(history.x[-1], solution.x, atol=1e-13)
    assert history.backtracks.sum() == solution.counts.backtracks > 0
    assert history.overshoot.sum() == solution.counts.overshoots
    assert_allclose(history.guarantee[-1], solution.guarantee)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ACGM(), BorderACGM(), methods.amgs(50.0)])
def test_resuming_and_stepping_give_the_same_iterates(method):
    f, psi = losses.LeastSquares(A, b), prox.ElasticNet(2, 0.5)
    run = jax.jit(lambda x0, n: minimize(f, x0, psi, method=method, tol=0, max_iter=n))
    whole = run(X0, 20).state
    stored = pickle.loads(pickle.dumps(jax.device_get(run(X0, 10).state)))
    resumed = run(stored, 10)
    assert resumed.guarantee == 0

    state = jacgm.init(f, X0, psi, method=method)
    for _ in range(20):
        state, info = jacgm.step(f, state, psi, method=method)
    assert info.value == pytest.approx(f(state.x) + psi(state.x)) and not info.failed
    for other in (resumed.state, state):
        assert_allclose(np.hstack(other), np.hstack(whole), rtol=1e-9, atol=1e-10)


def test_nothing_stale_survives_a_changed_problem():
    state = minimize(P, 0.0, prox.L1(1)).state
    assert_solved(minimize(P, state, prox.L1(2)), 2.5)
    assert_solved(minimize(P, state, prox.Ridge(8)), 1)
    assert_solved(minimize(P, state, prox.Box(0, 1), args=(200.0, 6.0)), 0.03)


def test_new_numbers_compile_nothing(compilations):
    def f(x, b):
        return P(x, 2.0, b)

    for k in range(100):
        solution = minimize(
            f, 0.0, prox.L1(k / 100), args=(6.0 + k,), tol=1e-7 / (k + 1), max_iter=500 + k
        )
        assert float(solution.x) == pytest.approx((12 + 2 * k - k / 100) / 4)
        if k == 0:
            assert compilations
            compilations.clear()
    assert not compilations


def test_rebinding_a_captured_variable_is_noticed():
    def f(x):
        return P(x, 2.0, target)

    for target in (6.0, jnp.asarray(8.0), jnp.asarray(10.0)):
        assert_solved(minimize(f, 0.0), target / 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["loss", "closure", "jitted closure", "penalty"])
def test_data_is_an_argument_and_the_program_calls_no_host(kind, monkeypatch):
    big, target = map(jnp.asarray, regression(300, 40))

    def closure(x):
        return least_squares(x, big, target)

    f = {"closure": closure, "jitted closure": jax.jit(closure)}.get(
        kind, losses.LeastSquares(big, target)
    )
    psi = prox.Custom(lambda x: 0 * closure(x), lambda x, _: x) if kind == "penalty" else None
    programs = []

    def record(fn, *args):
        programs.append(jax.jit(fn).lower(*args))
        return fn(*args)

    monkeypatch.setattr(jacgm._api.solve, "compiled", record)
    minimize(f, jnp.zeros(40), psi)
    text = programs[0].as_text()
    assert "callback" not in text
    assert not [line for line in text.splitlines() if "constant" in line and "300x40" in line]


def loop_bodies(jaxpr):
    """Those of the outermost loops, in their order."""
    found = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            found.append(equation.params["body_jaxpr"].jaxpr)
        else:
            found += sum(map(loop_bodies, jax.extend.core.jaxprs_in_params(equation.params)), [])
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["LeastSquares", "Logistic", "Poisson", "function"])
def test_one_loop_with_two_products_and_a_few_vectors(kind):
    m = 10**6  # so that the block from which a Hessian is formed is small beside the vectors

    def solve(A):
        def function(x):
            return jnp.sum(jnp.cosh(A @ x[0] + x[1] - 1))

        f = function if kind == "function" else getattr(losses, kind)(A, np.ones(m), None, True)
        return minimize(f, (jnp.zeros(300), 0.0), prox.L1(1), working_set=False)

    program = jax.jit(solve).trace(jax.ShapeDtypeStruct((m, 300), float))
    outer = loop_bodies(program.jaxpr.jaxpr)[-1]
    body = loop_bodies(outer)[0]
    body = jax.interpreters.partial_eval.dce_jaxpr(body, [True] * len(body.outvars))[0]
    products = [
        e
        for e in equations(body)
        if e.primitive.name == "dot_general" and any(v.aval.shape == (m, 300) for v in e.invars)
    ]
    assert len(products) == 2
    compiled = program.lower().compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * m * 8


@pytest.mark.slow
def test_strict_promotion_and_debug_modes():
    f, psi = losses.Huber(A + 0j, b, 1.0, weights=np.ones(30), intercept=True), prox.L1(1.0)

    def value(psi):
        return minimize(f, (jnp.zeros(12, complex), 0j), psi).x[0].real.sum()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jnp.isfinite(jax.grad(value)(psi).lam)
    with jax.check_tracer_leaks():
        assert_allclose(jax.jit(lambda a: minimize(lambda x: P(x, a), 0.0).x)(2.0), 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: ACGM(r_u=1), "r_u"),
        (lambda: ACGM(r_d=1.5), "r_d"),
        (lambda: ACGM(mu_f=-1), "mu_f"),
        (lambda: ACGM(mu_psi=np.nan), "mu_psi"),
        (lambda: ACGM(L0=0), "L0"),
        (lambda: ACGM(L0=[1, 2]), "L0"),
        (lambda: ACGM(gamma0=0), "gamma0"),
        (lambda: ACGM(line_search=False), "L0"),
        (lambda: BorderACGM(mu_f=0, mu_psi=0), BORDER),
        (lambda: minimize(P, 0.0, prox.L1(1), method=BorderACGM()), BORDER),
        (lambda: jax.jit(lambda: minimize(P, 0.0, prox.Ridge(0), method=BorderACGM()))(), BORDER),
        (lambda: methods.fgm(1, 0, scheme=4), "scheme"),
        (lambda: minimize(P, 0.0, method=ACGM), "method"),
        (lambda: minimize(P, jnp.zeros(2)), "f must return a scalar"),
        (lambda: minimize(P, 0j), "f must return a real"),
        (lambda: minimize(lambda x: (x, x), 0.0), "has_aux"),
        (lambda: minimize(P, 0.0, has_aux=True), "has_aux"),
        (lambda: minimize(3, 0.0), "f must be callable"),
        (lambda: minimize(P, "zero"), "x0"),
        (lambda: minimize(P, None), "x0"),
        (lambda: minimize(P, 0.0, abs), "psi"),
        (lambda: minimize(P, 0.0, args=2.0), "args"),
        (lambda: minimize(P, 0.0, tol=-1), "tol"),
        (lambda: minimize(P, 0.0, max_iter=2.5), "max_iter"),
        (lambda: minimize(P, 0.0, diff="backward"), "diff"),
        (lambda: minimize(P, 0.0, working_set=True), "working_set"),
        (lambda: minimize(P, 0.0, newton="yes"), "newton must be 'auto' or True or False"),
        (lambda: minimize(P, 0.0, scale="auto"), "scale"),
        (lambda: minimize(P, 0.0, scale=0), "scale"),
        (lambda: minimize(P, 0.0, prox.L2(1), scale=2), "scale"),
        (lambda: minimize(losses.LeastSquares(A, b), jnp.zeros(5)), "x0"),
        (lambda: minimize(losses.LeastSquares(A, b), X0, prox.L1(np.ones(5))), "lam"),
        (lambda: minimize(losses.LeastSquares(A, b), X0, args=(1,)), "args"),
        (lambda: trace(P, 0.0, iterations=-1), "iterations"),
        (lambda: jacgm.step(P, 0.0), "state"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises((ValueError, TypeError), match=named):
        call()


def test_bad_traced_arguments_show_in_the_status():
    def solve(r_u, mu, lam, tol):
        return minimize(P, 0.0, prox.L1(lam), method=BorderACGM(mu_f=mu, r_u=r_u), tol=tol).status

    cases = np.array(
        [[2, 1, 1, 1e-6], [1, 1, 1, 1e-6], [2, 0, 1, 1e-6], [2, 1, -1, 1e-6], [2, 1, 1, np.nan]]
    )
    assert_array_equal(jax.vmap(solve)(*cases.T), [Status.CONVERGED] + 4 * [Status.NON_FINITE])


def test_what_would_not_fit_is_refused_with_its_size():
    def f(x):
        return x @ x

    with pytest.raises(jacgm.MemoryLimitError, match="149 GiB"):
        trace(f, jnp.zeros(10**4), iterations=10**6, keep_iterates=True)
    with pytest.raises(jacgm.MemoryLimitError, match="memory_limit"):
        minimize(f, jnp.zeros(10**4), diff="unrolled", memory_limit=10**6)


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jacgm
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "tqdm", "sklearn"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # possible only while no backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
