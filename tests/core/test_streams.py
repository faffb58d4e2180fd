import numpy as np
import pytest

from simpiv.core.streams import Draws, philox

# The known answers that Salmon et al. (2011) publish with Random123: key, counter, result.
KNOWN = [
    ("0 0", "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff " * 2, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    (
        "a4093822 299f31d0",
        "243f6a88 85a308d3 13198a2e 03707344",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


@pytest.mark.parametrize("case", KNOWN)
def test_philox_gives_the_published_answers(case):
    key, counter, expected = ([int(word, 16) for word in text.split()] for text in case)
    assert philox(np.array(key), *counter).tolist() == expected


def test_each_seed_and_run_has_its_own_key():
    cases = [(0, 0), (0, 1), (1, 0), (1, 11), (11, 1), (2**32, 0)]
    assert len({Draws.of(seed, run, []).key.tobytes() for seed, run in cases}) == len(cases)
