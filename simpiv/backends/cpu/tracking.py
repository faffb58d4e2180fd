"""Follow peaks that lie next to the predictor.

Work is counted in grid rows of a batch.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import (
    LARGEST_RATIO,
    LEAST_COVER,
    MARGIN_COLUMNS,
    MARGIN_ROWS,
    MOST_NOISE,
    NARROW_PEAK,
    NOISE_BLOCK,
    Work,
)
from simpiv.backends.cpu.peaks import three_point
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import LANES, advance, iota, load, pointer, splat, store, total, where
from simpiv.backends.cpu.tiles import TAPER_Y

_NONE, _TRACK, _SEARCH, _SHARP = (int(work) for work in Work)


@inline
def _stride(width: int) -> int:
    """Floats in a row of one frame in the tile. It ends in a vector of zeros."""
    return (width + 2 * LANES - 1) // LANES * LANES


@inline
def _tile_size(width: int, height: int) -> int:
    """Rows of both frames take turns. Rows of zeros fill the last block, and follow it."""
    return 2 * (height + NOISE_BLOCK) * _stride(width)


def scratch_size(width: int, height: int) -> int:
    """Floats for the tile, and for the blocks' sums."""
    return 2 * _tile_size(width, height)


@routine
def _centre_whole(
    a: Any, b: Any, pitch: int, width: int, height: int, taper: Any, tile: Any
) -> Any:
    """`_centre` for a width of whole vectors. If there is a gap, it gives up with a share of 0."""
    sum_a = sum_b = full = energy_a = energy_b = splat(0.0)
    down, column_full = advance(taper, TAPER_Y), np.float32(0)
    for i in range(height):
        column_full += down[i]
    for j in range(0, width, LANES):
        column_a = column_b = splat(0.0)
        for i in range(height):
            column_a += load(a, i * pitch + j) * down[i]
            column_b += load(b, i * pitch + j) * down[i]
        across = load(taper, j)
        sum_a, sum_b = sum_a + column_a * across, sum_b + column_b * across
        full += across * column_full
    mean_a, mean_b = total(sum_a) / total(full), total(sum_b) / total(full)
    if not abs(mean_a + mean_b) < np.inf:
        return np.float32(0), mean_a, mean_b
    stride = _stride(width)
    for j in range(0, width, LANES):
        across, out = load(taper, j), advance(tile, j)
        first, second = advance(a, j), advance(b, j)
        for i in range(height):
            factor = across * down[i]
            p, q = (load(first, 0) - mean_a) * factor, (load(second, 0) - mean_b) * factor
            store(out, 0, p)
            store(out, stride, q)
            energy_a, energy_b = energy_a + p * p, energy_b + q * q
            first, second = advance(first, pitch), advance(second, pitch)
            out = advance(out, 2 * stride)
    return np.float32(1), total(energy_a), total(energy_b)


@routine
def _centre(a: Any, b: Any, pitch: int, width: int, height: int, taper: Any, tile: Any) -> Any:
    """Copy both windows to `tile`, less their weighted means and tapered, with zeros for gaps.

    It gives the share of the weight that has data, and both energies.
    """
    sum_a = sum_b = cover = full = energy_a = energy_b = zero = splat(0.0)
    for j in range(0, width, LANES):
        column_a = column_b = column_cover = zero
        column_full = np.float32(0)
        for i in range(height):
            p, q, weight = load(a, i * pitch + j), load(b, i * pitch + j), taper[TAPER_Y + i]
            both = p + q == p + q
            column_a += where(both, p, 0.0) * weight
            column_b += where(both, q, 0.0) * weight
            column_cover += where(both, splat(weight), 0.0)
            column_full += weight
        inside, across = iota() < width - j, load(taper, j)
        sum_a += where(inside, column_a * across, 0.0)
        sum_b += where(inside, column_b * across, 0.0)
        cover, full = cover + column_cover * across, full + across * column_full
    covered, stride = total(cover), _stride(width)
    mean_a, mean_b = total(sum_a) / covered, total(sum_b) / covered
    for j in range(0, width, LANES):
        inside, across = iota() < width - j, load(taper, j)
        for i in range(height):
            p, q = load(a, i * pitch + j) - mean_a, load(b, i * pitch + j) - mean_b
            both, factor = (p + q == p + q) & inside, across * taper[TAPER_Y + i]
            p, q = where(both, p * factor, 0.0), where(both, q * factor, 0.0)
            store(tile, 2 * i * stride + j, p)
            store(tile, (2 * i + 1) * stride + j, q)
            energy_a, energy_b = energy_a + p * p, energy_b + q * q
    return covered / total(full), total(energy_a), total(energy_b)


