"""The Gaussians that make up a particle's image: its core, its halo, and the steps of a streak."""

import math

import numpy as np

from simpiv.backends.imaging import Disturbance
from simpiv.core.errors import InputError
from simpiv.core.setup import Setup
from simpiv.optics.camera import CameraModel

MOST_STREAK_STEPS = 64
_UNSEEN = 0.5  # σ of a streak that widens an image by just 1 %
_STEP = 1.5  # σ between the steps of a streak, at which its ripple is under 1 %


def spot_layers(setup: Setup, camera: CameraModel, speed: float) -> np.ndarray:
    """A camera record for each layer of `CameraView`. `speed` is the particles' highest."""
    laser, table = setup.laser, camera.table
    streak = speed * laser.exposure * table.magnification / table.pixel_pitch
    layers = []
    for part in camera.spot:
        sigma = camera.central_diameter(setup.particles.diameter, part) / 4
        # The pixel's own width smooths a streak too.
        steps = math.ceil(streak / (_STEP * math.sqrt(sigma**2 + table.fill_factor / 12)))
        if steps > MOST_STREAK_STEPS:
            raise InputError(
                f"laser.exposure: streaks of {streak:.0f} px are too long to draw; shorten it"
            )
        instants = streak_instants(max(steps, 2)) if streak > _UNSEEN * sigma else [0.0]
        thinned = part._replace(share=part.share / len(instants))
        layers += [camera.record(thinned, t * laser.exposure / laser.dt) for t in instants]
    return np.array(layers)


def streak_instants(steps: int) -> list[float]:
    """Evenly spaced times about 0, with the variance 1/12 of an exposure of length 1."""
    return [(k - (steps - 1) / 2) / math.sqrt(steps**2 - 1) for k in range(steps)]


def log_spread(spread: float) -> float:
    """σ of the logarithm of a log-normal variable whose deviation over its mean is `spread`."""
    return math.sqrt(math.log1p(spread**2))


def disturbance_record(setup: Setup, camera: CameraModel) -> Disturbance:
    """What differs at random between the two frames, for the back ends."""
    particles, laser = setup.particles, setup.laser
    return Disturbance(
        flicker=log_spread(particles.flicker),
        image_jitter=particles.image_jitter,
        scatter=particles.velocity_scatter * laser.dt,
        timing=laser.timing_jitter / laser.dt,
        pulse_energy=log_spread(laser.energy_jitter),
        vibration=camera.table.vibration,
    )
