"""One pair of images from each camera, with the truth."""

import math
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend
from simpiv.core.datasets import Entries, dataset
from simpiv.core.errors import InputError
from simpiv.core.setup import Setup
from simpiv.core.setup.flow import PythonFlow
from simpiv.synth.design_numbers import image_motion
from simpiv.synth.scene import Scene
from simpiv.synth.volume import seen_box

_TRUTH = "u", "v", "w", "image_x", "image_y", "dx", "dy"
_last: dict[str, Scene] = {}
_steady_truths: WeakKeyDictionary[Scene, dict[str, np.ndarray]] = WeakKeyDictionary()


def generate(setup: Setup, pair: int = 0, backend: str | Backend = "auto") -> xr.Dataset:
    """Simulate one image pair. It is the same pair that a study of this setup uses.

    Parameters
    ----------
    setup : Setup
        The experiment.
    pair : int
        The pair's number, from 0.
    backend : str
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        `image` is on (camera, frame, row, column), in counts. The truth `u`, `v`, `w`, in m/s, is
        on (y, x) in the world frame, every 4 to 16 px: the fluid's velocity on the sheet's centre
        plane, midway between the pulses. On each camera that velocity makes the displacement `dx`,
        `dy` (right and down), centred on `image_x`, `image_y`, all in px.

    Examples
    --------
    >>> first, second = simpiv.generate(simpiv.load_setup("vortex")).image[0].values
    >>> first.shape
    (480, 640)
    """
    if not isinstance(setup, Setup) or isinstance(setup.flow, PythonFlow):
        return pair_dataset(Scene(setup, backend), pair)  # a function may have changed since
    # A loop over the pairs of one setup prepares its scene once.
    device, scene = get_backend(backend), _last.get("scene")
    if scene is None or scene.setup is not setup or scene.backend is not device:
        scene = _last["scene"] = Scene(setup, device)
    return pair_dataset(scene, pair)


def pair_dataset(scene: Scene, pair: int) -> xr.Dataset:
    """What `generate` returns, from a scene that may serve many pairs."""
    if len({camera.shape for camera in scene.cameras}) > 1:
        raise InputError("camera.resolution: one `image` array needs the same for all cameras")
    frames = [scene.backend.to_host(images) for images in scene.frames([pair])]
    image = np.concatenate(frames) if frames[1:] else frames[0]
    dims = "camera", "frame", "row", "column"
    return _dataset(scene, pair, {"image": (dims, image, {"units": "counts"})})


def _truth(scene: Scene, pair: int, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    backend, dt = scene.backend, scene.setup.laser.dt
    points = np.array(np.broadcast_arrays(x, y[:, None], 0.0))
    on_device = backend.asarray(points.reshape(3, -1).astype(np.float32))
    velocity = backend.to_host(scene.truth(on_device, [pair])).reshape(points.shape).astype(float)
    seen = np.array([image_motion(camera, points, velocity * dt) for camera in scene.cameras])
    return dict(zip(_TRUTH, (*velocity, *seen.swapaxes(0, 1)), strict=True))


def truth_dataset(scene: Scene, pair: int) -> xr.Dataset:
    """What `generate` returns, without the images."""
    return _dataset(scene, pair, {})


def _dataset(scene: Scene, pair: int, more: Entries) -> xr.Dataset:
    x, y = truth_axes(scene)
    truth = _steady_truths.get(scene) or _truth(scene, pair, x, y)
    if scene.flow.steady:
        _steady_truths[scene] = truth
    speed, place = {"units": "m/s"}, {"units": "px", "frame": "image"}
    variables = {
        name: (("camera", "y", "x")[-a.ndim :], a.copy(), speed if a.ndim == 2 else place)
        for name, a in truth.items()
    }
    axes = {"x": (("x",), x, {"units": "m"}), "y": (("y",), y, {"units": "m"})}
    attrs = {"frame": "world", "pair": int(pair), "seed": scene.setup.run.seed}
    return dataset({**variables, **more}, axes, attrs | {"backend": scene.backend.name})


def truth_axes(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Ascending X and Y of a grid that spans every camera's view."""
    low, high = seen_box(scene.cameras, 0.0)
    pixels = max(math.prod(camera.shape) for camera in scene.cameras)
    spacing = np.clip(math.sqrt(pixels) / 64, 4, 16)
    step = spacing * math.sqrt(math.prod((high - low)[:2]) / pixels)
    x, y = (np.linspace(low[k], high[k], round((high[k] - low[k]) / step) + 1) for k in (0, 1))
    return x, y
