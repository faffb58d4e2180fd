"""The settings that a search or a sweep may try."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from simpiv.core.errors import InputError
from simpiv.core.setup import Setup, paths
from simpiv.core.setup.model import STUDY_TABLES
from simpiv.core.setup.optimize import MOST_CANDIDATES, Optimize

_LOG_RATIO = 4  # a range of at least this ratio is searched evenly in its logarithm
_DEFAULT_STEPS = 9
# As they are engraved on a lens. Every third is a full stop.
_THIRD_STOPS = (
    *(1.0, 1.1, 1.2, 1.4, 1.6, 1.8, 2.0, 2.2, 2.5, 2.8, 3.2, 3.5, 4.0, 4.5, 5.0, 5.6, 6.3, 7.1),
    *(8.0, 9.0, 10.0, 11.0, 13.0, 14.0, 16.0, 18.0, 20.0, 22.0, 25.0, 29.0, 32.0, 36.0, 40.0),
    *(45.0, 51.0, 57.0, 64.0),
)


@dataclass(frozen=True)
class Choice:
    """A key with a list of values. `numbers` has them in SI, if each is one number."""

    key: str
    levels: tuple[Any, ...]
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, setup: Setup, key: str, values: Iterable[Any]) -> "Choice":
        """Each value is checked, and kept once."""
        if paths.split(key)[0] in STUDY_TABLES:
            raise InputError(f"{key:.80}: is a key of a study, which cannot be varied")
        values = [values] if isinstance(values, str) else list(values)
        if len(values) > MOST_CANDIDATES:
            raise InputError(f"{key:.80}: give at most {MOST_CANDIDATES} values")
        changed = (setup.override({key: value}) for value in values)
        distinct = {repr(each.stored(key)): each for each in changed}.values()
        if len(distinct) < 2:
            raise InputError(f"{key:.80}: give two or more different values")
        numbers = tuple(_number(each, key) for each in distinct)
        levels = tuple(each.stored(key) for each in distinct)
        return cls(key, levels, () if None in numbers else cast(tuple[float, ...], numbers))

    @property
    def is_ordered(self) -> bool:
        return bool(self.numbers)

    @cached_property
    def _ascending(self) -> list[Any]:
        return [self.levels[i] for i in np.argsort(self.numbers or range(len(self.levels)))]

    def place(self, level: Any) -> float:
        """How far along the ascending values a level lies, from 0 to 1."""
        return self._ascending.index(level) / (len(self.levels) - 1)

    def at(self, place: float) -> Any:
        """The level nearest a `place`."""
        return self._ascending[round(min(max(place, 0), 1) * (len(self.levels) - 1))]

    def nearest(self, setup: Setup) -> Any:
        """The setup's own value, or the number nearest it, or else the first level."""
        if (level := setup.stored(self.key)) in self.levels:
            return level
        if self.numbers and (number := _number(setup, self.key)) is not None:
            return self.levels[int(abs(np.array(self.numbers) - number).argmin())]
        return self.levels[0]


def _number(setup: Setup, key: str) -> float | None:
    """A key's value in SI, if it is one number."""
    value = None if setup.stored(key) is None else setup.get(key)
    return value if type(value) in (int, float) else None


