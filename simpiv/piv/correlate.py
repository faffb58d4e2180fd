"""`correlate`: one recorded image pair, or an ensemble of them, to a vector field."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import ValidationError

from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend
from simpiv.core.datasets import dataset
from simpiv.core.errors import InputError, prefix_errors, warn
from simpiv.core.processing import Processing
from simpiv.core.status import Status
from simpiv.core.wording import counted
from simpiv.piv.ensemble import Arrays, EnsembleCorrelator
from simpiv.piv.geometry import View
from simpiv.piv.grid import Grid
from simpiv.piv.multipass import Vectors, correlator_for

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

    Parameters
    ----------
    a, b : array_like
        Grey images of one size, (rows, columns). NaN excludes a pixel. For files and sequences,
        see `correlate_files`. With `ensemble=True`, lists of images or stacks of
        (pair, rows, columns). CuPy arrays stay on their GPU if it is the back end's.
    windows : int or sequence
        Each pass's interrogation window in px, from 8 to 256: a size, or (width, height).
    overlap : float
        The fraction of a window that it shares with the next.
    mask : array_like, optional
        Of the images' shape. True excludes a pixel. An ensemble may have one for each pair.
    uncertainty : {"correlation-statistics", "image-matching"}, optional
        The method by which to estimate each vector's uncertainty.
    backend : {"auto", "cpu", "cuda"}
        Where to compute.
    **options
        The other keys of a setup's [processing] table: `weighting`, `deformation`,
        `interpolation`, `conditioning`, `peak_fit`, `background`, `normalize`,
        `median_threshold` and `median_epsilon` (px). `refine=True` resolves waves as short as the
        window, and `converge=False` makes only the listed passes. `offset` is a shift (u, v) in px
        from which the first pass starts. `ensemble=True` sums the correlation of all pairs, for one
        field of a steady flow from sparse seeding or in small windows.

    Returns
    -------
    xarray.Dataset
        On (y, x), the windows' centres in px: `u` and `v` in px, `peak_height`, `peak_ratio` and
        `status` (0 valid, 1 second peak, 2 replaced, 3 masked, 4 no signal). With `uncertainty`,
        also the standard uncertainties `u_unc` and `v_unc` in px.

    Examples
    --------
    >>> a = np.random.default_rng(0).random((128, 128))
    >>> field = simpiv.correlate(a, np.roll(a, (2, 3), axis=(0, 1)))
    >>> [round(float(field[name].median()), 1) for name in ("u", "v")]
    [3.0, 2.0]
    """
    processing = checked_processing(
        windows=windows, overlap=overlap, uncertainty=uncertainty, **options
    )
    if processing.ensemble:
        return _correlate_ensemble(a, b, mask, get_backend(backend), processing)
    device = get_backend(backend)
    on_device = all(device.holds(image) and _fits_as_it_is(image) for image in (a, b))
    images: Any = _alike(a, b) if on_device else _in_one_type(a, b)
    shape = images[0].shape
    view = View(shape, mask=None if mask is None else _mask_of(images[0], mask))
    correlator = correlator_for(device, view, processing)
    if _identical(images[0], images[1], device.to_host if on_device else np.asarray):
        warn(
            "the two images are identical, so every vector is zero. Unless they are noise-free "
            "images at rest, one frame was recorded or given twice"
        )
    vectors = correlator(images if on_device else tuple(map(device.asarray, images)))
    return to_datasets(device, vectors, correlator.grid, processing)[0]


def _fits_as_it_is(image: Any) -> bool:
    is_grey = image.ndim == 2 and image.size <= MOST_PIXELS
    return is_grey and image.dtype in (np.uint8, np.uint16, np.float32)


def _mask_of(image: np.ndarray, given: ArrayLike) -> np.ndarray:
    if (mask := _image(given, "mask")).shape != image.shape:
        raise InputError(f"the mask is {_size(mask)}, but the images are {_size(image)}")
    return mask != 0


def _stack(given: Any, name: str) -> Sequence[ArrayLike]:
    """Images that can be taken one at a time, with no copy of them all."""
    try:
        depth = np.ndim(given[0])
    except (TypeError, LookupError, ValueError):
        depth = 0
    if depth not in (1, 2):
        raise InputError(
            f"{name} must be a list of grey images or a stack of (pair, rows, columns); "
            "correlate_files reads files"
        )
    return given if depth == 2 else [given]


