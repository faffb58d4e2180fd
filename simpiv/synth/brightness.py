"""How bright the particles are, and how that follows the settings when a study varies them."""

import math
from collections.abc import Mapping
from typing import Any

from simpiv.core.setup import Setup
from simpiv.optics.camera import CameraModel
from simpiv.synth.sheet import equivalent_thickness
from simpiv.synth.volume import camera_models


def particle_counts(setup: Setup, camera: CameraModel) -> float:
    """All the counts of a mean particle at the sheet's centre: the integral of I0 exp(−8r²/dτ²)."""
    diameter = camera.focused_diameter(setup.particles.diameter)
    return camera.table.peak_counts * math.pi * diameter**2 / 8


def efficiency(setup: Setup, camera: CameraModel) -> float:
    """q: a particle's counts over dp²/f#², and over the intensity of a pulse of unit energy."""
    intensity = 1 / equivalent_thickness(setup.laser)
    collected = (setup.particles.diameter / camera.table.f_number) ** 2 * intensity
    return particle_counts(setup, camera) / collected


def vary(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """`setup.override(changes)` at the same efficiency q and pulse energy, as in the lab.

    Each camera's `peak_counts` is rescaled to what it then is, so the result stands on its own. A
    new `peak_counts` among the changes counts as that of the base setup.
    """
    varied = setup.override(changes)
    if len(varied.camera) != len(setup.camera):
        return varied
    # An even sheet has no height to share its energy over, so there is nothing to compare.
    even = None in (setup.laser.height, varied.laser.height)
    before, after = (_efficiency_per_count(s, even) for s in (setup, varied))
    peaks = {
        f"camera.{number}.peak_counts": camera.peak_counts * (before[number] / after[number])
        for number, camera in enumerate(varied.camera)
        if before[number] != after[number]
    }
    return varied.override(peaks) if peaks else varied


def _efficiency_per_count(setup: Setup, even: bool) -> list[float]:
    height = 1.0 if even else setup.laser.height or 1.0
    return [efficiency(setup, c) * height / c.table.peak_counts for c in camera_models(setup)]
