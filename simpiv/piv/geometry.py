"""From pixels to the world: the images' common grid, and the velocity components at its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simpiv.core.errors import InputError
from simpiv.optics.mapping import Mapping, jacobian
from simpiv.piv.calibration.rig import Rig

Shape = tuple[int, int]
_PROBES = 257
_SMALLEST_SIDE = 16
# The overlap is cropped to a rectangle, with no empty corners, if that keeps this much of it.
_WORTH_CROPPING = 0.9
# The least singular value of the views over the greatest: about tan θ for cameras at ±θ.
_LEAST_PARALLAX = 0.01
_TOO_OBLIQUE = "the view is too oblique to dewarp; lower the angle, or narrow the view"
_NO_OVERLAP = (
    "the cameras' views do not overlap on the sheet; aim them at the same place, and give "
    "their calibrations the same origin"
)


@dataclass(frozen=True, eq=False)
class View:
    """One camera for the correlator: its raw image's `shape` and `mask`, and its dewarping."""

    shape: Shape
    dewarp: np.ndarray | None = None
    mask: np.ndarray | None = None
    unmasked: "View | None" = None  # the view that this one adds its mask to

    @property
    def correlated_shape(self) -> Shape:
        """The rows and columns of the image that is correlated: the dewarped one, if any."""
        return self.shape if self.dewarp is None else self.dewarp.shape[1:]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The vector grid, in the correlator's order.

    With d = [u0, v0, u1, v1, ...], the cameras' displacements in px, `matrix @ d` is the world
    displacement in m, and the norm of `residual @ d` is the reconstruction's residual in raw px.
    """

    x: np.ndarray
    y: np.ndarray
    matrix: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class Geometry:
    """Pixel (x, y) of a correlated image lies on the sheet at `origin + step * (x, y)`."""

    views: tuple[View, ...]
    origin: np.ndarray
    step: np.ndarray
    rig: Rig | None = None

    @property
    def components(self) -> int:
        return 2 if len(self.views) == 1 else 3

    @property
    def pixel_size(self) -> float:
        """The side in m of a square with the area of a correlated pixel on the sheet."""
        return float(np.sqrt(abs(self.step.prod())))

    def masked(self, masks: Sequence[np.ndarray]) -> "Geometry":
        """This geometry with a mask of each camera's raw image."""
        pairs = zip(self.views, masks, strict=True)
        views = (replace(view, mask=mask, unmasked=view.unmasked or view) for view, mask in pairs)
        return replace(self, views=tuple(views))

    def nodes(self, columns: np.ndarray, rows: np.ndarray) -> Nodes:
        """The grid of the windows centred at these px.

        Stereo solves the cameras' equations by least squares in raw pixels, where errors are alike
        (Soloff, Adrian and Liu 1997, Meas. Sci. Technol. 8, 1441).
        """
        x = self.origin[0] + self.step[0] * np.asarray(columns, float)
        y = self.origin[1] + self.step[1] * np.asarray(rows, float)
        grid = len(y), len(x)
        if self.rig is None or self.components == 2:
            return Nodes(x, y, np.tile(np.diag(self.step), (*grid, 1, 1)), np.zeros((*grid, 0, 2)))
        slopes = _slopes(self.rig.mappings, plane_points(x, y))
        to_raw = np.zeros((*grid, slopes.shape[2], slopes.shape[2]))
        for camera in (slice(i, i + 2) for i in range(0, slopes.shape[2], 2)):
            to_raw[..., camera, camera] = slopes[..., camera, :2] * self.step
        basis, triangle = np.linalg.qr(slopes, mode="complete")
        parts = np.swapaxes(basis, -1, -2) @ to_raw
        matrix = np.linalg.solve(triangle[..., :3, :], parts[..., :3, :])
        return Nodes(x, y, matrix, parts[..., 3:, :])


def plane_points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The points (len(y), len(x), 3) of a grid at Z = 0."""
    return np.stack(np.broadcast_arrays(x, y[:, None], 0.0), axis=-1)


def _slopes(mappings: Sequence[Mapping], points: np.ndarray) -> np.ndarray:
    """The cameras' Jacobians d pixel / d point, stacked as (..., 2 × cameras, 3)."""
    return np.concatenate([jacobian(mapping, points) for mapping in mappings], axis=-2)


def scaled_geometry(mapping: Mapping, shape: Shape, middle: np.ndarray) -> Geometry:
    """A lone camera's raw image, with the scale that holds at the point `middle`."""
    step = 1 / np.diag(jacobian(mapping, middle))
    return Geometry((View(shape),), middle[:2] - step * mapping.project(middle), step)


def square_on_geometry(view: View, scale: float) -> Geometry:
    """A square-on camera with `scale` m to a pixel, and the origin at the middle of its image."""
    step = np.array([scale, -scale])
    return Geometry((view,), -step * (np.array(view.shape[::-1]) - 1) / 2, step)


