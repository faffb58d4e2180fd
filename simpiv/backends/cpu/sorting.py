"""Particles to spots, sorted by row. A spot is one layer of a particle's image in one frame."""

from typing import Any

import numpy as np

from simpiv.backends import camera as slot
from simpiv.backends.cpu.elementary import exp, gather, log
from simpiv.backends.cpu.philox import four_normals
from simpiv.backends.cpu.projection import project
from simpiv.backends.cpu.runtime import inline, kernel
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    iota,
    lane,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    to_int,
    where,
)
from simpiv.backends.cpu.streaming import prefetch
from simpiv.backends.imaging import SPOT_REACH
from simpiv.core.streams import Stream

SPOT_SIZE = 5  # x, y, σx and σy in px, and the counts
SPARE_SPOTS = 4  # after each list, since a whole vector is read from each spot's start
_AHEAD = 16  # spots
_REACH, _HALF, _ZERO = np.float32(SPOT_REACH), np.float32(0.5), np.float32(0)
_SCATTER, _PULSES = int(Stream.SCATTER), int(Stream.PULSES)
_FLICKER, _VIBRATION = int(Stream.FLICKER), int(Stream.VIBRATION)


@inline
def _light(sheet: Any, pair: int, frame: int, x: Any, y: Any, z: Any) -> Any:
    offset = sheet.offset - sheet.misalignment if pair & 1 else sheet.offset + sheet.misalignment
    depth = abs(z - (np.float32(frame) - _HALF) * offset)
    across = exp(minimum(log(depth / sheet.half_thickness) * sheet.order, 5.0)) * sheet.edge
    along = x * (x * sheet.taper_x + sheet.fade_x) + y * (y * sheet.taper_y + sheet.fade_y)
    light = where(depth <= sheet.reach, exp(minimum(-across - along, 20.0)), 0.0)
    return light * sheet.energy_ratio if frame else light


@inline
def _shaded(dark: Any, light: Any, x: Any, y: Any) -> Any:
    """`light`, or 0 within the `Spans` that are `dark`."""
    lines, count = dark.ends.shape[:2]
    along, across = (y, x) if dark.axis else (x, y)
    line = to_int(minimum(maximum((across - dark.edge) * dark.density, 0.0), lines - 1))
    for k in range(count):
        ends, at = advance(pointer(dark.ends), 2 * k), line * (2 * count)
        inside = (gather(ends, at) < along) & (along < gather(advance(ends, 1), at))
        light = where(inside, 0.0, light)
    return light


@inline
def _of_the_frame(random: Any, key: Any, pair: int, camera: int, frame: int) -> tuple[Any, ...]:
    """What all particles share: the error of Δt, the log of the gain, and the image's shift."""
    none, half = iota() * 0, np.float32(frame) - _HALF
    timing, first, second, _ = four_normals(key, none, np.intp(0), pair, np.intp(_PULSES))
    x, y, _, _ = four_normals(key, none, np.intp(0), pair, _VIBRATION + 2 * camera)
    variance = random.flicker * random.flicker + random.pulse_energy * random.pulse_energy
    gain = (second if frame else first) * random.pulse_energy - variance * _HALF
    shift = half * random.vibration
    return timing * random.timing, gain, x * shift, y * shift


