"""The numbers in file names, read as a person reads them: 6 before 10, 0.25 before 0.5, -2 first.

One name cannot tell a minus from a hyphen, or 1.10 from the tenth of run 1, so names are read
together.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from simpiv.core.errors import warn

Number = int | Decimal

_NUMBER = re.compile(
    r"(?P<signs>[-+]*)(?P<whole>[0-9]+)"
    r"(?:(?P<mark>[.,p])(?P<fraction>[0-9]+)(?![0-9]|[.,][0-9]))?"
    r"(?P<exponent>e[-+][0-9]{1,3}(?![0-9]))?"
    r"(?P<unit>[nuμm]?s(?![a-z0-9]))?"
)
_SUFFIX = re.compile(r"\.[a-z][a-z0-9]*$")
_SECONDS = {"ns": -9, "us": -6, "μs": -6, "ms": -3}


class Name(NamedTuple):
    """A name as the text between its numbers, which one series shares, and those numbers."""

    pattern: tuple[str, ...]
    numbers: tuple[Number, ...]


class _Place(NamedTuple):
    """How the numbers at one place in the names are read."""

    hyphens: int  # a dash beyond so many is a minus
    decimal: bool


def stem_of(file: Path) -> str:
    """The whole path in lower case, without its suffix. The .25 of t0.25 is no suffix."""
    return _SUFFIX.sub("", str(file).casefold().replace("−", "-"))


def shared_start(texts: Sequence[str]) -> str:
    """The letters that all the texts begin with."""
    first, last = min(texts), max(texts)
    return next((first[:k] for k, letter in enumerate(first) if letter != last[k]), first)


def _numbers_in(file: Path) -> Iterable[tuple[tuple[str, ...], re.Match[str] | None]]:
    """Each number with the texts before it, and last the whole pattern with None."""
    stem, end = stem_of(file), 0
    texts: tuple[str, ...] = ()
    for match in _NUMBER.finditer(stem):
        texts, end = (*texts, stem[end : match.start()]), match.end()
        yield texts, match
    yield (*texts, stem[end:]), None


def _place(texts: tuple[str, ...], dashes: set[int], fractions: set[str]) -> _Place:
    after_separator = not texts[-1][-1:].isalnum() and (bool(texts[-1]) or len(texts) == 1)
    hyphens = min(dashes)
    if len(dashes) == 1:
        hyphens = 0 if after_separator else min(hyphens, 1)
    # Decimals of unequal length drop their last zeros, and counts of unequal length their first.
    long = [fraction for fraction in fractions if len(fraction) > 1]
    counts = any(f.endswith("0") for f in long) and not any(f.startswith("0") for f in long)
    counts = counts and len(set(map(len, fractions))) > 1
    # So 2024.1.9 has three counts.
    return _Place(hyphens, decimal=not counts and not (len(texts) > 1 and texts[-1] in (".", ",")))


def _values(match: re.Match[str], place: _Place) -> list[Number]:
    sign = -1 if match["signs"].count("-") > place.hyphens else 1
    if not (match["fraction"] or match["exponent"] or match["unit"]):
        return [sign * int(match["whole"])]
    if match["fraction"] and not place.decimal:
        return [sign * int(match["whole"]), int(match["fraction"])]
    value = Decimal(f"{match['whole']}.{match['fraction'] or ''}{match['exponent'] or ''}")
    return [sign * value.scaleb(_SECONDS.get(match["unit"], 0))]


def read_names(files: Sequence[Path]) -> list[Name]:
    """The pattern and the numbers of each file's name, its folders included."""
    seen: dict[tuple[str, ...], tuple[set[int], set[str]]] = defaultdict(lambda: (set(), set()))
    for file in files:
        for texts, match in _numbers_in(file):
            if match:
                seen[texts][0].add(match["signs"].count("-"))
                seen[texts][1].update(filter(None, [match["fraction"]]))
    places = {texts: _place(texts, *found) for texts, found in seen.items()}
    names = []
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}  # so that a long series holds one copy
    for file in files:
        parts: list[str] = []
        numbers: list[Number] = []
        for texts, match in _numbers_in(file):
            values = _values(match, places[texts]) if match else []
            parts += [texts[-1], "."] if len(values) == 2 else [texts[-1]]
            numbers += values
        pattern = tuple(parts)
        names.append(Name(shared.setdefault(pattern, pattern), tuple(numbers)))
    return names


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    """Files by the text and the numbers of their names, whatever the letter case."""
    files = sorted(files, key=str)
    keys = [
        [part for pair in zip_longest(*name) for part in pair if part is not None]
        for name in read_names(files)
    ]
    return [files[k] for k in sorted(range(len(files)), key=keys.__getitem__)]


def warn_of_doubtful_signs(files: Sequence[Path]) -> None:
    """Warn of t-3, t-2, t-1, which may be times before a trigger and are read as 3, 2, 1."""
    found = [re.search(r"(?<![a-z])(?:t|time|z)-([0-9.]+)", stem_of(Path(f.name))) for f in files]
    numbers = {match[1] for match in found if match}
    if len(numbers) > 1 and all(found) and all(number.strip("0.") for number in numbers):
        warn(
            f"{files[0]}: the dash in the names was taken for a hyphen, so this file comes first. "
            "If it is a minus, list the files in their order."
        )


def counters(files: Sequence[Path]) -> list[list[Number]]:
    """The numbers that vary between the names of one series. Unlike names have none."""
    names = read_names(files)
    if len({name.pattern for name in names}) > 1:
        return []
    columns = zip(*(name.numbers for name in names), strict=True)
    return [list(column) for column in columns if len(set(column)) > 1]