@dataclass(frozen=True)
class Range:
    """A key with any value from `low` to `high` in SI, written in a `unit` of size `scale`."""

    key: str
    low: float
    high: float
    unit: str
    scale: float
    is_ordered: ClassVar[bool] = True

    @classmethod
    def of(cls, setup: Setup, key: str, ends: Iterable[Any]) -> "Range":
        """The ends may come in either order."""
        return cls.spanning(Choice.of(setup, key, ends))

    @classmethod
    def spanning(cls, choice: Choice) -> "Range":
        """From the least of some values to the greatest."""
        key, levels, numbers = choice.key, choice.levels, choice.numbers
        if not numbers:
            raise InputError(f"{key}: is not one number, so it has no range; list its values")
        largest = int(np.abs(numbers).argmax())
        digits, _, unit = str(levels[largest]).partition(" ")
        return cls(key, min(numbers), max(numbers), unit, numbers[largest] / float(digits))

    @property
    def is_whole(self) -> bool:
        return isinstance(self.low, int)

    @property
    def is_logarithmic(self) -> bool:
        return 0 < _LOG_RATIO * self.low <= self.high

    @property
    def levels(self) -> tuple[Any, ...]:
        """The two ends."""
        return self.level(self.low), self.level(self.high)

    def level(self, number: float) -> Any:
        """The value near this number that one would set in the lab: it has few digits."""
        if self.is_whole:
            return round(number)
        top, width = max(-self.low, self.high), self.high - self.low
        digits = max(3, 2 + math.ceil(math.log10(top / width)))
        low, high = (float(f"{end / self.scale:.12g}") for end in (self.low, self.high))
        value = min(max(float(f"{number / self.scale:.{digits}g}"), low), high)
        value = {self.low: low, self.high: high}.get(number, value)
        return f"{value:.12g} {self.unit}" if self.unit else value

    def share(self, number: float) -> float:
        """How far along the range a number lies, from 0 to 1."""
        along = np.log if self.is_logarithmic else float
        return float((along(number) - along(self.low)) / (along(self.high) - along(self.low)))

    def place(self, level: Any) -> float:
        """The `share` of one of this range's own levels."""
        share = self.share(float(str(level).partition(" ")[0]) * self.scale)
        return min(max(round(share, 9), 0.0), 1.0)

    def at(self, place: float) -> Any:
        """A round level near a `place`. On a logarithmic scale they are at most 5 % apart."""
        if not 0 < place < 1:
            return self.levels[place >= 1]
        if not self.is_logarithmic:
            return self.level(self.low + place * (self.high - self.low))
        value = self.low * (self.high / self.low) ** place / self.scale
        parts = 2 if f"{value:e}".startswith("1") else 1
        rounded = float(f"{parts * value:.2g}") / parts * self.scale
        return self.level(min(max(rounded, self.low), self.high))

    def nearest(self, setup: Setup) -> Any:
        """The level nearest the setup's own value, or the middle if it has none."""
        number = _number(setup, self.key)
        return self.at(0.5) if number is None else self.level(min(max(number, self.low), self.high))

    def steps(self, count: int) -> list[Any]:
        """`count` values from end to end, evenly spaced on the range's linear or log scale."""
        if not 2 <= count <= MOST_CANDIDATES:
            raise InputError(f"steps: give 2 to {MOST_CANDIDATES}, not {count}")
        spaced = np.geomspace if self.is_logarithmic else np.linspace
        return [self.level(float(number)) for number in spaced(self.low, self.high, count)]


Dimension = Choice | Range


def beside(dimension: Dimension, level: Any, step: float) -> Any:
    """The level a `step` further along, or the next one if that is the same; at an end, itself."""
    place = dimension.place(level)
    while (other := dimension.at(place + step)) == level and 0 < place + step < 1:
        step *= 1.5
    return other


def with_real_stops(dimension: Dimension) -> Dimension:
    """A range of f-numbers as the full stops in it, or the third stops if those are under three."""
    if not isinstance(dimension, Range) or paths.split(dimension.key)[-1] != "f_number":
        return dimension
    for stops, fewest in ((_THIRD_STOPS[::3], 3), (_THIRD_STOPS, 2)):
        within = tuple(stop for stop in stops if dimension.low <= stop <= dimension.high)
        if len(within) >= fewest:
            return Choice(dimension.key, within, within)
    return dimension


def search_space(setup: Setup) -> list[Dimension]:
    """The keys of the setup's `[optimize]` table, each with its range or choices; perhaps none."""
    table, base = setup.optimize or Optimize.model_validate({}), setup.without_studies()
    space: list[Dimension] = [Range.of(base, *item) for item in table.ranges.items()]
    space += [Choice.of(base, *item) for item in table.choices.items()]
    spelt = [paths.split(dimension.key) for dimension in space]
    for dimension, steps in zip(space, spelt, strict=True):
        if spelt.count(steps) > 1:
            raise InputError(f"optimize: {dimension.key} is given twice; keep one")
        if steps in (["run"], ["run", "seed"], ["run", "pairs"]):
            raise InputError(f"optimize: {dimension.key} only changes the sampling; remove it")
    return space


def sweep_values(setup: Setup, key: str, values: Iterable[Any] | None, steps: int | None) -> Choice:
    """The `values` of a sweep, or `steps` between two of them, or else those of `[optimize]`."""
    if values is not None:
        if steps is None:
            return Choice.of(setup, key, values)
        if len(ends := [values] if isinstance(values, str) else list(values)) != 2:
            raise InputError(f"steps: needs the two ends of a range, not {len(ends)} values.")
        return Choice.of(setup, key, Range.of(setup, key, ends).steps(steps))
    for d in search_space(setup):
        if paths.split(d.key) == paths.split(key):
            d = with_real_stops(d) if steps is None else d
            count = _DEFAULT_STEPS if steps is None else steps
            return Choice.of(setup, key, d.steps(count) if isinstance(d, Range) else d.levels)
    raise InputError(
        f'{key:.80}: give its values, as in simpiv sweep SETUP laser.dt "20 us" "40 us".'
    )
