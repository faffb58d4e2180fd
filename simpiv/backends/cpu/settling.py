"""Decide which windows need another pass. Work is counted in pairs.

Each node's terms go to planes with margins of zeros, so that a vector of nodes sums its neighbours.
"""

from typing import Any

from simpiv.backends.correlation import (
    BYSTANDER,
    HYSTERESIS,
    LEAST_MOVE,
    NOISE_RESIDUAL,
    SEARCH_MOVE,
    SETTLED,
    TRACK_REACH,
    Work,
)
from simpiv.backends.cpu.runtime import inline, kernel, routine
from simpiv.backends.cpu.simd import (
    LANES,
    advance,
    load,
    maximum,
    minimum,
    on_stack,
    pointer,
    splat,
    store,
)
from simpiv.core.status import Status

_NONE, _TRACK, _SEARCH, _SHARP = (int(work) for work in Work)
_VALID, _MASKED = int(Status.VALID), int(Status.MASKED)
# The planes: 1, the squared move, and at a fitted peak 1, its noise and its squared residual.
_NODE, _MOVE, _FITTED, _NOISE, _RESIDUAL, _PLANES = range(6)


@inline
def _padded(ny: int, nx: int, strides: Any) -> Any:
    """Floats in a row of a plane, and in a plane."""
    pitch = (nx + 4 * strides[0] + 2 * LANES - 1) // LANES * LANES
    return pitch, pitch * (ny + 4 * strides[1])


def scratch_size(ny: int, nx: int, strides: tuple[int, int]) -> int:
    return _PLANES * _padded(ny, nx, strides)[1]


@routine
def _ring(here: Any, across: int, down: int, total: Any) -> Any:
    """`total` plus the eight nodes that lie so many floats away."""
    total = total + load(here, -down - across) + load(here, -down) + load(here, across - down)
    total = total + load(here, -across) + load(here, across)
    return total + load(here, down - across) + load(here, down) + load(here, down + across)


@inline
def _near(here: Any, across: int, down: int) -> Any:
    return _ring(here, across, down, load(here, 0))


@inline
def _neighbourhoods(here: Any, plane: int, across: int, down: int, out: Any) -> None:
    """Store the mean squared move, the noise that is left, and the wider sums of both."""
    noise, residual = advance(here, _NOISE * plane), advance(here, _RESIDUAL * plane)
    noises, residuals = _near(noise, across, down), _near(residual, across, down)
    fitted = maximum(_near(advance(here, _FITTED * plane), across, down), 1.0)
    store(out, 0, _near(advance(here, _MOVE * plane), across, down) / _near(here, across, down))
    store(out, LANES, minimum(residuals / NOISE_RESIDUAL**2, noises) / fitted)
    store(out, 2 * LANES, noises + _ring(noise, 2 * across, 2 * down, splat(0.0)))
    store(out, 3 * LANES, residuals + _ring(residual, 2 * across, 2 * down, splat(0.0)))


@kernel
def unsettled(
    start: int,
    stop: int,
    all_peaks: Any,
    all_bases: Any,
    statuses: Any,
    all_centres: Any,
    strides: Any,
    unresolved: float,
    everywhere: bool,
    works: Any,
    scratch: Any,
) -> None:
    ny, nx = statuses.shape[1:]
    (pitch, plane), nodes, sums = _padded(ny, nx, strides), ny * nx, on_stack(4)
    for k in range(0, _PLANES * plane, LANES):
        store(pointer(scratch), k, splat(0.0))
    terms = advance(pointer(scratch), 2 * (strides[1] * pitch + strides[0]))
    for pair in range(start, stop):
        peaks = advance(pointer(all_peaks), 6 * pair * nodes)
        basis = advance(pointer(all_bases), 4 * pair * nodes)
        centres = advance(pointer(all_centres), 2 * pair * nodes)
        status, work = (
            advance(pointer(statuses), pair * nodes),
            advance(pointer(works), pair * nodes),
        )
        for i in range(ny):
            for j in range(nx):
                node, own = i * nx + j, advance(terms, i * pitch + j)
                u, v, noise = centres[node], centres[nodes + node], basis[2 * nodes + node]
                residual = (u - peaks[node]) ** 2 + (v - peaks[nodes + node]) ** 2
                fitted = status[node] == _VALID and noise == noise
                own[_MOVE * plane] = (u - basis[node]) ** 2 + (v - basis[nodes + node]) ** 2
                own[_NODE * plane], own[_FITTED * plane] = 1, fitted
                own[_NOISE * plane] = noise if fitted else 0
                own[_RESIDUAL * plane] = residual if fitted else 0
        for i in range(ny):
            for j in range(nx):
                node, own, k = i * nx + j, advance(terms, i * pitch + j), j & (LANES - 1)
                if k == 0:
                    _neighbourhoods(own, plane, strides[0], strides[1] * pitch, sums)
                move, moves = own[_MOVE * plane], sums[k]
                allowed = SETTLED**2 * sums[LANES + k] + LEAST_MOVE**2
                moved = everywhere or (moves > allowed and move > BYSTANDER * allowed)
                was_sharp = basis[3 * nodes + node] > 0
                limit = unresolved**2 * (HYSTERESIS if was_sharp else 1.0)
                sharp = sums[3 * LANES + k] > limit * sums[2 * LANES + k]
                off_u = centres[node] - peaks[node]
                off_v = centres[nodes + node] - peaks[nodes + node]
                far = SEARCH_MOVE[1] ** 2
                if status[node] == _MASKED:
                    task = _NONE
                elif max(move, moves) > far and move > BYSTANDER * far:
                    task = _SEARCH
                elif status[node] == _VALID and max(abs(off_u), abs(off_v)) < TRACK_REACH:
                    task = _TRACK if moved or sharp != was_sharp else _NONE
                else:
                    task = _SEARCH if moved and moves > SEARCH_MOVE[0] ** 2 else _NONE
                work[node] = task + _SHARP if task and sharp else task
