"""Bring windows into a tile, one in each lane, as `fft` lays it out."""

from typing import Any

import numpy as np

from simpiv.backends.cpu.fft import ELEMENT, get, put
from simpiv.backends.cpu.runtime import inline, routine
from simpiv.backends.cpu.simd import LANES, advance, any_lane, splat, transpose, where
from simpiv.backends.cpu.streaming import prefetch
from simpiv.core.processing import LARGEST_WINDOW

TAPER_Y = LARGEST_WINDOW  # where the second row of `taper` and of `overlap` starts


@routine
def gather(
    image: Any, pitch: int, starts: Any, width: int, height: int, taper: Any, tile: Any, stride: int
) -> Any:
    """Fill the tile with a + ib. Gives both weighted means and the share that has data."""
    sum_a = sum_b = cover = splat(0.0)
    full = row_full = np.float32(0)
    for j in range(width):
        row_full += taper[j]
    for i in range(height):
        row, source = advance(tile, i * stride), advance(image, i * pitch)
        for j in range(0, width, LANES):
            for frame in range(2):
                target = advance(row, j * ELEMENT + frame * LANES)
                transpose(advance(source, j), advance(starts, frame * LANES), target, ELEMENT)
        row_a = row_b = splat(0.0)
        for j in range(width):
            a, b = get(row, j * ELEMENT)
            # Ask, a little at a time, for what the next row will read and write.
            prefetch(source, pitch + starts[j & (2 * LANES - 1)] + (j & -2 * LANES) + LANES)
            prefetch(row, stride + j * ELEMENT)
            if LANES == 16:
                prefetch(row, stride + j * ELEMENT + LANES)
            row_a, row_b = row_a + a * taper[j], row_b + b * taper[j]
        row_cover = splat(row_full)
        if any_lane(~(row_a + row_b == row_a + row_b)):
            row_a = row_b = row_cover = splat(0.0)
            for j in range(width):
                a, b = get(row, j * ELEMENT)
                both = a + b == a + b
                row_a += where(both, a, 0.0) * taper[j]
                row_b += where(both, b, 0.0) * taper[j]
                row_cover += where(both, splat(taper[j]), 0.0)
        weight = taper[TAPER_Y + i]
        sum_a, sum_b = sum_a + row_a * weight, sum_b + row_b * weight
        cover, full = cover + row_cover * weight, full + row_full * weight
    return sum_a / cover, sum_b / cover, cover / full


@inline
def weigh_row(row: Any, width: int, taper: Any, weight: Any, mean_a: Any, mean_b: Any) -> Any:
    """Take off the means, taper, and zero what either frame lacks. Gives both energies."""
    energy_a = energy_b = splat(0.0)
    for j in range(width):
        a, b = get(row, j * ELEMENT)
        both, factor = a + b == a + b, splat(taper[j] * weight)
        a, b = where(both, (a - mean_a) * factor, 0.0), where(both, (b - mean_b) * factor, 0.0)
        put(row, j * ELEMENT, (a, b))
        energy_a, energy_b = energy_a + a * a, energy_b + b * b
    return energy_a, energy_b
