"""Quadratic programs, against qpax and Clarabel: a batched layer, and a folder of test problems.

    python -m benchmarks.constraints [FOLDER]

The folder holds programs from Maros and Mészáros's set (Optimization Methods and Software, 1999),
as .mat files. They are published so at github.com/qpsolvers/maros_meszaros_qpbenchmark.
"""

import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.io

import jacgm
from benchmarks import harness
from benchmarks.harness import ms
from benchmarks.quadratic_programs import Program
from jacgm import Status, losses, prox

BATCH, UNKNOWNS, INEQUALITIES, EQUATIONS = 128, 30, 40, 5
# In x and in the gradient, for the layer; in F and the constraints, for the test problems.
LAYER_ACCURACY, ACCURACY = 1e-3, {"float32": 1e-4, "float64": 1e-6}
MOST_UNKNOWNS, NO_BOUND = 256, 9e19


def ours(program):
    f, psi = losses.Quadratic(program.Q, program.c), prox.Polyhedron(*program[2:])
    found = jacgm.minimize(f, jnp.zeros(len(program.c)), psi)
    return found.x, found.status


def theirs(program, **options):
    Q, c, G, h, A, b = map(jnp.asarray, program)
    found = qpax.solve_qp(Q, c, A, b, G, h, **options)
    return found[0], jnp.where(found[4], Status.CONVERGED, Status.MAX_ITER)


def differentiable_peer(program, **options):
    Q, c, G, h, A, b = program
    return qpax.solve_qp_primal(Q, c, A, b, G, h, **options), None


def layer_program(rng):
    root, G, A = (rng.normal(size=(rows, UNKNOWNS)) for rows in (UNKNOWNS, INEQUALITIES, EQUATIONS))
    Q, (c, inside) = (
        root.T @ root / UNKNOWNS + np.eye(UNKNOWNS) / 10,
        rng.normal(size=(2, UNKNOWNS)),
    )
    return Program(Q, c, G, G @ inside + rng.uniform(size=INEQUALITIES), A, A @ inside)


def closed_form(program):
    """x, and the gradient of ‖x‖² in c, from the equations of Clarabel's active rows."""
    found = program.by_clarabel(1e-12)
    x, is_active = np.array(found.x), np.greater(found.z, found.s)[EQUATIONS:]
    K = np.vstack([program.A, program.G[is_active]])
    system = np.block([[program.Q, K.T], [K, np.zeros((len(K), len(K)))]])
    return x, -np.linalg.solve(system, np.pad(2 * x, (0, len(K))))[:UNKNOWNS]


def batched(solve, with_gradient):
    def size(c, program):
        return jnp.sum(solve(program._replace(c=c))[0] ** 2)

    one = (lambda p: jax.grad(size)(p.c, p)) if with_gradient else (lambda p: solve(p)[0])
    return jax.jit(jax.vmap(one))


def worst_error(found, expected):
    """Relative to the typical size, since the gradient at a vertex is 0."""
    return np.linalg.norm(found - expected, axis=1).max() / np.linalg.norm(expected, axis=1).mean()


def layer(with_gradient):
    rng = np.random.default_rng(0)
    programs = [layer_program(rng) for _ in range(BATCH)]
    expected = np.array([closed_form(program)[with_gradient] for program in programs])
    batch = jax.tree.map(lambda *v: jnp.asarray(np.stack(v)), *programs)
    peer = differentiable_peer if with_gradient else theirs

    # A looser tolerance saves qpax iterations. Its gradient is smoothed, so x alone is matched.
    solutions = np.array([closed_form(program)[0] for program in programs])
    at = jax.jit(jax.vmap(lambda program, tol: theirs(program, solver_tol=tol)[0], (0, None)))
    loosest = next(
        tol
        for tol in harness.TOLERANCES
        if worst_error(at(batch, tol), solutions) <= LAYER_ACCURACY
    )
    solvers = {"jacgm": ours, "qpax": peer, "qpax, matched": partial(peer, solver_tol=loosest)}
    runs = {name: partial(batched(solve, with_gradient), batch) for name, solve in solvers.items()}
    first = {name: harness.clock(run) for name, run in runs.items()}
    if not with_gradient:
        runs["Clarabel, in turn"] = lambda: np.array([p.by_clarabel(1e-6).x for p in programs])
    for name, seconds in harness.race(runs).items():
        error, work = worst_error(runs[name](), expected), "gradient" if with_gradient else "x"
        yield work, name, ms(seconds), f"{first.get(name, 0):.1f}", f"{error:.0e}"


def read(path):
    """The program, and the constant in its objective."""
    data = scipy.io.loadmat(path)
    P, A = (data[key].toarray().astype(float) for key in "PA")
    q, lower, upper, constant = (data[key].ravel().astype(float) for key in "qlur")
    is_equation = lower == upper
    above, below = ~is_equation & (upper < NO_BOUND), ~is_equation & (lower > -NO_BOUND)
    G, h = np.vstack([A[above], -A[below]]), np.r_[upper[above], -lower[below]]
    return Program(P, q, G, h, A[is_equation], upper[is_equation]), constant[0]


def verdict(program, constant, best, x, status, accuracy):
    """`right`, `failed`, or a false claim. An F below Clarabel's is right if x is feasible."""
    if status not in (Status.CONVERGED, Status.INFEASIBLE, Status.NO_MINIMUM):
        return "failed"
    x = np.asarray(x, float)
    is_low = program.value(x) - best <= accuracy * max(1, abs(best), abs(best + constant))
    is_feasible = program.violation(x) <= accuracy * max(1, abs(x).max())
    return "right" if status == Status.CONVERGED and is_low and is_feasible else "false"


def test_problems(folder):
    counts = {(name, dtype): Counter() for name in ("jacgm", "qpax") for dtype in ACCURACY}
    ratios = {key: [] for key in counts}
    for path in sorted(Path(folder).glob("*.mat")):
        if scipy.io.loadmat(path, variable_names="q")["q"].size > MOST_UNKNOWNS:
            continue
        program, constant = read(path)
        judge = program.by_clarabel()
        for name, dtype in counts:
            with jax.enable_x64(dtype == "float64"):
                solve = jax.jit(ours if name == "jacgm" else theirs)
                x, status = jax.block_until_ready(solve(program))
                start = time.perf_counter()
                jax.block_until_ready(solve(program))
            seconds = time.perf_counter() - start
            found = verdict(program, constant, judge.obj_val, x, status, ACCURACY[dtype])
            counts[name, dtype][found] += 1
            if found == "right":
                ratios[name, dtype].append(judge.solve_time / seconds)
            elif name == "jacgm":
                print(f"{path.stem} in {dtype}: {found}, {Status(status).name}", file=sys.stderr)
        jax.clear_caches()
    for key, count in counts.items():
        speed = f"{np.exp(np.mean(np.log(ratios[key]))):.2f}"
        yield *key, count["right"], count["failed"], count["false"], speed


def main(folders):
    harness.describe("qpax", "clarabel")
    for folder in folders:
        header = ["solver", "precision", "right", "failed", "false", "speed over Clarabel"]
        harness.table(header, test_problems(folder))
    with jax.enable_x64(False):
        jnp.linalg.cholesky(jnp.eye(2))  # starts XLA and loads LAPACK, which a process does once
        header = [f"{BATCH} programs", "solver", "ms", "first call, s", "error"]
        harness.table(header, (row for gradient in (False, True) for row in layer(gradient)))


if __name__ == "__main__":
    main(sys.argv[1:])
