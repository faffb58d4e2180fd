"""Recorded pairs to vector fields, in batches, with the next batch being read meanwhile."""

import math
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.backends.team import WORKING_MEMORY
from simpiv.core.processing import Processing
from simpiv.piv.correlate import common_type, field_attrs, pixel_attrs, pixel_maps
from simpiv.piv.geometry import Geometry, View
from simpiv.piv.multipass import Correlator, Vectors
from simpiv.study.engine.batching import BatchSize
from simpiv.study.engine.chain import Reconstruction, correlation_bytes, measured_variables
from simpiv.study.engine.lanes import in_order, lanes_of
from simpiv.study.engine.sums import Advance
from simpiv.study.measured.screening import PairField, field_findings, frames_finding
from simpiv.uncertainty.fields import squared

CameraFrames = Sequence[tuple[np.ndarray, np.ndarray]]  # each camera's two frames of one pair
MasksOf = Callable[[int], Sequence[np.ndarray]]  # each camera's mask of a numbered pair

_LARGEST_BATCH = 64
# Of all frames of a batch. The host holds several, however large the card is.
_MOST_PIXELS = 32 << 20
_UNITLESS = "status", "peak_height", "peak_ratio"


def _subtract(frames: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Frames less their background, still as counts if no pixel falls below zero."""
    if frames.dtype == background.dtype == np.uint16 and (frames >= background).all():
        return frames - background
    return np.subtract(frames, background, dtype=np.float32)


def _stacked(frames: list[np.ndarray]) -> np.ndarray:
    """Frames in turn as (pair, 2, rows, columns)."""
    return np.array(frames, common_type(frames)).reshape(-1, 2, *frames[0].shape)


class _Read(NamedTuple):
    """What is known of a pair besides its pixels."""

    number: int
    finding: int
    masks: Sequence[np.ndarray]  # empty unless they change from pair to pair


class _Processor(NamedTuple):
    """What one back end holds for the series."""

    backend: Backend
    correlators: Sequence[Any]
    world: Reconstruction | None


class SeriesCorrelator:
    """Fields in px from one bare view, or in the world frame from a geometry.

    Without `dt`, world fields are displacements in m. `masks_of` is for masks that change.
    The `cards`, if given, share the pairs.
    """

    correlator_type = Correlator

    def __init__(
        self,
        backend: Backend,
        processing: Processing,
        geometry: View | Geometry,
        dt: float | None = None,
        masks_of: MasksOf | None = None,
        cards: Sequence[Backend] = (),
    ) -> None:
        self._masks_of, self._processing, self._dt = masks_of, processing, dt
        views = geometry.views if isinstance(geometry, Geometry) else (geometry,)
        self._processors = {}
        for card in cards or [backend]:
            make = partial(self.correlator_type, card, processing=processing)
            correlators = [make(shape=v.shape, mask=v.mask, dewarp=v.dewarp) for v in views]
            self._grid, world = correlators[0].grid, None
            if isinstance(geometry, Geometry):
                world = Reconstruction(card, geometry, self._grid, dt or 1.0)
            self._processors[card] = _Processor(card, correlators, world)
        self._first = self._processors[backend]
        self._per_pair = sum(correlation_bytes(view.shape, self._grid) for view in views)
        pixels = 2 * sum(math.prod(view.shape) for view in views)
        most = 1 if masks_of else _LARGEST_BATCH  # the pairs of a batch share a mask
        fitting = min(card.batch_memory() for card in self._processors) // self._per_pair
        self._batch = BatchSize(max(1, min(fitting, _MOST_PIXELS // pixels, most)))

    def fields(
        self, pairs: Iterable[tuple[int, CameraFrames]], backgrounds: Sequence[np.ndarray] = ()
    ) -> Generator[PairField, None, None]:
        """Each numbered pair's field. `backgrounds` are each camera's."""
        lanes = lanes_of(list(self._processors))
        if self._first.backend.name == "cpu":  # the other threads help within the kernels
            lanes = lanes[: max(1, WORKING_MEMORY // (2 * self._batch.pairs * self._per_pair))]
        with closing(self._read_ahead(iter(pairs), backgrounds)) as read:
            tasks = (partial(self._correlate, *batch) for batch in read)
            with closing(in_order(tasks, lanes, lambda done: None)) as batches:
                for batch in batches:
                    yield from batch

    def _read_ahead(
        self, pairs: Iterator[tuple[int, CameraFrames]], backgrounds: Sequence[np.ndarray]
    ) -> Generator[tuple[list[_Read], list[np.ndarray]], None, None]:
        """Batches of pairs and each camera's images, read by a second thread."""
        ended = threading.Event()
        wanted = takewhile(lambda _: not ended.is_set(), pairs)

        def read() -> tuple[list[_Read], list[np.ndarray]]:
            batch = list(islice(wanted, self._batch.pairs))
            by_camera = zip(*(cameras for _, cameras in batch), strict=True)
            images = [_stacked([frame for pair in own for frame in pair]) for own in by_camera]
            described = [self._describe(*pair) for pair in batch]
            return described, list(map(_subtract, images, backgrounds)) or images

        with ThreadPoolExecutor(1) as reader:
            try:
                coming = reader.submit(read)
                while (batch := coming.result())[0]:
                    coming = reader.submit(read)
                    yield batch
            finally:
                ended.set()  # so that Ctrl-C does not wait for a batch from a slow disk

    def _describe(self, number: int, cameras: CameraFrames) -> _Read:
        finding = max(frames_finding(a, b) for a, b in cameras)
        return _Read(number, finding, self._masks_of(number) if self._masks_of else ())

    def _correlate(
        self, pairs: list[_Read], images: list[np.ndarray], backend: Backend, advance: Advance
    ) -> list[PairField]:
        """A batch's fields, in several parts if memory cannot hold it whole."""
        own = self._processors[backend]
        correlators = list(map(Correlator.masked, own.correlators, pairs[0].masks))

        def work(part: slice) -> list[PairField]:
            advance(part.start)
            cameras = zip(correlators or own.correlators, images, strict=True)
            vectors = [run(backend.upload(stack[part])) for run, stack in cameras]
            return self._collect(own, pairs[part], vectors)

        return [field for part in self._batch.map(work, len(pairs)) for field in part]

    def _collect(
        self, own: _Processor, pairs: list[_Read], found: list[Vectors]
    ) -> list[PairField]:
        views = [pixel_maps(own.backend, vectors) for vectors in found]
        of_images = np.array([pair.finding for pair in pairs])
        findings = np.max([of_images, *map(field_findings, views)], axis=0)
        maps = views[0]
        if world := own.world:
            maps = measured_variables(own.backend, world(found))
            for name in ("peak_height", "peak_ratio"):  # of the worse camera
                maps[name] = np.min([camera[name] for camera in views], axis=0)
            rows, columns = np.ix_(np.argsort(world.y), np.argsort(world.x))
            maps = {n: a.reshape(views[0]["u"].shape)[:, rows, columns] for n, a in maps.items()}
        return [
            PairField(pair.number, int(findings[i]), {name: maps[name][i] for name in maps})
            for i, pair in enumerate(pairs)
        ]

    def dataset(self, fields: Sequence[PairField]) -> xr.Dataset:
        """Some fields on (t, y, x), with their pairs' numbers as `t`."""
        about = {name: pixel_attrs(name) for name in ("x", "y", *fields[0].maps)}
        axes = {"x": self._grid.x, "y": self._grid.y}
        attrs = field_attrs(self._first.backend, self._processing)
        if world := self._first.world:
            axes, unit = {"x": np.sort(world.x), "y": np.sort(world.y)}, "m/s" if self._dt else "m"
            attrs = attrs | {"frame": "world"} | ({"dt": self._dt} if self._dt else {})
            units = {n: squared(unit) if n.endswith("_cov") else unit for n in fields[0].maps}
            units |= {"x": "m", "y": "m", "residual": "px"}
            about = {n: {"units": u} for n, u in units.items()} | {n: about[n] for n in _UNITLESS}
        variables = {
            name: (("t", "y", "x"), np.array([field.maps[name] for field in fields]), about[name])
            for name in fields[0].maps
        }
        coordinates: dict[str, Any] = {n: (n, axis, about[n]) for n, axis in axes.items()}
        return xr.Dataset(variables, coordinates | {"t": [f.number for f in fields]}, attrs)
