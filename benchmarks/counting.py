"""Count the work of a program's solves, with the products that `Solution.counts` leaves out."""

import collections
from unittest import mock

import jax

from jacgm._iteration import loop
from jacgm._newton import scales, solve

KINDS = "trials", "products", "factorisations"


def count(program):
    """ACGM's trials, the products with the Hessian, and its factorisations, in `program()`.

    A Hessian that is formed counts as a product for each unknown. Derivatives count too. The
    program is compiled anew, with calls to the host, so this is no run to time.
    """
    totals = collections.Counter()

    def add(**amounts):
        totals.update({kind: int(amount) for kind, amount in amounts.items()})

    def counted(module, name, amounts):
        original = getattr(module, name)

        def wrapper(*args, **kwargs):
            result = original(*args, **kwargs)
            jax.debug.callback(add, **amounts(result, *args))
            return result

        return mock.patch.object(module, name, wrapper)

    def of_trial(run, *_):
        return {"trials": 1 + 0 * run.iterations}  # which a batch then counts for each instance

    def of_solve(result, model, _, budget, __):
        found = result[0]
        is_formed = model.is_small and model.matrix is None and budget.factorisations > 0
        passes = found.proxes // 2 - (not model.is_small)
        return {"products": found.products + is_formed * len(model.x), "factorisations": passes}

    jax.clear_caches()
    with (
        counted(loop, "attempt", of_trial),
        counted(scales, "measure", lambda result, *_: {"products": result[2]}),
        counted(solve, "minimise", of_solve),
    ):
        jax.block_until_ready(program())
        jax.effects_barrier()
    jax.clear_caches()
    return [totals[kind] for kind in KINDS]
