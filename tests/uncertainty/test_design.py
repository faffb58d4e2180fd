from itertools import combinations

import numpy as np
import pytest

from simpiv import InputError
from simpiv.uncertainty.design import factorial

LEVELS = {"f": [4, 8], "windows": [[64, 32], [64], [32]]}


def two_level(count):
    return {name: [-1, 1] for name in "ABCDEFGHJKLMNOPQ"[:count]}


def test_each_block_holds_every_combination_once_for_each_replicate():
    design = factorial(LEVELS, {"ppp": [0.01, 0.08]}, replicates=2, seed=0)
    assert design.table.ppp.tolist() == [0.01] * 12 + [0.08] * 12
    assert len(np.unique(np.column_stack([design.codes, design.replicate]), axis=0)) == 24
    assert design.table.windows.iloc[0] == LEVELS["windows"][design.codes[0, 1]]
    assert (design.codes[:12, :2] != design.codes[12:, :2]).any()


def test_the_order_follows_the_seed():
    first, again, other, standard = (
        factorial(LEVELS, seed=s).codes.tolist() for s in (0, 0, 1, None)
    )
    assert first == again != other
    assert standard == sorted(first) != first


# Factors, runs, the best resolution, and the fewest words of that length where it is given
# (the standard tables of minimum-aberration designs).
BEST = [
    (3, 4, 3, 1), (4, 8, 4, 1), (5, 8, 3, 2), (7, 8, 3, 7), (5, 16, 5, 1), (6, 16, 4, 3),
    (8, 16, 4, 14), (9, 16, 3, 4), (15, 16, 3, 35), (6, 32, 6, 1), (7, 32, 4, 1), (9, 32, 4, 6),
    (11, 32, 4, 25), (15, 32, 4, 105), (8, 64, 5, 2), (9, 128, 6, 3), (11, 128, 5, 6),
    (12, 256, 6, 12), (15, 256, 5, None),
]  # fmt: skip


@pytest.mark.parametrize(("count", "runs", "resolution", "words"), BEST)
def test_fractions_have_the_best_resolution(count, runs, resolution, words):
    design = factorial(two_level(count), fraction=2**count // runs)
    signs = design.table.values
    assert len(np.unique(signs, axis=0)) == runs == len(signs)
    found = [
        sum(signs[:, word].prod(axis=1).sum() != 0 for word in combinations(range(count), length))
        for length in range(1, resolution + 1)
    ]
    assert design.resolution == resolution
    assert not any(found[:-1]) and found[-1] == (words or found[-1]) > 0


def test_aliases_and_generators_hold_in_the_runs():
    design = factorial(two_level(6), fraction=4)
    table = design.table
    pairs = [g.split(" = ") for g in design.generators]
    pairs += [(term, other) for term, others in design.aliases.items() for other in others]
    assert len(design.aliases) == 6 + 15
    for a, b in pairs:
        assert table[a.split(":")].prod(axis=1).equals(table[b.split(":")].prod(axis=1))


@pytest.mark.parametrize(
    ("factors", "options", "cause"),
    [
        ({}, {}, "no factor"),
        ({"a": [1]}, {}, "two or more"),
        ({"a": "12"}, {}, "two or more"),
        ({"a": [1, 1.0]}, {}, "twice"),
        (LEVELS, {"block": {"f": [1, 2]}}, "both"),
        (LEVELS, {"replicates": 0}, "replicates"),
        (LEVELS, {"seed": -1}, "seed"),
        (LEVELS, {"replicates": 10**9}, "runs, above"),
        (LEVELS, {"fraction": 2}, "unlike windows"),
        (two_level(4), {"fraction": 3}, "a half"),
        (two_level(4), {"fraction": 4}, "2 at most"),
        (two_level(16), {"fraction": 4}, "at most 15"),
    ],
)
def test_bad_input_is_named(factors, options, cause):
    with pytest.raises(InputError, match=cause):
        factorial(factors, **options)
