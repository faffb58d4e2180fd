"""A measurement with some causes of error switched off, on the particles of the original.

A changed setup would seed another volume, and so draw other particles. Nor has a setup any key that
keeps the flow through the sheet and loses no pairs by it. So the switches act on the scene.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from simpiv.backends.imaging import CameraView, DeviceArray
from simpiv.core.setup.calibration import Calibration
from simpiv.optics.camera import CameraModel
from simpiv.piv.calibration.rig import drift
from simpiv.piv.geometry import Geometry, View, dewarp_map
from simpiv.study.causes.switches import Cause, Off, switched_setup
from simpiv.study.engine.calibration import exact_rig
from simpiv.study.engine.chain import MeasurementChain
from simpiv.study.engine.trial import correlating_chain
from simpiv.synth.brightness import peak_counts
from simpiv.synth.flows.analytic import box_points
from simpiv.synth.scene import Scene
from simpiv.synth.volume import seen_box

_FULL_SCALE = 2.0**16 - 1
_BRIGHTEST = 200  # times the peak of a mean particle


def switched_chain(original: MeasurementChain, off: Off) -> MeasurementChain:
    """The `original` with these causes off. Its vectors lie at the same places."""
    scene, geometry = SwitchedScene(original, off), original.geometry
    if Cause.CALIBRATION in off:
        geometry = _true_geometry(geometry, scene.cameras)
    return correlating_chain(scene, original.run, geometry)


def _true_geometry(geometry: Geometry, cameras: list[CameraModel]) -> Geometry:
    """The same grid on the sheet, as the true cameras see it."""
    rows, columns = geometry.views[0].correlated_shape
    x, y = (
        geometry.origin[i] + geometry.step[i] * np.arange(n) for i, n in enumerate((columns, rows))
    )
    views = zip(geometry.views, cameras, strict=True)
    dewarped = tuple(
        View(view.shape, dewarp_map(camera, x, y), view.mask) for view, camera in views
    )
    return replace(geometry, views=dewarped, rig=exact_rig(cameras, Calibration.model_construct()))


class Rays:
    """A camera's lines of sight through the sheet. Along one, a particle's image stays put."""

    def __init__(self, camera: CameraModel, depth: float) -> None:
        low, high = seen_box([camera], depth)
        self._middle, self._half = (high + low)[:, None] / 2, (high - low)[:, None] / 2
        # Tracing each particle would cost more than drawing it, and the slopes are smooth.
        points = box_points(low, high, 12)
        slopes = drift(camera, points.T)
        seen = np.isfinite(slopes).all(axis=1)
        self._fit = np.linalg.lstsq(self._terms(points).T[seen], slopes[seen])[0].T

    def _terms(self, points: np.ndarray) -> np.ndarray:
        x, y, z = (points - self._middle) / self._half
        xx, xy, yy = x * x, x * y, y * y
        return np.array([x**0, x, y, xx, xy, yy, xx * x, xx * y, x * yy, y * yy, z, x * z, y * z])

    def slide(self, points: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Points (3, n), moved along their lines of sight to these Z."""
        return np.vstack([points[:2] - self._fit @ self._terms(points) * (z - points[2]), z])


class SwitchedScene(Scene):
    """The particles of a chain's scene, recorded with some causes off."""

    def __init__(self, original: MeasurementChain, off: Off) -> None:
        base = original.scene
        super().__init__(switched_setup(base, off), original.backend)
        self.flow, self.seeding, self.steps = base.flow, base.seeding, base.steps
        self._off, self._original = off, original

    @cached_property
    def views(self) -> list[CameraView]:
        views = super().views
        if Cause.SENSOR_NOISE not in self._off:
            return views
        return [self._finely_counted(view) for view in views]

    def _finely_counted(self, view: CameraView) -> CameraView:
        """The camera with 16 bits over the light that it gets. It saturates at the same light."""
        sensor, peak = view.sensor, peak_counts(self.setup, self.cameras[view.number])
        finer = _FULL_SCALE / min(sensor.saturation - sensor.offset, _BRIGHTEST * peak)
        scaled = {"efficiency": finer * sensor.efficiency, "saturation": _FULL_SCALE}
        return view._replace(sensor=sensor._replace(offset=0.0, **scaled))

    @cached_property
    def _rays(self) -> list[Rays]:
        return [Rays(camera, self.setup.laser.thickness / 2) for camera in self.cameras]

    def frames(self, pairs: Iterable[int], run: int = 0) -> list[DeviceArray]:
        if not self._off & {Cause.PAIR_LOSS, Cause.PERSPECTIVE, Cause.FILTERING}:
            return super().frames(pairs, run)
        backend, draws = self.backend, self._draws(pairs, run)
        paths = np.stack([backend.to_host(p) for p in self.particles(draws.pairs, run)], axis=1)
        if Cause.FILTERING in self._off:
            travel = self.setup.laser.dt * self._even_velocity(draws.pairs, run)
            paths[:, 1, :3] = paths[:, 0, :3] + travel[..., None]
        frames = []
        for view, rays in zip(self.views, self._rays, strict=True):
            shown = np.array([self._as_shown(path, rays) for path in paths])
            first, second = (backend.asarray(np.ascontiguousarray(shown[:, f])) for f in (0, 1))
            frames.append(backend.record_frames(first, second, self.sheet, view, draws))
        return frames

    def _as_shown(self, path: np.ndarray, rays: Rays) -> np.ndarray:
        """One pair's particles (frame, 4, n), at the places that give the wanted light and images.

        Flow through the sheet changes a particle's light, which loses pairs, and moves its image,
        which is perspective. Either is off if it goes by the particle's mean Z in both frames.
        """
        shown, middle = path.copy(), path[:, 2].mean(axis=0)
        for x, y, z, _ in shown:
            imaged_at = middle if Cause.PERSPECTIVE in self._off else z
            lit_at = middle if Cause.PAIR_LOSS in self._off else z
            if not np.array_equal(imaged_at, lit_at):
                x[:], y[:], z[:] = rays.slide(np.array([x, y, imaged_at]), lit_at)
            else:
                z[:] = lit_at
        return shown

    def truth(self, points: DeviceArray, pairs: Iterable[int], run: int = 0) -> DeviceArray:
        pairs = list(pairs)
        truth = super().truth(points, pairs, run)
        if Cause.FILTERING not in self._off:
            return truth
        solid = 0 * self.backend.to_host(truth)
        return self.backend.asarray(solid + self._even_velocity(pairs, run)[..., None])

    def _even_velocity(self, pairs: Iterable[int], run: int) -> np.ndarray:
        """The velocity (pair, 3) of the vector whose speed is nearest each pair's rms speed.

        It is one of the flow's own, so the seeded volume has room for it, and timing jitter costs
        it as much as it costs the whole view.
        """
        chosen = []
        for field in self.backend.to_host(super().truth(self._original.nodes, pairs, run)):
            fluid = (
                field[:, np.isfinite(field[0])] if np.isfinite(field).any() else np.zeros((3, 1))
            )
            square = (fluid[: self._original.geometry.components] ** 2).sum(axis=0)
            chosen.append(fluid[:, abs(square - square.mean()).argmin()])
        return np.array(chosen, np.float32)
