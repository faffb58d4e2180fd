"""The multi-pass loop: predict, deform, correlate, validate, replace."""

from copy import copy
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from simpiv.backends.correlation import (
    FilterMode,
    Frames,
    Moves,
    PeakFit,
    Pending,
    Predictor,
    Windows,
    whole_lanes,
)
from simpiv.backends.protocol import Backend, DeviceArray
from simpiv.core.processing import Processing
from simpiv.piv import splines
from simpiv.piv.geometry import View
from simpiv.piv.grid import (
    check_offset,
    device_windows,
    inner_grid,
    offset_field,
    pass_grids,
    tapered,
)
from simpiv.piv.iteration import Batch, Iteration, Measured
from simpiv.piv.predictor import kept_prediction
from simpiv.piv.response import REFINING_PASSES, response

_REPLACEMENT_REACH = 2  # nodes


class Vectors(NamedTuple):
    """A batch of fields, on the device. Lengths are in px, u to the right and v down."""

    displacement: DeviceArray  # (pair, 2, ny, nx)
    status: DeviceArray  # (pair, ny, nx)
    peaks: DeviceArray  # (pair, 6, ny, nx), as `Correlation.correlate` gives them
    uncertainty: DeviceArray | None  # (pair, 2, ny, nx)

    @property
    def peak_height(self) -> DeviceArray:
        return self.peaks[:, 4]

    @property
    def peak_ratio(self) -> DeviceArray:
        return self.peaks[:, 5]

    def of_pairs(self, pairs: slice) -> "Vectors":
        """A part of the batch."""
        parts: list[Any] = [None if array is None else array[pairs] for array in self]
        return Vectors(*parts)


class Correlator:
    """Correlates batches of pairs of one `shape`, (rows, columns), with one set of settings.

    True in `mask`, which has that shape, excludes a pixel. `dewarp` is (2, rows', columns'): the
    recorded x and y for each pixel of a dewarped image. It joins the deformation, so that each
    pass interpolates once; grid and vectors are then those of the dewarped image.
    """

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        processing: Processing,
        mask: np.ndarray | None = None,
        dewarp: np.ndarray | None = None,
    ) -> None:
        self._backend, self._processing = backend, processing
        self._recorded_shape, self._source = shape, dewarp
        self._dewarp = None
        if dewarp is not None:
            self._dewarp = backend.asarray(with_gradients(dewarp))
            shape = dewarp.shape[1], dewarp.shape[2]
        self._shape = int(shape[0]), int(shape[1])
        self._grids = grids = pass_grids(self._shape, processing)
        check_offset(self._shape, processing)
        self.grid = grids[-1]
        self._degree = splines.DEGREES[processing.interpolation]
        predict = partial(kept_prediction, backend, shape=self._shape)
        self._predictions = [predict(*step) for step in pairwise(grids)]
        if processing.deforms or processing.uncertainty:
            self._again = predict(self.grid, self.grid)
        if processing.refine:
            self._inner_grid = inner = inner_grid(self._shape, processing)
            self._inward = predict(self.grid, inner)
            self._within = predict(inner, inner, fine=True)
            self._outward = predict(inner, self.grid, fine=True)
        self._set_mask(mask)

    def masked(self, mask: np.ndarray) -> Self:
        """This correlator with another mask, such as one pair's."""
        other = copy(self)
        other._set_mask(mask)
        return other

    def _set_mask(self, mask: np.ndarray | None) -> None:
        backend, processing = self._backend, self._processing
        self._mask = None if mask is None else backend.asarray(mask.astype(np.uint8))
        if self._source is not None:
            mask = _unseen(self._source, self._recorded_shape, mask)
        soft = processing.is_conditioned
        self._windows = [
            device_windows(backend, grid, mask, processing.weighting, soft and n > 0)
            for n, grid in enumerate(self._grids)
        ]
        last, iteration = self._windows[-1], partial(Iteration, backend, processing)
        if processing.deforms:
            sharp = tapered(backend, last, "sharp") if processing.sharpens else None
            self._last = iteration(self._again, last, last, sharp)
        if processing.refine:
            inner = device_windows(backend, self._inner_grid, mask, "square", True)
            self._inner = iteration(self._within, inner, tapered(backend, inner, "blackman"))
            self._outer = iteration(self._again, last, tapered(backend, last, "blackman"))

    def __call__(self, images: DeviceArray) -> Vectors:
        """Vectors for images (pair, 2, rows, columns) as `Correlation.ingest` takes them."""
        backend, processing, deforms = self._backend, self._processing, self._processing.deforms
        fit = PeakFit[processing.peak_fit.upper()]
        limits = processing.median_threshold, processing.median_epsilon
        recorded = backend.ingest(images, self._mask)
        frames = coefficients = self._flatten(recorded)
        if deforms or processing.uncertainty or self._dewarp is not None:
            taps = splines.prefilter(self._degree, processing.is_conditioned)
            coefficients = backend.filter(frames, taps, FilterMode.APPLY)
        if self._dewarp is not None:
            frames = recorded = self._deform(coefficients, None)
        batch, last = Batch(recorded, partial(self._deform, coefficients)), None

        start = offset_field(backend, self._grids[0], processing, len(recorded.data))
        peaks = backend.correlate(frames, recorded, self._windows[0], fit, start, start is not None)
        field, status = backend.validate(peaks, self._windows[0], *limits)
        for n, windows in enumerate(self._windows[1:], 1):
            prediction = self._predictions[n - 1]
            field = prediction.start(field, status)
            if deforms:
                frames = recorded  # frees the last pass's frames
                if len(set(self._grids[n:])) == 1:
                    repeats = len(self._grids) - 1 - n
                    last = self._last.first(batch, prediction, field, follow=not repeats)
                    last = self._last.repeat(batch, last, repeats)
                    last = self._last.settle(batch, last) if processing.converges else last
                    peaks, field, status = last.tracks.peaks, last.field, last.status
                    break
                frames = batch.deform(prediction.at_pixels(field), None)
            centres = prediction.at_nodes(field)
            peaks = backend.correlate(frames, recorded, windows, fit, centres, not deforms)
            field, status = backend.validate(peaks, windows, *limits)
        del frames
        if processing.refine:
            return self._refined(batch, field, status, last)
        unc = self._uncertainty(batch, field, status, last) if processing.uncertainty else None
        return Vectors(*backend.replace(field, status, _REPLACEMENT_REACH, False), peaks, unc)

    def _refined(
        self, batch: Batch, field: DeviceArray, status: DeviceArray, last: Measured | None
    ) -> Vectors:
        """Iterate on the inner grid, and measure the vectors from its field."""
        inner = self._inner.first(batch, self._inward, self._inward.start(field, status))
        inner = self._inner.repeat(batch, inner, REFINING_PASSES - 1)
        start = self._outward, self._inner.predictor(inner)
        outer = self._outer.again(batch, last, *start) if last else self._outer.first(batch, *start)
        tracks, field, status = outer
        unc = None
        if self._processing.uncertainty:
            matching = self._within.at_pixels(self._within.filled(inner.field, inner.status))
            unc = self._mismatch(batch.deform(matching, None), self._outer.plain, status, None)
        replaced = self._backend.replace(field, status, _REPLACEMENT_REACH, False)
        return Vectors(*replaced, tracks.peaks, unc)

    def _uncertainty(
        self, batch: Batch, field: DeviceArray, status: DeviceArray, last: Measured | None
    ) -> DeviceArray:
        """Each vector's uncertainty, from the mismatch of the frames once deformed by the field."""
        matched = batch.deform(self._again.at_pixels(self._again.filled(field, status)), None)
        moves = None if last is None else Moves(last.tracks.basis, self._last.predictor(last))
        return self._mismatch(matched, self._windows[-1], status, moves)

    def _mismatch(
        self, matched: Frames, windows: Windows, status: DeviceArray, moves: Moves | None
    ) -> DeviceArray:
        backend, (noise, fitted) = self._backend, response(self._processing)
        if self._processing.uncertainty == "image-matching":
            return backend.image_matching(matched, windows, status, noise)
        residual = not self._processing.deforms
        local = backend.correlation_statistics(matched, windows, status, noise, fitted, residual)
        return backend.pool(local, windows, moves)

    def _flatten(self, frames: Frames) -> Frames:
        """Remove the local mean and even out the local contrast, if the settings ask."""
        processing = self._processing
        if processing.background == "local-mean" or processing.normalize:
            frames = self._backend.filter(frames, splines.local_mean(), FilterMode.SUBTRACT)
        if processing.normalize:
            frames = self._backend.filter(frames, splines.local_mean(), FilterMode.DIVIDE)
        return frames

    def _deform(
        self, coefficients: Frames, predictor: Predictor | None, pending: Pending | None = None
    ) -> Frames:
        table = splines.spline_table(self._degree, self._processing.is_conditioned)
        return self._backend.deform(
            coefficients, table, predictor, self._dewarp, self._shape, pending
        )