@routine
def _lags(tile: Any, width: int, height: int, blocks: Any) -> Any:
    """The correlation at lag 0, at -1 and 1 along x, and along y; then the blocks' Σ (Σ e)²."""
    top = left = right = up = down = squares = zero = splat(0.0)
    stride, sums = _stride(width), 0
    for j in range(0, width, LANES):
        a = advance(tile, j)
        p, q = load(a, 0), load(a, stride)
        for _ in range(0, height, NOISE_BLOCK):
            ahead = behind = below = over = zero
            for _ in range(NOISE_BLOCK):
                under_p, under_q = load(a, 2 * stride), load(a, 3 * stride)
                ahead, behind = ahead + p * load(a, stride + 1), behind + load(a, 1) * q
                top, below, over = top + p * q, below + p * under_q, over + under_p * q
                p, q, a = under_p, under_q, advance(a, 2 * stride)
            left, right, up, down = left + behind, right + ahead, up + over, down + below
            store(blocks, sums, ahead - behind)
            store(blocks, sums + LANES, below - over)
            sums += 2 * LANES
    for k in range(0, sums, LANES):
        block = load(blocks, k)
        for step in range(1, NOISE_BLOCK):
            block += load(blocks, k + step)
        squares += block * block
    squares = where((iota() & (NOISE_BLOCK - 1)) == 0, squares, 0.0)
    return total(top), total(left), total(right), total(up), total(down), total(squares)


@kernel
def track(
    start: int,
    stop: int,
    frames: Any,
    geometry: Any,
    plain: Any,
    sharp: Any,
    fit: int,
    centres: Any,
    found: Any,
    reach: float,
    work: Any,
    old_peaks: Any,
    old_basis: Any,
    peaks: Any,
    basis: Any,
    scratch: Any,
) -> None:
    """`plain` and `sharp` are (taper, overlap). With `work` empty, every window was searched."""
    width, height, step_x, step_y = geometry
    ny, nx = centres.shape[2:]
    pitch = frames.shape[3]
    plane = frames.shape[2] * pitch
    for k in range(0, 2 * _tile_size(width, height), LANES):
        store(pointer(scratch), k, splat(0.0))
    tile, blocks = pointer(scratch), advance(pointer(scratch), _tile_size(width, height))
    for row in range(start, stop):
        pair, i = row // ny, row % ny
        for j in range(nx):
            task = work[pair, i, j] if work.size else _SEARCH
            for n in range(6):
                peaks[pair, n, i, j] = (
                    found[pair, n, i, j] if task & _SEARCH else old_peaks[pair, n, i, j]
                )
            if task == _NONE:
                for n in range(4):
                    basis[pair, n, i, j] = old_basis[pair, n, i, j]
                continue
            u, v = centres[pair, 0, i, j], centres[pair, 1, i, j]
            basis[pair, 0, i, j], basis[pair, 1, i, j] = u, v
            basis[pair, 2, i, j], basis[pair, 3, i, j] = np.nan, task >= _SHARP
            off_u, off_v = peaks[pair, 0, i, j] - u, peaks[pair, 1, i, j] - v
            if not (abs(off_u) < reach and abs(off_v) < reach):
                continue
            taper = pointer(sharp[0]) if task & _SHARP else pointer(plain[0])
            along = pointer(sharp[1]) if task & _SHARP else pointer(plain[1])
            across = advance(along, TAPER_Y)
            corner = (MARGIN_ROWS + i * step_y) * pitch + MARGIN_COLUMNS + j * step_x
            a = advance(pointer(frames), 2 * pair * plane + corner)
            b = advance(a, plane)
            cover = energy_a = energy_b = np.float32(0)
            if width % LANES == 0:
                cover, energy_a, energy_b = _centre_whole(a, b, pitch, width, height, taper, tile)
            if not cover:
                cover, energy_a, energy_b = _centre(a, b, pitch, width, height, taper, tile)
            top, left, right, up, down, squares = _lags(tile, width, height, blocks)
            side_x = (left + right) * along[0] / (2 * top * along[1])
            side_y = (up + down) * across[0] / (2 * top * across[1])
            if cover >= LEAST_COVER and top > 0 and side_x < 1 and side_y < 1:
                peaks[pair, 0, i, j] = u + three_point(left, top, right, 0, along, fit)
                peaks[pair, 1, i, j] = v + three_point(up, top, down, 0, across, fit)
                side = max(0.5 * (side_x + side_y), NARROW_PEAK)
                basis[pair, 2, i, j] = min(
                    squares / (4 * top * side * np.log(side)) ** 2, MOST_NOISE
                )
                if task == _TRACK:
                    peak = top / (np.sqrt(energy_a) * np.sqrt(energy_b))
                    ratio = peaks[pair, 5, i, j] * peak / peaks[pair, 4, i, j]
                    peaks[pair, 4, i, j] = peak
                    peaks[pair, 5, i, j] = min(max(ratio, 1), LARGEST_RATIO)