def _correlate_ensemble(
    a: Any, b: Any, mask: Any, device: Backend, processing: Processing
) -> xr.Dataset:
    a, b, masks = _stack(a, "a"), _stack(b, "b"), [] if mask is None else _stack(mask, "mask")
    if len(a) != len(b):
        raise InputError(f"a has {len(a)} images and b has {len(b)}; give one of each for a pair")
    if len(masks) not in (0, 1, len(a)):
        raise InputError(f"mask: give one, or one for each of {len(a)} pairs, not {len(masks)}")
    first = _image(a[0], "a")
    fixed = _mask_of(first, masks[0]) if len(masks) == 1 else None
    correlator = EnsembleCorrelator(device, first.shape, processing, fixed)
    known: Arrays = {}
    repeated = set()
    for number in range(correlator.readings):
        reading = correlator.reading(number, known)
        for pair in range(len(a)):
            with prefix_errors(f"pair {pair}"):
                if (images := stack_pair(a[pair], b[pair])).shape[1:] != first.shape:
                    raise InputError(f"is {_size(images[0])}, but pair 0 is {_size(first)}")
                moving = _mask_of(first, masks[pair]) if len(masks) > 1 else None
            if number == 0 and _identical(*images):
                repeated.add(pair)
            reading.add(device.upload(images[None]), moving)
        known = correlator.learn(number, known, reading.sums())
    if repeated:
        warn(
            f"the two images of {counted(len(repeated), 'pair')} are identical, first in pair "
            f"{min(repeated)}, which draws the field toward zero. Leave out repeated frames"
        )
    (field,) = to_datasets(device, correlator.vectors(known), correlator.grid, processing)
    return field.assign_attrs(ensemble_pairs=len(a))


def _identical(a: Any, b: Any, to_host: Callable[[Any], np.ndarray] = np.asarray) -> bool:
    """Whether two images that show something are the same. One row settles it for most."""
    for rows in slice(len(a) // 2, len(a) // 2 + 1), slice(None):
        if not np.array_equal(first := to_host(a[rows]), to_host(b[rows]), equal_nan=True):
            return False
    return first.min() != first.max()


def checked_processing(**settings: Any) -> Processing:
    """The settings, or an InputError that names the first bad one."""
    if isinstance(kind := settings.get("background"), str) and kind in ("minimum", "mean"):
        raise InputError(
            f"background: the {kind} image needs a series of pairs; use correlate_files, subtract "
            'it yourself, or give "local-mean"'
        )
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


def _alike(first: Any, second: Any) -> tuple[Any, Any]:
    if first.shape != second.shape:
        raise InputError(f"the images differ in size: a is {_size(first)} and b is {_size(second)}")
    return first, second


def common_type(images: Iterable[np.ndarray]) -> type:
    """A type that the back ends take. Each costs a compilation, so there are only two."""
    counts = all(np.can_cast(kind, np.uint16) for kind in {image.dtype for image in images})
    return np.uint16 if counts else np.float32


def _in_one_type(a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, ...]:
    images = _alike(_image(a, "a"), _image(b, "b"))
    return tuple(image.astype(common_type(images), copy=False) for image in images)


def stack_pair(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Two grey images of one size as (2, rows, columns), in a type that the back ends take."""
    return np.stack(_in_one_type(a, b))


def _image(given: ArrayLike, name: str) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float32), np.nan)
    is_cupy = hasattr(type(given), "__cuda_array_interface__") and hasattr(given, "get")
    image = given.get() if is_cupy else np.asarray(given)  # type: ignore[union-attr]
    if image.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers; read_image opens a file")
    if image.ndim != 2:
        raise InputError(f"{name} must be a grey image of (rows, columns), not {image.shape}")
    if image.size > MOST_PIXELS:
        raise InputError(f"{name} is {_size(image)}, and the limit is {MOST_PIXELS:,} pixels")
    return image


def _size(image: np.ndarray) -> str:
    return f"{image.shape[1]} × {image.shape[0]} px"


def pixel_maps(backend: Backend, vectors: Vectors) -> dict[str, np.ndarray]:
    """The variables of a batch's fields in the image frame, on (pair, y, x) on the host."""
    host = Vectors._make(None if array is None else backend.to_host(array) for array in vectors)
    maps = {"u": host.displacement[:, 0], "v": host.displacement[:, 1], "status": host.status}
    maps |= {"peak_height": host.peak_height, "peak_ratio": host.peak_ratio}
    if (unc := host.uncertainty) is not None:
        maps |= {"u_unc": unc[:, 0], "v_unc": unc[:, 1]}
    return maps


def pixel_attrs(name: str) -> dict[str, Any]:
    """The attributes of a variable or an axis in the image frame."""
    if name == "status":
        meanings = " ".join(s.name.lower() for s in Status)
        return {"units": "1", "flag_values": np.array([*Status], "u1"), "flag_meanings": meanings}
    return {"units": "1" if name.startswith("peak_") else "px"}


def field_attrs(backend: Backend, processing: Processing) -> dict[str, Any]:
    """Those of a whole field in the image frame."""
    return {"frame": "image", "backend": backend.name, "processing": processing.model_dump_json()}


def to_datasets(
    backend: Backend, vectors: Vectors, grid: Grid, processing: Processing
) -> list[xr.Dataset]:
    """Each pair's field in the image frame."""
    maps, attrs = pixel_maps(backend, vectors), field_attrs(backend, processing)
    axes = {name: ((name,), getattr(grid, name), pixel_attrs(name)) for name in "xy"}
    return [
        dataset({n: (("y", "x"), maps[n][pair], pixel_attrs(n)) for n in maps}, axes, attrs)
        for pair in range(len(maps["u"]))
    ]
