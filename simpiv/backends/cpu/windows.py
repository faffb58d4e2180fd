"""Correlate interrogation windows, one in each lane, and find their peaks."""

from typing import Any

import numpy as np

from simpiv.backends.correlation import (
    FLAT,
    LARGEST_RATIO,
    LEAST_COVER,
    MARGIN_COLUMNS,
    MARGIN_ROWS,
    Work,
)
from simpiv.backends.cpu.fft import ELEMENT, finish_correlation, put, transform
from simpiv.backends.cpu.peaks import lag_of, locate, on_edge, two_highest
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    as_ints,
    iota,
    lane,
    load,
    on_stack,
    pointer,
    splat,
    sqrt,
    store,
    total,
    where,
)
from simpiv.backends.cpu.tiles import TAPER_Y, gather, weigh_row
from simpiv.core.processing import LARGEST_WINDOW

_SEARCH = int(Work.SEARCH)
_LINE = LARGEST_WINDOW * ELEMENT


@inline
def tile_stride(nx: int) -> int:
    """Floats in a tile's row. A row holds at least what one `transpose` writes, and a spare."""
    return (max(nx, LANES) + 1) * ELEMENT


def scratch_size(nx: int, ny: int) -> int:
    """Floats for one line and one tile."""
    return _LINE + tile_stride(nx) * ny


@routine
def _is_flat(window: Any, pitch: int, width: int, height: int) -> bool:
    first = np.float32(np.nan)
    for i in range(height):
        for j in range(width):
            value = window[i * pitch + j]
            if first != first:
                first = value
            elif abs(value - first) > FLAT * abs(first):
                return False
    return True


@routine
def _unwrapped(
    a: Any, b: Any, pitch: int, width: int, height: int, dx: int, dy: int, taper: Any, means: Any
) -> Any:
    """The correlation at one lag, without the pixels that the FFT wraps around."""
    result = splat(0.0)
    left, right = max(0, -dx), min(width, width - dx)
    for j in range(left, right, LANES):
        column = splat(0.0)
        for i in range(max(0, -dy), min(height, height - dy)):
            here = i * pitch + j
            product = (load(a, here) - means[0]) * (load(b, here + dy * pitch + dx) - means[1])
            weight = taper[TAPER_Y + i] * taper[TAPER_Y + i + dy]
            column = where(product == product, column + product * weight, column)
        result += where(iota() < right - j, column * load(taper, j) * load(taper, j + dx), 0.0)
    return total(result)


@inline
def _moved_apart(start: int, shift: Any, room: int) -> Any:
    """Starts of two windows `shift` apart, and how far they slid to stay in the image."""
    apart = max(-room, min(room, int(np.floor(shift + np.float32(0.5)))))
    first = max(max(0, -apart), min(start - (apart >> 1), min(room, room - apart)))
    return first, first + apart, abs(first + (apart >> 1) - start)


@inline
def place_windows(
    group: Any,
    recorded: Any,
    pitch: int,
    plane: int,
    geometry: Any,
    masked: Any,
    centres: Any,
    offset: bool,
    placement: Any,
) -> None:
    """Place the nodes of `group`, in which -1 stands for none.

    `centres` is one pair's field, or is empty. `placement` takes, for each lane, its windows'
    starts in both frames, their shift, and whether they count.
    """
    rows, columns, width, height, step_x, step_y = geometry
    starts, shifts, usable = placement
    for k in range(LANES):
        node = max(group[k], 0)
        i, j = node // masked.shape[1], node % masked.shape[1]
        xa = xb = j * step_x
        ya = yb = i * step_y
        u = v = np.float32(0)
        slid_x = slid_y = 0
        if centres.size:
            u, v = centres[0, 0, i, j], centres[0, 1, i, j]
        if offset:
            xa, xb, slid_x = _moved_apart(xa, u, columns - width)
            ya, yb, slid_y = _moved_apart(ya, v, rows - height)
            u, v = np.float32(xb - xa), np.float32(yb - ya)
        starts[k], starts[LANES + k] = ya * pitch + xa, plane + yb * pitch + xb
        shifts[k], shifts[LANES + k] = u, v
        usable[k] = not (
            group[k] < 0
            or 2 * slid_x > width
            or 2 * slid_y > height
            or _is_flat(advance(recorded, starts[k]), pitch, width, height)
            or _is_flat(advance(recorded, starts[LANES + k]), pitch, width, height)
        )


@inline
def scratch_planes(scratch: Any, order_x: Any, order_y: Any) -> Any:
    """The `planes` that lie in `scratch`, after its line."""
    stride = tile_stride(order_x.size)
    return advance(pointer(scratch), _LINE), stride, order_x.size, order_y.size, pointer(order_y)


