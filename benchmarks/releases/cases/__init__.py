"""Every case, by name. Importing one must not start JAX, nor use what an old release lacks."""

from benchmarks.releases.cases import derivatives, grid, sizes, transformations, weak_penalties

CASES = {
    case.name: case
    for module in (transformations, derivatives, sizes, weak_penalties, grid)
    for case in module.CASES
}
