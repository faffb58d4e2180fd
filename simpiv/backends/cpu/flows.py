"""The fluid's velocity at sixteen points, by the formulas of `backends.imaging.FlowKind`.

Each formula takes a pointer `p` to the parameters and the position from their origin.
"""

from typing import Any

import numpy as np

from simpiv.backends.cpu.elementary import cos_sin, decay_series, exp, log
from simpiv.backends.cpu.runtime import inline, routine
from simpiv.backends.cpu.sampled import interpolate
from simpiv.backends.cpu.simd import advance, minimum, splat, where
from simpiv.backends.imaging import MODE_SIZE, FlowKind

_LINEAR, _VORTEX, _SINE, _CHANNEL, _WAKE, _ = map(int, FlowKind)
_ZERO = np.float32(0)


@inline
def _vortex(p: Any, x: Any, y: Any) -> tuple[Any, Any, Any]:
    q = (x * x + y * y) * p[7]
    core = exp(-q)
    spin = where(q < 0.25, decay_series(q), (1.0 - core) / q) * p[6]
    return p[0] - y * spin, p[1] + x * spin, p[2] + core * p[8]


@inline
def _wake(p: Any, modes: Any, count: int, x: Any, y: Any, z: Any, t: Any) -> tuple[Any, Any, Any]:
    # tanh a = 2/(1 + e^−2a) − 1. The envelope is even, and |y| keeps its tails from cancelling.
    outer = 1.0 / (exp(minimum((abs(y) - p[7]) * p[8] * 2.0, 40.0)) + 1.0)
    inner = 1.0 / (exp(minimum((abs(y) + p[7]) * p[8] * 2.0, 40.0)) + 1.0)
    envelope = outer - inner
    slope = (inner * (1.0 - inner) - outer * (1.0 - outer)) * p[8] * where(y < 0.0, -2.0, 2.0)
    x, z = x - t * p[9], z - t * p[2]
    u = v = w = curl_u = curl_w = splat(_ZERO)
    for index in range(count):
        m = advance(modes, index * MODE_SIZE)
        turns = x * m[0] + (y * m[1] + (z * m[2] + m[3]))
        cosine, sine = cos_sin(turns)
        u, v, w = u + cosine * m[4], v + cosine * m[5], w + cosine * m[6]
        curl_u, curl_w = curl_u + sine * m[7], curl_w + sine * m[8]
    return (
        envelope * (u - p[6]) + slope * curl_u + p[0],
        envelope * v + p[1],
        envelope * w + slope * curl_w + p[2],
    )


@routine
def velocity(flow: Any, x: Any, y: Any, z: Any, t: Any) -> tuple[Any, Any, Any, Any]:
    """u, v, w, and a number that is over one half in a solid. `flow` describes one pair."""
    kind, p, modes, count, instant, nodes, shape = flow
    x, y, z = x - p[3], y - p[4], z - p[5]
    solid = splat(_ZERO)
    if kind == _LINEAR:
        u = x * p[6] + y * p[7] + z * p[8] + p[0]
        v = x * p[9] + y * p[10] + z * p[11] + p[1]
        w = x * p[12] + y * p[13] + z * p[14] + p[2]
    elif kind == _VORTEX:
        u, v, w = _vortex(p, x, y)
    elif kind == _SINE:
        wave = cos_sin(x * p[9] + y * p[10] + z * p[11] + p[12])[1]
        u, v, w = wave * p[6] + p[0], wave * p[7] + p[1], wave * p[8] + p[2]
    elif kind == _CHANNEL:
        across = abs(y) * p[6]
        profile = 1.0 - exp(log(minimum(across, 1.0)) * p[7])
        u, v, w, solid = profile * p[0], profile * p[1], profile * p[2], across * 0.5
    elif kind == _WAKE:
        u, v, w = _wake(p, modes, count, x, y, z, t)
    else:
        u, v, w, solid = interpolate(nodes, shape, x * p[6], y * p[7], z * p[8], t * p[9] + instant)
    return u, v, w, solid
