"""The error of a whole field, at points that depend neither on its grid nor on its valid vectors.

Valid vectors alone would favour settings that reject the hard ones, and a grid's own nodes would
favour one too coarse to fall on them. So the field is taken as its user gets it, with the replaced
vectors, and interpolated linearly to the points. A gap takes the value of the nearest vector.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from simpiv.backends.protocol import DeviceArray
from simpiv.core.setup import Setup
from simpiv.core.status import Status
from simpiv.study.engine.chain import MeasurementChain
from simpiv.study.engine.errors import independent_blocks
from simpiv.study.engine.estimates import ratio, ratio_unc, root_unc
from simpiv.study.engine.sums import MOST_BLOCKS, Batch, Sums, cosines, section
from simpiv.study.engine.time_correlation import time_correlation

Region = tuple[tuple[float, ...], ...]  # (left, right), (bottom, top)

_POINTS, _STRIDE = 4181, 2584  # a Fibonacci lattice, which falls in step with no grid
_POINTS_COLUMN = -2  # of the history
_MOST_WAITING = 2**22  # vectors that stay on the device until they are fetched together


@dataclass(frozen=True)
class CommonPoints:
    """Points spread evenly over a region of the sheet. Give it to a `Trial` as an observer."""

    region: Region

    def __call__(self, chain: MeasurementChain) -> "_FieldError":
        return _FieldError(chain, _sampling(self.region, tuple(chain.x), tuple(chain.y)))


class _Sampling(NamedTuple):
    points: np.ndarray  # (3, point), in m
    weights: sparse.csr_array  # (point, node)
    nearest: np.ndarray  # each point's node


@lru_cache(maxsize=16)
def _sampling(region: Region, x: tuple[float, ...], y: tuple[float, ...]) -> _Sampling:
    number = np.arange(_POINTS)
    shares = (np.array([number, number * _STRIDE % _POINTS]) + 0.5) / _POINTS
    low, high = np.array(region).T[..., None]
    points = low + shares * (high - low)
    columns, rows = _index(np.array(x), points[0]), _index(np.array(y), points[1])
    return _Sampling(
        np.pad(points, ((0, 1), (0, 0))).astype(np.float32),
        _bilinear(rows, columns, (len(y), len(x))),
        (np.rint(rows) * len(x) + np.rint(columns)).astype(int),
    )


class _FieldError:
    def __init__(self, chain: MeasurementChain, sampling: _Sampling) -> None:
        self._chain, self._shape = chain, (len(chain.y), len(chain.x))
        self._points = chain.backend.asarray(sampling.points)
        self._weights, self._nearest = sampling.weights, sampling.nearest
        self._waiting: list[tuple[range, tuple[DeviceArray, ...]]] = []
        self._pairs, self._components = chain.scene.setup.run.pairs, chain.geometry.components
        self._powers = np.zeros((3, self._components, _POINTS))
        # As in a trial's history: each component's Σerror², then the points, then the pairs.
        self._history = np.zeros((min(self._pairs, MOST_BLOCKS), self._components + 2))
        flow, run = chain.scene.flow, chain.scene.setup.run
        is_correlated = flow.pairs_are_correlated(run.interval)
        self._instants = flow.distinct_pairs(run.pairs) if is_correlated else 1
        # The history's columns, summed with each of the `cosines`.
        self._waves = np.zeros((len(cosines(np.arange(1), self._instants)), self._components + 2))

    def add(self, batch: Batch) -> None:
        truth = self._chain.scene.truth(self._points, batch.pairs, self._chain.run)
        arrays = batch.measured.values, batch.measured.status, batch.truth, truth
        self._waiting.append((batch.pairs, arrays))
        if sum(len(pairs) for pairs, _ in self._waiting) * math.prod(self._shape) > _MOST_WAITING:
            self._fetch()

    def sums(self) -> Sums:
        self._fetch()
        return {
            "field/powers": self._powers,
            "field/history": self._history,
            "field/waves": self._waves,
        }

    def _fetch(self) -> None:
        for pairs, arrays in self._waiting:
            on_host = map(self._chain.backend.to_host, arrays)
            for pair, values, status, true_at_nodes, truth in zip(pairs, *on_host, strict=True):
                field = self._at_points(values[: self._components], np.isnan(true_at_nodes[0]))
                wanted = np.isfinite(truth[0]) & (status[self._nearest] != Status.MASKED)
                self._add_pair(pair, np.where(wanted, field - truth[: len(field)], 0), wanted)
        self._waiting.clear()

    def _at_points(self, values: np.ndarray, solid: np.ndarray) -> np.ndarray:
        gaps = ~np.isfinite(values).all(axis=0) | solid
        return (self._weights @ _filled(values, gaps.reshape(self._shape)).T).T

    def _add_pair(self, pair: int, error: np.ndarray, wanted: np.ndarray) -> None:
        squares = error**2
        for total, term in zip(self._powers, (wanted, error, squares), strict=True):
            total += term
        row = np.array([*squares.sum(axis=1), np.count_nonzero(wanted), 1])
        self._history[pair * len(self._history) // self._pairs] += row
        self._waves += cosines(np.array([pair]), self._instants) * row


def _index(axis: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The fractional node number of each place. Beyond the last node it is that node's."""
    order = np.argsort(axis)
    return np.interp(places, axis[order], order)


def _bilinear(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    def neighbours(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.array([np.floor(index), np.ceil(index)]), np.array([1 - index % 1, index % 1])

    (row, down), (column, across) = neighbours(rows), neighbours(columns)
    nodes = (row[:, None] * shape[1] + column).astype(int).ravel()
    entries = (down[:, None] * across).ravel(), (np.tile(np.arange(len(rows)), 4), nodes)
    return sparse.csr_array(entries, (len(rows), math.prod(shape)))


def _filled(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The field with each gap given its nearest vector, or all zeros if it has no vector."""
    if gaps.all():
        return np.zeros_like(values)
    if not gaps.any():
        return values
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return values[:, np.ravel_multi_index(tuple(nearest), gaps.shape).ravel()]


def field_errors(sums: Sums, setup: Setup, components: list[int]) -> dict[str, float]:
    """The `rms` length of these components' error, with `rms_unc`, and its `random` part."""
    field = section(sums, "field/")
    count, total, total_squares = field["powers"][:, components]
    time = time_correlation(sums)
    rows = field["waves"] if time else independent_blocks({"history": field["history"]}, setup)
    squares, points = rows[:, components].sum(axis=1, keepdims=True), rows[:, [_POINTS_COLUMN]]
    square_unc = time.mean_square_unc(squares, points) if time else ratio_unc(squares, points)
    rms = np.sqrt(ratio(total_squares.sum(), count[0].sum()))
    scatter = np.nansum(total_squares - ratio(total**2, count))
    return {
        "rms": float(rms),
        "rms_unc": float(root_unc(rms, square_unc[0])),
        "random": float(np.sqrt(ratio(np.maximum(scatter, 0), np.maximum(count[0] - 1, 0).sum()))),
    }