@kernel
def sort_spots(
    start: int,
    stop: int,
    first: np.ndarray,
    second: np.ndarray,
    sheet: Any,
    dark: Any,
    layers: np.ndarray,
    efficiency: Any,
    columns: int,
    random: Any,
    draws: Any,
    number: int,
    unsorted: np.ndarray,
    places: np.ndarray,
    spots: np.ndarray,
    ends: np.ndarray,
    tallest: np.ndarray,
) -> None:
    """Fill `spots` (items, n + SPARE_SPOTS, SPOT_SIZE), and `tallest` (items,) with the largest σy.

    An item is one layer of one frame of camera `number`, and `random` is its `Disturbance`.
    `ends` (items, rows + 2) starts as zeros; then ends[r] counts the spots nearest to the rows up
    to r. `unsorted` (SPOT_SIZE, n) and `places` (n,) are this thread's scratch.
    """
    n, rows, count = first.shape[2], ends.shape[1] - 2, layers.shape[0]
    plain, place, key = pointer(unsorted), pointer(places), pointer(draws.key)
    for item in range(start, stop):
        batch_index, frame = item // count // 2, item // count % 2
        camera = advance(pointer(layers), item % count * slot.RECORD_SIZE)
        before = advance(pointer(first), batch_index * 4 * n)
        after = advance(pointer(second), batch_index * 4 * n)
        given, pair = after if frame else before, np.intp(draws.pairs[batch_index])
        end, largest = advance(pointer(ends), item * (rows + 2)), splat(_ZERO)
        timing, gain, shift_x, shift_y = _of_the_frame(random, key, pair, number, frame)
        instant = camera[slot.INSTANT]
        lead = np.float32(frame) - _HALF + instant  # the share of the extra travel made so far
        along = timing * lead + instant
        for i in range(0, n, LANES):
            x, y, z = load(given, i), load(given, n + i), load(given, 2 * n + i)
            if instant != 0 or random.timing != 0:
                x = x + (load(after, i) - load(before, i)) * along
                y = y + (load(after, n + i) - load(before, n + i)) * along
                z = z + (load(after, 2 * n + i) - load(before, 2 * n + i)) * along
            if random.scatter != 0:
                a, b, c, _ = four_normals(key, iota() + i, np.intp(0), pair, np.intp(_SCATTER))
                scatter = random.scatter * lead
                x, y, z = x + a * scatter, y + b * scatter, z + c * scatter
            size = load(after, 3 * n + i)
            light = _shaded(dark, _light(sheet, pair, frame, x, y, z), x, y)
            counts = size * (efficiency * camera[slot.SHARE]) * size * light
            x, y, width, height = project(camera, x, y, z, size)
            x, y, log_gain = x + shift_x, y + shift_y, gain
            if random.flicker != 0 or random.image_jitter != 0:
                stream = _FLICKER + 2 * number + frame
                a, b, c, _ = four_normals(key, iota() + i, np.intp(0), pair, stream)
                log_gain = gain + a * random.flicker
                x, y = x + b * random.image_jitter, y + c * random.image_jitter
            counts, sigma_x, sigma_y = counts * exp(log_gain), width * 0.25, height * 0.25
            reach_x, reach_y = sigma_x * _REACH + 0.5, sigma_y * _REACH + 0.5
            seen = (counts > 0.0) & (x + reach_x > 0.0) & (x - reach_x < columns - 1)
            seen = seen & (y + reach_y > 0.0) & (y - reach_y < rows - 1)
            largest = maximum(where(seen, sigma_y, 0.0), largest)
            store(place, i, to_int(where(seen, minimum(maximum(y + 0.5, 0.0), rows - 1), rows)))
            store(plain, i, x)
            store(plain, n + i, y)
            store(plain, 2 * n + i, sigma_x)
            store(plain, 3 * n + i, sigma_y)
            store(plain, 4 * n + i, counts)
        for i in range(LANES):
            tallest[item] = max(tallest[item], lane(largest, i))
        # A counting sort. Spots out of sight go to a last row of their own.
        for i in range(n):
            end[place[i] + 1] += 1
        for row in range(rows):
            end[row + 1] += end[row]
        own = advance(pointer(spots), item * spots.shape[1] * SPOT_SIZE)
        for i in range(n):
            prefetch(own, (end[place[min(i + _AHEAD, n - 1)]] + 1) * SPOT_SIZE)
            spot = advance(own, end[place[i]] * SPOT_SIZE)
            end[place[i]] += 1
            for k in range(SPOT_SIZE):
                spot[k] = plain[k * n + i]
