"""What follows from a setup without simulating it, and the rules of thumb that it breaks."""

import math
from functools import lru_cache
from statistics import NormalDist, fmean
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simpiv.backends.imaging import Sheet
from simpiv.core.errors import InputError
from simpiv.core.setup import Setup
from simpiv.optics.camera import CameraModel
from simpiv.synth.brightness import particle_counts, peak_counts, scattering_angle
from simpiv.synth.extinction import light_loss
from simpiv.synth.lag import lag_weighting
from simpiv.synth.offsets import recorded_per_correlated, suited_offset
from simpiv.synth.particles import concentration, settling_velocity, stokes_time
from simpiv.synth.rules import broken_rules
from simpiv.synth.scene import Scene

_SAMPLES = 53  # along each side of the view; a prime, so that a wave is unlikely to hide
_GUST = 0.975  # a random flow has no largest value, so this quantile stands in
_ROUNDING_VARIANCE = 1 / 12  # counts²
_ACROSS = np.linspace(-2, 2, 2001)  # the sheet, in its half thickness
_STREAK_PLACES = (np.arange(128) + 0.5) / 128 - 0.5


def design_numbers(setup: Setup) -> dict[str, Any]:
    """Plain numbers, in SI unless named otherwise, and `warnings`. Nothing is compiled.

    Displacements and losses include the flow's fluctuations. `displacement_px` is the mean over
    the view and the pairs. The losses are means over the pairs, at the worst place in the view.
    """
    scene = Scene(setup)
    motions = [_motion(scene, number) for number in range(len(scene.cameras))]
    cameras = [_camera_numbers(scene, *each) for each in zip(scene.cameras, motions, strict=True)]
    lag, weighting = stokes_time(setup), lag_weighting(scene)
    numbers = {
        "cameras": cameras,
        "advised_offset_px": _advised_offset(scene, motions),
        "concentration": concentration(setup, scene.cameras[0]),
        "particles_per_pair": scene.seeding.count,
        "light_loss": light_loss(setup),
        "stokes_time": lag,
        "stokes_number": None if lag is None else abs(lag) * weighting * scene.flow.gradient,
        "lag_weighting": weighting,
        "settling_velocity": settling_velocity(setup),
        **scene.flow.scales,
    }
    return numbers | {"warnings": list(broken_rules(setup, numbers).values())}


def displacement_numbers(scene: Scene) -> dict[str, float]:
    """Of the cameras' `design_numbers`, the largest of each displacement."""
    cameras = [_displacement_numbers(scene, _motion(scene, n)) for n in range(len(scene.cameras))]
    return {name: max(camera[name] for camera in cameras) for name in cameras[0]}


def _displacement_numbers(scene: Scene, motion: "_Motion") -> dict[str, float]:
    length = _length(motion.shift)
    return {
        "displacement_px": float(length.mean()),
        "largest_displacement_px": _largest(scene, length),
    }


def _length(vectors: np.ndarray) -> np.ndarray:
    """As `np.hypot(*vectors)`, without its slow guard against overflow."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def image_motion(camera: CameraModel, points: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """The middle x, y and extent dx, dy in px of straight paths centred on `points` (3, ...)."""
    start, end = (
        np.moveaxis(camera.project(np.moveaxis(places, 0, -1)), -1, 0)
        for places in (points - travel / 2, points + travel / 2)
    )
    return np.concatenate([(start + end) / 2, end - start])


def in_plane_loss(dx: np.ndarray, dy: np.ndarray, width: int, height: int) -> np.ndarray:
    """1 − F_I: the share of particles that leave a fixed window (Keane and Adrian 1992)."""
    return 1 - np.maximum(1 - abs(dx) / width, 0) * np.maximum(1 - abs(dy) / height, 0)


def out_of_plane_loss(sheet: Sheet, shift: float) -> float:
    """1 − F_O: one less the sheet's normalised autocorrelation (Keane and Adrian 1992)."""
    if not sheet.edge:
        return min(abs(shift) / (2 * sheet.half_thickness), 1.0)
    first = _profile(sheet.edge, sheet.order, 0.0)
    second = _profile(sheet.edge, sheet.order, shift / sheet.half_thickness)
    return float(1 - first @ second / (first @ first))


