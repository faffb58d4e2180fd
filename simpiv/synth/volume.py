"""The part of the world that has to be seeded, and the limits on its size."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from simpiv.backends.imaging import SPOT_REACH, Sheet
from simpiv.core.errors import InputError, prefix_errors
from simpiv.core.setup import Setup
from simpiv.optics.camera import CameraModel
from simpiv.synth.flows.analytic import FlowModel

WIDEST_IMAGE = 256  # px
MOST_THICKNESSES = 20  # of travel across the sheet


@dataclass(frozen=True)
class Volume:
    """The box that particles start in, the widest of their images in px, and their top speed."""

    low: np.ndarray
    high: np.ndarray
    widest_image: float
    top_speed: float


def camera_models(setup: Setup) -> list[CameraModel]:
    """The true cameras."""
    models = []
    for number, table in enumerate(setup.camera):
        with prefix_errors(f"camera.{number}"):
            models.append(_camera_model(table, setup.laser.wavelength, setup.fluid.index))
    return models


_camera_model = lru_cache(maxsize=64)(CameraModel)


def seen_box(
    cameras: list[CameraModel], depth: float, margin: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of what any camera sees within `depth` of Z = 0, widened by `margin` px."""
    left, right, bottom, top = np.transpose([c.bounds(-depth, depth, margin) for c in cameras])
    return np.array([left.min(), bottom.min(), -depth]), np.array([right.max(), top.max(), depth])


def sheet_bounds(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the part of the sheet that the cameras see."""
    return seen_box(camera_models(setup), setup.laser.thickness / 2)


def seeded_volume(
    setup: Setup, cameras: list[CameraModel], sheet: Sheet, flow: FlowModel, largest_particle: float
) -> Volume:
    """Every start of a particle that casts light on a sensor in either frame."""
    laser = setup.laser
    depth = sheet.reach + (abs(laser.pulse_offset) + laser.misalignment) / 2
    widest = max(_widest_image(camera, depth, largest_particle) for camera in cameras)
    if not widest <= WIDEST_IMAGE:
        raise InputError(
            f"particle images would be up to {widest:.3g} px wide, over the limit of "
            f"{WIDEST_IMAGE}; check particles.diameter, laser.thickness and the camera's focus, "
            "f_number and diffuser"
        )
    # Each frame takes half of a random shift, and four deviations of that are allowed for.
    shaken = 4 * setup.particles.image_jitter + 2 * max(c.table.vibration for c in cameras)
    seen_low, seen_high = low, high = seen_box(cameras, depth, SPOT_REACH * widest / 4 + 1 + shaken)
    _check_travel(flow.velocity_range(low, high) * laser.dt, high - low, laser.thickness)
    # The particles come from further out, where the flow may be faster still.
    for _ in range(2):
        least, most = flow.velocity_range(low, high) * laser.dt
        low, high = seen_low - np.maximum(most, 0), seen_high - np.minimum(least, 0)
    stray = np.maximum(most, -least) * (laser.exposure / 2 + 2 * laser.timing_jitter) / laser.dt
    stray += 2 * setup.particles.velocity_scatter * laser.dt
    fastest = float(np.linalg.norm(np.maximum(most, -least))) / laser.dt
    return Volume(low - stray, high + stray, widest, fastest)


@lru_cache(maxsize=64)
def _widest_image(camera: CameraModel, depth: float, particle: float) -> float:
    edge = np.concatenate([camera.footprint(z) for z in (-depth, depth)])
    widest = max(float(camera.image_diameter(edge, particle, part).max()) for part in camera.spot)
    if camera.table.astigmatism:
        widest = math.sqrt(widest**2 + abs(camera.ovality(edge)).max())
    return widest * max(camera.table.elongation, 1 / camera.table.elongation) ** 0.5


def _check_travel(travel: np.ndarray, view: np.ndarray, thickness: float) -> None:
    x, y, z = abs(travel).max(axis=0)
    if not max(x, y) <= view[:2].max():
        cause = f"{max(x, y) * 1e3:.3g} mm, and the view is {view[:2].max() * 1e3:.3g} mm across"
    elif not z <= MOST_THICKNESSES * thickness:
        cause = f"{z * 1e3:.3g} mm across a sheet of {thickness * 1e3:.3g} mm"
    else:
        return
    raise InputError(f"laser.dt: particles would travel {cause}; shorten dt, or check the flow")
