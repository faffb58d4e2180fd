"""A camera's sensor, and the static light that falls on it."""

import math

import numpy as np

from simpiv.backends.imaging import Sensor
from simpiv.core.errors import InputError
from simpiv.core.setup import Setup
from simpiv.core.setup.background import Reflection
from simpiv.optics.camera import CameraModel
from simpiv.synth.brightness import particle_counts

# Under more read noise than this, in electrons, Poisson noise cannot be told from normal noise.
_COUNTING_NOISE = 2.0
_ROWS_AT_ONCE = 256


def sensor_record(setup: Setup, camera: CameraModel) -> Sensor:
    """The sensor for the back ends."""
    table = camera.table
    return Sensor(
        efficiency=particle_counts(setup, camera) / setup.particles.diameter**2,
        aperture=math.sqrt(table.fill_factor),
        shot_variance=1 / table.gain if table.shot_noise else 0.0,
        counting=float(table.shot_noise and table.read_noise * table.gain < _COUNTING_NOISE),
        read_noise=table.read_noise,
        offset=table.offset,
        saturation=2.0**table.bits - 1,
    )


def background_image(setup: Setup, number: int, camera: CameraModel) -> np.ndarray | None:
    """The static light on one camera, in counts, if there is any."""
    table = setup.background
    if not (table.level or table.reflection or table.images):
        return None
    image = np.full(camera.shape, table.level, np.float32)
    if table.images:
        recorded = table.images[number]
        if recorded.data is None:
            raise InputError(
                f"background.images: {recorded.path} has not been read; use load_setup"
            )
        image += recorded.data.pixels
    for top in range(0, len(image) if table.reflection else 0, _ROWS_AT_ONCE):
        band = image[top : top + _ROWS_AT_ONCE]
        rows, columns = np.indices(band.shape)
        points = camera.back_project(np.stack([columns, rows + top], axis=-1))[..., :2]
        for reflection in table.reflection:
            band += _glare(reflection, points, math.sqrt(camera.pixel_area))
    return image


def _glare(reflection: Reflection, points: np.ndarray, pixel: float) -> np.ndarray:
    """A Gaussian of the distance from the line. The pixel's own width blurs it (variance 1/12)."""
    line, offset = np.subtract(reflection.end, reflection.start), points - reflection.start
    along = np.clip(offset @ line / (line @ line or 1.0), 0, 1)
    distance2 = np.sum((offset - along[..., None] * line) ** 2, axis=-1)
    width = math.sqrt(reflection.width**2 + 16 * pixel**2 / 12)
    peak = reflection.counts * (reflection.width / width) ** (1 if line.any() else 2)
    return peak * np.exp(-8 * distance2 / width**2)
