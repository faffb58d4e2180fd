"""Random signals and fields whose statistics are known."""

import numpy as np
import xarray as xr
from scipy import signal


def ar1(rng, phi, shape):
    """Unit variance along the first axis, with ρ(k) = phi**k."""
    noise = rng.standard_normal(shape)
    noise[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=0)


def series(**variables):
    """A Dataset on (t, x) or (t, y, x)."""
    dims = {2: ("t", "x"), 3: ("t", "y", "x")}
    return xr.Dataset({name: (dims[v.ndim], v) for name, v in variables.items()})


def window_noise(rng, shape, widths):
    """Unit noise averaged over `widths` cells of the last axes: ρ is a triangle of that width."""
    noise = rng.standard_normal(shape)
    for axis, width in enumerate(widths, -len(widths)):
        noise = sum(np.roll(noise, shift, axis) for shift in range(width)) / np.sqrt(width)
    return noise
