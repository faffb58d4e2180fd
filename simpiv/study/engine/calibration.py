"""The simulated experimenter's calibration: from a setup to the geometry that the processing uses.

The world frame is the sheet's. A misaligned target has a frame of its own, which the experimenter
takes for the world's unless self-calibration corrects it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from simpiv.backends.protocol import Backend
from simpiv.core.errors import InputError, prefix_errors
from simpiv.core.setup import Setup
from simpiv.core.setup.calibration import Calibration
from simpiv.core.setup.camera import Camera
from simpiv.optics.camera import CameraModel
from simpiv.optics.mapping import Moved, jacobian, tilted_axes
from simpiv.optics.plate import Plate
from simpiv.piv.calibration.rig import CalibratedCamera, CalibrationPoints, Rig, fit_rig
from simpiv.piv.geometry import Geometry, common_grid, dewarped_geometry, scaled_geometry
from simpiv.synth.bodies.layout import Layout
from simpiv.synth.bodies.masks import mask_images
from simpiv.synth.scene import Scene, flow_model
from simpiv.synth.target import Target, render_target
from simpiv.synth.volume import camera_models

_DOTS_ACROSS = 8
_CLOSEST_DOTS_PX = 18


def measurement_geometry(setup: Setup, backend: Backend, run: int = 0) -> Geometry:
    """Calibrate as the setup asks. Self-calibration uses the first pairs of this run."""
    camera_models(setup)  # names the camera that cannot be set up
    geometry = _geometry(*_calibration_inputs(setup))
    if geometry.rig is not None and setup.calibration.self_calibration:
        rig = _self_calibrated(geometry.rig, Scene(setup, backend), run)
        geometry = dewarped_geometry(rig, [camera.shape for camera in setup.camera])
    masks = camera_masks(setup)
    return geometry.masked(masks) if masks else geometry


def camera_masks(setup: Setup) -> list[np.ndarray]:
    """The pixels of each camera that `[mask]` or a masked body covers. Empty if none does."""
    given = [image.data.pixels != 0 for image in setup.mask.images if image.data is not None]
    if not setup.body:
        return given
    drawn = mask_images(Layout(setup, flow_model(setup)), camera_models(setup))
    return list(map(np.logical_or, given, drawn)) or given or drawn


def mapping_model(setup: Setup) -> str:
    """`calibration.model`, with "auto" resolved. Refuses what the number of cameras rules out."""
    model, others = setup.calibration.model_for(setup.camera), setup.camera[1:]
    if model == "scale" and others:
        raise InputError('calibration.model: "scale" serves one camera only; use "soloff"')
    if setup.calibration.self_calibration and not others:
        raise InputError("calibration.self_calibration: needs two cameras or more; turn it off")
    return model


def _target_frame(table: Calibration) -> tuple[np.ndarray, np.ndarray]:
    axes = tilted_axes(*table.tilt)
    return table.offset * axes[:, 2], axes


def exact_rig(models: Sequence[CameraModel], table: Calibration) -> Rig:
    """The true cameras, in the target's frame."""
    cameras = []
    for model in models:
        left, right, bottom, top = model.bounds(0, table.offset, 0.05 * max(model.shape))
        mapping = Moved(model, *_target_frame(table))
        cameras.append(CalibratedCamera(mapping, (left, right, bottom, top), model.shape))
    return Rig("exact", tuple(cameras))


def choose_target(models: Sequence[CameraModel], table: Calibration, seed: int) -> Target:
    """The plate that the table describes, with the sizes that it leaves open fitted to the view."""
    rig = exact_rig(models, table)
    corner, step, shape = common_grid(rig, [model.shape for model in models])
    size = np.abs(step) * shape[::-1]
    middle = corner + np.sign(step) * size / 2
    spacing = table.spacing
    if spacing is None:
        slopes = [jacobian(mapping, [*middle, 0])[:, :2] for mapping in rig.mappings]
        closest = _CLOSEST_DOTS_PX / np.linalg.svd(slopes, compute_uv=False).min()
        spacing = float(f"{max(size.min() / _DOTS_ACROSS, closest):.2g}")
    diameter = table.dot_diameter or spacing / 4
    if diameter > 0.6 * spacing / np.sqrt(table.levels):
        raise InputError("calibration.dot_diameter: dots this large run together; lower it")
    marker = (0.0, 0.0)
    if np.any(np.abs(middle) > size / 4):
        marker = tuple((np.round(middle / spacing) * spacing).tolist())
    level_step = (table.level_step or spacing / 5) if table.levels == 2 else None
    positions = table.positions or (-spacing / 5, 0.0, spacing / 5)
    plate, errors = Plate(spacing, level_step, marker), (table.dot_error, table.traverse_error)
    return Target(plate, diameter, positions, *_target_frame(table), *errors, seed)


def target_images(model: CameraModel, target: Target, seed: int, camera: int) -> list[np.ndarray]:
    """One camera's image of the plate at each of its positions."""
    return [
        render_target(model, target, z, np.random.default_rng([seed, camera, position]))
        for position, z in enumerate(target.positions)
    ]


