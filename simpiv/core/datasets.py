"""Datasets made quickly. xarray's constructor aligns all that it is given, which takes longer than
a GPU needs for the values. So each layout is made once, and then copied.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

Entries = Mapping[str, tuple[tuple[str, ...], Any, Mapping[str, Any]]]  # dims, values, attributes


def dataset(variables: Entries, axes: Entries, attrs: Mapping[str, Any]) -> xr.Dataset:
    """As `xr.Dataset`, for arrays and for `axes` of numbers or text that each index a dimension."""
    values = {name: np.asarray(variables[name][1]) for name in variables}
    shapes = [(name, variables[name][0], values[name].shape) for name in variables]
    ticks = [(name, np.asarray(axes[name][1])) for name in axes]
    layout = _layout(tuple(shapes), tuple((n, a.dtype.str, a.tobytes()) for n, a in ticks))
    made = layout.copy(deep=True, data=values)
    for name, variable in made.variables.items():
        variable.attrs = (variables if name in variables else axes)[name][2]  # type: ignore[index]
    made.attrs = attrs
    return made


@lru_cache(maxsize=32)
def _layout(variables: tuple[Any, ...], axes: tuple[Any, ...]) -> xr.Dataset:
    blank = {name: (dims, np.broadcast_to(0, shape)) for name, dims, shape in variables}
    return xr.Dataset(blank, {name: np.frombuffer(ticks, kind) for name, kind, ticks in axes})
