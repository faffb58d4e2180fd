"""The image primitives of `backends.imaging`, on the CPU."""

from typing import Any

import numpy as np

from simpiv.backends.correlation import whole_lanes
from simpiv.backends.cpu import particles as motion
from simpiv.backends.cpu import spots as drawing
from simpiv.backends.cpu.memory import empty, scratch
from simpiv.backends.cpu.modes import draw_modes
from simpiv.backends.cpu.simd import LANES
from simpiv.backends.cpu.sorting import SPARE_SPOTS, SPOT_SIZE, sort_spots
from simpiv.backends.imaging import CameraView, FlowBatch, Seeding, Sheet
from simpiv.backends.spans import Spans, contains
from simpiv.backends.team import Team
from simpiv.core.streams import Draws

_NOWHERE = Spans(0, 0.0, 0.0, np.empty((1, 0, 2), np.float32))


class CpuImaging:
    """The part of the CPU back end that makes images."""

    team: Team

    def seed_particles(self, seeding: Seeding, draws: Draws) -> np.ndarray:
        particles = empty((len(draws.pairs), 4, _padded(seeding.count)))
        single = _single(seeding)._replace(count=int(seeding.count))
        self.team.split(particles[:, 0].size // LANES, motion.seed, single, draws, particles)
        return particles

    draw_modes = staticmethod(draw_modes)

    def advect(
        self, particles: np.ndarray, flow: FlowBatch, dt: float, steps: int, lag: float
    ) -> np.ndarray:
        return self._follow(flow, particles, -dt / 2, dt / steps, steps, lag)

    def flow_velocity(self, flow: FlowBatch, points: np.ndarray, time: float) -> np.ndarray:
        count = points.shape[2]
        padded = np.zeros((len(points), 4, _padded(count)), np.float32)
        padded[:, :3, :count] = points
        found = self._follow(flow, padded, time, 0, 0, 0)[..., :count]
        return np.where(found[:, 3:] > 0.5, np.float32(np.nan), found[:, :3])

    def record_frames(
        self, first: np.ndarray, second: np.ndarray, sheet: Sheet, view: CameraView, draws: Draws
    ) -> np.ndarray:
        (rows, columns), frames, count = view.shape, 2 * len(first), first.shape[2]
        sheet, sensor, items = _single(sheet), _single(view.sensor), frames * len(view.layers)
        static = _constant(view.background, 2), _constant(view.pattern, 3)
        dark = _single(view.dark or _NOWHERE)
        dark = dark._replace(ends=_constant(dark.ends, 3))
        spots = empty((items, count + SPARE_SPOTS, SPOT_SIZE))
        found = spots, np.zeros((items, rows + 2), np.int32), np.zeros(items, np.float32)
        images = empty((frames, rows, columns), np.uint16)

        def sort(start: int, stop: int) -> None:
            room = empty((SPOT_SIZE, count)), empty((count,), np.int32)
            optics = sheet, dark, view.layers, sensor.efficiency, columns
            random = _single(view.disturbance), draws, view.number
            sort_spots(start, stop, first, second, *optics, *random, *room, *found)

        def draw(start: int, stop: int) -> None:
            room = scratch(drawing.scratch_size(columns))
            exposure = *static, sensor, draws, view.number
            drawing.draw_bands(start, stop, *found, *exposure, room, images)

        self.team.split(items, sort)
        self.team.split(frames * -(-rows // drawing.BAND), draw)
        return images.reshape(-1, 2, rows, columns)

    def blank_inside(self, velocity: np.ndarray, points: np.ndarray, solid: Spans) -> np.ndarray:
        return np.where(contains(solid, points[0], points[1]), np.float32(np.nan), velocity)

    def subtract_background(self, images: np.ndarray, background: np.ndarray) -> np.ndarray:
        return np.subtract(images, background, out=empty(images.shape), dtype=np.float32)

    def _follow(
        self, flow: FlowBatch, given: np.ndarray, time: float, step: float, steps: int, lag: float
    ) -> np.ndarray:
        result = empty((len(flow.instants), *given.shape[1:]))
        batch: Any = flow
        optional = {"modes": _constant(flow.modes, 3), "nodes": _constant(flow.nodes, 5)}
        optional["added_modes"] = _constant(flow.added_modes, 3)
        batch = batch._replace(kind=int(flow.kind), **optional)
        path = np.float32(time), np.float32(step), int(steps), np.float32(lag)
        items = result[:, 0].size // LANES
        self.team.split(items, motion.follow, batch, given, *path, result)
        return result


def _padded(count: int) -> int:
    return whole_lanes(max(count, 1))


def _single(record: Any) -> Any:
    """A record with its numbers in float32, so that a kernel is compiled for one signature."""
    return record._make(v if isinstance(v, np.ndarray) else np.float32(v) for v in record)


def _constant(array: np.ndarray | None, dimensions: int) -> np.ndarray:
    """An optional array under one Numba type: read-only, and empty if it is absent."""
    view = np.empty((0,) * dimensions, np.float32) if array is None else array.view()
    view.flags.writeable = False
    return view
