"""The image primitives on a GPU. A batch sends little more than its pair numbers."""

from typing import Any

import numpy as np

from simpiv.backends.cuda.device import Device
from simpiv.backends.cuda.shapes import BIN, blocks, tiles
from simpiv.backends.cuda.signatures import without
from simpiv.backends.imaging import (
    MODE_SIZE,
    MODES,
    PARTICLE_BLOCK,
    SPOT_REACH,
    CameraView,
    DeviceArray,
    FlowBatch,
    Seeding,
    Sheet,
    Spectrum,
)
from simpiv.backends.spans import Spans
from simpiv.core.streams import Draws


def _spans(region: Spans | None) -> tuple[Any, ...]:
    """A region's struct and its ends. None is a region without spans."""
    lines, count = (1, 0) if region is None else region.ends.shape[:2]
    region = region or Spans(0, 0.0, 0.0, None)
    return without(region, "ends") | {"lines": lines, "count": count}, region.ends


def _velocity_cost(flow: FlowBatch) -> int:
    """Instructions for one velocity, roughly."""
    modes = MODES * ((flow.modes is not None) + (flow.added_modes is not None))
    return 300 + 30 * modes + (0 if flow.nodes is None else 1000)


class CudaImaging(Device):
    """See `simpiv.backends.imaging.Imaging`."""

    def seed_particles(self, seeding: Seeding, draws: Draws) -> DeviceArray:
        pairs, n = len(draws.pairs), max(1, blocks(seeding.count, PARTICLE_BLOCK)) * PARTICLE_BLOCK
        particles = self.empty((pairs, 4, n))
        count = len(seeding.patches)
        patches = self.asarray(seeding.patches) if count else None, count
        record, random = without(seeding, "patches"), self._random(draws)
        self.launch("seed_particles", (blocks(n), pairs), record, *patches, *random, n, particles)
        return particles

    def draw_modes(self, spectrum: Spectrum, draws: Draws) -> DeviceArray:
        modes = self.empty((len(draws.pairs), MODES, MODE_SIZE))
        self.launch("draw_modes", (1, len(modes)), spectrum, *self._random(draws), modes)
        return modes

    def advect(
        self, particles: DeviceArray, flow: FlowBatch, dt: float, steps: int, lag: float
    ) -> DeviceArray:
        pairs, _, n = particles.shape
        moved, path = self.empty(particles.shape), (-dt / 2, dt / steps, steps, lag)
        cost = pairs * n * steps * (8 if lag else 4) * _velocity_cost(flow)
        given = particles, n, *self._flow(flow), *path, moved
        self.launch_in_parts("advect", blocks(n), cost, (blocks(n), pairs), *given)
        return moved

    def flow_velocity(self, flow: FlowBatch, points: DeviceArray, time: float) -> DeviceArray:
        pairs, (sets, _, n) = len(flow.instants), points.shape
        out, grid = self.empty((pairs, 3, n)), (blocks(n), pairs)
        self.launch("flow_velocity", grid, points, sets, n, *self._flow(flow), time, out)
        return out

    def record_frames(
        self, first: DeviceArray, second: DeviceArray, sheet: Sheet, view: CameraView, draws: Draws
    ) -> DeviceArray:
        (rows, columns), (pairs, _, n) = view.shape, first.shape
        frames, bins = 2 * pairs, tiles(rows, columns, BIN, BIN)
        image = {
            "rows": rows,
            "columns": columns,
            "bins_across": blocks(columns, BIN),
            "bins": bins,
        }
        lists = len(view.layers) * frames
        spots, in_order = self.empty((lists, n, 4)), self.empty((lists, n, 4))
        heights, sorted_heights = self.empty((lists, n)), self.empty((lists, n))
        ranks = self.empty((lists, n), np.int32)
        ends, widest = self.zeros((lists, bins), np.int32), self.zeros((lists,), np.int32)
        images = self.empty((pairs, 2, rows, columns), np.uint16)
        random = *self._random(draws), view.number
        particles = first, second, n, *_spans(view.dark)
        for layer, record in enumerate(view.layers):
            optics = sheet, {"record": record}, view.sensor.efficiency, view.disturbance, *random
            found = layer, image, spots, heights, ranks, ends, widest
            self.launch("project_spots", (blocks(n), frames), *particles, *optics, *found)
        self.launch("total_bins", (1, lists), bins, ends)
        ordered = in_order, sorted_heights
        self.launch(
            "sort_spots", (blocks(n), lists), spots, heights, ranks, n, image, ends, *ordered
        )
        drawn = *ordered, n, len(view.layers), ends, widest, image
        exposure = view.background, view.pattern, without(view.sensor, "efficiency"), *random
        spot = 1500 + 60 * (SPOT_REACH * view.widest_image / 2) ** 2  # instructions, roughly
        cost, count = lists * n * spot + 200 * images.size, tiles(rows, columns)
        self.launch_in_parts("draw_tiles", count, cost, (count, frames), *drawn, *exposure, images)
        return images

    def blank_inside(self, velocity: DeviceArray, points: DeviceArray, solid: Spans) -> DeviceArray:
        (pairs, _, n), out = velocity.shape, self.empty(velocity.shape)
        self.launch("blank_inside", (blocks(n), pairs), velocity, points, n, *_spans(solid), out)
        return out

    def subtract_background(self, images: DeviceArray, background: DeviceArray) -> DeviceArray:
        (pairs, _, rows, columns), out = images.shape, self.empty(images.shape)
        grid = blocks(rows * columns), 2 * pairs
        self.launch("subtract_background", grid, images, background, rows * columns, out)
        return out

    def _random(self, draws: Draws) -> tuple[Any, ...]:
        return {"words": draws.key}, self.asarray(draws.pairs)

    def _flow(self, flow: FlowBatch) -> tuple[Any, ...]:
        shape = (0, 0, 0, 0) if flow.nodes is None else flow.nodes.shape[:4]
        record = without(flow, "modes", "instants", "nodes", "added_modes")
        record |= {"mode_count": 0 if flow.modes is None else MODES, "shape": shape}
        record["added_count"] = 0 if flow.added_modes is None else MODES
        return record, flow.modes, self.asarray(flow.instants), flow.nodes, flow.added_modes
