"""Kernels that bring images into the padded layout and filter them.

Work is counted in padded rows, through all frames of a batch.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import MARGIN_COLUMNS, MARGIN_ROWS, FilterMode
from simpiv.backends.cpu.runtime import inline, kernel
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


@inline
def _blank(row: Any, start: int, stop: int) -> None:
    for x in range(start, stop, LANES):
        store(row, x, splat(np.nan))


@kernel
def ingest(start: int, stop: int, images: Any, mask: Any, out: Any) -> None:
    """`mask` is empty if there is none."""
    rows, columns = images.shape[2:]
    padded_rows, pitch = out.shape[2:]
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
def _convolve(
    source: Any, stride: int, before: int, after: int, taps: Any, radius: int, square: bool
) -> Any:
    """Sixteen filtered values. `before` and `after` count the steps that may be read."""
    # Summing differences from the centre keeps a flat region exactly flat.
    centre = _sample(source, 0, square)
    total = splat(0.0)
    if min(before, after) >= radius:
        twice = centre + centre
        for k in range(1, radius + 1):
            pair = _sample(source, k * stride, square) + _sample(source, -k * stride, square)
            total += (pair - twice) * taps[k - 1]
        if not any_lane(~(total == total)):
            return centre + total
        total = splat(0.0)
    for k in range(1, radius + 1):
        low = _sample(source, -min(k, before) * stride, square) - centre
        high = _sample(source, min(k, after) * stride, square) - centre
        total += (where(low == low, low, 0.0) + where(high == high, high, 0.0)) * taps[k - 1]
    return centre + total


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
        for x in range(0, width, LANES):
            value = _convolve(
                advance(source, x), pitch, above, below, weights, radius, mode == _DIVIDE
            )
            store(line, x, value)
        _blank(row, -MARGIN_COLUMNS, 0)
        for x in range(0, width, LANES):
            value = _convolve(advance(line, x), 1, radius, radius, weights, radius, False)
            if mode == _SUBTRACT:
                value = load(source, x) - value
            elif mode == _DIVIDE:
                value = where(value <= 0.0, 0.0, load(source, x) / sqrt(value))
            store(row, x, value)
        _blank(row, width, width + MARGIN_COLUMNS)
