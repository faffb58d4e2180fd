"""Pairs that measure no flow: repeated frames, and blank ones."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np

from simpiv.backends.correlation import WEAK_RATIO
from simpiv.core.errors import InputError, warn
from simpiv.core.status import Status
from simpiv.core.wording import counted

_STILL, _MOVING = 0.1, 0.5  # px, the shift that nineteen in twenty valid vectors stay below
_VALID_BY_CHANCE = 0.15  # pure noise passes the median test at about one node in twenty
_LONGEST_REPEAT = 5  # pairs
_MOST_NAMED = 10


class Finding(IntEnum):
    """What a pair shows. Of several cameras' findings, the highest counts."""

    MOVING = 0
    SLOW = 1
    STILL = 2
    NOISE = 3
    IDENTICAL = 4
    BLANK = 5


_REPEATS = {
    "identical": {Finding.IDENTICAL},
    "still": {Finding.IDENTICAL, Finding.STILL},
    "none": set[Finding](),
}
_REASONS = {
    Finding.STILL: "still",
    Finding.NOISE: "blank",
    Finding.IDENTICAL: "identical",
    Finding.BLANK: "blank",
}
_MESSAGES = {
    "blank": "a frame is blank or holds no particles that the other shows",
    "still": f"nothing moves by {_STILL} px",
    "identical": (
        "the two frames are identical. If the recording repeats frames, check the Δt of the other "
        "pairs; if these are noise-free images at rest, give --repeats none"
    ),
}


def is_blank(frame: np.ndarray) -> bool:
    """Whether all pixels are the same. One row settles it for nearly every image."""
    first = frame[0, 0]
    return (
        frame[-1, -1] == first
        and (frame[len(frame) // 2] == first).all()
        and (frame == first).all()
    )


def frames_finding(a: np.ndarray, b: np.ndarray) -> Finding:
    """What the recorded pixels tell, before any background is subtracted."""
    if is_blank(a) or is_blank(b):
        return Finding.BLANK
    same = (a[len(a) // 2] == b[len(b) // 2]).all() and np.array_equal(a, b)
    return Finding.IDENTICAL if same else Finding.MOVING


class PairField(NamedTuple):
    """A numbered pair's variables on (y, x). A Dataset takes longer to make than a GPU's field."""

    number: int
    finding: int
    maps: dict[str, np.ndarray]


def field_findings(maps: dict[str, np.ndarray]) -> np.ndarray:
    """What one camera's vectors (pair, y, x) in px tell of each pair."""
    valid, shift = maps["status"] <= Status.SECOND_PEAK, np.hypot(maps["u"], maps["v"])

    def count(chosen: np.ndarray) -> np.ndarray:
        return chosen.sum(axis=(1, 2))

    good, unmasked = count(valid), count(maps["status"] != Status.MASKED)
    weak = 2 * count(valid & (maps["peak_ratio"] < WEAK_RATIO)) > good
    noise = (good < _VALID_BY_CHANCE * unmasked) & (weak | (good == 0))
    still, slow = (count(valid & (shift < most)) >= 0.95 * good for most in (_STILL, _MOVING))
    found = Finding.NOISE, Finding.STILL, Finding.SLOW
    return np.select([noise, still & (good > 0), slow], found, Finding.MOVING)


class Screen:
    """Takes the vectors out of the pairs that measure no flow, and names those pairs.

    `repeats` tells which pairs are repeated frames: the "identical" ones, the "still" ones too, or
    "none".
    """

    def __init__(self, repeats: str) -> None:
        if not isinstance(repeats, str) or repeats not in _REPEATS:
            raise InputError(f"--repeats: {repeats!r:.40} is not one of {', '.join(_REPEATS)}.")
        self._repeats, self._unusable = repeats, _REPEATS[repeats] | {Finding.BLANK}
        self._findings: dict[int, Finding] = {}
        self._left_out: dict[int, str] = {}

    def __call__(self, field: PairField, in_series: bool) -> PairField:
        """The field, with no signal anywhere if its finding tells so."""
        finding = self._findings[field.number] = Finding(field.finding)
        if finding not in self._unusable and not (in_series and finding == Finding.NOISE):
            return field
        self._left_out[field.number], status = _REASONS[finding], field.maps["status"]
        lost = np.where(status == Status.MASKED, status, np.uint8(Status.NO_SIGNAL))
        maps = {
            n: lost if n == "status" else np.full_like(a, np.nan) for n, a in field.maps.items()
        }
        return field._replace(maps=maps)

    def admits(self, number: int, finding: Finding) -> bool:
        """Whether a pair may join an ensemble, given what its frames tell."""
        if finding in self._unusable:
            self._left_out[number] = _REASONS[finding]
        return finding not in self._unusable

    def report(self, names: dict[int, str]) -> list[dict[str, int | str]]:
        """Warn of the pairs that were left out or are in doubt, and list the former."""
        for reason, message in _MESSAGES.items():
            if numbers := [n for n, given in self._left_out.items() if given == reason]:
                warn(f"{_named(numbers, names)}: left out of statistics, since {message}.")
        if self._repeats == "identical" and (numbers := self._sudden_halts()):
            warn(
                f"{_named(numbers, names)}: nothing moves, though it does just before or after. "
                "Compression makes repeated frames differ a little; if that is the cause, give "
                "--repeats still, and else --repeats none."
            )
        return [{"pair": n, "name": names[n], "reason": why} for n, why in self._left_out.items()]

    def _sudden_halts(self) -> list[int]:
        """Short runs of still pairs beside moving ones. A real flow slows down before it rests."""
        usable = [n for n in self._findings if n not in self._left_out]
        runs = [(finding, list(run)) for finding, run in groupby(usable, self._findings.get)]
        halts = []
        for k, (finding, numbers) in enumerate(runs):
            around = {finding for finding, _ in runs[max(k - 1, 0) : k + 2]}
            if finding == Finding.STILL and Finding.MOVING in around:
                halts += numbers if len(numbers) <= _LONGEST_REPEAT else []
        return halts


def _named(numbers: Sequence[int], names: dict[int, str]) -> str:
    listed = ", ".join(f"pair {n} ({names[n]})" for n in numbers[:_MOST_NAMED])
    more = len(numbers) - _MOST_NAMED
    return f"{listed} and {counted(more, 'other pair')}" if more > 0 else listed
