"""Cameras for the tests."""

import math

from hypothesis import strategies as st

from simpiv.core.setup.camera import Camera
from simpiv.optics.camera import CameraModel

WATER = 1.333
HOUSING = {"air_gap": 0.05, "thickness": 0.015, "index": 1.49}
TANK_WALL = {"air_gap": 0.1, "thickness": 0.02, "index": 1.5, "angle": 0.0}


def camera(degrees=0.0, wavelength=532e-9, **keys):
    defaults = {
        "resolution": (640, 480),
        "pixel_pitch": 7.4e-6,
        "focal_length": 0.06,
        "f_number": 11,
        "magnification": 0.08,
        "angle": math.radians(degrees),
    }
    return CameraModel(Camera(**defaults | keys), wavelength, WATER)


any_camera = st.builds(
    camera,
    degrees=st.floats(-38, 38),
    resolution=st.sampled_from([(640, 480), (2560, 2160)]),
    axis=st.sampled_from("xy"),
    side=st.sampled_from(["front", "back"]),
    aim=st.sampled_from([(0, 0), (0.02, -0.01)]),
    scheimpflug=st.booleans(),
    scheimpflug_error=st.sampled_from([0, 0.02]),
    distortion=st.sampled_from([0, -0.1, 0.05]),
    focus_offset=st.sampled_from([0, 0.01]),
    diffuser=st.sampled_from([0, 1e-5]),
    viewport=st.sampled_from([None, HOUSING, HOUSING | {"model": "ittc"}, TANK_WALL]),
) | st.builds(camera, degrees=st.floats(-60, 60), projection=st.just("uniform"))
