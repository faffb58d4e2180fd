"""Kernels on vector fields: validation, replacement and resampling.

Work is counted in grid rows of a batch. `grid` is (u, v, ny, nx): pointers and their shape.
"""

from typing import Any

import numpy as np

from simpiv.backends.correlation import BEND, STEEPEST, WEAK_RATIO, WEAK_SPREAD
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import LANES, advance, load, pointer, splat, store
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
def _is_smooth(grid: Any, i: int, j: int, jump: float, tolerance: float, strong: bool) -> Any:
    """Whether the vector is near all its neighbours and continues a straight line of them.

    The median test alone rejects the crest of a wave, and the rim of any steady gradient.
    """
    u, v = _vector(grid, i, j)
    count, largest, least_miss = 0, np.float32(0), np.inf
    for di, dj in _AROUND:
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
    in_line = least_miss <= (tolerance + BEND * largest) ** 2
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


@routine
def _neighbourhood(grid: Any, i: int, j: int, component: int, values: Any) -> Any:
    """The neighbours' median and their median distance from it (Westerweel and Scarano 2005)."""
    count = 0
    for di, dj in _AROUND:
        values[count] = _vector(grid, i + di, j + dj)[component]
        count += values[count] == values[count]
    if count == 0:
        return np.float32(np.nan), np.float32(0)
    median = _median(values, count)
    for k in range(count):
        values[k] = abs(values[k] - median)
    return median, _median(values, count)


@kernel
def validate(
    start: int,
    stop: int,
    peaks: Any,
    masked: Any,
    step: int,
    threshold: float,
    epsilon: float,
    field: Any,
    status: Any,
    scratch: Any,
) -> None:
    """`scratch` holds eight floats."""
    ny, nx = masked.shape
    for item in range(start, stop):
        pair, i = item // ny, item % ny
        first = advance(pointer(peaks), 6 * pair * ny * nx)
        grid = (first, advance(first, ny * nx), ny, nx)
        for j in range(nx):
            u, v = _vector(grid, i, j)
            ratio = peaks[pair, 5, i, j]
            strong = ratio >= WEAK_RATIO
            if ratio != ratio:
                verdict = _MASKED if masked[i, j] else _NO_SIGNAL
            elif u == u and _is_smooth(grid, i, j, STEEPEST * step, threshold * epsilon, strong):
                verdict = _VALID
            else:
                median_u, spread_u = _neighbourhood(grid, i, j, 0, pointer(scratch))
                median_v, spread_v = _neighbourhood(grid, i, j, 1, pointer(scratch))
                verdict = _REPLACED
                for peak in range(2):
                    u, v = peaks[pair, 2 * peak, i, j], peaks[pair, 2 * peak + 1, i, j]
                    most = np.inf if strong and peak == 0 else WEAK_SPREAD
                    off_u = (u - median_u) / (min(spread_u, most) + epsilon)
                    off_v = (v - median_v) / (min(spread_v, most) + epsilon)
                    if off_u**2 + off_v**2 <= threshold**2:
                        verdict = _SECOND_PEAK if peak else _VALID
                        break
            status[pair, i, j] = verdict
            field[pair, 0, i, j] = u if verdict < _REPLACED else np.nan
            field[pair, 1, i, j] = v if verdict < _REPLACED else np.nan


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
                sum_u = sum_v = weights = 0.0
                for di, dj in _AROUND:
                    for k in range(1, reach + 1):
                        near_u, near_v = _vector(grid, i + k * di, j + k * dj)
                        if near_u == near_u:
                            weight = 1 / (k * k * (di * di + dj * dj))
                            sum_u, sum_v = sum_u + weight * near_u, sum_v + weight * near_v
                            weights += weight
                            break
                if weights:
                    u, v = np.float32(sum_u / weights), np.float32(sum_v / weights)
                elif everywhere:
                    u = v = np.float32(0)
                else:
                    verdict = np.uint8(_NO_SIGNAL)
            new_field[pair, 0, i, j], new_field[pair, 1, i, j] = u, v
            new_status[pair, i, j] = verdict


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
    """Work is counted in planes. `base` may be empty; `scratch` holds a plane and a vector more."""
    rows, columns = field.shape[2:]
    outputs, taps = weights.shape
    sums, copy = pointer(scratch), advance(pointer(scratch), LANES)
    for plane in range(start, stop):
        # The copy lets a row's last vector read past its end.
        source = advance(pointer(field), plane * rows * columns)
        for i in range(rows * columns):
            copy[i] = source[i]
        target = advance(pointer(out), plane * columns * outputs)
        for j in range(0, columns, LANES):
            for i in range(outputs):
                total = splat(0.0)
                for k in range(taps):
                    total += load(copy, (first[i] + k) * columns + j) * weights[i, k]
                store(sums, 0, total)
                for k in range(min(LANES, columns - j)):
                    target[(j + k) * outputs + i] = sums[k]
        if base.size:
            kept = advance(pointer(base), plane * columns * outputs)
            for i in range(columns * outputs):
                target[i] += np.float32(keep) * kept[i]
