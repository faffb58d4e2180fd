"""The correlator's primitives, and the records that they take and give."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

DeviceArray = Any

MARGIN_ROWS = 5
MARGIN_COLUMNS = 16  # also the largest radius of a filter

LEAST_COVER = 0.25  # share of a window's weight that must lie on data in both frames
FLAT = 1e-5  # a window whose pixels agree to this fraction is blank or saturated
LARGEST_RATIO = 1000.0
LEAD = 1.1, 4.8  # a peak's lead over the second, times the window's side, at trust 0 and 1
WEAK_RATIO = 1.5  # pure noise rarely gives a higher peak ratio
LEAST_RATIO = 1.2  # below it a peak has no trust
RIDGE = 0.8  # a peak this high, with a second as near as that, is an edge or a pattern
WEAK_SPREAD = 0.3  # px; the scatter of untrusted neighbours excuses a vector only this far
WIDEST_SPREAD = 0.09  # of the window's side, for that of trusted ones
SPREADS = 0.8, 1.2, 2.0  # weights of the first scatter, and of the second at trust 0 and 1
STEEPEST = 0.2, 0.3  # px/px at trust 0 and 1; a larger jump between neighbours is no smooth flow
BEND = 0.3  # share of its largest jump by which a trusted vector may also miss a line
SLOPE_REACH = 3.0  # nodes; a gap is filled along its neighbours' slope no further than this
SLOPE_DOUBT = 8.0  # a slope counts for nothing unless it explains this many times the scatter
SLOPE_RIDGE = 0.002  # nodes²; keeps the slope across a single line of vectors at zero

TRACK_REACH = 1.0  # px; a peak this near its predictor is followed without a search
SEARCH_MOVE = 0.05, 0.5  # px; a predictor's move that renews the search: for an outlier, for any
SETTLED = 0.6  # a predictor's move over the noise; a pass would change a vector by a third of it
LEAST_MOVE = 1e-3  # px; below the error of the interpolation
BYSTANDER = 0.02  # of such a move squared; a window that moved less waits for its neighbours
MOST_NOISE = 0.06  # px²; valid vectors never have more, so the rest of a mismatch is flow
NOISE_BLOCK = 4  # px; about a particle, within which errors are alike
NOISE_RESIDUAL = 0.58  # the share of the noise that the predictor's smoothing leaves out
HYSTERESIS = 0.8  # of the squared residual that made a window sharp; it stays so down to this
UNSETTLED_SHARE = 0.35  # of a predictor's last move; about as much is still to come

LAG_REACH = 3  # px; covers a particle, over which the mismatch of a strained image cancels
LEAST_VARIANCE = 0.12  # of the variances' mean size; their sum can come out negative
MOST_UNCERTAINTY = 1.0  # px; validation bounds the error, while a flat peak's estimate has no bound
LEAST_FREEDOM = 0.3  # bounds the leverage correction where a window holds a particle or two
NARROW_PEAK = 0.05  # a peak's sides over its top, below which their logarithm is mostly noise
PARTICLE_LEVEL = 1.0  # standard deviations above a window's mean at which a peak is a particle


class Frames(NamedTuple):
    """Image pairs as float32 (pair, frame, row, column) inside margins. NaN marks no data."""

    data: DeviceArray
    rows: int
    columns: int


def whole_lanes(columns: int) -> int:
    """`columns`, rounded up to a multiple of 16."""
    return -(-columns // 16) * 16


def padded_shape(pairs: int, rows: int, columns: int) -> tuple[int, int, int, int]:
    """The shape of `Frames.data`. Pixel (0, 0) is at (MARGIN_ROWS, MARGIN_COLUMNS)."""
    return pairs, 2, rows + 2 * MARGIN_ROWS, whole_lanes(columns) + 2 * MARGIN_COLUMNS


class FilterMode(IntEnum):
    """What `filter` gives for frames x and a filter F."""

    APPLY = 0  # F(x)
    SUBTRACT = 1  # x - F(x)
    DIVIDE = 2  # x / sqrt(F(x²)), or 0 where that is 0


class PeakFit(IntEnum):
    GAUSSIAN = 0
    PARABOLIC = 1
    CENTROID = 2


class Work(IntEnum):
    """What a further pass does with a window."""

    NONE = 0
    TRACK = 1  # follow its peak, by direct sums
    SEARCH = 2  # first look for peaks in the whole plane
    SHARP = 4  # added to either: follow it under the sharper taper


class Tracks(NamedTuple):
    """What each window gave when it was last measured."""

    peaks: DeviceArray  # (pair, 6, ny, nx), as `Correlation.correlate` gives them
    basis: DeviceArray  # (pair, 4, ny, nx): the predictor's u and v, the noise in px², 1 if SHARP


class Band(NamedTuple):
    """A banded matrix: output i is the sum over k of weights[i, k] × input[first[i] + k]."""

    first: DeviceArray  # int32
    weights: DeviceArray  # float32


class Predictor(NamedTuple):
    """The displacement at every pixel: `rows`, of four taps, applied down the `lines`."""

    lines: DeviceArray  # (pair, 2, line, whole_lanes(columns))
    rows: Band


class Windows(NamedTuple):
    """One pass's grid. Window (i, j) starts at row i × step_y, column j × step_x."""

    width: int
    height: int
    step_x: int
    step_y: int
    masked: DeviceArray  # uint8 (ny, nx)
    taper: DeviceArray  # float32 (2, LARGEST_WINDOW): factor on each frame's pixels, x then y
    overlap: DeviceArray  # float32 (2, LARGEST_WINDOW): the taper's autocorrelation, by lag


