"""A back end that gives every call to two others, and notes how far their answers differ."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simpiv.backends.correlation import MARGIN_COLUMNS, MARGIN_ROWS, Pending
from simpiv.backends.protocol import Backend
from simpiv.backends.team import Team

ROUNDING = 1e-4  # of the largest value of a component
# Rounding can tip a choice between two peaks, or a count of electrons. One call may have this many
# such values, and this share more.
_STRAYS, _STRAY_SHARE = 2, 1e-3
# These change their first argument.
_IN_PLACE = "accumulate", "count_fractions", "average_frames", "add_planes"


class _OnDevice(np.ndarray):
    """Marks what a GPU would hold, apart from what stays on the host."""


@dataclass
class Agreement:
    """Of one primitive, over all its calls. A value is `apart` if more than rounding separates."""

    values: int = 0
    apart: int = 0
    passed: bool = True


class Mirror:
    """Works as `reference`, whose arrays must be NumPy's. `candidate` gets the same inputs."""

    def __init__(self, reference: Backend, candidate: Backend) -> None:
        self._reference, self._candidate = reference, candidate
        self.name, self.batch_memory = reference.name, reference.batch_memory
        self.team, self.lanes, self.holds = Team(1), 1, reference.holds
        self.agreements: dict[str, Agreement] = {}

    def asarray(self, host: np.ndarray) -> np.ndarray:
        return self._reference.asarray(host).view(_OnDevice)

    upload = asarray

    def concatenate(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        return self.asarray(np.concatenate(batches))

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(array)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(Backend, name):
            raise AttributeError(name)
        return functools.partial(self._call, name)

    def _call(self, name: str, *arguments: Any) -> Any:
        copies = _mapped(self._candidate.asarray, arguments, _OnDevice)
        found = getattr(self._candidate, name)(*copies)
        expected = getattr(self._reference, name)(*_mapped(np.asarray, arguments, _OnDevice))
        wanted, given = expected, found
        if name in _IN_PLACE:
            wanted, given = (expected, arguments[0]), (found, copies[0])
        agreement = self.agreements.setdefault(name, Agreement())
        for want, got in _arrays(wanted, given):
            got = self._candidate.to_host(got)
            if name == "deform":  # whose margins hold anything
                rows, columns = expected.rows + MARGIN_ROWS, expected.columns + MARGIN_COLUMNS
                want, got = (a[..., MARGIN_ROWS:rows, MARGIN_COLUMNS:columns] for a in (want, got))
                if len(arguments) > 5 and arguments[5] is not None:
                    want, got = (_pending_only(a, arguments[5]) for a in (want, got))
            apart = count_apart(want, got)
            agreement.values += want.size
            agreement.apart += apart
            agreement.passed &= apart <= min(_STRAYS + _STRAY_SHARE * want.size, want.size / 10)
        return _mapped(self.asarray, expected, np.ndarray)


def _pending_only(frames: np.ndarray, pending: Pending) -> np.ndarray:
    """Deformed frames, with zeros for the pixels that no pending window needed."""
    width, height, step_x, step_y = pending.windows[:4]
    kept = np.zeros_like(frames)
    for pair, i, j in np.argwhere(pending.work):
        window = np.s_[pair, :, i * step_y : i * step_y + height, j * step_x : j * step_x + width]
        kept[window] = frames[window]
    return kept


def count_apart(expected: np.ndarray, found: np.ndarray) -> int:
    """How many values differ by more than rounding. Axis 1 may hold components of any scale."""
    if (expected.shape, expected.dtype) != (found.shape, found.dtype):
        return expected.size
    if expected.dtype.kind != "f":
        counts = 1 if expected.dtype == np.uint16 else 0
        return int(np.count_nonzero(abs(expected.astype(np.int64) - found) > counts))
    others = (0, *range(2, expected.ndim)) if expected.ndim > 2 else None
    scale = np.nan_to_num(abs(expected)).max(axis=others, keepdims=True, initial=0)
    close = abs(expected - found) <= ROUNDING * scale
    return int(np.count_nonzero(~(close | np.isnan(expected) & np.isnan(found))))


def _mapped(function: Callable[[Any], Any], tree: Any, kind: type) -> Any:
    """Nested tuples, with `function` applied to each leaf of that `kind`."""
    if isinstance(tree, tuple):
        branches = (_mapped(function, branch, kind) for branch in tree)
        return getattr(tree, "_make", tuple)(branches)
    return function(tree) if isinstance(tree, kind) else tree


def _arrays(expected: Any, found: Any) -> Iterator[tuple[np.ndarray, Any]]:
    if isinstance(expected, tuple):
        for branches in zip(expected, found, strict=True):
            yield from _arrays(*branches)
    elif isinstance(expected, np.ndarray):
        yield np.asarray(expected), found
