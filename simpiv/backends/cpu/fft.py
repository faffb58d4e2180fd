"""Cross-correlation of several windows at once, one in each lane.

A tile holds rows of complex elements, each a vector of real parts and then one of imaginary
parts. Its rows have a spare element, which keeps a column out of a single cache set.
"""

from functools import cache
from typing import Any

import numpy as np

from simpiv.backends.cpu.runtime import inline, routine
from simpiv.backends.cpu.simd import LANES, advance, load, store
from simpiv.backends.cpu.streaming import prefetch
from simpiv.core.processing import LARGEST_WINDOW

ELEMENT = 2 * LANES
_ROOT_HALF = 0.5**0.5
TWIDDLES = np.exp(-2j * np.pi * np.arange(LARGEST_WINDOW) / LARGEST_WINDOW).astype("c8").view("f4")


@cache
def bit_reversal(size: int) -> np.ndarray:
    """Where `transform` leaves each frequency."""
    bits = size.bit_length() - 1
    return np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(size)])


@inline
def get(data: Any, index: int) -> Any:
    return load(data, index), load(data, index + LANES)


@inline
def put(data: Any, index: int, z: Any) -> None:
    store(data, index, z[0])
    store(data, index + LANES, z[1])


@inline
def _expect(data: Any, index: int) -> None:
    prefetch(data, index)
    if LANES == 16:  # or else both parts lie on one cache line
        prefetch(data, index + LANES)


@inline
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _radix4(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Frequencies 0, 2, 1 and 3 of four elements."""
    even, even_step = _butterfly(a, c)
    odd, odd_step = _butterfly(b, d)
    return _butterfly(even, odd) + _butterfly(even_step, (odd_step[1], -odd_step[0]))


@inline
def _turn(z: Any, twiddles: Any, k: int) -> Any:
    cos, sin = twiddles[2 * k], twiddles[2 * k + 1]
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inline
def _get4(data: Any, stride: int) -> Any:
    return get(data, 0), get(data, stride), get(data, 2 * stride), get(data, 3 * stride)


@inline
def _put4(data: Any, stride: int, z: Any) -> None:
    for i in range(4):
        put(data, i * stride, z[i])


@inline
def _radix8(data: Any, stride: int) -> None:
    upper = advance(data, 4 * stride)
    low, high = _get4(data, stride), _get4(upper, stride)
    a, e = _butterfly(low[0], high[0])
    b, f = _butterfly(low[1], high[1])
    c, g = _butterfly(low[2], high[2])
    d, h = _butterfly(low[3], high[3])
    _put4(data, stride, _radix4(a, b, c, d))
    f = (f[0] + f[1]) * _ROOT_HALF, (f[1] - f[0]) * _ROOT_HALF
    h = (h[1] - h[0]) * _ROOT_HALF, (h[0] + h[1]) * -_ROOT_HALF
    _put4(upper, stride, _radix4(e, f, (g[1], -g[0]), h))


@routine
def transform(data: Any, stride: int, size: int, twiddles: Any) -> None:
    """Forward FFT in place, decimated in frequency, so the result is in bit-reversed order."""
    span, turn = size, 1
    while turn * size < LARGEST_WINDOW:
        turn *= 2
    while span > 8:
        quarter = span >> 2
        for j in range(quarter):
            i, k = j, j * turn
            while i < size:
                here = advance(data, i * stride)
                a, b, c, d = _get4(here, quarter * stride)
                a, b, c, d = _radix4(a, b, c, d)
                b, c, d = (
                    _turn(b, twiddles, 2 * k),
                    _turn(c, twiddles, k),
                    _turn(d, twiddles, 3 * k),
                )
                _put4(here, quarter * stride, (a, b, c, d))
                i += span
        span, turn = quarter, 4 * turn
    if span == 8:
        for i in range(0, size, 8):
            _radix8(advance(data, i * stride), stride)
    else:
        for i in range(0, size, 4):
            here = advance(data, i * stride)
            a, b, c, d = _get4(here, stride)
            _put4(here, stride, _radix4(a, b, c, d))


@inline
def _home(k: int, nx: int, order_x: Any) -> int:
    """The column that takes frequency k of the cross spectrum: the last one to fall free."""
    return (order_x[k - 1] if k else nx) * ELEMENT


@routine
def finish_correlation(
    tile: Any, pitch: int, nx: int, ny: int, order_x: Any, order_y: Any, twiddles: Any, line: Any
) -> None:
    """From transformed rows of a + ib to the circular correlation of a and b.

    Lag (dx, dy) ends as vector dx + nx/2 of row order_y[dy mod ny].
    """
    scale = np.float32(0.25 / (nx * ny))
    for k in range(nx // 2 + 1):
        column = advance(tile, order_x[k] * ELEMENT)
        mirror = advance(tile, order_x[-k & (nx - 1)] * ELEMENT)
        transform(column, pitch, ny, twiddles)
        if 0 < k < nx // 2:
            transform(mirror, pitch, ny, twiddles)
        # A conj(B), from Z(k) and Z(-k). Its forward transform is the correlation.
        cross = advance(tile, _home(k, nx, order_x))
        ahead = order_x[k + 1] * ELEMENT, order_x[-(k + 1) & (nx - 1)] * ELEMENT
        for i in range(ny):
            _expect(tile, i * pitch + ahead[0])
            _expect(tile, i * pitch + ahead[1])
            p, q = get(column, order_y[i] * pitch)
            r, s = get(mirror, order_y[-i & (ny - 1)] * pitch)
            real, imaginary = p * s + q * r, (p - r) * (p + r) + (q - s) * (q + s)
            put(cross, i * pitch, (real * (scale + scale), imaginary * scale))
        transform(cross, pitch, ny, twiddles)
    # The result is real, so one transform finishes two rows.
    for i in range(0, ny, 2):
        upper, lower = advance(tile, i * pitch), advance(tile, (i + 1) * pitch)
        for k in range(nx // 2 + 1):
            p, q = get(upper, _home(k, nx, order_x))
            r, s = get(lower, _home(k, nx, order_x))
            _expect(upper, 2 * pitch + _home(k, nx, order_x))
            _expect(lower, 2 * pitch + _home(k, nx, order_x))
            put(line, (-k & (nx - 1)) * ELEMENT, (p + s, r - q))
            put(line, k * ELEMENT, (p - s, q + r))
        transform(line, ELEMENT, nx, twiddles)
        for j in range(nx):
            p, q = get(line, order_x[j ^ (nx >> 1)] * ELEMENT)
            store(upper, j * LANES, p)
            store(lower, j * LANES, q)
