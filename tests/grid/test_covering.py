import itertools

from tests.grid.cells import LEVELS, Cell, ruled_out
from tests.grid.covering import CELLS, LOWERED, RUN, SAMPLE, pairs


def test_each_cell_exists_and_is_checked_once():
    assert not any(map(ruled_out, CELLS))
    assert sorted(LOWERED + RUN) == sorted(set(CELLS))


def test_every_pair_that_exists_is_covered():
    existing = itertools.filterfalse(ruled_out, map(Cell._make, itertools.product(*LEVELS)))
    columns = dict(zip(Cell._fields, zip(*existing, strict=True), strict=True))
    wanted = {
        ((first, a), (second, b))
        for first, second in itertools.combinations(Cell._fields, 2)
        for a, b in set(zip(columns[first], columns[second], strict=True))
    }
    assert pairs(*CELLS) == wanted


def test_every_triple_of_route_precision_and_transformation_is_covered():
    assert {cell[:3] for cell in CELLS} == set(itertools.product(*LEVELS[:3]))


def test_every_level_runs_for_values():
    for factor, levels in LEVELS._asdict().items():
        assert {getattr(cell, factor) for cell in RUN} == set(levels)


def test_every_route_precision_and_transformation_runs_under_jit():
    for factor in ("route", "precision", "transformation"):
        assert {getattr(cell, factor) for cell in SAMPLE} == set(getattr(LEVELS, factor))
