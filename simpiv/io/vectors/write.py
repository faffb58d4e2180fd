"""Writing vector fields for other programs, and series a field at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path

import xarray as xr

from simpiv.core.errors import InputError
from simpiv.io.atomic import PathLike, check_writable, write_file
from simpiv.io.formats import registry
from simpiv.io.formats.format import Append, Format
from simpiv.io.formats.writing import series_dims, upright, with_status


def output_format(path: PathLike, name: str | None = None) -> Format:
    """The format to write: the one that is named, or else that of the suffix."""
    writable = {format.suffixes[0]: format for format in registry.FORMATS if format.write}
    for suffix, format in writable.items():
        if (format.name == name) if name else (suffix == Path(path).suffix.lower()):
            return format
    known = ", ".join(f"{suffix} ({format.name})" for suffix, format in writable.items())
    raise InputError(f"{path}: vectors can be written as {known}. Choose one of these.")


def numbered_path(path: Path, number: int) -> Path:
    """The file of one field of a series: out_00007.csv for out.csv."""
    return path.with_stem(f"{path.stem}_{number:05d}")


def write_vectors(path: PathLike, vectors: xr.Dataset, format: str | None = None) -> None:
    """Write a vector field, or a series, for simpiv or another program to read.

    Each file appears whole or not at all, and replaces any of its name.

    Parameters
    ----------
    path : path
        The file. Except in NetCDF, a series becomes numbered files, as in `series_writer`.
    vectors : xarray.Dataset
        `u` and `v` on (y, x) or (t, y, x), as `correlate` and `read_vectors` give them. Each
        variable's `units` are written with it.
    format : {"netcdf", "csv", "tecplot", "openpiv", "vtk"}, optional
        By default that of the suffix: .nc, .csv, .dat, .txt or .vtk.

    Examples
    --------
    >>> u = xr.DataArray([[1.5, 2.5]], coords={"y": [8.0], "x": [8.0, 24.0]})
    >>> simpiv.write_vectors("field.csv", xr.Dataset({"u": u, "v": -u}, attrs={"frame": "image"}))
    >>> with open("field.csv") as file:
    ...     print(file.read())
    x [px],y [px],u [px],v [px],status
    8.0,8.0,1.5,-1.5,0
    24.0,8.0,2.5,-2.5,0
    """
    chosen, vectors = output_format(path, format), with_status(vectors)
    assert chosen.write
    if chosen.append:
        write_file(path, chosen.write(vectors))
    elif leading := series_dims(vectors):
        with series_writer(path, format) as append:
            for k in range(vectors.sizes[leading[0]]):
                append(vectors.isel({leading[0]: k}))
    else:
        write_file(path, chosen.write(upright(vectors)))


@contextmanager
def series_writer(path: PathLike, format: str | None = None) -> Iterator[Append]:
    """Write a series of vector fields one at a time, keeping none in memory.

    NetCDF makes one file with a `t` axis, which appears when the `with` block ends. The other
    formats make a file for each field: out.csv becomes out_00000.csv and so on.

    Parameters
    ----------
    path, format
        As in `write_vectors`.

    Yields
    ------
    callable
        Adds one field on (y, x). The field's scalar coordinate `t`, such as its pair's number,
        labels it; without one the fields are counted from 0. Fields on (t, y, x), with a
        coordinate `t`, are added together.

    Examples
    --------
    >>> u = xr.DataArray(np.ones((2, 2)), coords={"y": [8.0, 24.0], "x": [8.0, 24.0]})
    >>> with simpiv.series_writer("series.nc") as append:
    ...     for k in range(3):
    ...         append(xr.Dataset({"u": k * u, "v": u}, attrs={"frame": "image"}))
    >>> simpiv.read_vectors("series.nc")["u"].shape
    (3, 2, 2)
    """
    path, chosen, numbers = Path(path), output_format(path, format), count()
    check_writable(path)
    with chosen.append(path) if chosen.append else nullcontext() as add:

        def append(vectors: xr.Dataset) -> None:
            if "t" in vectors.dims and not add:
                for k in range(vectors.sizes["t"]):
                    append(vectors.isel(t=k))
                return
            number = next(numbers)
            if "t" not in vectors.coords:
                vectors = vectors.assign_coords(t=number)
            if add:
                add(with_status(vectors))
            else:
                label = int(vectors["t"]) if vectors["t"].dtype.kind in "iu" else number
                write_vectors(numbered_path(path, label), vectors, chosen.name)

        yield append
