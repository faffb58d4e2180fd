"""The spatial correlation of the errors of simpiv's correlator, measured by simulation."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simpiv.core.errors import InputError
from simpiv.core.processing import Processing
from simpiv.core.setup import Setup
from simpiv.piv.correlate import to_datasets
from simpiv.piv.grid import pass_grids
from simpiv.piv.multipass import Correlator
from simpiv.study.engine.chain import correlation_bytes
from simpiv.synth.scene import Scene
from simpiv.uncertainty import fields, spatial

_SIDE = 16  # final windows along each side of an image
_REACH = 5  # windows, beyond which errors are taken as unrelated
_PAIRS = 16  # at up to 50 % overlap, where they give ρ to about 0.01
_MOST_PIXELS = 32e6
_STORED = "error_correlation_x", "error_correlation_y", "spatial_resolution"


class ErrorCorrelation(NamedTuple):
    """ρ at lags of 0, 1, 2… vectors along x and y, and those vectors' spacing (x, y) in px."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    spacing: tuple[int, int]

    @property
    def resolution(self) -> float:
        """The spatial resolution L_sr in px: the geometric mean over the axes."""
        steps = (spatial.resolution_in_steps(np.array(rho)) for rho in (self.x, self.y))
        return math.sqrt(math.prod(steps) * math.prod(self.spacing))


def error_correlation(processing: Processing, backend: Any = "cpu") -> ErrorCorrelation:
    """ρ of a processing's errors in a flow at rest (Sciacchitano and Wieneke 2016, 2.3.3)."""
    return _measured(
        processing.model_copy(update={"uncertainty": None, "offset": (0, 0), "ensemble": False}),
        backend,
    )


@lru_cache(maxsize=64)
def _measured(processing: Processing, backend: Any) -> ErrorCorrelation:
    grid = pass_grids(processing.sizes[-1][::-1], processing)[-1]
    axes = grid.across, grid.down
    spacing = grid.across.step, grid.down.step
    # Closer vectors cost more and tell no more, and 1 - ρ is then known well from a few pairs.
    work = max(1.0, math.prod(axis.size / axis.step for axis in axes) / 4)
    size = [_SIDE * axis.size if axis.step < 2 * axis.size else 0 for axis in axes]
    if not all(size):
        return ErrorCorrelation((1.0,), (1.0,), spacing)  # a whole window lies between two
    pairs = max(2, int(min(_PAIRS / math.sqrt(work), _MOST_PIXELS / work / math.prod(size))))
    max_lag = max(3, *(_REACH * axis.size // axis.step for axis in axes))
    errors = _null_errors(processing, size, pairs, backend)
    found = spatial.measure_error_correlation(errors, max_lag)
    x, y = (tuple(found[f"error_correlation_{dim}"].tolist()) for dim in "xy")
    return ErrorCorrelation(x, y, spacing)


def _null_errors(processing: Processing, size: list[int], pairs: int, backend: Any) -> xr.Dataset:
    """The paper's images: 2 px particles of 1024 counts at 0.05 ppp, with read and shot noise."""
    # Diffraction gives 2.44 × 14 × 1.1 × 532 nm = 20 µm, which is 2 px.
    lens = {"focal_length": 0.1, "f_number": 14, "magnification": 0.1, "projection": "uniform"}
    sensor = {"pixel_pitch": 1e-5, "peak_counts": 1024, "read_noise": 5, "gain": 4, "offset": 30}
    tables: dict[str, Any] = {
        "flow": {"kind": "uniform", "velocity": (0, 0, 0)},
        "particles": {"diameter": 1e-6, "ppp": 0.05},
        "laser": {"profile": "top-hat", "thickness": 1e-3, "dt": 1e-4},
        "camera": {"resolution": size, **lens, **sensor},
    }
    scene = Scene(Setup(**tables), backend)
    correlator = Correlator(scene.backend, (size[1], size[0]), processing)

    def field(pair: int) -> xr.Dataset:
        vectors = correlator(scene.frames([pair])[0])
        return to_datasets(scene.backend, vectors, correlator.grid, processing)[0]

    pair_bytes = scene.bytes_per_pair + correlation_bytes(size)
    found: list[xr.Dataset] = list(scene.backend.team.map(field, range(pairs), pair_bytes))
    errors = xr.concat(found, "t")
    return errors.isel(x=slice(1, -1), y=slice(1, -1))  # the outer windows are noisier


def with_error_correlation(field: xr.Dataset, given: spatial.Correlation = None) -> xr.Dataset:
    """A field of simpiv's, with ρ and the spatial resolution L_sr of its processing as attributes.

    It is returned as it is if ρ is `given` or already stored, or if another program made it.
    """
    fields.components(field)
    known = given is not None or any(key in field.attrs for key in _STORED)
    if known or "u_unc" not in field or "processing" not in field.attrs:
        return field
    try:
        processing = Processing.model_validate_json(str(field.attrs["processing"]))
    except ValueError:
        raise InputError(
            "the field's attribute `processing` is not simpiv's; remove it, or give "
            "error_correlation"
        ) from None
    found, attrs, lengths = error_correlation(processing), {}, []
    for dim, profile, spacing in zip("xy", (found.x, found.y), found.spacing, strict=True):
        axis = field.variables.get(dim)
        step = abs(float(np.diff(axis).mean())) if axis is not None and axis.size > 1 else math.nan
        every = step / spacing if fields.stated_units(axis) == "px" else 1
        thinned = every > 1.5 and math.isclose(every, round(every), rel_tol=1e-6)
        stride = every if thinned else 1
        attrs[f"error_correlation_{dim}"] = np.array(profile[:: round(stride)])
        lengths.append(spatial.resolution_in_steps(np.array(profile)) * step / stride)
    source = {"error_correlation_source": "measured by simulation for the field's processing"}
    return field.assign_attrs(attrs | source, spatial_resolution=math.sqrt(math.prod(lengths)))
