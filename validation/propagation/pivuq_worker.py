"""For pivuq's own Python: the uncertainty of each .npz of frames and vectors in a folder."""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

WINDOW = 32


def uncertainty(frames: np.ndarray, x: np.ndarray, y: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Of `field` (2, y, x), with sinc warping, which is pivuq's most accurate."""
    pixels = [np.arange(side) for side in frames.shape[1:]]
    dense = np.array([RectBivariateSpline(y, x, component)(*pixels) for component in field])
    columns, rows, found, *_ = import_module("pivuq").disparity.sws(
        frames.astype(float), dense, window_size=WINDOW, grid_size=WINDOW // 2, warp_order=-1
    )
    nearest = RegularGridInterpolator(
        (rows[:, 0], columns[0]), np.moveaxis(found, 0, -1), "nearest"
    )
    return np.moveaxis(nearest(tuple(np.meshgrid(y, x, indexing="ij"))), -1, 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for path in Path(sys.argv[1]).glob("*.npz"):
        np.save(path.with_suffix(".npy"), uncertainty(**np.load(path)))
