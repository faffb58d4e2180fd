"""Particles to images, in two stages.

A spot is a particle's image: (x, y, σ) in px, and its counts. The first stage sorts a frame's
spots by row. The second draws them in that order into a band of rows that stays in the cache, so
the sums do not depend on where bands or threads divide the work.
"""

import math
from typing import Any

import numpy as np

from simpiv.backends.cpu.elementary import erf, exp, log
from simpiv.backends.cpu.projection import project
from simpiv.backends.cpu.runtime import inline, kernel
from simpiv.backends.cpu.sensor import expose
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    iota,
    lane,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    to_float,
    to_int,
    where,
)
from simpiv.backends.imaging import SPOT_REACH

BAND = 64
_REACH, _HALF, _ZERO = np.float32(SPOT_REACH), np.float32(0.5), np.float32(0)
_ROOT_HALF = np.float32(math.sqrt(0.5))


@inline
def _light(sheet: Any, frame: int, x: Any, y: Any, z: Any) -> Any:
    depth = abs(z - (np.float32(frame) - _HALF) * sheet.offset)
    across = exp(minimum(log(depth / sheet.half_thickness) * sheet.order, 5.0)) * sheet.edge
    along = x * (x * sheet.taper_x + sheet.fade_x) + y * (y * sheet.taper_y + sheet.fade_y)
    light = where(depth <= sheet.reach, exp(minimum(-across - along, 20.0)), 0.0)
    return light * sheet.energy_ratio if frame else light


@kernel
def sort_spots(
    start: int,
    stop: int,
    first: np.ndarray,
    second: np.ndarray,
    sheet: Any,
    camera: np.ndarray,
    efficiency: Any,
    columns: int,
    unsorted: np.ndarray,
    places: np.ndarray,
    spots: np.ndarray,
    ends: np.ndarray,
    widest: np.ndarray,
) -> None:
    """Fill `spots` (frames, n, 4), and `widest` (frames,) with the largest σ.

    `ends` (frames, rows + 2) starts as zeros; then ends[r] counts the spots nearest to the rows up
    to r. `unsorted` (4, n) and `places` (n,) are this thread's scratch.
    """
    n, rows = first.shape[2], ends.shape[1] - 2
    plain, place = pointer(unsorted), pointer(places)
    for item in range(start, stop):
        given = advance(pointer(second) if item & 1 else pointer(first), item // 2 * 4 * n)
        sizes = advance(pointer(second), (item // 2 * 4 + 3) * n)
        end, largest = advance(pointer(ends), item * (rows + 2)), splat(_ZERO)
        for i in range(0, n, LANES):
            x, y, z = load(given, i), load(given, n + i), load(given, 2 * n + i)
            size = load(sizes, i)
            counts = size * efficiency * size * _light(sheet, item & 1, x, y, z)
            x, y, diameter = project(pointer(camera), x, y, z, size)
            sigma = diameter * 0.25
            reach = sigma * _REACH + 0.5
            seen = (counts > 0.0) & (x + reach > 0.0) & (x - reach < columns - 1)
            seen = seen & (y + reach > 0.0) & (y - reach < rows - 1)
            largest = maximum(where(seen, sigma, 0.0), largest)
            store(place, i, to_int(where(seen, minimum(maximum(y + 0.5, 0.0), rows - 1), rows)))
            store(plain, i, x)
            store(plain, n + i, y)
            store(plain, 2 * n + i, sigma)
            store(plain, 3 * n + i, counts)
        for i in range(LANES):
            widest[item] = max(widest[item], lane(largest, i))
        # A counting sort. Spots out of sight go to a last row of their own.
        for i in range(n):
            end[place[i] + 1] += 1
        for row in range(rows):
            end[row + 1] += end[row]
        for i in range(n):
            spot = advance(pointer(spots), (item * n + end[place[i]]) * 4)
            end[place[i]] += 1
            for k in range(4):
                spot[k] = plain[k * n + i]


@inline
def _shares(pixel: int, centre: Any, scale: Any, half_aperture: Any) -> Any:
    """Twice the share of a 1-D Gaussian that falls on each of sixteen pixels from `pixel` on."""
    distance = to_float(iota() + pixel) - centre
    return erf((distance + half_aperture) * scale) - erf((distance - half_aperture) * scale)


@kernel
def draw_bands(
    start: int,
    stop: int,
    spots: np.ndarray,
    ends: np.ndarray,
    widest: np.ndarray,
    background: np.ndarray,
    sensor: Any,
    draws: Any,
    camera: int,
    scratch: np.ndarray,
    images: np.ndarray,
) -> None:
    """Fill `images` (frames, rows, columns). An item is one band of one frame.

    `scratch` is this thread's: BAND + 1 rows, each at least LANES longer than the image's.
    """
    rows, columns = images.shape[1:]
    bands, stride = (rows + BAND - 1) // BAND, scratch.shape[1]
    light, half = pointer(scratch), sensor.aperture * _HALF
    down = advance(light, BAND * stride)
    for item in range(start, stop):
        frame, top = item // bands, item % bands * BAND
        bottom = min(top + BAND, rows)
        for i in range(0, BAND * stride, LANES):
            store(light, i, splat(_ZERO))
        for row in range(top, bottom if background.shape[0] else top):
            for column in range(columns):
                light[(row - top) * stride + column] = background[row, column]
        margin = int(min(widest[frame] * _REACH, rows)) + 2
        begin = ends[frame, top - margin - 1] if top > margin else 0
        for i in range(begin, ends[frame, min(bottom + margin, rows - 1)]):
            spot = advance(pointer(spots), (frame * spots.shape[1] + i) * 4)
            x, y, scale, counts = spot[0], spot[1], _ROOT_HALF / spot[2], spot[3] * _HALF * _HALF
            # Spots of one size span as many pixels wherever they lie, which spares the branches.
            reach = min(spot[2] * _REACH + _HALF, np.float32(1e5))
            span, left, upper = int(reach + reach) + 1, math.ceil(x - reach), math.ceil(y - reach)
            right, lower = min(left + span, columns), min(upper + span, bottom)
            for row in range(max(upper, top), lower, LANES):
                store(down, 0, _shares(row, y, scale, half) * counts)
                for column in range(max(left, 0), right, LANES):
                    across = _shares(column, x, scale, half)
                    at = (row - top) * stride + column
                    for k in range(min(LANES, lower - row)):
                        store(light, at, load(light, at) + across * down[k])
                        at += stride
        image = advance(pointer(images), frame * rows * columns)
        pair, addend = np.intp(draws.pairs[frame // 2]), 2 * camera + frame % 2
        expose(light, stride, image, columns, top, bottom, sensor, pointer(draws.key), pair, addend)
