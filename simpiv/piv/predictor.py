"""From one pass's vectors to the displacement that the next pass starts from.

Every step is linear and separable, so each is a banded matrix that the back end applies.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from simpiv.backends.correlation import Band, DeviceArray, Predictor, whole_lanes
from simpiv.backends.protocol import Backend
from simpiv.piv.grid import Axis, Grid

# The smoothing, in powers of a blur T. Both spare the waves that a window resolves, and damp the
# shorter ones, which would otherwise grow from pass to pass.
USUAL = -0.5, 3.0, -1.5  # 1 - 1.5 (1 - T)², with T over about a window
FINE = 0.0, 3.0, -3.0, 1.0  # 1 - (1 - T)³, with T over three nodes
_REACH = 32  # nodes, over which gaps are filled
_GHOSTS = 3  # spline coefficients beyond each end of the grid
_POLE = 3**0.5 - 2  # of the cubic B-spline's inverse
_POLE_REACH = 6


class Prediction:
    """Carries a field from grid `old` to grid `new` and to the pixels of `shape`.

    With `fine`, the field is that of `refine`, and is smoothed far less.
    """

    def __init__(
        self, backend: Backend, old: Grid, new: Grid, shape: tuple[int, int], fine: bool = False
    ) -> None:
        self._backend, self._powers = backend, FINE if fine else USUAL
        to_x, to_y = coefficients(old.across.count), coefficients(old.down.count)
        blur_x, blur_y = blur(old.across, fine), blur(old.down, fine)
        self._blur_y, self._blur_x = self._band(blur_y), self._band(blur_x)
        self._highest_x = self._band(self._powers[-1] * blur_x)
        self._nodes_y = self._band(spline(old.down, new.y) @ to_y)
        self._nodes_x = self._band(spline(old.across, new.x) @ to_x)
        self._lines_y = self._band(to_y)
        self._lines_x = self._band(spline(old.across, np.arange(whole_lanes(shape[1]))) @ to_x)
        self._rows = self._band(spline(old.down, np.arange(shape[0])))

    def start(self, field: DeviceArray, status: DeviceArray) -> DeviceArray:
        """The predictor on the old grid: the field with its gaps filled, and smoothed."""
        resample, field = self._backend.resample, self.filled(field, status)
        total, across = field, self._highest_x
        for factor in self._powers[-2::-1]:
            total = resample(resample(total, self._blur_y), across, field, factor)
            across = self._blur_x
        return total

    def filled(self, field: DeviceArray, status: DeviceArray) -> DeviceArray:
        return self._backend.replace(field, status, _REACH, True)[0]

    def at_nodes(self, field: DeviceArray) -> DeviceArray:
        resample = self._backend.resample
        return resample(resample(field, self._nodes_y), self._nodes_x)

    def at_pixels(self, field: DeviceArray) -> Predictor:
        resample = self._backend.resample
        return Predictor(resample(resample(field, self._lines_y), self._lines_x), self._rows)

    def _band(self, matrix: sparse.csr_array) -> Band:
        """A sparse matrix in the banded form that the back end takes."""
        matrix = matrix.sorted_indices()
        first, last = matrix.indices[matrix.indptr[:-1]], matrix.indices[matrix.indptr[1:] - 1]
        taps = int((last - first).max()) + 1
        first = np.minimum(first, matrix.shape[1] - taps)
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        weights = np.zeros((matrix.shape[0], taps), np.float32)
        weights[rows, matrix.indices - first[rows]] = matrix.data
        return Band(self._backend.asarray(first.astype(np.int32)), self._backend.asarray(weights))


# The trials of a study mostly share their grids, and the matrices take longer than a small pair.
kept_prediction = lru_cache(maxsize=32)(Prediction)


def _stencil(first: np.ndarray, weights: np.ndarray, inputs: int) -> sparse.csr_array:
    """A matrix of `inputs` columns whose row i has `weights` from column `first[i]` on."""
    weights = np.broadcast_to(weights, (len(first), weights.shape[-1]))
    rows, taps = np.indices(weights.shape)
    places = rows.ravel(), (first[:, None] + taps).ravel()
    return sparse.csr_array((weights.ravel(), places), shape=(len(first), inputs))


def _convolution(weights: np.ndarray, count: int, beyond: int) -> sparse.csr_array:
    """Convolve `count` nodes, continued as straight lines, out to `beyond` past each end."""
    reach = beyond + len(weights) // 2
    place = np.arange(-reach, count + reach)
    if count == 1:
        continued = _stencil(0 * place, np.ones(1), 1)
    else:
        first = np.clip(place, 0, count - 2)
        continued = _stencil(first, np.stack([1 - place + first, place - first], axis=1), count)
    return _stencil(np.arange(count + 2 * beyond), weights / weights.sum(), len(place)) @ continued


def blur(axis: Axis, fine: bool = False) -> sparse.csr_array:
    """The matrix that smooths a field along one axis, over about a window.

    At 50 % overlap, or if `fine`, its weights are ¼ ½ ¼. Otherwise they keep that variance in px².
    """
    variance = 1 / 4 if fine else (axis.size / axis.step) ** 2 / 16
    repeats = math.ceil(4 * variance)
    side = variance / repeats
    weights = np.ones(1)
    for _ in range(repeats):
        weights = np.convolve(weights, [side, 1 - 2 * side, side])
    return _convolution(weights[weights > 1e-5 * weights.max()], axis.count, 0)


def coefficients(count: int) -> sparse.csr_array:
    """From values at the nodes to the coefficients of the cubic spline through them."""
    return _convolution(_POLE ** np.abs(np.arange(-_POLE_REACH, _POLE_REACH + 1)), count, _GHOSTS)


def spline(axis: Axis, pixels: np.ndarray) -> sparse.csr_array:
    """From spline coefficients to values at `pixels`; constant from two steps outside the grid."""
    place = np.clip((pixels - axis.centres[0]) / axis.step, 1 - _GHOSTS, axis.count + _GHOSTS - 2)
    node = np.minimum(np.floor(place), axis.count + _GHOSTS - 3).astype(int)
    t = place - node
    s = 1 - t
    weights = np.stack([s**3, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t**3], axis=1) / 6
    return _stencil(node + _GHOSTS - 1, weights, axis.count + 2 * _GHOSTS)
