"""Race the defaults against jaxopt and against the plain loop, inside programs and in float32.

Arguments pick works by a part of their name, and `tuning` or `held-out` picks a half.
"""

import functools
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from jax.flatten_util import ravel_pytree

import jacgm
from benchmarks import counting, harness
from benchmarks.harness import ms
from benchmarks.programs import unrolled
from benchmarks.programs.works import WORKS

HALVES = "tuning", "held-out"
# In x, which is the default tol, and in the gradient.
ACCURACY = 1e-3, 1e-2
TOLERANCES, MOST_ITERATIONS = 10.0 ** np.arange(0, -7.1, -0.25), 10_000


def defaults(f, x0, psi, tol):
    return jacgm.minimize(f, x0, psi).x


def plain(f, x0, psi, tol):
    return jacgm.minimize(f, x0, psi, stop="gradient", tol=tol, diff_fallback="zero").x


class Prox(NamedTuple):
    prox: Callable


def parts_of(x):
    return jnp.stack([x.real, x.imag])


def joined(parts):
    return jax.lax.complex(*parts)


def by_jaxopt(f, x0, psi, tol):
    """It differentiates only its arguments, so what f closes over is made one of them.

    It takes no complex numbers, so it gets their real and imaginary parts.
    """
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x0))):
        prox = jax.tree_util.Partial(lambda x, step: parts_of(psi.prox(joined(x), step)))
        return joined(by_jaxopt(lambda x: f(joined(x)), parts_of(x0), Prox(prox), tol))
    traced = jax.make_jaxpr(f)(x0)
    solver = jaxopt.ProximalGradient(
        lambda x, data: jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(x))[0],
        lambda x, psi, step: psi.prox(x, step),
        maxiter=MOST_ITERATIONS,
        tol=tol,
    )
    return solver.run(x0, psi, list(map(jnp.asarray, traced.consts))).params


def reference(f, x0, psi, tol):
    """The paper's loop in float64, until its gradient mapping is at most 1e-7."""
    return jacgm.minimize(f, x0, psi, stop="gradient", tol=1e-7, max_iter=MOST_ITERATIONS).x


def compiled(work, solver):
    return jax.jit(lambda tol: work(partial(solver, tol=tol)))


def errors(results, expected):
    """The relative error of x and of the gradient; or how far F is above the expected."""
    if not np.ndim(expected[0]):
        return [float(results[0] / expected[0] - 1)]
    pairs = zip(results[:2], expected, strict=False)
    return [np.linalg.norm(found - right) / np.linalg.norm(right) for found, right in pairs]


def is_accurate(results, expected):
    return all(e <= most for e, most in zip(errors(results, expected), ACCURACY, strict=False))


def race(work):
    """Each solver's seconds, its first call and whether it reached the accuracy; and our work.

    A peer whose gradient never does is timed where its x does. Where F has many minima, the peers
    must get as low as the defaults do.
    """
    with jax.enable_x64(False):
        runs = {solver: compiled(work, solver) for solver in (defaults, plain, by_jaxopt)}
        first = {solver: harness.clock(partial(run, TOLERANCES[0])) for solver, run in runs.items()}
        expected = own = jax.device_get(runs[defaults](TOLERANCES[0]))
    if np.ndim(own[0]):
        expected = jax.device_get(compiled(work, reference)(1.0))
    with jax.enable_x64(False):
        good, x_good = (partial(is_accurate, expected=v) for v in (expected, expected[:1]))
        timed, reached = {defaults: partial(runs[defaults], TOLERANCES[0])}, {defaults: good(own)}
        for solver in (plain, by_jaxopt):
            run = functools.cache(runs[solver])
            tol = harness.loosest(run, good, TOLERANCES)
            reached[solver] = tol is not None
            tol = tol or harness.loosest(run, x_good, TOLERANCES) or TOLERANCES[-1]
            timed[solver] = partial(runs[solver], tol)
        return harness.race(timed, rounds=3), first, reached, counting.count(timed[defaults])


def rows(wanted, half, speeds):
    for name, works in WORKS.items():
        if wanted(name):
            times, first, reached, counts = race(works[half])
            speeds.append(times[by_jaxopt] / times[defaults])
            shown = (ms(times[s]) + ("" if reached[s] else " (missed)") for s in times)
            ratios = f"{times[defaults] / times[plain]:.2f}", f"{speeds[-1]:.2f}"
            firsts = ", ".join(f"{seconds:.1f}" for seconds in first.values())
            yield name, *shown, *ratios, firsts, " / ".join(f"{count:,}" for count in counts)


def unrolled_row(half):
    with jax.enable_x64(False):
        solvers = unrolled.by_step, unrolled.by_hand
        runs = {solver: unrolled.gradient(solver, *unrolled.WORKS[half]) for solver in solvers}
        first = [harness.clock(run) for run in runs.values()]
        (found, expected), times = (
            (ravel_pytree(run())[0] for run in runs.values()),
            harness.race(runs),
        )
        if jnp.linalg.norm(found - expected) > ACCURACY[1] * jnp.linalg.norm(expected):
            raise RuntimeError("the two unrolled solvers disagree")
    own, hand = times.values()
    return HALVES[half], ms(own), ms(hand), f"{own / hand:.2f}", f"{first[0]:.1f}, {first[1]:.1f}"


def main(parts):
    halves = [half for half, name in enumerate(HALVES) if name in parts] or [0, 1]
    names = [part for part in parts if part not in HALVES]

    def wanted(name):
        return not names or any(part in name for part in names)

    harness.describe("jaxopt")
    header = (
        "defaults",
        "plain loop",
        "jaxopt",
        "time over plain",
        "speed over jaxopt",
        "first calls",
        " / ".join(counting.KINDS),
    )
    for half in halves:
        speeds = []
        harness.table([f"{HALVES[half]}, ms", *header], rows(wanted, half, speeds))
        if speeds:
            print(f"\nSpeed over jaxopt, geometric mean: {np.exp(np.mean(np.log(speeds))):.2f}")
    if wanted("unrolled"):
        header = "unrolled, ms", "step", "by hand", "time over that", "first calls"
        harness.table(header, map(unrolled_row, halves))


if __name__ == "__main__":
    main(sys.argv[1:])
