"""Bringing runs whose grids differ to the same points."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from simpiv.core.errors import InputError

_SLACK = 1e-3  # of a grid step: nodes this close are one point, as files round their coordinates


def _step(axis: np.ndarray) -> float:
    return float(np.ptp(axis) / (len(axis) - 1)) if len(axis) > 1 else np.inf


def _slack(axis: np.ndarray) -> float:
    return _SLACK * _step(axis) if len(axis) > 1 else 1e-9 * (1 + abs(axis[0]))


def common_axis(name: str, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The nodes of the coarsest of some ascending axes that lie within all of them.

    Interpolating a coarse grid would add smoothing of its own, and charge it to the window size.
    """
    widest = max(map(_step, axes))
    alike = (axis for axis in axes if _step(axis) >= widest * (1 - _SLACK))
    low = max(axis[0] - _slack(axis) for axis in axes)
    high = min(axis[-1] + _slack(axis) for axis in axes)
    # Sorted, so that the choice does not depend on the order of the runs.
    kept = (axis[(low <= axis) & (axis <= high)] for axis in sorted(alike, key=tuple))
    common = max(kept, key=len)
    if not len(common):
        raise InputError(
            f"the runs share no point along {name}; their vector grids must overlap, so bring the "
            "views together or use smaller windows"
        )
    return common


def interpolate(values: np.ndarray, axis: np.ndarray, points: np.ndarray, along: int) -> np.ndarray:
    """Linearly, along one dimension. A point on a node needs no neighbour; no gap is filled."""
    place = np.interp(points, axis, np.arange(len(axis)))
    place = np.where(abs(place - place.round()) <= _SLACK, place.round(), place)
    low, high = (np.take(values, side(place).astype(int), along) for side in (np.floor, np.ceil))
    weight = (place % 1).reshape(-1, *[1] * (values.ndim - along - 1))
    return low + weight * (high - low)


def at_common_points(fields: Sequence[xr.Dataset]) -> xr.Dataset:
    """The maps on ascending (y, x) that all runs have, stacked on (run, y, x)."""
    y, x = (common_axis(name, [field[name].values for field in fields]) for name in "yx")

    def moved(field: xr.Dataset) -> np.ndarray:
        maps = np.array([field.variables[name].values for name in shared])
        rows = interpolate(maps, field.variables["y"].values, y, 1)
        return interpolate(rows, field.variables["x"].values, x, 2)

    first = fields[0]
    shared = [str(name) for name in first.data_vars if all(name in field for field in fields)]
    stacks = zip(shared, np.stack(list(map(moved, fields)), axis=1), strict=True)
    variables = {name: (("run", "y", "x"), stack, first[name].attrs) for name, stack in stacks}
    coords = {"y": ("y", y, first["y"].attrs), "x": ("x", x, first["x"].attrs)}
    return xr.Dataset(variables, coords, {"frame": first.attrs.get("frame", "world")})
