"""Choose the cells, by a seeded greedy covering."""

import itertools
import random

from tests.grid.cells import LEVELS, Cell, has_known_solution, ruled_out
from tests.grid.penalties import BY_DUAL
from tests.grid.transformations import OUTSIDE_JIT, UNDER_JIT

SEED = 0
CANDIDATES = 30


def pairs(*cells):
    """Each pair of (factor, level) in these cells."""
    return {
        pair
        for cell in cells
        for pair in itertools.combinations(zip(Cell._fields, cell, strict=True), 2)
    }


def candidates(rng, **fixed):
    """Random cells that exist and have these levels; none, if a long search finds none."""
    draws = (Cell(*map(rng.choice, LEVELS))._replace(**fixed) for _ in range(100 * CANDIDATES))
    return list(itertools.islice(itertools.filterfalse(ruled_out, draws), CANDIDATES))


def cover(rng):
    """Cells with every triple of route, precision and transformation, and every pair."""
    chosen, covered = [], set()

    def add_best(groups):
        # A dual prox takes longest to trace, so it loses ties.
        best = max(groups, key=lambda g: (len(pairs(*g) - covered), g[0].penalty not in BY_DUAL))
        chosen.extend(best)
        covered.update(pairs(*best))

    for route, precision in itertools.product(LEVELS.route, LEVELS.precision):
        fixed = {"route": route, "precision": precision}
        # Outside jit, the transformations of one problem share its compiled solve.
        problems = candidates(rng, transformation="none", **fixed)
        add_best([[p._replace(transformation=name) for name in OUTSIDE_JIT] for p in problems])
        for name in UNDER_JIT:
            add_best([[cell] for cell in candidates(rng, transformation=name, **fixed)])

    levels = [[(f, level) for level in getattr(LEVELS, f)] for f in Cell._fields]
    for first, second in itertools.combinations(levels, 2):
        for pair in itertools.product(first, second):
            # Lowering is cheaper than running.
            fixed = {"transformation": "jit"} | dict(pair)
            if pair not in covered and (found := candidates(rng, **fixed)):
                add_best([[cell] for cell in found])
    return chosen


def sample(rng, cells):
    """For each transformation under jit, a cell to run, with new routes and precisions first."""
    chosen = []
    for name in UNDER_JIT:
        known = [cell for cell in cells if cell.transformation == name and has_known_solution(cell)]
        rng.shuffle(known)
        routes, precisions = [c.route for c in chosen], [c.precision for c in chosen]
        chosen.append(
            min(known, key=lambda c: (routes.count(c.route), precisions.count(c.precision)))
        )
    return chosen


CELLS = cover(random.Random(SEED))
SAMPLE = sample(random.Random(SEED), CELLS)
RUN = [cell for cell in CELLS if cell.transformation in OUTSIDE_JIT] + SAMPLE
LOWERED = [cell for cell in CELLS if cell not in RUN]
