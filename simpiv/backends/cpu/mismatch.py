"""Per-vector uncertainty, from the mismatch of two frames deformed onto each other."""

from typing import Any

import numpy as np

from simpiv.backends.correlation import (
    LAG_REACH,
    LEAST_FREEDOM,
    LEAST_VARIANCE,
    MARGIN_COLUMNS,
    MARGIN_ROWS,
    NARROW_PEAK,
    PARTICLE_LEVEL,
    whole_lanes,
)
from simpiv.backends.cpu.fft import ELEMENT, get, put
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    as_ints,
    iota,
    lane,
    load,
    maximum,
    minimum,
    on_stack,
    pointer,
    splat,
    sqrt,
    total,
    where,
)
from simpiv.backends.cpu.tiles import TAPER_Y, gather, weigh_row
from simpiv.core.status import Status

_REPLACED = int(Status.REPLACED)


def scratch_size(width: int, height: int) -> int:
    """Floats for a tile, and for four rows of terms."""
    return ((whole_lanes(width) + 1) * height + 4 * (width + LAG_REACH)) * ELEMENT


@routine
def _lag_sums(tile: Any, stride: int, step: int, columns: int, rows: int, ring: Any) -> Any:
    """Σ e K(e), Σ e, λ and C, for the neighbour `step` floats on.

    K is symmetric, so a row meets only the three above it, counted twice. `ring` holds them.
    """
    zero, length = splat(0.0), (columns + LAG_REACH) * ELEMENT
    for j in range(0, 4 * length, ELEMENT):
        put(ring, j, (zero, zero))
    e_sums = e_total = h_sums = h_total = sides = zero
    for i in range(rows):
        row, new = advance(tile, i * stride), advance(ring, i % 4 * length)
        old = advance(ring, (i + 1) % 4 * length)
        older, oldest = advance(ring, (i + 2) % 4 * length), advance(ring, (i + 3) % 4 * length)
        for j in range(0, columns * ELEMENT, ELEMENT):
            (a, b), (next_a, next_b) = get(row, j), get(row, j + step)
            ahead, behind, slope = a * next_b, next_a * b, next_a + next_b - a - b
            sides += ahead + behind
            put(new, j, (ahead - behind, slope * slope))
        e_along = h_along = zero  # running sums over the lags along the row
        for j in range(0, LAG_REACH * ELEMENT, ELEMENT):
            e_along, h_along = e_along + get(new, j)[0], h_along + get(new, j)[1]
        for j in range(0, columns * ELEMENT, ELEMENT):
            here, entering = get(new, j), get(new, j + LAG_REACH * ELEMENT)
            first, second, third = get(old, j), get(older, j), get(oldest, j)
            e_along, h_along = e_along + entering[0], h_along + entering[1]
            e_sums += e_along * (here[0] + (first[0] + second[0] + third[0]) * 2.0)
            h_sums += h_along * (here[1] + (first[1] + second[1] + third[1]) * 2.0)
            e_total, h_total = e_total + here[0], h_total + here[1]
            if j >= LAG_REACH * ELEMENT:
                leaving = get(new, j - LAG_REACH * ELEMENT)
                e_along, h_along = e_along - leaving[0], h_along - leaving[1]
    return e_sums, e_total, h_sums / h_total / h_total, sides * 0.5


