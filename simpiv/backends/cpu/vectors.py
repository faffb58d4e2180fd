"""Kernels on vector fields: validation, replacement and resampling.

Work is counted in grid rows of a batch. `grid` is (u, v, ny, nx): pointers and their shape.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import (
    BEND,
    LEAD,
    LEAST_RATIO,
    RIDGE,
    SLOPE_DOUBT,
    SLOPE_REACH,
    SLOPE_RIDGE,
    SPREADS,
    STEEPEST,
    WEAK_RATIO,
    WEAK_SPREAD,
    WIDEST_SPREAD,
)
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    VECTOR_STARTS,
    advance,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    transpose,
    where,
)
from simpiv.core.status import Status

_VALID, _SECOND_PEAK, _REPLACED, _MASKED, _NO_SIGNAL = (int(status) for status in Status)
# Direction 7 - k is opposite to direction k.
_AROUND = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


@inline
def _vector(grid: Any, i: int, j: int) -> Any:
    u, v, ny, nx = grid
    if 0 <= i < ny and 0 <= j < nx:
        return u[i * nx + j], v[i * nx + j]
    return np.float32(np.nan), np.float32(np.nan)


@routine
def _is_smooth(
    grid: Any, i: int, j: int, strides: Any, step: int, tolerance: float, trust: float, strong: bool
) -> Any:
    """Whether the vector is near all its neighbours and continues a straight line of them.

    The median test alone rejects the crest of a wave, and the rim of any steady gradient.
    """
    u, v = _vector(grid, i, j)
    count, largest, least_miss = 0, np.float32(0), np.inf
    for direction in _AROUND:
        di, dj = direction[0] * strides[1], direction[1] * strides[0]
        near_u, near_v = _vector(grid, i + di, j + dj)
        if near_u != near_u:
            continue
        count += 1
        largest = max(largest, abs(near_u - u), abs(near_v - v))
        if least_miss > tolerance**2:
            far_u, far_v = _vector(grid, i - di, j - dj)
            miss_u, miss_v = 0.5 * (near_u + far_u) - u, 0.5 * (near_v + far_v) - v
            if far_u != far_u:
                far_u, far_v = _vector(grid, i + 2 * di, j + 2 * dj)
                miss_u, miss_v = 2 * near_u - far_u - u, 2 * near_v - far_v - v
            if miss_u**2 + miss_v**2 < least_miss:
                least_miss = miss_u**2 + miss_v**2
    in_line = least_miss <= (tolerance + BEND * trust * largest) ** 2
    jump = step * (STEEPEST[0] + trust * (STEEPEST[1] - STEEPEST[0]))
    return largest <= jump and (in_line or (strong and count < 3))


@routine
def _median(values: Any, count: int) -> Any:
    for i in range(1, count):
        value = values[i]
        while i and values[i - 1] > value:
            values[i] = values[i - 1]
            i -= 1
        values[i] = value
    return np.float32(0.5) * (values[(count - 1) // 2] + values[count // 2])


@inline
def _trust(grid: Any, i: int, j: int, side: float) -> Any:
    """From 0 to 1, as the highest peak stands out from the second. `grid` starts at the peaks."""
    first, _, ny, nx = grid
    height, ratio = first[(4 * ny + i) * nx + j], first[(5 * ny + i) * nx + j]
    lead = height * (1 - 1 / ratio) * side
    by_lead = (lead - LEAD[0]) / (LEAD[1] - LEAD[0])
    return max(min(by_lead, (ratio - LEAST_RATIO) / (WEAK_RATIO - LEAST_RATIO), 1.0), 0.0)


@routine
def _neighbourhood(grid: Any, i: int, j: int, strides: Any, side: float, values: Any) -> Any:
    """The neighbours' median, and their median distance from it: plain, and times their trust."""
    count, others = 0, advance(values, 8)
    for direction in _AROUND:
        di, dj = direction[0] * strides[1], direction[1] * strides[0]
        values[count], others[count] = _vector(grid, i + di, j + dj)
        count += values[count] == values[count]
    if count == 0:
        return np.float32(np.nan), np.float32(np.nan), np.float32(0), np.float32(0)
    u, v, count = _median(values, count), _median(others, count), 0
    for direction in _AROUND:
        di, dj = direction[0] * strides[1], direction[1] * strides[0]
        near_u, near_v = _vector(grid, i + di, j + dj)
        if near_u == near_u:
            values[count] = np.sqrt((near_u - u) ** 2 + (near_v - v) ** 2)
            others[count] = values[count] * _trust(grid, i + di, j + dj, side)
            count += 1
    return u, v, _median(values, count), _median(others, count)


