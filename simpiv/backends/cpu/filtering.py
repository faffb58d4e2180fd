"""Kernels that bring images into the padded layout and filter them.

Work is counted in padded rows, through all frames of a batch.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import MARGIN_COLUMNS, MARGIN_ROWS, FilterMode
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    any_lane,
    load,
    pointer,
    splat,
    sqrt,
    store,
    where,
)

_SUBTRACT, _DIVIDE = int(FilterMode.SUBTRACT), int(FilterMode.DIVIDE)
_USUAL_RADIUS = 5  # that of the default prefilter


@inline
def _blank(row: Any, start: int, stop: int) -> None:
    for x in range(start, stop, LANES):
        store(row, x, splat(np.nan))


@kernel
def ingest(start: int, stop: int, images: Any, mask: Any, out: Any) -> None:
    """`images` and `out` are (frame, row, column). `mask` is empty if there is none."""
    rows, columns = images.shape[1:]
    padded_rows, pitch = out.shape[1:]
    whole = columns - columns % LANES
    for item in range(start, stop):
        frame, y = item // padded_rows, item % padded_rows - MARGIN_ROWS
        row = advance(pointer(out), item * pitch + MARGIN_COLUMNS)
        inside = 0 <= y < rows
        _blank(row, -MARGIN_COLUMNS, 0)
        _blank(row, whole if inside else 0, pitch - MARGIN_COLUMNS)
        if not inside:
            continue
        source = advance(pointer(images), (frame * rows + y) * columns)
        for x in range(0, whole, LANES):
            value = load(source, x)
            store(row, x, where(abs(value) < np.inf, value, np.nan))
        for x in range(whole, columns):
            if abs(np.float32(source[x])) < np.inf:
                row[x] = source[x]
        if mask.size:
            for x in range(columns):
                if mask[y, x]:
                    row[x] = np.nan


@inline
def _sample(source: Any, index: int, square: bool) -> Any:
    value = load(source, index)
    return value * value if square else value


@inline
def _convolve(source: Any, stride: int, taps: Any, radius: int, square: bool) -> Any:
    # Summing differences from the centre keeps a flat region exactly flat.
    centre = _sample(source, 0, square)
    twice, total = centre + centre, splat(0.0)
    for k in range(1, radius + 1):
        pair = _sample(source, k * stride, square) + _sample(source, -k * stride, square)
        total += (pair - twice) * taps[k - 1]
    return centre + total


@inline
def _convolve_usual(source: Any, stride: int, taps: Any) -> Any:
    """`_convolve`, written out for five taps that are in registers."""
    centre = load(source, 0)
    twice = centre + centre
    total = (load(source, stride) + load(source, -stride) - twice) * taps[0] + 0.0
    total += (load(source, 2 * stride) + load(source, -2 * stride) - twice) * taps[1]
    total += (load(source, 3 * stride) + load(source, -3 * stride) - twice) * taps[2]
    total += (load(source, 4 * stride) + load(source, -4 * stride) - twice) * taps[3]
    total += (load(source, 5 * stride) + load(source, -5 * stride) - twice) * taps[4]
    return centre + total


@routine
def _convolve_gaps(
    source: Any, stride: int, before: int, after: int, taps: Any, radius: int, square: bool
) -> Any:
    centre, total = _sample(source, 0, square), splat(0.0)
    for k in range(1, radius + 1):
        low = _sample(source, -min(k, before) * stride, square) - centre
        high = _sample(source, min(k, after) * stride, square) - centre
        total += (where(low == low, low, 0.0) + where(high == high, high, 0.0)) * taps[k - 1]
    return centre + total


@routine
def _filter_line(
    source: Any,
    stride: int,
    before: int,
    after: int,
    taps: Any,
    radius: int,
    square: bool,
    width: int,
    target: Any,
) -> None:
    """Filter one row in the direction of `stride`; `before` and `after` steps may be read."""
    room = min(before, after) >= radius
    if room and radius == _USUAL_RADIUS and not square:
        five = splat(taps[0]), splat(taps[1]), splat(taps[2]), splat(taps[3]), splat(taps[4])
        for x in range(0, width, LANES):
            store(target, x, _convolve_usual(advance(source, x), stride, five))
    else:
        for x in range(0, width, LANES):
            here = advance(source, x)
            store(
                target, x, _convolve(here, stride, taps, radius, square) if room else splat(np.nan)
            )
    for x in range(0, width, LANES):
        if any_lane(~(load(target, x) == load(target, x))):
            here = advance(source, x)
            store(target, x, _convolve_gaps(here, stride, before, after, taps, radius, square))


@kernel
def filter_rows(
    start: int, stop: int, frames: Any, taps: Any, mode: int, out: Any, scratch: Any
) -> None:
    """`scratch` holds one padded row."""
    padded_rows, pitch = frames.shape[2:]
    width = pitch - 2 * MARGIN_COLUMNS
    weights, radius = pointer(taps), taps.size
    _blank(pointer(scratch), 0, pitch)
    line = advance(pointer(scratch), MARGIN_COLUMNS)
    for item in range(start, stop):
        above = item % padded_rows
        below = padded_rows - 1 - above
        source = advance(pointer(frames), item * pitch + MARGIN_COLUMNS)
        row = advance(pointer(out), item * pitch + MARGIN_COLUMNS)
        _filter_line(source, pitch, above, below, weights, radius, mode == _DIVIDE, width, line)
        _blank(row, -MARGIN_COLUMNS, 0)
        _filter_line(line, 1, radius, radius, weights, radius, False, width, row)
        _blank(row, width, width + MARGIN_COLUMNS)
        if mode == _SUBTRACT:
            for x in range(0, width, LANES):
                store(row, x, load(source, x) - load(row, x))
        elif mode == _DIVIDE:
            for x in range(0, width, LANES):
                power = load(row, x)
                store(row, x, where(power <= 0.0, 0.0, load(source, x) / sqrt(power)))