@inline
def cross_correlate(
    image: Any,
    pitch: int,
    starts: Any,
    width: int,
    height: int,
    taper: Any,
    planes: Any,
    order_x: Any,
    twiddles: Any,
    line: Any,
) -> Any:
    """Fill `planes`. Gives both windows' means, the share that has data, and both energies."""
    tile, stride, nx, ny, order_y = planes
    mean_a, mean_b, cover = gather(image, pitch, starts, width, height, taper, tile, stride)
    energy_a = energy_b = zero = splat(0.0)
    for i in range(ny):
        row, filled = advance(tile, i * stride), width if i < height else 0
        more_a, more_b = weigh_row(row, filled, taper, taper[TAPER_Y + i], mean_a, mean_b)
        energy_a, energy_b = energy_a + more_a, energy_b + more_b
        for j in range(filled, nx):
            put(row, j * ELEMENT, (zero, zero))
        if filled:
            transform(row, ELEMENT, nx, twiddles)
    finish_correlation(tile, stride, nx, ny, order_x, order_y, twiddles, line)
    return mean_a, mean_b, cover, energy_a, energy_b


@kernel
def choose(masked: Any, work: Any, pairs: int, chosen: Any) -> int:
    """Put the windows to search into rows of a pair's number and LANES nodes, and count the rows.

    A pair's last group is filled with -1. With `work` empty, all that are not masked are chosen.
    """
    nodes, is_masked = masked.size, pointer(masked)
    groups = 0
    for pair in range(pairs):
        tasks, count = advance(pointer(work), pair * nodes), 0
        for node in range(nodes):
            if not is_masked[node] and (work.size == 0 or tasks[node] & _SEARCH):
                group = groups + count // LANES
                chosen[group, 0], chosen[group, 1 + count % LANES] = pair, node
                count += 1
        for k in range(count % LANES or LANES, LANES):
            chosen[groups + count // LANES, 1 + k] = -1
        groups += (count + LANES - 1) // LANES
    return groups


@kernel
def correlate(
    start: int,
    stop: int,
    frames: Any,
    recorded: Any,
    geometry: Any,
    masked: Any,
    tapers: Any,
    overlaps: Any,
    fit: int,
    centres: Any,
    offset: bool,
    chosen: Any,
    order_x: Any,
    order_y: Any,
    twiddles: Any,
    peaks: Any,
    scratch: Any,
) -> None:
    """Work is counted in the groups of `chosen`. `centres` may be empty."""
    width, height, nodes = geometry[2], geometry[3], masked.size
    pitch = frames.shape[3]
    plane = frames.shape[2] * pitch
    line, planes = pointer(scratch), scratch_planes(scratch, order_x, order_y)
    taper, columns, turns = pointer(tapers), pointer(order_x), pointer(twiddles)
    starts, shifts, usable = placement = as_ints(on_stack(2)), on_stack(2), as_ints(on_stack(1))
    for item in range(start, stop):
        pair, group = chosen[item, 0], advance(pointer(chosen), item * (1 + LANES) + 1)
        origin = 2 * pair * plane + MARGIN_ROWS * pitch + MARGIN_COLUMNS
        image, seen = advance(pointer(frames), origin), advance(pointer(recorded), origin)
        field = centres[pair : pair + 1]
        place_windows(group, seen, pitch, plane, geometry, masked, field, offset, placement)
        mean_a, mean_b, cover, energy_a, energy_b = cross_correlate(
            image, pitch, starts, width, height, taper, planes, columns, turns, line
        )
        first, first_at, second, second_at = two_highest(planes, width, height)
        store(line, 0, first / (sqrt(energy_a) * sqrt(energy_b)))

        for k in range(LANES):
            out = advance(pointer(peaks), 6 * pair * nodes + group[k])
            if not (usable[k] and lane(cover, k) >= LEAST_COVER and 0 < line[k] < np.inf):
                continue
            top = lane(first, k)
            out[4 * nodes] = line[k]
            out[5 * nodes] = top / max(lane(second, k), top / LARGEST_RATIO)
            for n in range(2):
                dx, dy = lag_of(planes, lane(second_at if n else first_at, k))
                if on_edge(dx, dy, width, height):
                    continue
                if n == 0 and max(abs(dx), abs(dy)) > 1:
                    a, b = advance(image, starts[k]), advance(image, starts[LANES + k])
                    means = lane(mean_a, k), lane(mean_b, k)
                    if _unwrapped(a, b, pitch, width, height, dx, dy, taper, means) < 0.5 * top:
                        continue
                u, v = locate(planes, k, dx, dy, pointer(overlaps), fit)
                out[2 * n * nodes] = u + shifts[k]
                out[(2 * n + 1) * nodes] = v + shifts[LANES + k]
