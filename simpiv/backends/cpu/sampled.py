"""Interpolation of a sampled flow: cubic within the sheet, linear across it and in time.

Nodes are (t, z, y, x, 4), so four neighbours along x fill one vector, or two of eight lanes.
"""

from typing import Any

import numpy as np

from simpiv.backends.cpu.runtime import inline, routine
from simpiv.backends.cpu.simd import (
    LANES,
    VECTOR_STARTS,
    advance,
    floor,
    lane,
    load,
    maximum,
    minimum,
    on_stack,
    pointer,
    splat,
    store,
    to_int,
    transpose,
)

_RUN = 16  # floats in four nodes
_ZERO = np.float32(0)


@inline
def _stencil(position: Any, count: int, size: int) -> tuple[Any, Any]:
    """The first of the `size` nodes around a fractional index, and the distance from it."""
    inside = minimum(maximum(position, 0.0), count - 1)
    first = maximum(minimum(floor(inside) - (size // 2 - 1), count - size), 0.0)
    return to_int(first), inside - first


@inline
def _lagrange(s: Any) -> tuple[Any, Any, Any, Any]:
    """The weights at s of the cubic through nodes 0 to 3."""
    low, high = s * (s - 1.0), (s - 2.0) * (s - 3.0)
    return (1.0 - s) * high / 6.0, s * high * 0.5, low * (3.0 - s) * 0.5, low * (s - 2.0) / 6.0


@routine
def interpolate(nodes: Any, shape: Any, x: Any, y: Any, z: Any, t: Any) -> tuple[Any, ...]:
    """The nodes' four values at fractional indices. `shape` is that of the nodes."""
    row = 4 * shape[3]
    plane = row * shape[2]
    volume = plane * shape[1]
    ix, fx = _stencil(x, shape[3], np.intp(4))
    iy, fy = _stencil(y, shape[2], np.intp(4))
    iz, fz = _stencil(z, shape[1], np.intp(2))
    it, ft = _stencil(t, shape[0], np.intp(2))
    index = ix * 4 + iy * row + iz * plane + it * volume
    sums, turned, down = on_stack(_RUN), on_stack(_RUN), _lagrange(fy)
    for i in range(0, _RUN * LANES, LANES):
        store(sums, i, splat(_ZERO))
    for n in range(min(shape[0], 2)):
        for k in range(min(shape[1], 2)):
            share = (fz if k else 1.0 - fz) * (ft if n else 1.0 - ft)
            for j in range(4):
                store(turned, j * LANES, down[j] * share)
            for i in range(LANES):
                corner = advance(nodes, lane(index, i) + k * plane + n * volume)
                for part in range(0, _RUN, LANES):
                    total = load(sums, (part + i) * LANES)
                    for j in range(4):
                        total = total + load(corner, j * row + part) * turned[j * LANES + i]
                    store(sums, (part + i) * LANES, total)
    for at in range(0, _RUN * LANES, LANES * LANES):
        transpose(advance(sums, at), pointer(VECTOR_STARTS), advance(turned, at), LANES)
    across = _lagrange(fx)
    u = v = w = solid = splat(_ZERO)
    for i in range(4):
        node = advance(turned, 4 * i * LANES)
        u, v = u + across[i] * load(node, 0), v + across[i] * load(node, LANES)
        w, solid = w + across[i] * load(node, 2 * LANES), solid + across[i] * load(node, 3 * LANES)
    return u, v, w, solid
