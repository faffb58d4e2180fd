"""The truth as a faultless correlator would give it: smoothed by the windows and by the sheet."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from simpiv.core.processing import Processing
from simpiv.core.setup.laser import Laser
from simpiv.piv.geometry import plane_points
from simpiv.piv.grid import pass_grids
from simpiv.piv.response import weights
from simpiv.study.engine.chain import MeasurementChain

_CELLS = 6  # at least, across a window
_LEAST_FLUID = 0.3  # of a vector's weight, beside a solid
# Gauss–Hermite nodes, in standard deviations, and their weights.
_PLANES = ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6))
_PHASE_OF_THREE = 2.0  # radians of a wave in one standard deviation, which those three can follow
_MOST_PLANES = 9
_FAINTEST = 5.0  # e-foldings of the shared light, over which further planes are spread


def sheet_depth(laser: Laser) -> float:
    """The standard deviation in Z of the light that both pulses share, exp(−4 |2Z/thickness|ⁿ)."""
    if laser.profile == "top-hat":
        return laser.thickness / math.sqrt(12)
    n = laser.order if laser.profile == "super-gaussian" else 2
    return laser.thickness / 2 / 4 ** (1 / n) * math.sqrt(math.gamma(3 / n) / math.gamma(1 / n))


def _planes(laser: Laser, smallest_eddy: float) -> list[tuple[float, float]]:
    """The Z and the weight of each plane: three, or more if the sheet is thick beside an eddy."""
    depth = sheet_depth(laser)
    phase = math.tau * depth / smallest_eddy
    if phase <= _PHASE_OF_THREE:
        return [(z * depth, share) for z, share in _PLANES]
    count = min(math.ceil(phase) + 3, _MOST_PLANES)
    middles = (2 * np.arange(count) + 1) / count - 1
    if laser.profile == "top-hat":
        return [(middle * laser.thickness / 2, 1 / count) for middle in middles]
    n = laser.order if laser.profile == "super-gaussian" else 2
    light = np.exp(-_FAINTEST * abs(middles) ** n)
    reach = laser.thickness / 2 * (_FAINTEST / 4) ** (1 / n)
    return list(zip(middles * reach, light / light.sum(), strict=True))


def _cubic(offset: np.ndarray) -> np.ndarray:
    """The weight of a sample at this distance, in four-point Lagrange interpolation."""
    d = abs(offset)
    near, far = (d + 1) * (d - 1) * (d - 2) / 2, -(d - 1) * (d - 2) * (d - 3) / 6
    return np.where(d < 1, near, np.where(d < 2, far, 0))


@lru_cache(maxsize=4)
def _coarse_kernel(processing: Processing, cells: tuple[float, ...]) -> np.ndarray:
    """A vector's weights on a grid of cells of (down, across) px, centred on the vector."""
    kernel, maps = weights(processing, unresolved=True), []
    for axis, cell in enumerate(cells):
        pixels = np.arange(kernel.shape[axis])
        centre = pixels @ kernel.sum(axis=1 - axis) / kernel.sum()
        # The faint tails are kept: they decide the response to long waves.
        reach = math.ceil(abs(pixels - centre).max() / cell) + 1
        maps.append(_cubic((pixels - centre) / cell - np.arange(-reach, reach + 1)[:, None]))
    coarse = maps[0] @ kernel @ maps[1].T
    return coarse / coarse.sum()


class WindowFilter:
    """Gives a pair's smoothed truth (3, ny, nx) on a chain's grid, by linear theory."""

    def __init__(self, chain: MeasurementChain) -> None:
        self._chain, setup = chain, chain.scene.setup
        grid = pass_grids(setup.processing.sizes[-1][::-1], setup.processing)[-1]
        axes = grid.down, grid.across
        every = [math.ceil(_CELLS * axis.step / axis.size) for axis in axes]
        cells = tuple(axis.step / n for axis, n in zip(axes, every, strict=True))
        kernel = _coarse_kernel(setup.processing, cells)
        sample_axes, self._nodes = [], []
        for nodes, n, cell, pixel, width in zip(
            (chain.y, chain.x), every, cells, chain.geometry.step[::-1], kernel.shape, strict=True
        ):
            count = (len(nodes) - 1) * n + width
            sample_axes.append(nodes[0] + pixel * cell * (np.arange(count) - width // 2))
            self._nodes.append(slice(width - 1, count, n))
        self._shape = len(sample_axes[0]), len(sample_axes[1])
        self._padded = [fft.next_fast_len(side, real=True) for side in self._shape]
        self._transfer = fft.rfft2(kernel[::-1, ::-1], self._padded)
        plane = plane_points(*sample_axes[::-1]).reshape(-1, 3)
        self._planes = [
            (chain.on_device(plane + np.array([0, 0, z])), share)
            for z, share in _planes(setup.laser, chain.scene.flow.smallest_eddy)
        ]
        self.points = len(self._planes) * len(plane)

    def __call__(self, pair: int) -> np.ndarray:
        total = np.zeros((4, math.prod(self._shape)))  # u, v, w, and the share that is fluid
        for points, share in self._planes:
            velocity = self._chain.truth_on_host(points, [pair])[0]
            fluid = np.isfinite(velocity[0])
            total[:3] += share * np.where(fluid, velocity, 0)
            total[3] += share * fluid
        spectrum = fft.rfft2(total.reshape(4, *self._shape), self._padded) * self._transfer
        smooth = fft.irfft2(spectrum, self._padded)[:, self._nodes[0], self._nodes[1]]
        return smooth[:3] / np.where(smooth[3] > _LEAST_FLUID, smooth[3], np.nan)