@lru_cache(maxsize=8)
def _profile(edge: float, order: float, offset: float) -> np.ndarray:
    return np.exp(-edge * np.minimum(abs(_ACROSS - offset), 5) ** order)


def _displacements(camera: CameraModel, points: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """dx and dy (2, k, n) in px of the paths `travel` (k, 3, n), linear about their mean."""
    mean = travel.mean(axis=0)
    shift = image_motion(camera, points, mean)[2:, None]
    if len(travel) == 1:
        return shift
    step = math.sqrt(camera.pixel_area)
    slopes = [image_motion(camera, points, step * axis[:, None])[2:] / step for axis in np.eye(3)]
    linear = np.einsum("cin,kcn->ikn", slopes, travel)
    linear += shift - linear.mean(axis=1, keepdims=True)
    return linear


def _largest(scene: Scene, values: np.ndarray) -> float:
    """The largest of `values` (k, n), over the pairs and the view."""
    rank = round(_GUST * (len(values) - 1)) if scene.flow.stochastic else -1
    return float(np.sort(values, axis=0)[rank].max())


def _mean_out_of_plane_loss(scene: Scene, shifts: np.ndarray) -> float:
    """The loss at the worst point, as a mean over its `shifts` (k, n) across the sheet."""
    laser = scene.setup.laser
    scatter = scene.setup.particles.velocity_scatter * laser.dt
    nodes, weights = np.polynomial.hermite_e.hermegauss(8 if scatter else 1)
    knots = np.unique(np.linspace(shifts.min() if len(shifts) > 1 else shifts.max(), shifts.max()))
    across = np.hypot(knots[:, None] + scatter * nodes, laser.misalignment)
    losses = [[out_of_plane_loss(scene.sheet, shift) for shift in row] for row in across]
    return float(np.interp(shifts, knots, np.average(losses, 1, weights)).mean(axis=0).max())


class _Motion(NamedTuple):
    """The flow at n points of one camera's view, in k pairs."""

    points: np.ndarray  # (3, all), in m
    fluid: np.ndarray  # which of all are the n
    travel: np.ndarray  # (k, 3, n), in m
    shift: np.ndarray  # (2, k, n), in recorded px
    per_correlated: np.ndarray  # (n, 2, 2), as `recorded_per_correlated` gives them

    def beyond(self, offset: ArrayLike) -> np.ndarray:
        """What is left of the shift for the first pass to find, if it starts from `offset`."""
        if not np.any(offset):
            return self.shift
        return self.shift - (self.per_correlated @ offset).T[:, None]

    @property
    def correlated_shift(self) -> np.ndarray:
        return np.einsum("nij,jkn->ikn", np.linalg.inv(self.per_correlated), self.shift)


@lru_cache(maxsize=16)
def _samples(camera: CameraModel) -> np.ndarray:
    """Points (3, n) on the sheet, spread evenly over the image."""
    cells = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    pixels = np.stack(np.meshgrid(*(cells * side - 0.5 for side in camera.table.resolution)), -1)
    return camera.back_project(pixels.reshape(-1, 2)).T


def _motion(scene: Scene, number: int) -> _Motion:
    camera = scene.cameras[number]
    points = _samples(camera)
    velocity = scene.bodies.outside(points, scene.flow.snapshots(points))
    fluid = np.isfinite(velocity[:, 0]).all(axis=0)
    if scene.setup.body and not fluid.any():
        raise InputError(f"body: camera {number} sees only solid; check each body's place and size")
    if not fluid.any():
        raise InputError(f"flow: camera {number} sees only solid; move the flow into its view")
    travel = (velocity if fluid.all() else velocity.compress(fluid, -1)) * scene.setup.laser.dt
    shift = _displacements(camera, points[:, fluid], travel)
    per_correlated = recorded_per_correlated(scene, number, points.T[fluid])
    return _Motion(points, fluid, travel, shift, per_correlated)


def _advised_offset(scene: Scene, motions: list[_Motion]) -> list[int] | None:
    """An offset that keeps all cameras within the one-quarter rule, if the setup's does not."""
    processing = scene.setup.processing

    def is_enough(offset: ArrayLike) -> bool:
        left = max(_largest(scene, _length(motion.beyond(offset))) for motion in motions)
        return left <= min(processing.sizes[0]) / 4

    if is_enough(processing.offset):
        return None
    offset = suited_offset([motion.correlated_shift for motion in motions])
    return [int(part) for part in offset] if is_enough(offset) else None


def _camera_numbers(scene: Scene, camera: CameraModel, motion: _Motion) -> dict[str, Any]:
    setup, points, fluid = scene.setup, motion.points, motion.fluid
    laser, diameter, windows = setup.laser, setup.particles.diameter, setup.processing.sizes
    beyond = motion.beyond(setup.processing.offset)
    across = abs(motion.travel[:, 2] - laser.pulse_offset)
    largest_across = math.hypot(_largest(scene, across), laser.misalignment)
    sharp = camera.sharp_depth(points.T[fluid])
    ppp = concentration(setup, scene.cameras[0]) * camera.pixel_area * laser.thickness
    images, image = _displacement_numbers(scene, motion), camera.central_diameter(diameter)
    left, right, bottom, top = camera.bounds(0.0, 0.0)
    return {
        "magnification": camera.table.magnification,
        "image_diameter_px": image,
        "largest_image_diameter_px": float(camera.image_diameter(points.T, diameter).max()),
        "displacement_px": images["displacement_px"],
        "largest_displacement_px": images["largest_displacement_px"],
        "first_pass_shift_px": _largest(scene, _length(beyond)),
        "ppp": ppp,
        "particles_per_window": ppp * math.prod(windows[-1]),
        "in_plane_loss": float(in_plane_loss(beyond[0], beyond[1], *windows[0]).mean(axis=0).max()),
        "out_of_plane_loss": _mean_out_of_plane_loss(scene, across),
        "out_of_plane_shift": largest_across / laser.thickness,
        "depth_of_field": float(sharp.min()),
        "sharp_fraction": float((sharp > 0).mean()),
        "object_distance": camera.object_distance,
        "field_of_view": [right - left, top - bottom],
        "peak_counts": peak_counts(setup, camera)
        * (camera.focused_diameter(diameter) / image) ** 2,
        **_light_numbers(setup, camera, images["displacement_px"] * laser.exposure / laser.dt),
    }


def _light_numbers(setup: Setup, camera: CameraModel, streak: float) -> dict[str, float]:
    """The light of a mean particle at the sheet's centre, whose streak is `streak` px long."""
    table, counts = camera.table, particle_counts(setup, camera)
    signal = counts * _share_in_one_pixel(camera, setup.particles.diameter, streak)
    shot_variance = (signal + setup.background.level) / table.gain if table.shot_noise else 0.0
    noise = math.sqrt(shot_variance + table.read_noise**2 + _ROUNDING_VARIANCE)
    return {
        "scattering_angle": scattering_angle(setup.laser, camera),
        "electrons_per_particle": counts * table.gain,
        "brightest_pixel_counts": signal,
        "signal_to_noise": signal / noise,
    }


def _share_in_one_pixel(camera: CameraModel, particle_diameter: float, streak: float) -> float:
    """The share of a particle's light on the pixel that it is centred on. Streaks run along x."""
    half_pixel, stretch = math.sqrt(camera.table.fill_factor) / 2, camera.table.elongation**0.5
    total = 0.0
    for part in camera.spot:
        sigma = camera.central_diameter(particle_diameter, part) / 4
        along, across = NormalDist(0, sigma * stretch), NormalDist(0, sigma / stretch)
        # The streak is symmetric, so the light beyond either edge of the pixel is the same.
        within = fmean(2 * along.cdf(half_pixel + x) - 1 for x in streak * _STREAK_PLACES)
        total += part.share * within * (2 * across.cdf(half_pixel) - 1)
    return total
