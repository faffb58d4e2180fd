"""Particles to images, in two stages.

A spot is a particle's image: (x, y, σ) in px, and its counts. The first stage sorts a frame's
spots by row. The second draws them in that order into a band of rows that stays in the cache, so
the sums do not depend on where bands or threads divide the work.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simpiv.backends.cpu.elementary import erf, exp, gather, log
from simpiv.backends.cpu.projection import project
from simpiv.backends.cpu.runtime import inline, kernel
from simpiv.backends.cpu.sensor import expose
from simpiv.backends.cpu.simd import (
    FLOATS,
    LANES,
    VECTOR_STARTS,
    advance,
    floor,
    iota,
    lane,
    least,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    to_int,
    transpose,
    where,
)
from simpiv.backends.imaging import SPOT_REACH

BAND = 64
_FUSED = ("contract",)
_REACH, _HALF, _ZERO = np.float32(SPOT_REACH), np.float32(0.5), np.float32(0)
_ONE, _ROOT_HALF = np.float32(1), np.float32(math.sqrt(0.5))


@inline
def _stride(columns: int) -> int:
    """A band's rows are padded, so that a vector may start at any pixel.

    An odd multiple of 32 keeps nearby rows from aliasing in the cache.
    """
    return (columns + LANES + 31) // 32 * 32 | 32


def band_scratch(columns: int) -> np.ndarray:
    """Room for a band and for the shares of sixteen spots, starting on a cache line."""
    room = np.empty(BAND * _stride(columns) + (BAND + 2 * LANES + 1) * LANES, np.float32)
    return room[-room.ctypes.data // 4 % LANES :]


@intrinsic
def _add_half(typing: Any, target: Any, vector: Any, factor: Any) -> Any:
    """Add a multiple of the first eight lanes. They straddle a cache line less often than all."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        half, picks = (ir.VectorType(kind, LANES // 2) for kind in (ir.FloatType(), ir.IntType(32)))
        address = builder.bitcast(values[0], half.as_pointer())
        low = builder.shuffle_vector(values[1], values[1], picks(list(range(LANES // 2))))
        first = builder.insert_element(half(None), values[2], picks.element(0))
        added = builder.fmul(low, builder.shuffle_vector(first, first, picks(None)), flags=_FUSED)
        total = builder.fadd(builder.load(address, align=4), added, flags=_FUSED)
        builder.store(total, address, align=4)

    return types.none(target, FLOATS, types.float32), emit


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
def _shares(start: Any, scale: Any, aperture: Any, weight: Any, count: int, out: Any) -> None:
    """Store `count` vectors: `weight` times twice the share of each spot on successive pixels.

    The first pixel's centre is `start` px from the spot's.
    """
    low = start - aperture * _HALF
    before = erf(low * scale)
    for k in range(count):
        # Pixels that are sensitive all over share an edge with the one before.
        if k and aperture < 1:
            before = erf((low + k) * scale)
        after = erf((low + k + aperture) * scale)
        store(out, k * LANES, (after - before) * weight)
        before = after


@inline
def _draw(
    spot: Any, count: int, aperture: Any, top: int, rows: int, columns: int, light: Any, work: Any
) -> None:
    """Add up to sixteen spots to a band of `rows` rows. Lanes are spots until the last step.

    `work` holds the spots' shares down the rows, then those along sixteen columns, then the
    latter transposed.
    """
    lanes = minimum(iota(), count - 1) * 4
    x, y = gather(spot, lanes), gather(advance(spot, 1), lanes) - top
    sigma, counts = gather(advance(spot, 2), lanes), gather(advance(spot, 3), lanes)
    reach, scale = minimum(sigma * _REACH + 0.5, 1e5), _ROOT_HALF / sigma
    # All span as many pixels as the widest, which spares the branches.
    span = 1 - least(-to_int(reach + reach))
    left, upper = maximum(-floor(reach - x), 0.0), maximum(-floor(reach - y), 0.0)
    along, turned = advance(work, BAND * LANES), advance(work, (BAND + LANES) * LANES)
    _shares(upper - y, scale, aperture, counts * 0.25, min(span, rows), work)
    stride = _stride(columns)
    for first in range(0, min(span, columns), LANES):
        width = min(span - first, LANES)
        _shares(left + first - x, scale, aperture, splat(_ONE), width, along)
        for k in range(width, LANES):
            store(along, k * LANES, splat(_ZERO))
        transpose(along, pointer(VECTOR_STARTS), turned, LANES)
        for i in range(count):
            column, row = lane(to_int(left), i) + first, lane(to_int(upper), i)
            across, at = load(turned, i * LANES), row * stride + column
            for k in range(min(span, rows - row) if column < columns else 0):
                if width <= LANES // 2:
                    _add_half(advance(light, at), across, work[k * LANES + i])
                else:
                    store(light, at, load(light, at) + across * work[k * LANES + i])
                at += stride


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

    `scratch` is this thread's, from `band_scratch`.
    """
    rows, columns = images.shape[1:]
    bands, stride = (rows + BAND - 1) // BAND, _stride(columns)
    light = pointer(scratch)
    work = advance(light, BAND * stride)
    for item in range(start, stop):
        frame, top = item // bands, item % bands * BAND
        bottom = min(top + BAND, rows)
        for i in range(0, BAND * stride, LANES):
            store(light, i, splat(_ZERO))
        for row in range(top, bottom if background.shape[0] else top):
            for column in range(columns):
                light[(row - top) * stride + column] = background[row, column]
        margin = int(min(widest[frame] * _REACH, rows)) + 1
        begin = ends[frame, top - margin - 1] if top > margin else 0
        end = ends[frame, min(bottom + margin, rows) - 1]
        for i in range(begin, end, LANES):
            spot = advance(pointer(spots), (frame * spots.shape[1] + i) * 4)
            count = min(end - i, LANES)
            _draw(spot, count, sensor.aperture, top, bottom - top, columns, light, work)
        image = advance(pointer(images), frame * rows * columns)
        pair, addend = np.intp(draws.pairs[frame // 2]), 2 * camera + frame % 2
        expose(light, stride, image, columns, top, bottom, sensor, pointer(draws.key), pair, addend)
