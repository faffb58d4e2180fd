"""Simulated recordings in round numbers: a pixel is 0.1 mm of the sheet, and 1 m/s moves one."""

from typing import Any

from simpiv.core.setup import Setup

PIXEL, DT, THICKNESS, PEAK = 1e-4, 1e-4, 1e-3, 1000
_F_NUMBER_PER_PIXEL = 1e-5 / (2.44 * 1.1 * 532e-9)  # by diffraction


def recording(
    flow: dict[str, Any], size: tuple[int, int], diameter: float, **changes: Any
) -> Setup:
    """Particle images of `diameter` px, without perspective. `__` stands for a key's dot."""
    lens = {"focal_length": 0.1, "magnification": 0.1, "f_number": diameter * _F_NUMBER_PER_PIXEL}
    sensor = {"resolution": size, "pixel_pitch": 1e-5, "bits": 14, "offset": 1000}
    tables: dict[str, Any] = {
        "flow": flow,
        "particles": {"diameter": 1e-6, "ppp": 0.05},
        "laser": {"thickness": THICKNESS, "dt": DT},
        "camera": {**lens, **sensor, "peak_counts": PEAK, "read_noise": 5, "projection": "uniform"},
        "run": {"seed": 2016},
    }
    setup = Setup(**tables)
    return setup.override({key.replace("__", "."): value for key, value in changes.items()})
