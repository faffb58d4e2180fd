"""The statistics by which real and simulated images are compared.

Each is the mean of a positive function of a filtered tile, so that its logarithm is nearly linear
in those of the settings, and its sampling error follows from the scatter between tiles.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from simpiv.study.match.frames import TILE

_AT_ONCE = 48  # tiles, which then stay in the cache

# A feature's value in each tile, and the power of the counts that it goes as.
_Feature = tuple[np.ndarray, float]


def blurred(tiles: np.ndarray, sigma: float) -> np.ndarray:
    """Each tile under a Gaussian filter."""
    matrix = ndimage.gaussian_filter1d(np.eye(TILE, dtype=np.float32), sigma, axis=0)
    return matrix @ tiles @ matrix.T


def band_passed(tiles: np.ndarray, diameter: float) -> tuple[np.ndarray, np.ndarray]:
    """Tiles smoothed at the particles' scale, and that less their surroundings."""
    sigma = max(0.6, diameter / 5)
    smooth = blurred(tiles, sigma)
    return smooth, smooth - blurred(tiles, 2.5 * sigma)


def _mean(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], -1).mean(axis=-1)


def _moments(values: np.ndarray, highest: int) -> Iterator[_Feature]:
    yield _mean(np.sqrt(values)), 0.5
    power = values
    for order in range(1, highest + 1):
        yield _mean(power), order
        power = power * values


def _near_zero(values: np.ndarray, scale: float) -> np.ndarray:
    return scale**2 / (scale**2 + values * values)


class Features:
    """The statistics, at the scales of the real `tiles` (samples, frames, TILE, TILE).

    `relief` (positions, 1, TILE, TILE) is the background's uneven part. The samples run through
    those positions, once for each instant.
    """

    def __init__(
        self, tiles: np.ndarray, relief: np.ndarray, diameter: float, ceiling: float
    ) -> None:
        self._relief, self._diameter, self._ceiling = relief, diameter, ceiling
        even = tiles[: len(relief)] - relief
        self._unit = float(even.std())
        even /= self._unit
        least = 0.7 / self._unit  # finer scales would see only the rounding
        smooth = band_passed(even, diameter)[0]
        light = smooth - smooth.min(axis=(-2, -1), keepdims=True)
        self._dark = np.maximum(np.quantile(light, [0.05, 0.3]), least).tolist()
        self._quiet = np.maximum(np.quantile(abs(np.diff(even)), [0.05, 0.3]), least).tolist()
        self._level = float(even.mean())

    def __call__(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistics, as logarithms of amplitudes, and their covariance for one sample."""
        parts = []
        for start in range(0, len(tiles), _AT_ONCE):
            some = np.minimum(tiles[start : start + _AT_ONCE], self._ceiling, dtype=np.float32)
            relief = self._relief[np.arange(start, start + len(some)) % len(self._relief)]
            values, powers = zip(*self._features(some, relief), strict=True)
            parts.append(np.mean(values, axis=-1, dtype=float))
        samples, orders = np.concatenate(parts, axis=1), np.maximum(powers, 1)
        means = np.maximum(samples.mean(axis=1), 1e-12)
        return np.log(means) / orders, np.cov(samples / (means * orders)[:, None])

    def _features(self, counts: np.ndarray, relief: np.ndarray) -> Iterator[_Feature]:
        x = (counts - relief) / self._unit
        smooth, band = band_passed(x, self._diameter)
        floor, mean = smooth.min(axis=(-2, -1)), _mean(x)
        # The level, and the shares of clipped pixels. The constants keep them positive.
        yield np.maximum(floor - self._level + 5, 0.1), 1
        yield _mean(counts == 0) + 0.3, 1
        yield _mean(counts == self._ceiling) + 0.03, 1
        # The histogram, whose shape tells few bright particles from many faint ones.
        light = smooth - floor[..., None, None]
        yield from _moments(light, 2)
        centred = x - mean[..., None, None]
        yield from _moments(np.maximum(centred, 0), 4)
        yield _mean(np.minimum(centred, 0) ** 2), 2
        # The same at the particles' scale and at the pixels', which gives their size.
        yield from _moments(np.maximum(band, 0), 4)
        yield _mean(np.minimum(band, 0) ** 2), 2
        yield _mean(abs(band[:, [-1] * band.shape[1]])), 1  # the second pulse alone
        across, down = x[..., 1:, 1:] - x[..., 1:, :-1], x[..., 1:, 1:] - x[..., :-1, 1:]
        yield from _moments(abs(np.concatenate([across, down], axis=-2)), 2)
        # The noise, in the dark and under the particles.
        for scale in self._quiet:
            yield _mean(_near_zero(across, scale) + _near_zero(down, scale)), 1
        grain = abs(np.diff(np.diff(x, 2, axis=-1), 2, axis=-2))
        inner = light[..., 1:-1, 1:-1]
        yield _mean(grain), 1
        yield _mean(grain * inner), 2
        for scale in self._dark:
            dark = _near_zero(inner, scale) ** 2
            yield _mean(dark), 2
            yield _mean(dark * grain), 2
