"""The primitives of ensemble correlation on the CPU: allocation and threads around the kernels."""

import math

import numpy as np

from simpiv.backends.correlation import Frames, PeakFit, Windows
from simpiv.backends.cpu import fft, planes, static
from simpiv.backends.cpu.memory import empty, or_absent, with_scratch
from simpiv.backends.cpu.simd import LANES
from simpiv.backends.cpu.windows import scratch_size
from simpiv.backends.ensemble import FrameAverage, PlaneSums
from simpiv.backends.team import Team


class CpuEnsemble:
    """See `simpiv.backends.ensemble.Ensemble`."""

    team: Team

    def average_frames(self, average: FrameAverage, frames: Frames) -> None:
        rows = 2 * frames.data.shape[2]
        self.team.split(rows, static.average_frames, frames.data, *average)

    def subtract_static(
        self, frames: Frames, mean: np.ndarray, levels: tuple[float, float]
    ) -> Frames:
        given = frames.data, mean, np.array(levels, np.float32)
        rows, out = math.prod(frames.data.shape[:3]), empty(frames.data.shape)
        sums = np.empty((2, rows))
        self.team.split(rows, static.project_rows, *given, sums)
        products, squares = sums.reshape(2, -1, out.shape[2]).sum(axis=2)
        gains = (products / np.where(squares > 0, squares, np.inf)).astype(np.float32)
        self.team.split(rows, static.subtract_rows, *given, gains, out)
        return frames._replace(data=out)

    def add_planes(
        self,
        sums: PlaneSums,
        frames: Frames,
        recorded: Frames,
        windows: Windows,
        offsets: np.ndarray | None,
        knees: np.ndarray,
    ) -> None:
        nodes, ny, nx = sums.planes.shape
        self.team.split(
            -(-nodes // LANES),
            *(with_scratch, planes.add_planes, scratch_size(nx, ny)),
            *(frames.data, recorded.data, (frames.rows, frames.columns, *windows[:4])),
            *(windows.masked, windows.taper, or_absent(offsets, 4), knees),
            *(fft.bit_reversal(nx), fft.bit_reversal(ny), fft.TWIDDLES, planes.lag_places(nx, ny)),
            *sums,
        )

    def plane_peaks(self, sums: PlaneSums, windows: Windows, fit: PeakFit) -> np.ndarray:
        nodes, ny, nx = sums.planes.shape
        peaks = np.full((6, nodes), np.nan, np.float32)
        self.team.split(
            -(-nodes // LANES),
            *(with_scratch, planes.plane_peaks, scratch_size(nx, ny)),
            *(*sums, windows.width, windows.height, windows.overlap, int(fit)),
            *(fft.bit_reversal(nx), fft.bit_reversal(ny), planes.lag_places(nx, ny), peaks),
        )
        return peaks.reshape(1, 6, *windows.masked.shape)
