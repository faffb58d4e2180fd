"""Spots to images. They are drawn in the order of their rows, into a band that stays in the cache.

The sums therefore do not depend on where bands or threads divide the work.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simpiv.backends.cpu.elementary import erf
from simpiv.backends.cpu.runtime import inline, kernel
from simpiv.backends.cpu.sensor import expose
from simpiv.backends.cpu.simd import (
    FLOATS,
    LANES,
    VECTOR_STARTS,
    advance,
    as_ints,
    floor,
    iota,
    least,
    load,
    maximum,
    minimum,
    on_stack,
    pointer,
    splat,
    store,
    to_int,
    transpose,
    where,
)
from simpiv.backends.cpu.sorting import SPOT_SIZE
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


def scratch_size(columns: int) -> int:
    """Floats for a band and for the shares of LANES spots."""
    return BAND * _stride(columns) + (BAND + 2 * LANES + 1) * LANES


@intrinsic
def _add_half(typing: Any, target: Any, vector: Any, factor: Any) -> Any:
    """Add a multiple of half of the lanes, which straddle a cache line less often than all."""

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
def _extent(centre: Any, sigma: Any) -> tuple[Any, int]:
    """Each spot's first pixel along an axis, and the pixels that the widest of them spans."""
    reach = minimum(sigma * _REACH + 0.5, 1e5)
    return maximum(-floor(reach - centre), 0.0), 1 - least(-to_int(reach + reach))


@inline
def _draw(
    spot: Any, count: int, aperture: Any, top: int, rows: int, columns: int, light: Any, work: Any
) -> None:
    """Add up to LANES spots to a band of `rows` rows. Lanes are spots until the last step.

    `work` holds the spots' shares down the rows, then those along LANES columns, then the
    latter transposed.
    """
    starts, values = as_ints(on_stack(1)), on_stack(LANES)
    store(starts, 0, minimum(iota(), count - 1) * SPOT_SIZE)
    transpose(spot, starts, values, LANES)
    x, y = load(values, 0), load(values, LANES) - top
    sigma_x, sigma_y = load(values, 2 * LANES), load(values, 3 * LANES)
    left, span_x = _extent(x, sigma_x)
    upper, span_y = _extent(y, sigma_y)
    along, turned = advance(work, BAND * LANES), advance(work, (BAND + LANES) * LANES)
    weight, scale = load(values, 4 * LANES) * 0.25, _ROOT_HALF / sigma_x
    _shares(upper - y, _ROOT_HALF / sigma_y, aperture, weight, min(span_y, rows), work)
    stride, heights = _stride(columns), as_ints(on_stack(1))
    for first in range(0, min(span_x, columns), LANES):
        width = min(span_x - first, LANES)
        _shares(left + first - x, scale, aperture, splat(_ONE), width, along)
        for k in range(width, LANES):
            store(along, k * LANES, splat(_ZERO))
        transpose(along, pointer(VECTOR_STARTS), turned, LANES)
        store(starts, 0, to_int(upper) * stride + to_int(left) + first)
        store(heights, 0, where(left + first < columns, minimum(rows - to_int(upper), span_y), 0))
        for i in range(count):
            across, at, down = load(turned, i * LANES), advance(light, starts[i]), advance(work, i)
            for _ in range(heights[i]):
                if LANES == 16 and width <= LANES // 2:
                    _add_half(at, across, down[0])
                else:
                    store(at, 0, load(at, 0) + across * down[0])
                at, down = advance(at, stride), advance(down, LANES)


@kernel
def draw_bands(
    start: int,
    stop: int,
    spots: np.ndarray,
    ends: np.ndarray,
    tallest: np.ndarray,
    background: np.ndarray,
    pattern: np.ndarray,
    sensor: Any,
    draws: Any,
    camera: int,
    scratch: np.ndarray,
    images: np.ndarray,
) -> None:
    """Fill `images` (frames, rows, columns). An item is one band of one frame.

    `scratch` is this thread's, of `scratch_size`.
    """
    (rows, columns), layers = images.shape[1:], spots.shape[0] // images.shape[0]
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
        for layer in range(frame * layers, (frame + 1) * layers):
            margin = int(min(tallest[layer] * _REACH, rows)) + 1
            begin = ends[layer, top - margin - 1] if top > margin else 0
            end = ends[layer, min(bottom + margin, rows) - 1]
            for i in range(begin, end, LANES):
                spot = advance(pointer(spots), (layer * spots.shape[1] + i) * SPOT_SIZE)
                count = min(end - i, LANES)
                _draw(spot, count, sensor.aperture, top, bottom - top, columns, light, work)
        image = advance(pointer(images), frame * rows * columns)
        pair, addend = np.intp(draws.pairs[frame // 2]), 2 * camera + frame % 2
        key = pointer(draws.key)
        expose(light, stride, image, columns, top, bottom, sensor, pattern, key, pair, addend)