def target_files(setup: Setup) -> dict[str, np.ndarray | str]:
    """By name, the images that the setup's mappings are fitted to, and the command that fits them.

    There are none for a lone camera that needs only a scale.
    """
    if mapping_model(setup) == "scale":
        return {}
    models = camera_models(setup)
    target = choose_target(models, setup.calibration, setup.run.seed)
    files: dict[str, np.ndarray | str] = {"calibrate.txt": _command(setup, target)}
    for number, model in enumerate(models):
        for position, image in enumerate(target_images(model, target, setup.run.seed, number)):
            files[f"cam{number}_z{position:02}.tif"] = image
    return files


def _command(setup: Setup, target: Target) -> str:
    plate, words = target.plate, ['simpiv calibrate "cam*.tif"']
    lengths = {"spacing": (plate.spacing,), "z": target.positions, "marker": plate.marker or ()}
    if plate.level_step:
        lengths["level-step"] = (plate.level_step,)
    for name, values in lengths.items():
        text = ", ".join(f"{value * 1e3:.10g} mm" for value in values)
        words.append(f'--{name} "{text}"')
    words += [f"--behind {n}" for n, camera in enumerate(setup.camera) if camera.side == "back"]
    return " ".join(words) + "\n"


def _calibration_inputs(setup: Setup) -> tuple[Any, ...]:
    """What the calibration does not depend on is levelled, so that a study's runs share it."""
    model = mapping_model(setup)
    cameras = tuple(camera.model_copy(update={"peak_counts": 1}) for camera in setup.camera)
    table = setup.calibration.model_copy(update={"model": model, "self_calibration": False})
    seed = 0 if model in ("scale", "exact") else setup.run.seed
    return cameras, setup.laser.wavelength, setup.fluid.index, table, seed


@lru_cache(maxsize=4)
def _geometry(
    cameras: tuple[Camera, ...], wavelength: float, index: float, table: Calibration, seed: int
) -> Geometry:
    shapes = [camera.shape for camera in cameras]
    if table.model not in ("scale", "exact"):
        return dewarped_geometry(_fitted_rig(cameras, wavelength, index, table, seed), shapes)
    models = [CameraModel(camera, wavelength, index) for camera in cameras]
    rig = exact_rig(models, table)
    if table.model == "exact":
        return dewarped_geometry(rig, shapes)
    return scaled_geometry(rig.mappings[0], shapes[0], models[0].aim)


@lru_cache(maxsize=16)
def _fitted_rig(
    cameras: tuple[Camera, ...], wavelength: float, index: float, table: Calibration, seed: int
) -> Rig:
    from simpiv.piv.calibration.target import detect_target

    models = [CameraModel(camera, wavelength, index) for camera in cameras]
    target = choose_target(models, table, seed)
    points = []
    for number, model in enumerate(models):
        planes, behind = [], model.table.side == "back"
        images = target_images(model, target, seed, number)
        for image, z in zip(images, target.positions, strict=True):
            # The experimenter points the marker out, however blurred it is.
            marker = model.project(target.to_world(target.marker(z)))
            try:
                planes.append(detect_target(image, target.plate, z, behind, marker).marks)
            except InputError as error:
                raise InputError(
                    f"calibration: camera {number}, plate at {z * 1e3:.3g} mm: {error}. Change the "
                    'plate or the focus, or set calibration.model = "exact"'
                ) from None
        points.append(CalibrationPoints.joined(planes))
    with prefix_errors("calibration"):
        return fit_rig(points, table.model, reject_outliers=True)


def detection_noise(setup: Setup, camera: int) -> float:
    """The standard deviation in px of a dot's place, between two exposures of the same plate."""
    from simpiv.piv.calibration.target import detect_target

    models = camera_models(setup)
    model, target = models[camera], choose_target(models, setup.calibration, setup.run.seed)
    z, behind, found = target.positions[0], model.table.side == "back", []
    marker = model.project(target.to_world(target.marker(z)))
    for position in (0, len(target.positions)):
        random = np.random.default_rng([setup.run.seed, camera, position])
        image = render_target(model, target, z, random)
        with suppress(InputError):  # the first is the calibration's own image, and cannot fail
            found.append(detect_target(image, target.plate, z, behind, marker).marks)
    first, second = (
        dict(zip(map(tuple, m.points), m.pixels, strict=True)) for m in (found * 2)[:2]
    )
    apart = [first[dot] - second[dot] for dot in first if dot in second]
    return float(np.sqrt(np.mean(np.square(apart)) / 2))


def _self_calibrated(rig: Rig, scene: Scene, run: int) -> Rig:
    from simpiv.piv.self_calibration import self_calibrate

    def instants() -> Iterator[Sequence[np.ndarray]]:
        for pair in range(scene.setup.calibration.self_calibration_pairs):
            # A pair's frames hold the same particles, so one of them tells as much as both. A
            # misalignment swaps the pulses' sides in each pair, and both sides must be seen.
            frame = (pair // 2 if scene.setup.laser.misalignment else pair) % 2
            yield [scene.backend.to_host(both)[0, frame] for both in scene.frames([pair], run)]

    with prefix_errors("calibration.self_calibration"):
        return self_calibrate(rig, [camera.shape for camera in scene.cameras], instants)
