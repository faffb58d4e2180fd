"""A setup made ready to give images and truth for any batch of pairs."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from simpiv.backends.imaging import CameraView, DeviceArray
from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend
from simpiv.backends.spans import Spans
from simpiv.core.errors import InputError
from simpiv.core.setup import Setup
from simpiv.core.setup import flow as tables
from simpiv.core.streams import Draws
from simpiv.synth.bodies.flare import flare_image
from simpiv.synth.bodies.layout import Layout
from simpiv.synth.brightness import peak_counts
from simpiv.synth.flows.analytic import ChannelFlow, FlowModel, LinearFlow, SineFlow, VortexFlow
from simpiv.synth.flows.boundary_layer import BoundaryLayerFlow
from simpiv.synth.flows.cylinder import CylinderFlow
from simpiv.synth.flows.jet import JetFlow
from simpiv.synth.flows.supplied import FunctionFlow, GridFlow
from simpiv.synth.flows.turbulence import TurbulentFlow
from simpiv.synth.flows.wake import WakeFlow
from simpiv.synth.particles import largest_diameter, seeding_record, stokes_time
from simpiv.synth.sensor import background_image, pixel_pattern, sensor_record
from simpiv.synth.sheet import sheet_record
from simpiv.synth.spots import disturbance_record, spot_layers
from simpiv.synth.volume import camera_models, seeded_volume, seen_box, sheet_bounds

MOST_STEPS = 256


# The model of each kind of `[flow]` table.
FLOW_MODELS: dict[type, Callable[[Any, Setup], FlowModel]] = {
    tables.Uniform: lambda table, setup: LinearFlow(table),
    tables.Shear: lambda table, setup: LinearFlow(table),
    tables.Rotation: lambda table, setup: LinearFlow(table),
    tables.LambOseen: lambda table, setup: VortexFlow(table),
    tables.Cylinder: lambda table, setup: CylinderFlow(table, sheet_bounds(setup), setup.laser.dt),
    tables.Sine: lambda table, setup: SineFlow(table),
    tables.Channel: lambda table, setup: ChannelFlow(table),
    tables.BoundaryLayer: lambda table, setup: BoundaryLayerFlow(
        table, setup.fluid, setup.run.interval
    ),
    tables.Jet: lambda table, setup: JetFlow(table, setup.run.interval),
    tables.Wake: lambda table, setup: WakeFlow(table, setup.run.interval),
    tables.FileFlow: lambda table, setup: GridFlow(table, setup.laser.dt, setup.run.interval),
    tables.PythonFlow: lambda table, setup: FunctionFlow(table, setup.run),
}


def flow_model(setup: Setup) -> FlowModel:
    """The flow that the `[flow]` table describes, with any `[turbulence]`."""
    flow = FLOW_MODELS[type(setup.flow)](setup.flow, setup)
    if setup.turbulence is None or setup.turbulence.is_calm:
        return flow
    return TurbulentFlow(flow, setup.turbulence, setup.run.interval)


class Scene:
    """Flow, particles, sheet and cameras. Making one checks its size, and loads no back end.

    A pair depends on the setup, its run and its number alone. Different runs are independent.
    """

    def __init__(self, setup: Setup, backend: str | Backend = "cpu") -> None:
        if not isinstance(setup, Setup):
            raise InputError(f"setup: give a Setup, as from load_setup, not {setup!r:.40}")
        self.setup, self._choice = setup, backend
        self.cameras, self.flow = camera_models(setup), flow_model(setup)
        self.bodies = Layout(setup, self.flow)
        self.flow.check_covers(*seen_box(self.cameras, setup.laser.thickness / 2))
        self.sheet = sheet_record(setup, max(peak_counts(setup, c) for c in self.cameras))
        largest = largest_diameter(setup.particles)
        volume = seeded_volume(setup, self.cameras, self.sheet, self.flow, largest)
        self._widest_image = volume.widest_image
        self.seeding = seeding_record(setup, self.cameras[0], volume)
        self.layers = [spot_layers(setup, camera, volume.top_speed) for camera in self.cameras]
        self.steps = self.flow.steps(setup.laser.dt, volume.low, volume.high)
        if self.steps > MOST_STEPS:
            raise InputError(
                f"laser.dt: the flow changes too much along a path, which would need {self.steps} "
                "steps; shorten dt, or enlarge the flow's smallest scale"
            )
        lag = stokes_time(setup) if setup.particles.lag else None
        self._lag = (lag or 0.0) / setup.particles.diameter**2

    @cached_property
    def backend(self) -> Backend:
        """Where the work is done."""
        return get_backend(self._choice)

    @cached_property
    def views(self) -> list[CameraView]:
        """Each camera for the back end."""
        views = []
        dark = self._on_device(self.bodies.dark) if self.setup.body else None
        for number, camera in enumerate(self.cameras):
            maps = self.static_light(number), pixel_pattern(self.setup, number)
            light, pattern = (
                None if image is None else self.backend.asarray(image) for image in maps
            )
            records = sensor_record(self.setup, camera), disturbance_record(self.setup, camera)
            view = CameraView(number, camera.shape, self.layers[number], *records, light, pattern)
            views.append(view._replace(dark=dark, widest_image=self._widest_image))
        return views

    def static_light(self, number: int) -> np.ndarray | None:
        """The background and the bodies' flare on one camera, in counts, if there is any."""
        light = background_image(self.setup, number, self.cameras[number])
        flare = flare_image(self.bodies, self.sheet, self.cameras[number])
        return light if flare is None else flare if light is None else light + flare

    @cached_property
    def _solid(self) -> Spans:
        return self._on_device(self.bodies.solid)

    def _on_device(self, region: Spans) -> Spans:
        return region._replace(ends=self.backend.asarray(region.ends))

    @property
    def bytes_per_pair(self) -> int:
        """The memory that `frames` needs for each pair of a batch."""
        pixels = sum(rows * columns for rows, columns in (c.shape for c in self.cameras))
        return (32 + 88 * max(map(len, self.layers))) * self.seeding.count + 4 * pixels

    def particles(self, pairs: Iterable[int], run: int = 0) -> tuple[DeviceArray, DeviceArray]:
        """X, Y, Z and diameter (pairs, 4, n) at each pulse. A second diameter of 0 means absent."""
        draws = self._draws(pairs, run)
        first = self.backend.seed_particles(self.seeding, draws)
        dt = self.setup.laser.dt
        return first, self.flow.advect(self.backend, draws, first, dt, self.steps, self._lag)

    def frames(self, pairs: Iterable[int], run: int = 0) -> list[DeviceArray]:
        """For each camera, its images on the device: uint16 (pairs, 2, rows, columns)."""
        draws = self._draws(pairs, run)
        first, second = self.particles(draws.pairs, run)
        return [self.backend.record_frames(first, second, self.sheet, v, draws) for v in self.views]

    def truth(self, points: DeviceArray, pairs: Iterable[int], run: int = 0) -> DeviceArray:
        """The fluid's velocity (pairs, 3, n) midway between the pulses, NaN in a solid.

        `points` (3, n) and the result are float32 on the device.
        """
        fluid = self.flow.velocity(self.backend, self._draws(pairs, run), points[None])
        return self.backend.blank_inside(fluid, points, self._solid) if self.setup.body else fluid

    def acceleration(self, points: np.ndarray, pairs: Iterable[int], run: int = 0) -> np.ndarray:
        """The fluid's Du/Dt (pairs, 3, n) at `points` (3, n), both on the host."""
        draws, h = self._draws(pairs, run), self.setup.laser.dt / (8 * self.steps)

        def velocity(places: np.ndarray, time: float) -> np.ndarray:
            on_device = self.backend.asarray(places.astype(np.float32))
            return self.backend.to_host(self.flow.velocity(self.backend, draws, on_device, time))

        travel = h * np.nan_to_num(velocity(points[None], 0.0))
        change = velocity(points + travel, h) - velocity(points - travel, -h)
        return self.bodies.outside(points, change / (2 * h))

    def _draws(self, pairs: Iterable[int], run: int) -> Draws:
        return Draws.of(self.setup.run.seed, run, pairs)
