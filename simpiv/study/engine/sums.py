"""What a range of pairs leaves behind: sums that add up, and so can be made anywhere.

Sums are float64 arrays by name. Nodes lie along the last axis, in the order of the grid's rows.
Checkpoints store them so. Only this module knows which row or column of an array holds what.

    counts                    how often each node had each status, or was solid
    <group>/count, /first     Σ1 and Σx, for the groups error, measured and true
    <group>/products          Σx_i x_j, stored as in `backends.statistics`
    error/third, /fourth      Σx³ and Σx⁴
    quality                   stated uncertainties and stereo residuals: see `quality`
    history                   totals by block of consecutive pairs: see `columns`, `block_pairs`
    fractions                 sub-pixel histograms: see `subpixel_counts`
    waves/<name>              of correlated pairs: sums weighted by `cosines`, on a first axis, of
                              the count, error, its square, measured, and history's columns
    calibration/<name>        variances between calibrations, which are added after the last pair
    backend/<name>            the pairs that this back end worked on
    fixed/<name>              what all pairs share, and so is not added
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np

from simpiv.backends.protocol import Backend, DeviceArray
from simpiv.backends.statistics import SOLID, Group, Measured, RunningSums, Total, entries
from simpiv.core.status import Status

Sums = dict[str, np.ndarray]
Advance = Callable[[int], None]  # called with the number of a chunk's pairs under way or done

MOST_BLOCKS = 512
_MOST_WAVES = 16


def merged(earlier: Sums, later: Sums) -> Sums:
    """Both sets together. Neither is changed."""
    common = (name for name in earlier if name in later and "fixed/" not in name)
    return later | earlier | {name: earlier[name] + later[name] for name in common}


def section(sums: Sums, prefix: str) -> Sums:
    """The sums whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): sums[name] for name in sums if name.startswith(prefix)}


def components(sums: Sums) -> str:
    """The names of the components that were measured."""
    return "uvw"[: len(sums["error/first"])]


def entry_names(names: str) -> list[tuple[str, str]]:
    """The two components of each stored entry of a symmetric matrix: (u, u), (u, v), (v, v)."""
    return list(combinations_with_replacement(names, 2))


class Quality(NamedTuple):
    """Sums over the valid vectors at each node. The arrays are views of the sums."""

    residual_squares: np.ndarray  # of stereo's reconstruction, in px²
    assessed: np.ndarray  # the number of vectors that stated an uncertainty
    covered: dict[str, np.ndarray]  # how many of those had an error within it, by component
    covariance: dict[tuple[str, str], np.ndarray]  # as they stated it, in m²/s²


def quality(sums: Sums) -> Quality:
    """The rows of `backends.statistics.RunningSums.quality`, by name."""
    names, (residual_squares, assessed, *rows) = components(sums), sums["quality"]
    covered = dict(zip(names, rows[: len(names)], strict=True))
    covariance = dict(zip(entry_names(names), rows[len(names) :], strict=True))
    return Quality(residual_squares, assessed, covered, covariance)


def columns(history: np.ndarray, total: Total) -> np.ndarray:
    """A total of each block: (block, component) if it has components, and else (block, 1)."""
    return history[:, total:-1:4] if total >= Total.ERROR else history[:, total : total + 1]


def block_pairs(history: np.ndarray) -> np.ndarray:
    """The number of pairs in each block."""
    return history[:, -1]


def cosines(pairs: np.ndarray, instants: int) -> np.ndarray:
    """The slowest cosines (wave, pair) over a flow that starts again after so many `instants`.

    The first is 1.
    """
    waves = np.arange(min(_MOST_WAVES + 1, instants))
    return np.cos(np.pi * np.outer(waves, (pairs % instants + 0.5) / instants))


def subpixel_counts(sums: Sums) -> dict[str, np.ndarray]:
    """The histograms (camera, axis, bin) of the "measured" and of the "true" displacements."""
    return dict(zip(("measured", "true"), sums["fractions"].swapaxes(0, 1), strict=True))


class Batch(NamedTuple):
    """Some pairs' velocities and their truth (pair, 3, n), in m/s on the device.

    `views` has each camera's displacement (pair, 2, n) in px, with its status.
    """

    pairs: range
    measured: Measured
    truth: DeviceArray
    views: list[tuple[DeviceArray, DeviceArray]]


