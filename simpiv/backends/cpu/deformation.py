"""Image deformation, a vector of neighbouring pixels at a time.

The displacement is smooth, so neighbours nearly always share their whole-pixel offset, and each
tap is then one plain vector load.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import MARGIN_COLUMNS, MARGIN_ROWS, whole_lanes
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    VECTOR_STARTS,
    advance,
    any_lane,
    as_ints,
    floor,
    iota,
    lane,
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
from simpiv.backends.cpu.streaming import prefetch, slides

_TURNING = 3 * LANES * LANES
_UNEVEN, _UNWANTED = 2**30, 2**30 + 1  # in the place of an offset
_FAR = 1e6  # px; keeps wild or missing coordinates within int32


def scratch_size(columns: int) -> int:
    """Floats for `_scattered`, for two rows' half shifts in x and y, and for their offsets."""
    return _TURNING + 5 * whole_lanes(columns)


@inline
def _mirrored(spline: Any, row: int, t: Any, t2: Any) -> Any:
    c = advance(spline, 6 * row)
    even = (t2 * c[4] + c[2]) * t2 + c[0]
    odd = (t2 * c[5] + c[3]) * t2 + c[1]
    return even + odd * t, even - odd * t


@inline
def _weights(spline: Any, fraction: Any) -> Any:
    t = fraction - 0.5
    t2 = t * t
    w0, w5 = _mirrored(spline, 0, t, t2)
    w1, w4 = _mirrored(spline, 1, t, t2)
    w2, w3 = _mirrored(spline, 2, t, t2)
    return w0, w1, w2, w3, w4, w5


@inline
def _staggered(w: Any, late: Any) -> Any:
    """Seven weights, moved on by one tap in the lanes that are `late`."""
    return (
        where(late, 0.0, w[0]),
        where(late, w[0], w[1]),
        where(late, w[1], w[2]),
        where(late, w[2], w[3]),
        where(late, w[3], w[4]),
        where(late, w[4], w[5]),
        where(late, w[5], 0.0),
    )


@inline
def _dot(source: Any, stride: int, weights: Any) -> Any:
    total = load(source, 0) * weights[0]
    for i in range(1, len(weights)):
        total += load(source, i * stride) * weights[i]
    return total


@inline
def _tap(corner: Any, i: int) -> Any:
    if LANES == 16 and i & 1:  # each load of sixteen would straddle two cache lines
        return slides(load(corner, 0), load(corner, LANES))[i]
    return load(corner, i)


@inline
def _block(corner: Any, pitch: int, wx: Any, wy: Any) -> Any:
    total = splat(0.0)
    for weight in wy:
        row = load(corner, 0) * wx[0]
        for i in range(1, len(wx)):
            row += _tap(corner, i) * wx[i]
        total += row * weight
        corner = advance(corner, pitch)
    prefetch(corner, 0)
    return total


@inline
def _row_twice(corner: Any, upper: Any, lower: Any) -> Any:
    """One row's six taps under two sets of weights."""
    tap = load(corner, 0)
    first, second = tap * upper[0], tap * lower[0]
    for i in range(1, 6):
        tap = _tap(corner, i)
        first, second = first + tap * upper[i], second + tap * lower[i]
    return first, second


@inline
def _six(weights: Any, step: int) -> Any:
    first = load(weights, 0), load(weights, step), load(weights, 2 * step)
    last = load(weights, 3 * step), load(weights, 4 * step), load(weights, 5 * step)
    return first + last


@routine
def _two_blocks(corner: Any, pitch: int, weights: Any, step: int, out: Any, out_pitch: int) -> None:
    """Two rows of pixels, one above the other, which share most of their loads.

    The upper one's weights along x and y, and then the lower one's, start 6 vectors apart.
    """
    upper_x, upper_y = _six(weights, step), advance(weights, 6 * LANES)
    lower_x, lower_y = _six(advance(weights, 12 * LANES), step), advance(weights, 18 * LANES)
    upper = _row_twice(corner, upper_x, lower_x)[0] * load(upper_y, 0)
    a, b = _row_twice(advance(corner, pitch), upper_x, lower_x)
    upper, lower = upper + a * load(upper_y, step), b * load(lower_y, 0)
    a, b = _row_twice(advance(corner, 2 * pitch), upper_x, lower_x)
    upper, lower = upper + a * load(upper_y, 2 * step), lower + b * load(lower_y, step)
    a, b = _row_twice(advance(corner, 3 * pitch), upper_x, lower_x)
    upper, lower = upper + a * load(upper_y, 3 * step), lower + b * load(lower_y, 2 * step)
    a, b = _row_twice(advance(corner, 4 * pitch), upper_x, lower_x)
    upper, lower = upper + a * load(upper_y, 4 * step), lower + b * load(lower_y, 3 * step)
    a, b = _row_twice(advance(corner, 5 * pitch), upper_x, lower_x)
    upper, lower = upper + a * load(upper_y, 5 * step), lower + b * load(lower_y, 4 * step)
    lower += _row_twice(advance(corner, 6 * pitch), upper_x, lower_x)[1] * load(lower_y, 5 * step)
    store(out, 0, upper)
    store(out, out_pitch, lower)
    prefetch(corner, 7 * pitch)
    prefetch(corner, 8 * pitch)


