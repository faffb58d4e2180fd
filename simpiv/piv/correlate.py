"""`correlate`: one recorded image pair to a vector field."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import ValidationError

from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend
from simpiv.core.errors import InputError
from simpiv.core.processing import Processing
from simpiv.core.status import Status
from simpiv.piv.grid import Grid
from simpiv.piv.multipass import Correlator, Vectors

MOST_PIXELS = 400_000_000


def correlate(
    a: ArrayLike,
    b: ArrayLike,
    windows: int | Sequence[int | Sequence[int]] = (64, 32, 32),
    overlap: float = 0.5,
    mask: ArrayLike | None = None,
    uncertainty: str | None = None,
    *,
    backend: str | Backend = "auto",
    **options: Any,
) -> xr.Dataset:
    """The displacement from image `a` to image `b`, in px: u to the right and v down.

    `windows` has a size, or (width, height), for each pass. True in `mask` excludes a pixel, as
    does NaN in an image. `uncertainty` is "correlation-statistics" or "image-matching".
    `options` are the other keys of a setup's [processing] table.
    """
    processing = checked_processing(
        windows=windows, overlap=overlap, uncertainty=uncertainty, **options
    )
    images = stack_pair(a, b)
    shape = images.shape[1:]
    device = get_backend(backend)
    if mask is None:
        correlator = _unmasked(device, shape, processing)
    else:
        correlator = Correlator(device, shape, processing, checked_mask(mask, shape))
    vectors = correlator(device.asarray(images[None]))
    return to_datasets(device, vectors, correlator.grid, processing)[0]


_unmasked = lru_cache(maxsize=8)(Correlator)


def checked_processing(**settings: Any) -> Processing:
    """The settings, or an InputError that names the first bad one."""
    try:
        return Processing(**settings)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            reason = "no such option; there are " + ", ".join(Processing.model_fields)
        elif fault["type"] != "value_error":
            reason += f", not {fault['input']!r}"
        raise InputError(f"{fault['loc'][0]}: {reason}") from None


def stack_pair(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Two grey images of one size as (2, rows, columns), in a type that the back ends take."""
    first, second = _image(a, "a"), _image(b, "b")
    if first.shape != second.shape:
        raise InputError(f"the images differ in size: a is {_size(first)} and b is {_size(second)}")
    # Each type costs a compilation, so there are only two.
    counts = np.can_cast(first.dtype, np.uint16) and np.can_cast(second.dtype, np.uint16)
    return np.stack([first, second], dtype=np.uint16 if counts else np.float32, casting="unsafe")


def checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`mask` as booleans, once it is known to fit images of `shape`."""
    excluded = _image(mask, "mask")
    if excluded.shape != shape:
        raise InputError(
            f"the mask is {_size(excluded)}, but the images are {shape[1]} × {shape[0]} px"
        )
    return excluded != 0


def _image(given: ArrayLike, name: str) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float32), np.nan)
    image = np.asarray(given)
    if image.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers; read_image opens a file")
    if image.ndim != 2:
        raise InputError(f"{name} must be a grey image of (rows, columns), not {image.shape}")
    if image.size > MOST_PIXELS:
        raise InputError(f"{name} is {_size(image)}, and the limit is {MOST_PIXELS:,} pixels")
    return image


def _size(image: np.ndarray) -> str:
    return f"{image.shape[1]} × {image.shape[0]} px"


def to_datasets(
    backend: Backend, vectors: Vectors, grid: Grid, processing: Processing
) -> list[xr.Dataset]:
    """Each pair's field in the image frame."""
    displacement, status, peaks = (backend.to_host(array) for array in vectors[:3])
    pixels, number = {"units": "px"}, {"units": "1"}
    meanings = {
        "flag_values": np.array(list(Status), np.uint8),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    variables = {
        "u": (displacement[:, 0], pixels),
        "v": (displacement[:, 1], pixels),
        "status": (status, number | meanings),
        "peak_height": (peaks[:, 4], number),
        "peak_ratio": (peaks[:, 5], number),
    }
    if vectors.uncertainty is not None:
        spread = backend.to_host(vectors.uncertainty)
        variables |= {"u_unc": (spread[:, 0], pixels), "v_unc": (spread[:, 1], pixels)}
    attrs = {"frame": "image", "backend": backend.name, "processing": processing.model_dump_json()}
    return [
        xr.Dataset(
            {name: (("y", "x"), batch[i], about) for name, (batch, about) in variables.items()},
            coords={"x": ("x", grid.x, pixels), "y": ("y", grid.y, pixels)},
            attrs=attrs,
        )
        for i in range(len(status))
    ]
