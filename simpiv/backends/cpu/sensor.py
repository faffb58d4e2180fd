"""From light to counts, as `backends.imaging.Sensor` says."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simpiv.backends.cpu.elementary import exp
from simpiv.backends.cpu.philox import normals, uniforms
from simpiv.backends.cpu.runtime import inline, routine
from simpiv.backends.cpu.simd import (
    FLOATS,
    INTS,
    LANES,
    advance,
    iota,
    lane,
    load,
    maximum,
    minimum,
    on_stack,
    pointer,
    splat,
    sqrt,
    store,
    where,
)
from simpiv.backends.imaging import FEW_ELECTRONS
from simpiv.core.streams import Stream

_NOISE, _ELECTRONS = int(Stream.NOISE), int(Stream.ELECTRONS)
_COUNTS = ir.VectorType(ir.IntType(16), LANES)
_MOST_ELECTRONS = 16  # exceeded by one such pixel in a million at most
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(_MOST_ELECTRONS)], np.float32)
_RUN = 256  # columns whose noise is drawn together
_RUN_ROOM = 4 * _RUN // LANES
_ZERO, _ONE = np.float32(0), np.float32(1)


@intrinsic
def _store_counts(typing: Any, base: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        counts = builder.trunc(builder.fptosi(values[1], INTS.llvm), _COUNTS)
        builder.store(counts, builder.bitcast(values[0], _COUNTS.as_pointer()), align=2)

    return types.none(base, FLOATS), emit


@inline
def _poisson_quantile(mean: Any, chance: Any) -> Any:
    """For a mean under FEW_ELECTRONS."""
    # The factor lets the sum reach a chance close to 1 despite rounding.
    goal = chance * exp(mean) * 0.999999
    count, power, below = splat(_ZERO), splat(_ONE), splat(_ZERO)
    for k in range(_MOST_ELECTRONS):
        below = below + power * _INVERSE_FACTORIALS[k]
        count = where(goal > below, count + 1.0, count)
        power = power * mean + 1e-20  # which keeps slow denormals out
    return count


@inline
def _store_four(target: Any, vectors: Any) -> None:
    for k in range(4):
        store(target, k * LANES, vectors[k])


@routine
def _draw_noise(
    key: Any, left: int, count: int, group: int, pair: int, frame: int, out: Any
) -> None:
    """Four rows' normal deviates, for a run of columns. Two short loops overlap better than one."""
    for j in range(0, count, LANES):
        _store_four(
            advance(out, 4 * j), uniforms(key, iota() + left + j, group, pair, _NOISE + frame)
        )
    for j in range(0, 4 * ((count + LANES - 1) // LANES * LANES), 2 * LANES):
        first, second = normals(load(out, j), load(out, j + LANES))
        store(out, j, first)
        store(out, j + LANES, second)


@routine
def expose(
    light: Any,
    stride: int,
    image: Any,
    columns: int,
    top: int,
    bottom: int,
    sensor: Any,
    pattern: np.ndarray,
    key: Any,
    pair: int,
    frame: int,
) -> None:
    """Turn the rows top..bottom of `light`, which starts at `top`, into those of `image`.

    `top` is a multiple of 4, as one counter serves four rows. `frame` is the streams' addend.
    `pattern` is empty if all pixels are alike.
    """
    floor_variance, gain = sensor.read_noise * sensor.read_noise, _ONE / sensor.shot_variance
    noisy = sensor.shot_variance + floor_variance > 0
    noise, chances = on_stack(_RUN_ROOM), on_stack(4)
    for k in range(_RUN_ROOM):
        store(noise, k * LANES, splat(_ZERO))
    for group in range(top // 4, (bottom + 3) // 4):
        for column in range(0, columns, LANES):
            if noisy and column & (_RUN - 1) == 0:
                _draw_noise(key, column, min(_RUN, columns - column), group, pair, frame, noise)
            own = advance(noise, 4 * (column & (_RUN - 1)))
            if sensor.counting:
                _store_four(
                    chances, uniforms(key, iota() + column, group, pair, _ELECTRONS + frame)
                )
            for row in range(4 * group, min(4 * group + 4, bottom)):
                place = (row & 3) * LANES
                signal = maximum(load(light, (row - top) * stride + column), 0.0)
                offset = splat(sensor.offset)
                if pattern.shape[0]:
                    at = row * pattern.shape[2] + column
                    signal = signal * load(pointer(pattern), at)
                    offset = offset + load(pointer(pattern), at + pattern.size // 2)
                variance = signal * sensor.shot_variance
                if sensor.counting:
                    few = signal * gain < FEW_ELECTRONS
                    count = _poisson_quantile(where(few, signal * gain, 0.0), load(chances, place))
                    signal = where(few, count * sensor.shot_variance, signal)
                    variance = where(few, 0.0, variance)
                signal = signal + load(own, place) * sqrt(variance + floor_variance) + offset
                counts = minimum(maximum(signal + 0.5, 0.0), sensor.saturation)
                out = advance(image, row * columns + column)
                if column + LANES <= columns:
                    _store_counts(out, counts)
                else:
                    for i in range(columns - column):
                        out[i] = np.uint16(lane(counts, i))