@routine
def _scattered(
    image: Any, pitch: int, x: Any, y: Any, fx: Any, fy: Any, spline: Any, scratch: Any
) -> Any:
    """Any positions: sum each one's rows, then turn the sums to finish them together."""
    wy = _weights(spline, fy)
    for i in range(6):
        store(scratch, i * LANES, wy[i])
    sums, turned = advance(scratch, LANES * LANES), advance(scratch, 2 * LANES * LANES)
    for i in range(LANES):
        corner = advance(image, (lane(y, i) - 2) * pitch + lane(x, i) - 2)
        w = advance(scratch, i)
        store(
            sums,
            i * LANES,
            _dot(
                corner,
                pitch,
                (w[0], w[LANES], w[2 * LANES], w[3 * LANES], w[4 * LANES], w[5 * LANES]),
            ),
        )
    transpose(sums, pointer(VECTOR_STARTS), turned, LANES)
    return _dot(turned, LANES, _weights(spline, fx))


@inline
def _split(whole: Any, shift: Any, size: int) -> Any:
    """Pixel and fraction of `whole + shift`. Positions outside land on the NaN margin."""
    shift = minimum(maximum(shift, -_FAR), _FAR)
    steps = floor(shift)
    return minimum(maximum(whole + to_int(steps), -1), size), shift - steps


@routine
def _interpolate(
    image: Any, layout: Any, x: Any, y: Any, dx: Any, dy: Any, spline: Any, scratch: Any
) -> Any:
    """The image at whole pixels x and y, moved on by dx and dy."""
    rows, columns, pitch = layout
    (x, fx), (y, fy) = _split(x, dx, columns), _split(y, dy, rows)
    start = x - iota()
    left, top = min(lane(start, 0), lane(start, LANES - 1)), min(lane(y, 0), lane(y, LANES - 1))
    late_x, late_y = start - left, y - top
    corner = advance(image, (top - 2) * pitch + left - 2)
    if not any_lane(~((late_x | late_y) == 0)):
        return _block(corner, pitch, _weights(spline, fx), _weights(spline, fy))
    if not any_lane(~((late_x | late_y) >> 1 == 0)):
        wx = _staggered(_weights(spline, fx), late_x == 1)
        value = _block(corner, pitch, wx, _staggered(_weights(spline, fy), late_y == 1))
        # A NaN may have come from a seventh tap, of weight zero.
        if not any_lane(~(value == value)):
            return value
    return _scattered(image, pitch, x, y, fx, fy, spline, scratch)