class Pending(NamedTuple):
    """The windows that a further pass measures."""

    windows: Windows
    work: DeviceArray  # uint8 (pair, ny, nx), of `Work`


class Moves(NamedTuple):
    """How far the predictor has moved since each window was measured."""

    basis: DeviceArray  # as in `Tracks`
    centres: DeviceArray  # the predictor now


def neighbour_strides(windows: Windows) -> tuple[int, int]:
    """The nodes in half a window, along x and y."""
    across, down = windows.width / windows.step_x, windows.height / windows.step_y
    return max(1, round(across / 2)), max(1, round(down / 2))


def neighbour_distance(windows: Windows) -> int:
    """The longer of those two distances, in px."""
    across, down = neighbour_strides(windows)
    return max(across * windows.step_x, down * windows.step_y)


def transform_size(side: int) -> int:
    """Windows are padded with zeros to a power of two."""
    return 1 << (side - 1).bit_length()


class Correlation(Protocol):
    """Fields are float32 (pair, 2, ny, nx) in px, u then v; a status is uint8 (pair, ny, nx)."""

    def ingest(self, images: DeviceArray, mask: DeviceArray | None) -> Frames:
        """Frames from uint8, uint16 or float32 images, with NaN margins.

        `images` is (pair, 2, rows, columns), or a tuple of one pair's two frames.
        Pixels that are not finite, or are set in the uint8 `mask`, become NaN.
        """

    def filter(self, frames: Frames, taps: np.ndarray, mode: FilterMode) -> Frames:
        """Filter down the columns, then along the rows, keeping the NaN margins.

        `taps` (host, float32) are the weights at distances 1, 2…; the centre's makes the sum 1.
        A neighbour without data counts as equal to the centre.
        """

    def deform(
        self,
        coefficients: Frames,
        spline: np.ndarray,
        predictor: Predictor | None,
        dewarp: DeviceArray | None,
        shape: tuple[int, int],
        pending: Pending | None = None,
    ) -> Frames:
        """Sample frame 0 half the predictor back and frame 1 half of it on, for `shape` pixels.

        `spline[i, p]` (host, float32, 3 × 6) is the coefficient of (t - ½)^p in the weight of
        tap i - 2 at fraction t; taps 1 to 3 mirror them. NaN under any of the 6 × 6 taps gives
        NaN. `dewarp` is (6, rows, whole_lanes(columns)): the source x and y of each pixel, then
        dx/dj, dx/di, dy/dj, dy/di. The result's margins hold anything, and so do the
        pixels outside the `pending` windows.
        """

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
        """(pair, 6, ny, nx): u and v of the highest peak, of the second, height and ratio.

        The field `centres` is added to both peaks; with `offset` the windows are instead moved
        apart by it, rounded, and that is added. A peak on the plane's edge, or a highest peak
        that wrapped around it, is NaN. All six are NaN for a window that is masked, short of
        data, or flat in either `recorded` frame. Moved windows slide together to stay in the
        image, and all six are NaN too if they slide by more than half their size, or if
        their `work` is no SEARCH.
        """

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
        """Place the highest peaks anew, from the correlation at lag 0 and its four neighbours.

        A window has the peaks `found` if its `work` is a SEARCH, as all are by default, and else
        those of `before`. Without work it stays as it was. Otherwise a highest peak within
        `reach` px of `centres` is fitted again, if the sums have a peak and cover enough data.
        With e, r and C as in `correlation_statistics`, and r the mean of both axes, the noise is
        Σ (Σ e)² / (4 C ln r)², over both axes and squares of NOISE_BLOCK px, up to MOST_NOISE. It
        is NaN where no peak was fitted. A plain TRACK also renews the peak's height, and its ratio
        to the old second peak.
        """

    def unsettled(
        self,
        tracks: Tracks,
        status: DeviceArray,
        centres: DeviceArray,
        windows: Windows,
        unresolved: float,
        everywhere: bool,
    ) -> DeviceArray:
        """The `Work` of each window, for a pass that starts from the predictor `centres`.

        A node's move is from its last predictor to this one, and its residual from this one to its
        peak. Squares of those and the noise are averaged over it and the eight nodes half a window
        away; the last two only where they are VALID and fitted. A window has moved if that move is
        above SETTLED times the noise, or times the residual over NOISE_RESIDUAL if that is less.
        It is SHARP if, with the eight nodes a window away too, the residual is over `unresolved`
        times the noise. Work is due where it has moved or changed sharpness, or `everywhere`.
        """

    def validate(
        self, peaks: DeviceArray, windows: Windows, threshold: float, epsilon: float
    ) -> tuple[DeviceArray, DeviceArray]:
        """The field and its status after the median test. Outliers are NaN and REPLACED.

        The neighbours are half a window away, since nearer ones would share a false peak.
        A vector is valid if it continues a line of its neighbours, or is within `threshold` times
        (`epsilon` + their scatter) of their median. The scatter is their median distance from that
        median: as it is, or with each distance times that peak's trust, whichever allows more.
        A peak on a RIDGE is an outlier in any case.
        """

    def replace(
        self, field: DeviceArray, status: DeviceArray, reach: int, everywhere: bool
    ) -> tuple[DeviceArray, DeviceArray]:
        """Fill REPLACED vectors from the two nearest measured ones in each of eight directions.

        A plane is fitted to them with weights of 1/distance⁴, and its slope is followed as far as
        it stands out from their scatter. With none within `reach` nodes the status becomes
        NO_SIGNAL. `everywhere` fills every gap, with zero if need be, to make a predictor.
        """

    def resample(
        self, field: DeviceArray, band: Band, base: DeviceArray | None = None, keep: float = 0.0
    ) -> DeviceArray:
        """Apply `band` down the rows and swap the last two axes; then add `keep` × `base`."""

    def correlation_statistics(
        self,
        matched: Frames,
        windows: Windows,
        status: DeviceArray,
        gain: float,
        fitted: float,
        residual: bool,
    ) -> DeviceArray:
        """Each vector's uncertainty, as a field, from frames deformed by the vectors themselves.

        After Wieneke 2015. On windows a and b, centred and tapered as for `correlate`, and
        with ' the next pixel along the component: e = a b' - a' b, and h = (a' + b' - a - b)².
        With K the sum over 7 × 7 pixels, V = Σ e K(e), whose sign the result keeps, and
        λ = Σ h K(h) / (Σ h)². With C = Σ (a b' + a' b) / 2 and
        r = C overlap[0] / (overlap[1] Σ a b), the peak fit moves by √V / (4 C s), where s is
        -ln r, or (1 - r) / r below NARROW_PEAK. That is multiplied by `gain` and divided by
        √max(1 - `fitted` λ, LEAST_FREEDOM). NaN where there is no peak (Σ a b ≤ 0 or r ≥ 1), and
        for vectors that were not measured. `residual` adds (Σ e)² to V: without deformation, a
        vector misses what the edges of its window cut off, and that is left between the frames.
        """

    def pool(
        self, uncertainty: DeviceArray, windows: Windows, moves: Moves | None = None
    ) -> DeviceArray:
        """At each finite value, the rms of the finite values, weighted by their windows' overlap.

        A window holds too few particles to know its own variance well, and shares them. First,
        each is held to MOST_UNCERTAINTY, and UNSETTLED_SHARE of its `moves` is added in quadrature.
        A negative value stands for a negative variance, and the sum is at least LEAST_VARIANCE of
        that of their sizes.
        """

    def image_matching(
        self, matched: Frames, windows: Windows, status: DeviceArray, gain: float
    ) -> DeviceArray:
        """The same by Sciacchitano, Wieneke and Scarano 2013.

        A particle is a pixel of the window, 2 px or more inside the image, where a and b are both
        PARTICLE_LEVEL above their window's mean and their product, means off, beats all eight
        neighbours. In each frame the first brightest of those nine pixels, if no neighbour along
        the axes is brighter, gives its place by a Gaussian fit above a floor one tenth of a
        standard deviation under the window's least value. With weights √product × taper², the
        result is `gain` × √(mean² + variance / N) of the disparities, N being (Σ w)² / Σ w².
        NaN with fewer than two particles, and for vectors that were not measured.
        """
