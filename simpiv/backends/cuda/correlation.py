"""The correlator's primitives on a GPU: allocation and grids around the kernels."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simpiv.backends.correlation import (
    LAG_REACH,
    MARGIN_COLUMNS,
    Band,
    DeviceArray,
    FilterMode,
    Frames,
    Moves,
    PeakFit,
    Pending,
    Predictor,
    Tracks,
    Windows,
    neighbour_distance,
    neighbour_strides,
    padded_shape,
    transform_size,
    whole_lanes,
)
from simpiv.backends.cuda.device import Device
from simpiv.backends.cuda.shapes import (
    BASIS_VALUES,
    LOG_TWIDDLES,
    MOST_SHARED_BYTES,
    MOST_WINDOW_THREADS,
    PEAK_VALUES,
    STRIP,
    THREADS,
    WARP,
    WIDEST_STRIP,
    blocks,
    tiles,
)

_ELEMENTS_PER_THREAD = 16  # of a window's tile: one butterfly each in the inverse transform
_SPILLING_BLOCKS = 256
# Instructions for each pixel of a window, roughly, to keep launches short.
SEARCH_COST, _TRACK_COST, _MISMATCH_COST = 400, 100, 900
_SPILLED_BYTES = 34_000_000  # of all their tiles, which then stay in the L2 cache


class Layout(NamedTuple):
    """The kernels' struct of that name, as are the next three."""

    rows: int
    columns: int
    pitch: int
    size: int


class WindowGrid(NamedTuple):
    width: int
    height: int
    step_x: int
    step_y: int
    across: int
    nodes: int


class Taps(NamedTuple):
    radius: int
    weights: tuple[float, ...]


class Spline(NamedTuple):
    terms: tuple[float, ...]


_NO_WINDOWS = WindowGrid(0, 0, 0, 0, 0, 0)


def _layout(frames: Frames) -> Layout:
    _, _, rows, pitch = frames.data.shape
    return Layout(frames.rows, frames.columns, pitch, rows * pitch)


def _window_grid(windows: Windows) -> WindowGrid:
    ny, nx = windows.masked.shape
    return WindowGrid(*windows[:4], nx, ny * nx)


def _pixels(windows: Windows, pairs: int) -> int:
    """Of all windows of a batch."""
    return pairs * windows.masked.size * windows.width * windows.height