@kernel
def correlation_statistics(
    start: int,
    stop: int,
    frames: Any,
    geometry: Any,
    tapers: Any,
    overlaps: Any,
    status: Any,
    gain: float,
    fitted: float,
    residual: bool,
    out: Any,
    scratch: Any,
) -> None:
    """Work is counted in groups of LANES windows of one pair."""
    width, height, step_x, step_y = geometry
    across, nodes = status.shape[2], status.shape[1] * status.shape[2]
    groups = (nodes + LANES - 1) // LANES
    pitch = frames.shape[3]
    plane = frames.shape[2] * pitch
    stride = ((width + LANES - 1) // LANES * LANES + 1) * ELEMENT
    tile, ring, taper = (
        pointer(scratch),
        advance(pointer(scratch), stride * height),
        pointer(tapers),
    )
    starts = as_ints(on_stack(2))
    for item in range(start, stop):
        pair, base = item // groups, item % groups * LANES
        image = advance(pointer(frames), 2 * pair * plane + MARGIN_ROWS * pitch + MARGIN_COLUMNS)
        for k in range(LANES):
            node = min(base + k, nodes - 1)
            starts[k] = node // across * step_y * pitch + node % across * step_x
            starts[LANES + k] = plane + starts[k]
        mean_a, mean_b, _ = gather(image, pitch, starts, width, height, taper, tile, stride)
        top = splat(0.0)
        for i in range(height):
            row = advance(tile, i * stride)
            weigh_row(row, width, taper, taper[TAPER_Y + i], mean_a, mean_b)
            for j in range(width):
                a, b = get(row, j * ELEMENT)
                top += a * b
        for axis in range(2):
            step = stride if axis else ELEMENT
            variance, left, leverage, side = _lag_sums(
                tile, stride, step, width - 1 + axis, height - axis, ring
            )
            if residual:
                variance += left * left
            unc = sqrt(abs(variance)) * where(variance < 0.0, -gain, gain)
            unc /= sqrt(maximum(1.0 - leverage * fitted, LEAST_FREEDOM)) * top
            shrink = overlaps[axis, 1] / overlaps[axis, 0]
            for k in range(min(LANES, nodes - base)):
                i, j = (base + k) // across, (base + k) % across
                r = lane(side, k) / (shrink * lane(top, k))
                slope = 4 * shrink * (-r * np.log(r) if r >= NARROW_PEAK else 1 - r)
                usable = status[pair, i, j] < _REPLACED and lane(top, k) > 0 and r < 1
                out[pair, axis, i, j] = lane(unc, k) / slope if usable else np.nan


@kernel
def pool(start: int, stop: int, variance: Any, windows: Any, out: Any) -> None:
    """Work is counted in rows of `variance` (plane, ny, nx)."""
    width, height, step_x, step_y = windows
    ny, nx = variance.shape[1:]
    down, across = (height - 1) // step_y, (width - 1) // step_x
    for row in range(start, stop):
        plane, i = row // ny, row % ny
        for j in range(nx):
            squares = sizes = weights = np.float32(0)
            for k in range(max(i - down, 0), min(i + down + 1, ny)):
                for m in range(max(j - across, 0), min(j + across + 1, nx)):
                    value = variance[plane, k, m]
                    shared = (height - abs(k - i) * step_y) * (width - abs(m - j) * step_x)
                    if not np.isnan(value):
                        squares += np.float32(shared) * value
                        sizes += np.float32(shared) * abs(value)
                        weights += np.float32(shared)
            known = not np.isnan(variance[plane, i, j])
            squares = max(squares, np.float32(LEAST_VARIANCE) * sizes)
            out[plane, i, j] = np.sqrt(squares / weights) if known else np.nan


@routine
def _levels(window: Any, pitch: int, width: int, height: int) -> Any:
    """Mean, standard deviation and least value of the pixels that hold data."""
    sums = counts = squares = splat(0.0)
    lows = splat(np.inf)
    for i in range(height):
        for j in range(0, width, LANES):
            value = load(window, i * pitch + j)
            has = (value == value) & (iota() < width - j)
            sums, counts = where(has, sums + value, sums), where(has, counts + 1.0, counts)
            lows = where(has, minimum(value, lows), lows)
    mean, low = total(sums) / total(counts), lane(lows, 0)
    for i in range(height):
        for j in range(0, width, LANES):
            value = load(window, i * pitch + j) - mean
            has = (value == value) & (iota() < width - j)
            squares = where(has, squares + value * value, squares)
    for k in range(1, LANES):
        low = min(low, lane(lows, k))
    return mean, np.sqrt(total(squares) / total(counts)), low


@inline
def _fit(peak: Any, step: int, ground: Any) -> Any:
    low, top, high = peak[-step] - ground, peak[0] - ground, peak[step] - ground
    if not (0 < low <= top and 0 < high <= top):
        return np.float32(np.nan)
    low, high = np.log(low / top), np.log(high / top)
    return np.float32(0.5) * (low - high) / (low + high)


@routine
def _particle(near: Any, pitch: int, ground: Any) -> Any:
    """Where the particle next to a pixel is, from that pixel."""
    x = y = -1
    for i in range(-1, 2):
        for j in range(-1, 2):
            if near[i * pitch + j] > near[y * pitch + x]:
                x, y = j, i
    peak = advance(near, y * pitch + x)
    return x + _fit(peak, 1, ground), y + _fit(peak, pitch, ground)


@inline
def _beats_neighbours(a: Any, b: Any, pitch: int, mean_a: Any, mean_b: Any, product: Any) -> bool:
    beaten = 0
    for i in range(-1, 2):
        for j in range(-1, 2):
            beaten += product > (a[i * pitch + j] - mean_a) * (b[i * pitch + j] - mean_b)
    return beaten == 8


@kernel
def image_matching(
    start: int,
    stop: int,
    frames: Any,
    rows: int,
    columns: int,
    geometry: Any,
    taper: Any,
    status: Any,
    gain: float,
    out: Any,
) -> None:
    """Work is counted in grid rows of a batch."""
    width, height, step_x, step_y = geometry
    ny, nx = status.shape[1:]
    pitch = frames.shape[3]
    plane = frames.shape[2] * pitch
    for item in range(start * nx, stop * nx):
        pair, i, j = item // (ny * nx), item // nx % ny, item % nx
        out[pair, 0, i, j] = out[pair, 1, i, j] = np.nan
        if status[pair, i, j] >= _REPLACED:
            continue
        top, left = i * step_y, j * step_x
        corner = 2 * pair * plane + (MARGIN_ROWS + top) * pitch + MARGIN_COLUMNS + left
        first, second = advance(pointer(frames), corner), advance(pointer(frames), corner + plane)
        mean_a, unc_a, low_a = _levels(first, pitch, width, height)
        mean_b, unc_b, low_b = _levels(second, pitch, width, height)
        level_a, level_b = mean_a + PARTICLE_LEVEL * unc_a, mean_b + PARTICLE_LEVEL * unc_b
        count = 0
        weights = weight_squares = sum_u = sum_v = squares_u = squares_v = 0.0
        for y in range(max(0, 2 - top), min(height, rows - 2 - top)):
            for x in range(max(0, 2 - left), min(width, columns - 2 - left)):
                a, b = advance(first, y * pitch + x), advance(second, y * pitch + x)
                if not (a[0] > level_a and b[0] > level_b):
                    continue
                product = (a[0] - mean_a) * (b[0] - mean_b)
                if not _beats_neighbours(a, b, pitch, mean_a, mean_b, product):
                    continue
                xa, ya = _particle(a, pitch, low_a - np.float32(0.1) * unc_a)
                xb, yb = _particle(b, pitch, low_b - np.float32(0.1) * unc_b)
                u, v = xb - xa, yb - ya
                if u + v == u + v:
                    weight = np.sqrt(product) * (taper[0, x] * taper[1, y]) ** 2
                    count += 1
                    weights, weight_squares = weights + weight, weight_squares + weight**2
                    sum_u, squares_u = sum_u + weight * u, squares_u + weight * u * u
                    sum_v, squares_v = sum_v + weight * v, squares_v + weight * v * v
        if count >= 2:
            share = weight_squares / weights**2
            for axis, (sums, squares) in enumerate(((sum_u, squares_u), (sum_v, squares_v))):
                square = (sums / weights) ** 2
                out[pair, axis, i, j] = gain * np.sqrt(
                    square + (squares / weights - square) * share
                )
