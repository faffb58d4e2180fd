"""The primitives of ensemble correlation on a GPU: allocation and grids around the kernels."""

from simpiv.backends.correlation import DeviceArray, Frames, PeakFit, Windows
from simpiv.backends.cuda.correlation import (
    SEARCH_COST,
    CudaCorrelation,
    _layout,
    _threads,
    _window_grid,
    spilling_blocks,
)
from simpiv.backends.cuda.shapes import MOST_SHARED_BYTES, PEAK_VALUES, blocks
from simpiv.backends.ensemble import FrameAverage, PlaneSums


class CudaEnsemble(CudaCorrelation):
    """See `simpiv.backends.ensemble.Ensemble`."""

    def average_frames(self, average: FrameAverage, frames: Frames) -> None:
        size = 2 * _layout(frames).size
        grid = blocks(size), 1
        self.launch("average_frames", grid, frames.data, len(frames.data), size, *average)

    def subtract_static(
        self, frames: Frames, mean: DeviceArray, levels: tuple[float, float]
    ) -> Frames:
        pairs, _, rows, pitch = frames.data.shape
        sums, out = self.empty((2 * pairs, rows, 2)), self.empty(frames.data.shape)
        given = frames.data, pitch, mean, *levels, sums
        self.launch("project_rows", (rows, 2 * pairs), *given)
        self.launch("subtract_rows", (rows, 2 * pairs), *given, out)
        return frames._replace(data=out)

    def add_planes(
        self,
        sums: PlaneSums,
        frames: Frames,
        recorded: Frames,
        windows: Windows,
        offsets: DeviceArray | None,
        knees: DeviceArray,
    ) -> None:
        given = frames.data, recorded.data, len(frames.data), _layout(frames)
        more = windows.masked, windows.taper, offsets, knees, self._twiddles
        self._on_tiles("add_planes", len(frames.data), sums, windows, *given, *more)

    def plane_peaks(self, sums: PlaneSums, windows: Windows, fit: PeakFit) -> DeviceArray:
        peaks = self.empty((1, PEAK_VALUES, *windows.masked.shape))
        self._on_tiles("plane_peaks", 1, sums, windows, windows.overlap, fit, peaks)
        return peaks

    def _on_tiles(
        self, kernel: str, pairs: int, sums: PlaneSums, windows: Windows, *more: object
    ) -> None:
        """Launch a block for each node, or fewer if their tiles do not fit in shared memory."""
        count, ny, nx = sums.planes.shape
        shared, spill = 8 * ny * (nx + 1), None
        if shared > MOST_SHARED_BYTES:
            count, shared = min(count, spilling_blocks(shared)), 0
            spill = self.empty((count, ny, nx + 1, 2))
        given = *sums, _window_grid(windows), nx.bit_length() - 1, ny.bit_length() - 1, spill
        work = kernel, len(sums.planes), SEARCH_COST * pairs * sums.planes.size
        self.launch_in_parts(
            *work, (count, 1), *given, *more, threads=_threads(windows), shared=shared
        )
