"""Error fields with a known spatial correlation: white noise seen through a window."""

import numpy as np
import xarray as xr
from scipy import ndimage

from simpiv.uncertainty.fields import Array


def gaussian_window(rho: float, distance: float) -> Array:
    """Weights on unit steps whose errors correlate by `rho` at `distance` steps."""
    if rho == 0:
        return np.ones(1)
    sigma = distance / np.sqrt(-4 * np.log(rho))
    steps = np.arange(-np.ceil(4 * sigma), np.ceil(4 * sigma) + 1)
    return np.exp(-(steps**2) / (2 * sigma**2))


def error_field(
    rng: np.random.Generator, window: Array, cell: float, spacing: float, vectors: int, unc: float
) -> xr.Dataset:
    """A null flow measured with the error `unc`, every `spacing` px.

    `window` holds the weights of cells that are `cell` px wide.
    """
    stride = round(spacing / cell)
    noise = rng.standard_normal((2, vectors * stride, vectors * stride))
    for axis in (1, 2):
        noise = ndimage.convolve1d(noise, window / np.linalg.norm(window), axis, mode="wrap")
        noise = noise.take(np.arange(vectors) * stride, axis)
    u, v = unc * noise
    stated, px = np.full_like(u, unc), {"units": "px"}
    variables = {"u": u, "v": v, "u_unc": stated, "v_unc": stated}
    return xr.Dataset(
        {name: (("y", "x"), values, px) for name, values in variables.items()},
        {dim: (dim, spacing * np.arange(vectors), px) for dim in "xy"},
    )


def rms(values: xr.DataArray) -> float:
    """Over all that are known."""
    return float(np.sqrt((values**2).mean()))