def dewarped_geometry(rig: Rig, shapes: Sequence[Shape]) -> Geometry:
    """All images, dewarped onto the part of the sheet that every camera sees."""
    origin, step, (rows, columns) = common_grid(rig, shapes)
    x, y = origin[0] + step[0] * np.arange(columns), origin[1] + step[1] * np.arange(rows)
    maps = [dewarp_map(mapping, x, y) for mapping in rig.mappings]
    views = tuple(View(shape, dewarp) for shape, dewarp in zip(shapes, maps, strict=True))
    return Geometry(views, origin, step, rig)


def common_grid(rig: Rig, shapes: Sequence[Shape]) -> tuple[np.ndarray, np.ndarray, Shape]:
    """Origin, step and shape of the dewarped image.

    Along X and along Y, its pixel is the cameras' mean pixel on the sheet. So particle images stay
    round and fully sampled, and a window holds as many as it would in a raw image.
    """
    for number, (camera, shape) in enumerate(zip(rig.cameras, shapes, strict=True)):
        if camera.shape not in (None, shape):
            raise InputError(
                f"camera {number}'s images have {shape[1]} × {shape[0]} pixels, but it was "
                f"calibrated with {' × '.join(map(str, (camera.shape or ())[::-1]))}; give "
                "images of the same size, with the cameras in the same order"
            )
    left, right, bottom, top = overlap(rig, shapes)
    middle = np.array([(left + right) / 2, (bottom + top) / 2, 0])
    slopes = _slopes(rig.mappings, middle)
    if len(shapes) > 1:
        singular = np.linalg.svd(slopes, compute_uv=False)
        if singular[2] < _LEAST_PARALLAX * singular[0]:
            raise InputError(
                "the cameras look along the same line, so w cannot be found; give them "
                "different angles"
            )
    size = np.exp(-np.log(np.linalg.norm(slopes[:, :2].reshape(-1, 2, 2), axis=1)).mean(axis=0))
    counts = (np.array([right - left, top - bottom]) / size).astype(int) + 1
    if counts.min() < _SMALLEST_SIDE:
        raise InputError(_NO_OVERLAP)
    if counts.prod() > 8 * max(rows * columns for rows, columns in shapes):
        raise InputError(_TOO_OBLIQUE)
    step = size * [1, -1]
    return middle[:2] - step * (counts - 1) / 2, step, (int(counts[1]), int(counts[0]))


def overlap(rig: Rig, shapes: Sequence[Shape]) -> tuple[float, float, float, float]:
    """Least X, greatest X, least Y and greatest Y of what all cameras see of the sheet."""
    boxes = np.array([camera.box for camera in rig.cameras])
    (left, bottom), (right, top) = boxes[:, ::2].max(axis=0), boxes[:, 1::2].min(axis=0)
    if left >= right or bottom >= top:
        raise InputError(_NO_OVERLAP)
    x, y = np.linspace(left, right, _PROBES), np.linspace(bottom, top, _PROBES)
    seen = np.ones((_PROBES, _PROBES), bool)
    for mapping, shape in zip(rig.mappings, shapes, strict=True):
        seen &= _inside(mapping.project(plane_points(x, y)), shape)
    if not seen.any():
        raise InputError(_NO_OVERLAP)
    rows, columns = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
    outer = [rows[0], rows[-1], columns[0], columns[-1]]
    inner = list(outer)
    while not (part := seen[inner[0] : inner[1] + 1, inner[2] : inner[3] + 1]).all():
        side = np.argmin([edge.mean() for edge in (part[0], part[-1], part[:, 0], part[:, -1])])
        inner[side] += -1 if side % 2 else 1
    low, high, first, last = inner if part.size >= _WORTH_CROPPING * seen.sum() else outer
    return float(x[first]), float(x[last]), float(y[low]), float(y[high])


def _inside(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    x, y = pixels[..., 0], pixels[..., 1]
    return (x >= 0) & (x <= shape[1] - 1) & (y >= 0) & (y <= shape[0] - 1)


def dewarp_map(mapping: Mapping, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The raw pixels (2, len(y), len(x)) of an even grid on the sheet, in float32.

    The mapping is smooth, so a spline through a coarse grid gives it in a fraction of the time.
    """
    from scipy.interpolate import make_interp_spline

    knots = np.linspace(0, 1, 33)
    coarse = mapping.project(plane_points(*(a[0] + (a[-1] - a[0]) * knots for a in (x, y))))
    if not np.isfinite(coarse).all():
        raise InputError(_TOO_OBLIQUE)
    spline = make_interp_spline(knots, np.eye(len(knots)), k=5)
    down, across = spline(np.linspace(0, 1, len(y))), spline(np.linspace(0, 1, len(x)))
    return np.array([down @ coarse[..., i] @ across.T for i in range(2)], np.float32)