def _threads(windows: Windows) -> int:
    """The size of a block that works on one window."""
    elements = transform_size(windows.width) * transform_size(windows.height)
    return min(max(elements // _ELEMENTS_PER_THREAD, WARP), MOST_WINDOW_THREADS)


def spilling_blocks(tile_bytes: int) -> int:
    """How many blocks work at once on tiles that are too large for shared memory."""
    return min(_SPILLING_BLOCKS, _SPILLED_BYTES // tile_bytes)


class CudaCorrelation(Device):
    """See `simpiv.backends.correlation.Correlation`."""

    @cached_property
    def _twiddles(self) -> DeviceArray:
        turns = np.arange(2**LOG_TWIDDLES) / 2**LOG_TWIDDLES
        return self.asarray(np.exp(-2j * np.pi * turns).astype(np.complex64).view(np.float32))

    def _frames(self, pairs: int, rows: int, columns: int) -> Frames:
        return Frames(self.empty(padded_shape(pairs, rows, columns)), rows, columns)

    def ingest(self, images: DeviceArray, mask: DeviceArray | None) -> Frames:
        parts = images if isinstance(images, tuple) else (images,)
        pairs, (rows, columns) = 1 if len(parts) == 2 else len(images), parts[0].shape[-2:]
        frames = self._frames(pairs, rows, columns)
        layout, targets = _layout(frames), frames.data.reshape(len(parts), -1)
        for number, part in enumerate(parts):
            if part.dtype not in (np.uint8, np.uint16, np.float32):
                raise TypeError(f"images must be uint8, uint16 or float32, not {part.dtype}")
            grid = blocks(layout.size), 2 * pairs // len(parts)
            self.launch("ingest", grid, part, part.dtype.itemsize, mask, layout, targets[number])
        return frames

    def filter(self, frames: Frames, taps: np.ndarray, mode: FilterMode) -> Frames:
        pairs, _, rows, pitch = frames.data.shape
        out = self.empty(frames.data.shape)
        weights = *taps.tolist(), *[0.0] * (MARGIN_COLUMNS - len(taps))
        grid, record = (tiles(rows, pitch), 2 * pairs), Taps(len(taps), weights)
        self.launch("filter", grid, frames.data, _layout(frames), record, mode, out)
        return frames._replace(data=out)

    def deform(
        self,
        coefficients: Frames,
        spline: np.ndarray,
        predictor: Predictor | None,
        dewarp: DeviceArray | None,
        shape: tuple[int, int],
        pending: Pending | None = None,
    ) -> Frames:
        pairs = len(coefficients.data)
        out = self._frames(pairs, *shape)
        lines, (first, weights) = predictor or (None, (None, None))
        self.launch(
            "deform",
            (tiles(shape[0], whole_lanes(shape[1]), THREADS // WARP, WARP), pairs),
            *(coefficients.data, _layout(coefficients), Spline(tuple(spline.ravel().tolist()))),
            *(lines, 0 if lines is None else lines.shape[2], first, weights),
            *(dewarp, _window_grid(pending.windows) if pending else _NO_WINDOWS),
            *(pending.work if pending else None, _layout(out), out.data),
        )
        return out

    def correlate(
        self,
        frames: Frames,
        recorded: Frames,
        windows: Windows,
        fit: PeakFit,
        centres: DeviceArray | None,
        offset: bool,
        work: DeviceArray | None = None,
    ) -> DeviceArray:
        pairs, nodes = len(frames.data), windows.masked.size
        nx, ny = transform_size(windows.width), transform_size(windows.height)
        peaks = self.empty((pairs, PEAK_VALUES, *windows.masked.shape))
        grid, shared, spill = (nodes, pairs), 8 * ny * (nx + 1), None
        if shared > MOST_SHARED_BYTES:
            grid, shared = (min(nodes, blocks(spilling_blocks(shared), max(pairs, 1))), pairs), 0
            spill = self.empty((*grid, ny, nx + 1, 2))
        self.launch_in_parts(
            *("correlate", nodes, SEARCH_COST * pairs * nodes * nx * ny),
            grid,
            *(frames.data, recorded.data, _layout(frames), _window_grid(windows)),
            *(windows.masked, windows.taper, windows.overlap, fit, centres, offset, work),
            *(nx.bit_length() - 1, ny.bit_length() - 1, self._twiddles, spill, peaks),
            threads=_threads(windows),
            shared=shared,
        )
        return peaks

    def track(
        self,
        frames: Frames,
        windows: Windows,
        sharp: Windows,
        fit: PeakFit,
        centres: DeviceArray,
        found: DeviceArray,
        reach: float,
        work: DeviceArray | None = None,
        before: Tracks | None = None,
    ) -> Tracks:
        pairs, _, ny, nx = found.shape
        tracks = Tracks(self.empty(found.shape), self.empty((pairs, BASIS_VALUES, ny, nx)))
        self.launch_in_parts(
            *("track", ny * nx, _TRACK_COST * _pixels(windows, pairs)),
            (ny * nx, pairs),
            *(frames.data, _layout(frames), _window_grid(windows), *windows[5:], *sharp[5:]),
            *((windows.width - 1).bit_length(), fit, centres, found, reach, work),
            *(*(before or (None, None)), *tracks),
            threads=_threads(windows),
        )
        return tracks

    def unsettled(
        self,
        tracks: Tracks,
        status: DeviceArray,
        centres: DeviceArray,
        windows: Windows,
        unresolved: float,
        everywhere: bool,
    ) -> DeviceArray:
        (pairs, ny, nx), work = status.shape, self.empty(status.shape, np.uint8)
        given = *tracks, status, centres, ny, nx, *neighbour_strides(windows)
        self.launch("unsettled", (blocks(ny * nx), pairs), *given, unresolved, everywhere, work)
        return work

    def validate(
        self, peaks: DeviceArray, windows: Windows, threshold: float, epsilon: float
    ) -> tuple[DeviceArray, DeviceArray]:
        pairs, _, ny, nx = peaks.shape
        out = self.empty((pairs, 2, ny, nx)), self.empty((pairs, ny, nx), np.uint8)
        grid, step = (blocks(ny * nx), pairs), neighbour_distance(windows)
        limits = (
            *neighbour_strides(windows),
            step,
            math.sqrt(windows.width * windows.height),
            threshold,
            epsilon,
        )
        self.launch("validate", grid, peaks, windows.masked, ny, nx, *limits, *out)
        return out

    def replace(
        self, field: DeviceArray, status: DeviceArray, reach: int, everywhere: bool
    ) -> tuple[DeviceArray, DeviceArray]:
        pairs, ny, nx = status.shape
        out = self.empty(field.shape), self.empty(status.shape, np.uint8)
        grid = blocks(ny * nx), pairs
        self.launch("replace", grid, field, status, ny, nx, reach, everywhere, *out)
        return out

    def resample(
        self, field: DeviceArray, band: Band, base: DeviceArray | None = None, keep: float = 0.0
    ) -> DeviceArray:
        (pairs, components, rows, columns), (outputs, taps) = field.shape, band.weights.shape
        out = self.empty((pairs, components, columns, outputs))
        grid = tiles(outputs, columns, WARP, WARP), pairs * components
        self.launch("resample", grid, field, rows, columns, *band, outputs, taps, base, keep, out)
        return out

    def correlation_statistics(
        self,
        matched: Frames,
        windows: Windows,
        status: DeviceArray,
        gain: float,
        fitted: float,
        residual: bool,
    ) -> DeviceArray:
        settings = gain, windows.overlap, fitted, residual
        strip = STRIP // 2 if windows.width > WIDEST_STRIP else STRIP
        shared = 8 * (min(windows.height, strip) + LAG_REACH) * (windows.width + 2 * LAG_REACH)
        return self._mismatch("correlation_statistics", matched, windows, status, settings, shared)

    def pool(
        self, uncertainty: DeviceArray, windows: Windows, moves: Moves | None = None
    ) -> DeviceArray:
        pairs, components, ny, nx = uncertainty.shape
        out, grid = self.empty(uncertainty.shape), (blocks(ny * nx), pairs * components)
        self.launch("pool", grid, uncertainty, _window_grid(windows), *(moves or (None, None)), out)
        return out

    def image_matching(
        self, matched: Frames, windows: Windows, status: DeviceArray, gain: float
    ) -> DeviceArray:
        return self._mismatch("image_matching", matched, windows, status, (gain,), 0)

    def _mismatch(
        self,
        kernel: str,
        matched: Frames,
        windows: Windows,
        status: DeviceArray,
        settings: tuple[object, ...],
        shared: int,
    ) -> DeviceArray:
        pairs, ny, nx = status.shape
        out, grid = self.empty((pairs, 2, ny, nx)), (ny * nx, pairs)
        given = matched.data, _layout(matched), _window_grid(windows), windows.taper, status
        cost, threads = _MISMATCH_COST * _pixels(windows, pairs), _threads(windows)
        self.launch_in_parts(
            kernel, ny * nx, cost, grid, *given, *settings, out, threads=threads, shared=shared
        )
        return out