class Observer(Protocol):
    """Watches one chunk of pairs. Only `sums` should wait for the device."""

    def add(self, batch: Batch) -> None: ...

    def sums(self) -> Sums: ...


class Job(Protocol):
    """Work that splits by pair, such as a `Trial`. A cluster needs it to be picklable."""

    @property
    def pairs(self) -> int: ...

    @property
    def is_serial(self) -> bool:
        """Whether its chunks must be done one at a time, in the caller's thread."""

    def identity(self, backend: Callable[[], Backend]) -> str: ...

    def sums(self, pairs: range, backend: Backend, advance: Advance) -> Sums: ...


class ErrorAccumulator:
    """The errors of a field of `components` at `nodes` points, in a series of `pairs` pairs.

    If the pairs are correlated, `instants` is how many of them pass before the flow starts again.
    """

    def __init__(
        self, backend: Backend, components: int, nodes: int, pairs: int, instants: int = 1
    ) -> None:
        self._instants = instants
        self._held: list[tuple[DeviceArray, DeviceArray, DeviceArray]] = []
        self._backend, self._components, self._pairs = backend, components, pairs
        matrix = entries(components)
        self._moments = RunningSums(
            backend.asarray(np.zeros((SOLID + 1, nodes), np.int32)),
            backend.asarray(np.zeros((len(Group), 1 + 4 * components + matrix, nodes), np.float32)),
            backend.asarray(np.zeros((2 + components + matrix, nodes), np.float32)),
        )
        self._numbers: list[int] = []
        self._totals: list[DeviceArray] = []

    def add(self, batch: Batch) -> None:
        self._totals.append(self._backend.accumulate(self._moments, batch.measured, batch.truth))
        self._numbers += batch.pairs
        if self._instants > 1:
            self._held.append((batch.measured.values, batch.measured.status, batch.truth))

    def sums(self) -> Sums:
        counts, powers, quality = (self._backend.to_host(a).astype(float) for a in self._moments)
        totals = np.concatenate([self._backend.to_host(batch) for batch in self._totals])
        rows = np.pad(totals.astype(float), ((0, 0), (0, 1)), constant_values=1)
        sums = {"counts": counts, "quality": quality, "history": self._history(rows)}
        if self._held:
            sums |= self._waves(rows)
        for group in Group:
            about_zero = _unshifted(powers[group], self._components, group == Group.ERROR)
            sums |= {f"{group.name.lower()}/{name}": value for name, value in about_zero.items()}
        return sums

    def _history(self, rows: np.ndarray) -> np.ndarray:
        """A row for each pair, or else for blocks with as many even pairs as odd ones."""
        together = 1 if self._pairs <= MOST_BLOCKS else 2
        groups = -(-self._pairs // together)
        history = np.zeros((min(groups, MOST_BLOCKS), rows.shape[1]))
        np.add.at(history, np.array(self._numbers) // together * len(history) // groups, rows)
        return history

    def _waves(self, rows: np.ndarray) -> Sums:
        c, to_host = self._components, self._backend.to_host
        values, status, truth = (
            np.concatenate([to_host(batch[k]) for batch in self._held]) for k in range(3)
        )
        error = values[:, :c] - truth[:, :c]
        valid = (status <= Status.SECOND_PEAK)[:, None] & np.isfinite(error).all(1, keepdims=True)
        error, measured = np.where(valid, error, 0), np.where(valid, values[:, :c], 0)
        series = {"count": valid, "error": error, "square": error**2, "measured": measured}
        weights = cosines(np.array(self._numbers), self._instants)
        sums = {f"waves/{name}": np.tensordot(weights, a, 1) for name, a in series.items()}
        return sums | {"waves/history": weights @ rows, "fixed/instants": np.array(self._instants)}


def _unshifted(powers: np.ndarray, c: int, higher: bool) -> Sums:
    """Sums of powers of x = s + d, from those of d."""
    (n,), s, d1, products, d3, d4 = np.split(powers, np.cumsum([1, c, c, entries(c), c]))
    i, j = np.triu_indices(c)
    first = d1 + n * s
    sums = {"count": n, "first": first, "products": products + s[i] * first[j] + s[j] * d1[i]}
    if higher:
        d2 = products[i == j]
        sums["third"] = d3 + s * (3 * d2 + s * (3 * d1 + s * n))
        sums["fourth"] = d4 + s * (4 * d3 + s * (6 * d2 + s * (4 * d1 + s * n)))
    return sums
