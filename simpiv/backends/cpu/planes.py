"""Kernels that sum correlation planes over pairs, and find the peaks of the sums.

Work is counted in groups of LANES nodes.
"""

from functools import cache
from typing import Any

import numpy as np

from simpiv.backends.correlation import LARGEST_RATIO, LEAST_COVER, MARGIN_COLUMNS, MARGIN_ROWS
from simpiv.backends.cpu.fft import bit_reversal
from simpiv.backends.cpu.peaks import lag_of, locate, on_edge, two_highest
from simpiv.backends.cpu.runtime import kernel
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    as_ints,
    lane,
    load,
    on_stack,
    pointer,
    store,
    transpose,
)
from simpiv.backends.cpu.windows import (
    cross_correlate,
    place_windows,
    scratch_planes,
    tile_stride,
)
from simpiv.backends.ensemble import Term

_ENERGY_A, _ENERGY_B, _SKEW_X, _SKEW_Y, _TOP, _ENERGY, _PAIRS = (int(term) for term in Term)


@cache
def lag_places(nx: int, ny: int) -> np.ndarray:
    """Where a tile holds each lag of the centred plane."""
    rows = np.roll(bit_reversal(ny), ny // 2) * tile_stride(nx)
    return (rows[:, None] + LANES * np.arange(nx)).astype(np.int32).ravel()


@kernel
def add_planes(
    start: int,
    stop: int,
    frames: Any,
    recorded: Any,
    geometry: Any,
    masked: Any,
    tapers: Any,
    offsets: Any,
    knees: Any,
    order_x: Any,
    order_y: Any,
    twiddles: Any,
    places: Any,
    sums: Any,
    terms: Any,
    scratch: Any,
) -> None:
    """`offsets` may be empty."""
    width, height, moves = geometry[2], geometry[3], offsets.size > 0
    pitch = frames.shape[3]
    plane = frames.shape[2] * pitch
    line, planes = pointer(scratch), scratch_planes(scratch, order_x, order_y)
    taper, columns, turns = pointer(tapers), pointer(order_x), pointer(twiddles)
    starts, _, usable = placement = as_ints(on_stack(2)), on_stack(2), as_ints(on_stack(1))
    nx, weights, group = order_x.size, on_stack(1), as_ints(on_stack(1))
    zero = advance(pointer(places), (places.size + nx) // 2)  # the place of lag (0, 0)
    for base in range(start * LANES, stop * LANES, LANES):
        lanes = min(LANES, masked.size - base)
        for k in range(LANES):
            group[k] = base + k if k < lanes and not pointer(masked)[base + k] else -1
        for pair in range(len(frames)):
            origin = 2 * pair * plane + MARGIN_ROWS * pitch + MARGIN_COLUMNS
            image, seen = advance(pointer(frames), origin), advance(pointer(recorded), origin)
            place_windows(group, seen, pitch, plane, geometry, masked, offsets, moves, placement)
            _, _, cover, energy_a, energy_b = cross_correlate(
                image, pitch, starts, width, height, taper, planes, columns, turns, line
            )
            for k in range(lanes):
                if not (usable[k] and lane(cover, k) >= LEAST_COVER):
                    weights[k] = 0
                    continue
                node, tile = base + k, advance(planes[0], k)
                energy = np.float32(0.5) * (lane(energy_a, k) + lane(energy_b, k))
                weights[k] = 1 / (1 + energy / knees[node])
                terms[_ENERGY_A, node] += weights[k] * lane(energy_a, k)
                terms[_ENERGY_B, node] += weights[k] * lane(energy_b, k)
                terms[_SKEW_X, node] += (weights[k] * (tile[zero[1]] - tile[zero[-1]])) ** 2
                terms[_SKEW_Y, node] += (weights[k] * (tile[zero[nx]] - tile[zero[-nx]])) ** 2
                terms[_TOP, node] += (weights[k] * tile[zero[0]]) ** 2
                terms[_ENERGY, node] += energy
                terms[_PAIRS, node] += 1
            for lag in range(0, places.size, LANES):
                transpose(planes[0], advance(pointer(places), lag), line, LANES)
                for k in range(lanes):
                    if weights[k]:
                        target = advance(pointer(sums), (base + k) * places.size + lag)
                        store(target, 0, load(target, 0) + load(line, k * LANES) * weights[k])


@kernel
def plane_peaks(
    start: int,
    stop: int,
    sums: Any,
    terms: Any,
    width: int,
    height: int,
    overlaps: Any,
    fit: int,
    order_x: Any,
    order_y: Any,
    places: Any,
    peaks: Any,
    scratch: Any,
) -> None:
    """`peaks` is (6, node), and comes filled with NaN."""
    planes, nodes = scratch_planes(scratch, order_x, order_y), len(sums)
    for base in range(start * LANES, stop * LANES, LANES):
        for k in range(LANES):
            source = advance(pointer(sums), min(base + k, nodes - 1) * places.size)
            for lag in range(places.size):
                planes[0][places[lag] + k] = source[lag]
        first, first_at, second, second_at = two_highest(planes, order_x.size, order_y.size)
        for k in range(min(LANES, nodes - base)):
            node, top = base + k, lane(first, k)
            coefficient = top / (np.sqrt(terms[_ENERGY_A, node]) * np.sqrt(terms[_ENERGY_B, node]))
            if not 0 < coefficient < np.inf:
                continue
            peaks[4, node] = coefficient
            peaks[5, node] = top / max(lane(second, k), top / LARGEST_RATIO)
            for n in range(2):
                dx, dy = lag_of(planes, lane(second_at if n else first_at, k))
                if not on_edge(dx, dy, width, height):
                    u, v = locate(planes, k, dx, dy, pointer(overlaps), fit)
                    peaks[2 * n, node], peaks[2 * n + 1, node] = u, v
