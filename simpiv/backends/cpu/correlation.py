"""The correlator's primitives on the CPU: allocation and threads around the kernels."""

import math
from typing import Any

import numpy as np

from simpiv.backends.correlation import (
    MOST_UNCERTAINTY,
    UNSETTLED_SHARE,
    Band,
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
)
from simpiv.backends.cpu import deformation, fft, filtering, mismatch, settling, tracking, vectors
from simpiv.backends.cpu import windows as interrogation
from simpiv.backends.cpu.memory import empty, or_absent, with_scratch
from simpiv.backends.cpu.simd import LANES
from simpiv.backends.team import Team

_WORTH_A_THREAD = 100_000  # grid values; below this, waking a thread costs more than it saves


def _threads_for(values: int) -> int:
    return 1 + values // _WORTH_A_THREAD


class CpuCorrelation:
    """See `simpiv.backends.correlation.Correlation`."""

    team: Team

    def ingest(self, images: np.ndarray | tuple[np.ndarray, ...], mask: Any) -> Frames:
        parts = [a[None] for a in images] if isinstance(images, tuple) else [images]
        (rows, columns), mask = parts[0].shape[-2:], or_absent(mask, 2, np.uint8)
        out = empty(padded_shape(len(parts[0]), rows, columns))
        for part, target in zip(parts, out.reshape(len(parts), -1, *out.shape[2:]), strict=True):
            part = np.ascontiguousarray(part).reshape(len(target), rows, columns)
            part.flags.writeable = False  # one signature, whatever the caller's array is
            self.team.split(len(target) * out.shape[2], filtering.ingest, part, mask, target)
        return Frames(out, rows, columns)

    def filter(self, frames: Frames, taps: np.ndarray, mode: FilterMode) -> Frames:
        out = empty(frames.data.shape)
        work = with_scratch, filtering.filter_rows, out.shape[3]
        self.team.split(math.prod(out.shape[:3]), *work, frames.data, taps, int(mode), out)
        return frames._replace(data=out)

    def deform(
        self,
        coefficients: Frames,
        spline: np.ndarray,
        predictor: Predictor | None,
        dewarp: np.ndarray | None,
        shape: tuple[int, int],
        pending: Pending | None = None,
    ) -> Frames:
        pairs = len(coefficients.data)
        out = empty(padded_shape(pairs, *shape))
        lines, (first, weights) = predictor or (None, (None, None))
        self.team.split(
            pairs * -(-shape[0] // 2),
            *(with_scratch, deformation.deform, deformation.scratch_size(shape[1])),
            *coefficients,
            spline,
            or_absent(lines, 4),
            or_absent(first, 1, np.int32),
            or_absent(weights, 2),
            or_absent(dewarp, 3),
            pending.windows[:4] if pending else (0, 0, 0, 0),
            or_absent(pending.work if pending else None, 3, np.uint8),
            out,
        )
        return Frames(out, *shape)

    def correlate(
        self,
        frames: Frames,
        recorded: Frames,
        windows: Windows,
        fit: PeakFit,
        centres: np.ndarray | None,
        offset: bool,
        work: np.ndarray | None = None,
    ) -> np.ndarray:
        pairs = len(frames.data)
        nx, ny = transform_size(windows.width), transform_size(windows.height)
        peaks = np.full((pairs, 6, *windows.masked.shape), np.nan, np.float32)
        chosen = np.empty((pairs * -(-windows.masked.size // LANES), 1 + LANES), np.int32)
        groups = interrogation.choose(windows.masked, or_absent(work, 3, np.uint8), pairs, chosen)
        self.team.split(
            groups,
            *(with_scratch, interrogation.correlate, interrogation.scratch_size(nx, ny)),
            frames.data,
            recorded.data,
            (frames.rows, frames.columns, *windows[:4]),
            windows.masked,
            windows.taper,
            windows.overlap,
            int(fit),
            or_absent(centres, 4),
            offset,
            chosen,
            fft.bit_reversal(nx),
            fft.bit_reversal(ny),
            fft.TWIDDLES,
            peaks,
        )
        return peaks

    def track(
        self,
        frames: Frames,
        windows: Windows,
        sharp: Windows,
        fit: PeakFit,
        centres: np.ndarray,
        found: np.ndarray,
        reach: float,
        work: np.ndarray | None = None,
        before: Tracks | None = None,
    ) -> Tracks:
        pairs, _, ny, nx = found.shape
        tracks = Tracks(np.empty_like(found), np.empty((pairs, 4, ny, nx), np.float32))
        self.team.split(
            pairs * ny,
            *(with_scratch, tracking.track, tracking.scratch_size(*windows[:2])),
            *(frames.data, windows[:4], windows[5:], sharp[5:], int(fit), centres),
            *(found, float(reach), or_absent(work, 3, np.uint8), *(before or tracks), *tracks),
        )
        return tracks

    def unsettled(
        self,
        tracks: Tracks,
        status: np.ndarray,
        centres: np.ndarray,
        windows: Windows,
        unresolved: float,
        everywhere: bool,
    ) -> np.ndarray:
        work = np.empty_like(status)
        strides, (_, ny, nx) = neighbour_strides(windows), status.shape
        self.team.split(
            len(status),
            *(with_scratch, settling.unsettled, settling.scratch_size(ny, nx, strides)),
            *(*tracks, status, centres, strides, unresolved, everywhere, work),
            most=_threads_for(centres.size),
        )
        return work

    def correlation_statistics(
        self,
        matched: Frames,
        windows: Windows,
        status: np.ndarray,
        gain: float,
        fitted: float,
        residual: bool,
    ) -> np.ndarray:
        out = np.empty((len(status), 2, *status.shape[1:]), np.float32)
        size = mismatch.scratch_size(windows.width, windows.height)
        self.team.split(
            len(status) * -(-windows.masked.size // LANES),
            *(with_scratch, mismatch.correlation_statistics, size),
            *(matched.data, windows[:4], windows.taper, windows.overlap, status),
            *(gain, fitted, residual, out),
        )
        return out

    def pool(
        self, uncertainty: np.ndarray, windows: Windows, moves: Moves | None = None
    ) -> np.ndarray:
        held = np.clip(uncertainty, -MOST_UNCERTAINTY, MOST_UNCERTAINTY)
        variance = held * abs(held)
        if moves is not None:
            variance += (UNSETTLED_SHARE * (moves.centres - moves.basis[:, :2])) ** 2
        planes = variance.reshape(-1, *variance.shape[2:])
        out, rows = np.empty_like(planes), math.prod(planes.shape[:2])
        self.team.split(rows, mismatch.pool, planes, windows[:4], out, most=_threads_for(out.size))
        return out.reshape(uncertainty.shape)

    def image_matching(
        self, matched: Frames, windows: Windows, status: np.ndarray, gain: float
    ) -> np.ndarray:
        out = np.empty((len(status), 2, *status.shape[1:]), np.float32)
        arguments = *matched, windows[:4], windows.taper, status, gain, out
        self.team.split(math.prod(status.shape[:2]), mismatch.image_matching, *arguments)
        return out

    def validate(
        self, peaks: np.ndarray, windows: Windows, threshold: float, epsilon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        pairs, _, ny, nx = peaks.shape
        field, status = (
            np.empty((pairs, 2, ny, nx), np.float32),
            np.empty((pairs, ny, nx), np.uint8),
        )
        self.team.split(
            pairs * ny,
            *(with_scratch, vectors.validate, 16 + nx),
            peaks,
            windows.masked,
            neighbour_strides(windows),
            neighbour_distance(windows),
            math.sqrt(windows.width * windows.height),
            float(threshold),
            float(epsilon),
            field,
            status,
            most=_threads_for(peaks.size),
        )
        return field, status

    def replace(
        self, field: np.ndarray, status: np.ndarray, reach: int, everywhere: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        new = np.empty_like(field), np.empty_like(status)
        most, count = _threads_for(status.size), math.prod(status.shape[:2])
        self.team.split(count, vectors.replace, field, status, reach, everywhere, *new, most=most)
        return new

    def resample(
        self, field: np.ndarray, band: Band, base: Any = None, keep: float = 0.0
    ) -> np.ndarray:
        pairs, components, rows, columns = field.shape
        out = empty((pairs, components, columns, len(band.first)))
        work = with_scratch, vectors.resample, rows * columns + (2 * LANES + 1) * LANES
        arguments = field, *band, or_absent(base, 4), float(keep), out
        self.team.split(pairs * components, *work, *arguments, most=_threads_for(out.size))
        return out