def correlator_for(backend: Backend, view: View, processing: Processing) -> Correlator:
    """A camera's correlator. Equal settings get the same one, unless there is a mask."""
    if view.dewarp is None:
        correlator = _of_shape(backend, view.shape, processing)
    else:
        correlator = _of_view(backend, view.unmasked or view, processing)
    return correlator if view.mask is None else correlator.masked(view.mask)


_of_shape = lru_cache(maxsize=16)(Correlator)


@lru_cache(maxsize=4)  # each holds maps of the size of six images
def _of_view(backend: Backend, view: View, processing: Processing) -> Correlator:
    return Correlator(backend, view.shape, processing, None, view.dewarp)


def with_gradients(dewarp: np.ndarray) -> np.ndarray:
    """The dewarp map as `Correlation.deform` takes it."""
    source = np.asarray(dewarp, float)
    columns = source.shape[2]
    planes = [*source, *(np.gradient(plane, axis=axis) for plane in source for axis in (1, 0))]
    # A pixel that no ray reaches is sent well outside the image.
    known = np.clip(np.nan_to_num(np.array(planes, np.float32), nan=-1e6), -1e6, 1e6)
    return np.pad(known, ((0, 0), (0, 0), (0, whole_lanes(columns) - columns)), mode="edge")


def _unseen(dewarp: np.ndarray, shape: tuple[int, int], mask: np.ndarray | None) -> np.ndarray:
    """The pixels of the dewarped image that are masked or out of view."""
    x, y = np.rint(dewarp)
    seen = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
    if mask is not None:
        seen[seen] = ~mask[y[seen].astype(int), x[seen].astype(int)].astype(bool)
    return ~seen
