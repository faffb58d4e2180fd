"""A NetCDF series that grows a field at a time."""

import errno
import io
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from simpiv.core.errors import InputError
from simpiv.core.interrupts import uninterrupted
from simpiv.io.atomic import atomic_path
from simpiv.io.grids import check_alike
from simpiv.io.netcdf.files import stamp, storable


class _DeferredErrorFile(io.FileIO):
    """A file that raises a failed write only at `check`, since HDF5 may crash if told of one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                if not (written := super().write(rest)):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                rest = rest[written:]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


def _create_variables(file: _DeferredErrorFile, first: xr.Dataset) -> list[str]:
    """Create the variables of a series of such fields, and name those that have a `t` axis."""
    growing = ["t", *map(str, first.data_vars)]
    with h5netcdf.File(file, "w") as netcdf:
        netcdf.dimensions = {"t": None, **first.sizes}
        netcdf.attrs.update(stamp(first.attrs))
        for name, variable in first.variables.items():
            dtype = np.uint8 if variable.dtype == bool else variable.dtype
            if name in growing:
                chunks = (1, *variable.shape) if variable.ndim else (1024,)
                stored = netcdf.create_variable(name, ("t", *variable.dims), dtype, chunks=chunks)
            else:
                stored = netcdf.create_variable(name, variable.dims, dtype, data=variable.values)
            stored.attrs.update(storable(variable.attrs))
    return growing


@contextmanager
def appended_netcdf(path: Path) -> Iterator[Callable[[xr.Dataset], None]]:
    """Yield a function that appends a field with a scalar `t`, or a stack, to a draft file."""
    with atomic_path(path) as draft, _DeferredErrorFile(draft, "r+") as file:
        first, arrays, opened = None, {}, ExitStack()

        @uninterrupted()  # HDF5 calls back into Python, and does not survive an exception there
        def append(vectors: xr.Dataset) -> None:
            nonlocal first
            count = vectors.sizes.get("t", 1)
            if first is None:
                one = vectors.isel(t=0) if "t" in vectors.dims else vectors
                names = _create_variables(file, one)
                file.check()
                first, hdf5 = one, opened.enter_context(h5py.File(file, "r+", rdcc_nbytes=0))
                arrays.update({name: hdf5[name] for name in names})
            check_alike(path, vectors, first)
            for name, array in arrays.items():
                array.resize(len(array) + count, axis=0)
                values = vectors.variables[name].transpose(..., *first.variables[name].dims).values
                array[-count:] = values
            file.check()

        try:
            yield append
        finally:
            with uninterrupted():
                opened.close()
        file.check()
        if first is None:
            raise InputError(f"{path}: there is no field to write.")