@inline
def _misses(u: Any, v: Any, apart: int) -> Any:
    """The larger jump to two opposite neighbours, and the squared distance from their middle."""
    here_u, here_v = load(u, 0), load(v, 0)
    back_u, on_u = load(u, -apart) - here_u, load(u, apart) - here_u
    back_v, on_v = load(v, -apart) - here_v, load(v, apart) - here_v
    jump = maximum(maximum(abs(back_u), abs(on_u)), maximum(abs(back_v), abs(on_v)))
    return jump, ((back_u + on_u) * (back_u + on_u) + (back_v + on_v) * (back_v + on_v)) * 0.25


@routine
def _clearly_smooth(grid: Any, i: int, strides: Any, jump: float, miss: float, row: Any) -> None:
    """Put 1 in `row` for vectors that pass `_is_smooth` with room to spare, as nearly all do."""
    u, v, ny, nx = grid
    across, down = strides[0], strides[1] * nx
    for j in range(nx):
        row[j] = 0
    if not strides[1] <= i < ny - strides[1] or nx < LANES + 2 * across:
        return
    for first in range(across, nx - across, LANES):
        j = min(first, nx - across - LANES)
        largest, least_miss, all_misses = splat(0.0), splat(np.inf), splat(0.0)
        for apart in (across, down, down - across, down + across):
            found = _misses(advance(u, i * nx + j), advance(v, i * nx + j), apart)
            largest, least_miss = maximum(largest, found[0]), minimum(least_miss, found[1])
            all_misses += found[1]
        clear = (all_misses == all_misses) & (largest < 0.99 * jump) & (least_miss < 0.98 * miss**2)
        store(row, j, where(clear, 1.0, 0.0))


@kernel
def validate(
    start: int,
    stop: int,
    peaks: Any,
    masked: Any,
    strides: Any,
    step: int,
    side: float,
    threshold: float,
    epsilon: float,
    field: Any,
    status: Any,
    scratch: Any,
) -> None:
    """`scratch` holds sixteen floats and a row."""
    (ny, nx), clear = masked.shape, advance(pointer(scratch), 16)
    for item in range(start, stop):
        pair, i = item // ny, item % ny
        first = advance(pointer(peaks), 6 * pair * ny * nx)
        grid = (first, advance(first, ny * nx), ny, nx)
        _clearly_smooth(grid, i, strides, step * STEEPEST[0], threshold * epsilon, clear)
        for j in range(nx):
            u, v = _vector(grid, i, j)
            ratio = peaks[pair, 5, i, j]
            is_clear = clear[j] > 0 and ratio >= LEAST_RATIO
            trust, strong = 0.0 if is_clear else _trust(grid, i, j, side), ratio >= WEAK_RATIO
            if is_clear:
                verdict = _VALID
            elif ratio != ratio:
                verdict = _MASKED if masked[i, j] else _NO_SIGNAL
            elif ratio < LEAST_RATIO and peaks[pair, 4, i, j] > RIDGE:
                verdict = _REPLACED
            elif u == u and _is_smooth(
                grid, i, j, strides, step, threshold * epsilon, trust, strong
            ):
                verdict = _VALID
            else:
                middle_u, middle_v, plain, trusted = _neighbourhood(
                    grid, i, j, strides, side, pointer(scratch)
                )
                plain = min(SPREADS[0] * plain, WEAK_SPREAD)
                trusted *= SPREADS[1] + trust * (SPREADS[2] - SPREADS[1])
                verdict, spread = _REPLACED, max(plain, min(trusted, WIDEST_SPREAD * side))
                for peak in range(2):
                    u, v = peaks[pair, 2 * peak, i, j], peaks[pair, 2 * peak + 1, i, j]
                    allowed = threshold * ((plain if peak else spread) + epsilon)
                    if (u - middle_u) ** 2 + (v - middle_v) ** 2 <= allowed**2:
                        verdict = _SECOND_PEAK if peak else _VALID
                        break
            status[pair, i, j] = verdict
            field[pair, 0, i, j] = u if verdict < _REPLACED else np.nan
            field[pair, 1, i, j] = v if verdict < _REPLACED else np.nan


