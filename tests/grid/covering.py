"""Choose the cells, by a seeded greedy covering."""

import itertools
import random

from tests.grid.cells import LEVELS, Cell, has_known_solution, ruled_out
from tests.grid.penalties import BY_DUAL

SEED = 0
CANDIDATES = 30
# The transformations of each family share most of their tracing, so they get one problem.
FAMILIES = (
    ("none", "checkify", "export"),
    ("jvp", "grad", "grad_scan", "hessian", "jacfwd_jacfwd"),
    ("vmap", "vmap_grad", "export_symbolic"),
    ("auto_mesh", "explicit_mesh_grad"),
)
# These run whatever the seed. Each has three or more levels that meet in code of their own.
PINNED = [
    Cell(*name.split("-"))
    for name in (
        "few-float32-none-eager-scan-L1-origin-target",
        "few-float32-vmap-eager-args-L1-origin-target",
        "few-float64-jacfwd_jacfwd-eager-closure-L1-origin-matrix",
        "working_set-float32-grad-eager-LeastSquares-L1-intercept-weight",
        "working_set-float32-none-jit-closure-GroupL1-origin-matrix",
        "path-float64-vmap_grad-jit-cond-L1-intercept-target",
        "path-float32-explicit_mesh_grad-jit-Custom-MCP-intercept-matrix",
        "dual-float32_x64-explicit_mesh_grad-jit-Quadratic-Composed-origin-matrix",
        "few-float32-jacfwd_jacfwd-jit-custom_vjp-MCP-intercept-target",
    )
]


def pairs(*cells):
    """Each pair of (factor, level) in these cells."""
    return {
        pair
        for cell in cells
        for pair in itertools.combinations(zip(Cell._fields, cell, strict=True), 2)
    }


def candidates(rng, **fixed):
    """Random cells that exist and have these levels; none, if a long search finds none."""
    choices = LEVELS._replace(**{factor: [level] for factor, level in fixed.items()})
    draws = (Cell(*map(rng.choice, choices)) for _ in range(30 * CANDIDATES))
    return list(itertools.islice(itertools.filterfalse(ruled_out, draws), CANDIDATES))


def cover(rng):
    """Cells with every triple of route, precision and transformation, and every pair."""
    chosen, covered = list(PINNED), pairs(*PINNED)

    def add_best(groups, gain=len):
        def worth(group):
            # A dual prox takes longest to trace, so it must cover more to be chosen.
            return gain(pairs(*group) - covered) - (len(group) - 0.5) * (
                group[0].penalty in BY_DUAL
            )

        best = max((group for group in groups if not any(map(ruled_out, group))), key=worth)
        chosen.extend(best)
        covered.update(pairs(*best))

    def missing(*factors):
        levels = [[(factor, level) for level in getattr(LEVELS, factor)] for factor in factors]
        return (dict(pair) for pair in itertools.product(*levels) if pair not in covered)

    def eager_pairs(new):
        return sum(("staging", "eager") in pair for pair in new)

    # Cells outside jit must compile and run, so as few problems as possible cover their pairs.
    # A gradient reuses the compiled solve, which makes it cheap to add.
    for factors in itertools.combinations(Cell._fields, 2):
        for fixed in missing(*factors):
            if fixed.get("staging") == "eager" and (found := candidates(rng, **fixed)):
                groups = [sorted({cell, cell._replace(transformation="grad")}) for cell in found]
                add_best(groups, eager_pairs)

    triples = {cell[:3] for cell in chosen}
    for route, precision, family in itertools.product(LEVELS.route, LEVELS.precision, FAMILIES):
        if names := [name for name in family if (route, precision, name) not in triples]:
            found = candidates(rng, route=route, precision=precision, staging="jit")
            add_best([[cell._replace(transformation=name) for name in names] for cell in found])

    for factors in itertools.combinations(Cell._fields, 2):
        for fixed in missing(*factors):
            cheapest = {"transformation": "none", "staging": "jit"}
            if found := candidates(rng, **cheapest | fixed):
                add_best([[cell] for cell in found])
    return chosen


def sample(rng, cells):
    """For each transformation, a cell to run under jit, with new routes and precisions first."""
    chosen = []
    known = [cell for cell in cells if cell.staging == "jit" and has_known_solution(cell)]
    rng.shuffle(known)
    known.sort(key=lambda cell: cell.penalty in BY_DUAL)  # those take longest to compile
    for name in LEVELS.transformation:
        routes, precisions = {c.route for c in chosen}, {c.precision for c in chosen}
        its = [cell for cell in known if cell.transformation == name]
        chosen.append(min(its, key=lambda c: (c.route in routes, c.precision in precisions)))
    return chosen


CELLS = cover(random.Random(SEED))
SAMPLE = sample(random.Random(SEED), CELLS)
RUN = [cell for cell in CELLS if cell.staging == "eager"] + SAMPLE
LOWERED = [cell for cell in CELLS if cell not in RUN]