@routine
def _mark(wanted: Any, blocks: int, work: Any, pair: int, over: Any, geometry: Any) -> None:
    """Mark a row's vectors that lie under a window with work, in the grid rows `over`."""
    width, _, step, _ = geometry
    for block in range(blocks):
        wanted[block] = work.size == 0
    for y in range(over[0], over[1]):
        for x in range(work.shape[2]):
            if work[pair, y, x]:
                for block in range(x * step // LANES, (x * step + width - 1) // LANES + 1):
                    wanted[block] = 1


@inline
def _common_steps(dx: Any, dy: Any, i: int, j: int, layout: Any) -> int:
    """The offset of the whole pixels in a shift, if all lanes share it and stay in the image.

    A shift of whole pixels exactly does not count, since its opposite has other taps.
    """
    rows, columns, pitch = layout
    x, y = floor(dx), floor(dy)
    first_x, first_y = lane(x, 0), lane(y, 0)
    inside = abs(first_x) < min(j, columns - LANES - j) and abs(first_y) < min(i, rows - 1 - i)
    if not inside or any_lane(~((x == first_x) & (y == first_y) & (dx > x) & (dy > y))):
        return _UNEVEN
    return int(first_y) * pitch + int(first_x)


@kernel
def deform(
    start: int,
    stop: int,
    coefficients: Any,
    rows: int,
    columns: int,
    spline: Any,
    lines: Any,
    first: Any,
    weights: Any,
    dewarp: Any,
    geometry: Any,
    work: Any,
    out: Any,
    scratch: Any,
) -> None:
    """Work is counted in couples of output rows. `lines`, `dewarp` and `work` may be empty."""
    pitch, out_pitch = coefficients.shape[3], out.shape[3]
    out_rows, width = out.shape[2] - 2 * MARGIN_ROWS, out_pitch - 2 * MARGIN_COLUMNS
    layout, table, room = (rows, columns, pitch), pointer(spline), pointer(scratch)
    plane, couples, blocks = out_rows * width, (out_rows + 1) // 2, width // LANES
    shifts, wanted = advance(room, _TURNING), as_ints(advance(room, _TURNING + 4 * width))
    steps, marked, taps = advance(wanted, blocks), (-1, 0, 0), on_stack(24)
    frame, out_frame = coefficients.shape[2] * pitch, out.shape[2] * out_pitch
    for item in range(start, stop):
        pair, top = item // couples, item % couples * 2
        count, over = min(2, out_rows - top), (0, 0)
        if work.size:
            _, height, _, step = geometry
            over = max(0, (top - height) // step + 1), min(work.shape[1], (top + 1) // step + 1)
        if marked[0] != pair or marked[1] != over[0] or marked[2] != over[1]:
            _mark(wanted, blocks, work, pair, over, geometry)
            marked = pair, over[0], over[1]
        before = advance(pointer(coefficients), 2 * pair * frame + MARGIN_ROWS * pitch)
        before = advance(before, MARGIN_COLUMNS)
        target = advance(pointer(out), 2 * pair * out_frame + (MARGIN_ROWS + top) * out_pitch)
        target = advance(target, MARGIN_COLUMNS)
        # Placing whole rows first keeps the chains short enough for the CPU to overlap.
        for k in range(count):
            half = np.float32(0.5)
            line, down = pointer(lines), (half, half, half, half)
            if lines.size:
                line = advance(line, (2 * pair * lines.shape[2] + first[top + k]) * width)
                w = advance(pointer(weights), 4 * (top + k))
                down = (half * w[0], half * w[1], half * w[2], half * w[3])
            for block in range(blocks):
                if not wanted[block]:
                    steps[block] = _UNWANTED
                    continue
                j, dx, dy = block * LANES, splat(0.0), splat(0.0)
                if lines.size:
                    dx = _dot(advance(line, j), width, down)
                    dy = _dot(advance(line, lines.shape[2] * width + j), width, down)
                store(shifts, 4 * j + 2 * k * LANES, dx)
                store(shifts, 4 * j + (2 * k + 1) * LANES, dy)
                offset = _UNEVEN
                if count == 2 and not dewarp.size:
                    offset = _common_steps(dx, dy, top + k, j, layout)
                steps[block] = offset if k == 0 or steps[block] == offset else _UNEVEN
        for block in range(blocks):
            j, offset = block * LANES, steps[block]
            if offset >= _UNEVEN:
                continue
            # The frames move by opposite shifts, so they have the same weights in reverse.
            own, here = advance(shifts, 4 * j), advance(before, top * pitch + j)
            for n in range(4):
                shift = load(own, n * LANES)
                for tap, weight in enumerate(_weights(table, shift - floor(shift))):
                    store(taps, (6 * n + tap) * LANES, weight)
            corner = advance(here, frame - 2 * pitch - 2 + offset)
            _two_blocks(corner, pitch, taps, LANES, advance(target, out_frame + j), out_pitch)
            corner = advance(here, -3 * pitch - 3 - offset)
            _two_blocks(
                corner, pitch, advance(taps, 5 * LANES), -LANES, advance(target, j), out_pitch
            )
        for block in range(blocks):
            j = block * LANES
            for k in range(count if steps[block] == _UNEVEN else 0):
                dx = load(shifts, 4 * j + 2 * k * LANES)
                dy = load(shifts, 4 * j + (2 * k + 1) * LANES)
                x, y, fx, fy = iota() + j, splat(top + k), splat(0.0), splat(0.0)
                if dewarp.size:
                    here = advance(pointer(dewarp), (top + k) * width + j)
                    sx, sy = load(here, 0), load(here, plane)
                    x, y, fx, fy = (
                        to_int(floor(sx)),
                        to_int(floor(sy)),
                        sx - floor(sx),
                        sy - floor(sy),
                    )
                    dx, dy = (
                        _dot(advance(here, 2 * plane), plane, (dx, dy)),
                        _dot(advance(here, 4 * plane), plane, (dx, dy)),
                    )
                found = _interpolate(before, layout, x, y, fx - dx, fy - dy, table, room)
                store(target, k * out_pitch + j, found)
                after = advance(before, frame)
                found = _interpolate(after, layout, x, y, fx + dx, fy + dy, table, room)
                store(target, out_frame + k * out_pitch + j, found)