@routine
def _filled(grid: Any, i: int, j: int, reach: int) -> Any:
    """A plane through the first two measured vectors in each direction, or NaN without any."""
    w = x = y = xx = xy = yy = u = v = ux = uy = vx = vy = squares = 0.0
    count = 0
    for di, dj in _AROUND:
        before = count
        for k in range(1, reach + 1):
            near_u, near_v = _vector(grid, i + k * di, j + k * dj)
            if near_u == near_u:
                dx, dy = k * dj, k * di
                weight = 1 / (dx * dx + dy * dy) ** 2
                w, x, y = w + weight, x + weight * dx, y + weight * dy
                xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
                du, dv = weight * near_u, weight * near_v
                u, ux, uy = u + du, ux + du * dx, uy + du * dy
                v, vx, vy = v + dv, vx + dv * dx, vy + dv * dy
                squares += du * near_u + dv * near_v
                count += 1
                if count == before + 2:
                    break
    x, y, u, v = x / w, y / w, u / w, v / w
    xx, xy, yy = xx / w - x * x + SLOPE_RIDGE, xy / w - x * y, yy / w - y * y + SLOPE_RIDGE
    ux, uy, vx, vy = ux / w - u * x, uy / w - u * y, vx / w - v * x, vy / w - v * y
    det = xx * yy - xy * xy
    u_x, u_y = (yy * ux - xy * uy) / det, (xx * uy - xy * ux) / det
    v_x, v_y = (yy * vx - xy * vy) / det, (xx * vy - xy * vx) / det
    explained = u_x * ux + u_y * uy + v_x * vx + v_y * vy
    left = max(squares / w - u * u - v * v - explained, 0.0)
    if count <= 3:
        return np.float32(u), np.float32(v)
    share = max(0.0, 1 - SLOPE_DOUBT * left / ((explained + 1e-9) * (count - 3)))
    share *= min(1.0, SLOPE_REACH / np.hypot(x, y))
    return np.float32(u - share * (u_x * x + u_y * y)), np.float32(v - share * (v_x * x + v_y * y))


@kernel
def replace(
    start: int,
    stop: int,
    field: Any,
    status: Any,
    reach: int,
    everywhere: bool,
    new_field: Any,
    new_status: Any,
) -> None:
    ny, nx = status.shape[1:]
    for item in range(start, stop):
        pair, i = item // ny, item % ny
        first = advance(pointer(field), 2 * pair * ny * nx)
        grid = (first, advance(first, ny * nx), ny, nx)
        for j in range(nx):
            u, v = _vector(grid, i, j)
            verdict = status[pair, i, j]
            if verdict == _REPLACED or (everywhere and verdict > _REPLACED):
                u, v = _filled(grid, i, j, reach)
                if u != u and everywhere:
                    u = v = np.float32(0)
                elif u != u:
                    verdict = np.uint8(_NO_SIGNAL)
            new_field[pair, 0, i, j], new_field[pair, 1, i, j] = u, v
            new_status[pair, i, j] = verdict


@inline
def _band_row(field: Any, columns: int, j: int, first: Any, weights: Any, taps: int, i: int) -> Any:
    """Where the inputs of output i start in column j, and where its weights do."""
    return advance(field, first[i] * columns + j), advance(weights, i * taps)


@kernel
def resample(
    start: int,
    stop: int,
    field: Any,
    first: Any,
    weights: Any,
    base: Any,
    keep: float,
    out: Any,
    scratch: Any,
) -> None:
    """Work is counted in planes. `base` may be empty."""
    rows, columns = field.shape[2:]
    (outputs, taps), top, factors = weights.shape, pointer(first), pointer(weights)
    sums, turned = pointer(scratch), advance(pointer(scratch), LANES * LANES)
    copy = advance(turned, LANES * LANES)
    for plane in range(start, stop):
        # The copy lets a row's last vector read past its end.
        source = advance(pointer(field), plane * rows * columns)
        for i in range(rows * columns):
            copy[i] = source[i]
        target = advance(pointer(out), plane * columns * outputs)
        for j in range(0, columns, LANES):
            for block in range(0, outputs, LANES):
                # Four outputs at a time, so that no sum waits for its last term.
                for i in range(block, min(block + LANES, outputs), 4):
                    last = outputs - 1
                    p, of_p = _band_row(copy, columns, j, top, factors, taps, i)
                    q, of_q = _band_row(copy, columns, j, top, factors, taps, min(i + 1, last))
                    r, of_r = _band_row(copy, columns, j, top, factors, taps, min(i + 2, last))
                    s, of_s = _band_row(copy, columns, j, top, factors, taps, min(i + 3, last))
                    a = b = c = d = splat(0.0)
                    for k in range(taps):
                        a, b = (
                            a + load(p, k * columns) * of_p[k],
                            b + load(q, k * columns) * of_q[k],
                        )
                        c, d = (
                            c + load(r, k * columns) * of_r[k],
                            d + load(s, k * columns) * of_s[k],
                        )
                    four = advance(sums, (i - block) * LANES)
                    store(four, 0, a)
                    store(four, LANES, b)
                    store(four, 2 * LANES, c)
                    store(four, 3 * LANES, d)
                transpose(sums, pointer(VECTOR_STARTS), turned, LANES)
                for k in range(min(LANES, columns - j)):
                    line = advance(target, (j + k) * outputs + block)
                    if block + LANES <= outputs:
                        store(line, 0, load(turned, k * LANES))
                    else:
                        for n in range(outputs - block):
                            line[n] = turned[k * LANES + n]
        if base.size:
            kept = advance(pointer(base), plane * columns * outputs)
            for i in range(columns * outputs):
                target[i] += np.float32(keep) * kept[i]
