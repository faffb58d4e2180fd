"""The true camera: ITTC 7.5-01-03-03 (2014), section 4.2 and appendix A, in three dimensions.

The window moves a point to its apparent place. The chief ray runs from there through the lens
centre to the sensor, which may be tilted. The camera's frame has x along the image's rows, y down
its columns and z along the lens axis, and the image is stored upright.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simpiv.backends import camera as slot
from simpiv.core.errors import InputError
from simpiv.core.setup.camera import HALO_PIXELS, Camera
from simpiv.optics import lens
from simpiv.optics.mapping import invert, jacobian, outline
from simpiv.optics.refraction import MOST_NEWTON_STEPS, Window

# Distortion stops growing at 1.5 times the corner's radius, before it could fold the image back.
_DISTORTION_REACH = 1.5**2
_AXIS = np.array([0.0, 0.0, 1.0])


class CameraModel:
    """A `[[camera]]` table placed in the world. Points are (..., 3) in m, pixels (..., 2)."""

    def __init__(self, table: Camera, wavelength: float, fluid_index: float = 1.0) -> None:
        self.table, self.wavelength, self.shape = table, wavelength, table.shape
        self.aim = np.array([*table.aim, 0.0])
        self._centre = (np.array(table.resolution) - 1) / 2
        port = table.viewport
        self.window = (
            Window(port.air_gap, port.thickness, port.index, fluid_index) if port else None
        )
        self._ittc = port is not None and port.model == "ittc"
        self._turn(fluid_index)
        self._focus()
        self._tilt_sensor()
        corner = math.hypot(*table.resolution) / 2 * table.pixel_pitch / self.image_distance
        self._distortion = table.distortion / corner**2
        self._reach = _DISTORTION_REACH * corner**2
        self.footprint()

    def _direction(self, angle: float) -> np.ndarray:
        """The unit vector from the sheet toward something at this angle."""
        across, out = math.sin(angle), math.cos(angle) * (1 if self.table.side == "front" else -1)
        return np.array([across, 0, out] if self.table.axis == "y" else [0, across, out])

    @property
    def line_of_sight(self) -> np.ndarray:
        """The unit vector from the middle of the view toward the camera, in the fluid."""
        return self._direction(self.table.angle)

    def _turn(self, fluid_index: float) -> None:
        """Point the lens axis along the refracted line of sight."""
        table, port = self.table, self.table.viewport
        normal = table.angle if port is None or port.angle is None else port.angle
        incidence = table.angle - normal
        critical = math.asin(min(1.0, 1 / fluid_index))
        if abs(incidence) >= critical:
            raise InputError(
                f"total internal reflection: the line of sight meets the viewport at "
                f"{abs(math.degrees(incidence)):.1f} deg, and no light leaves the fluid beyond "
                f"{math.degrees(critical):.1f} deg; lower the camera's angle, or turn the "
                "viewport toward it as a prism does"
            )
        self._in_air = math.asin(fluid_index * math.sin(incidence))
        # How far a step along the line of sight in the fluid seems to go.
        self._depth_scale = 1 / fluid_index if port else 1.0
        self.body_angle = normal + self._in_air
        forward = -self._direction(self.body_angle)
        if table.axis == "y":
            down = np.array([0.0, -1.0, 0.0])
            right = np.cross(down, forward)
        else:
            right = np.array([1.0 if table.side == "front" else -1.0, 0.0, 0.0])
            down = np.cross(forward, right)
        self.rotation = np.array([right, down, forward])
        self.window_normal = -self._direction(normal)
        self._normal = self.rotation @ self.window_normal

    def _focus(self) -> None:
        """Find the distance that gives the magnification, with the lens focused as asked."""
        table, f, m = self.table, self.table.focal_length, self.table.magnification
        distance = f * (1 + 1 / m)
        for _ in range(200):
            self._stand_at(distance)
            sagittal, tangential = self._apparent(self.aim)
            focus = (sagittal[2] + tangential) / 2 + table.focus_offset * self._depth_scale
            if focus <= f:
                raise InputError(
                    "focus_offset: the lens cannot focus nearer than its focal length; "
                    "bring the offset closer to 0"
                )
            before, distance = distance, f * (1 / m + distance / focus)
            if abs(distance - before) <= 1e-14 * distance:
                break
        else:
            raise InputError("focus_offset: no distance gives this magnification; reduce it")
        self.image_distance = m * self.object_distance

    def _stand_at(self, distance: float) -> None:
        """Put the lens centre where the aim point seems to be at this distance."""
        self.object_distance = distance
        self._aim_depth = distance * math.cos(self._in_air)
        self._radial = distance * _AXIS - self._aim_depth * self._normal
        self._fluid_depth, depth = 0.0, self._aim_depth
        if window := self.window:
            dry, unit = window.ray(math.tan(self._in_air), np.array([0.0, 1.0]))[0]
            self._fluid_depth = float((self._aim_depth - dry) / (unit - dry))
            if self._fluid_depth <= 0:
                raise InputError(
                    f"viewport: this magnification puts the lens {distance * 1e3:.0f} mm from the "
                    "sheet, which leaves no fluid behind the window; shorten air_gap, or use a "
                    "longer focal_length"
                )
            depth = window.air_gap + window.thickness + self._fluid_depth
        self.position = self.aim - (self._radial + depth * self._normal) @ self.rotation

    def _tilt_sensor(self) -> None:
        """Lay the sensor along the sheet's image at the middle of the view (Scheimpflug)."""
        table, along = self.table, 0 if self.table.axis == "y" else 1
        step = np.eye(3)[along] * 1e-5 * self.object_distance
        apparent, tangential = self._apparent(self.aim + np.array([-step, step]))
        depth = lens.image_distance(table.focal_length, (apparent[:, 2] + tangential) / 2)
        rise, run = np.diff(depth)[0], np.diff(apparent[:, along] / apparent[:, 2] * depth)[0]
        ideal = math.atan(rise / run) if table.angle or self._in_air else 0.0
        sign = -1 if ideal < 0 else 1
        self.sensor_tilt = abs(ideal) * table.scheimpflug + table.scheimpflug_error
        self._slope = np.eye(2)[along] * sign * math.tan(self.sensor_tilt)
        self._scale = np.hypot(1, self._slope) / table.pixel_pitch

    def _apparent(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Where points seem to be, in the camera's frame, and the z of their tangential focus."""
        local = (np.asarray(points, float) - self.aim) @ self.rotation.T
        if self.window is None:
            apparent = local + self.object_distance * _AXIS
            return apparent, apparent[..., 2]
        deeper = local @ self._normal
        radial = self._radial + local - deeper[..., None] * self._normal
        radius, fluid = np.linalg.norm(radial, axis=-1), np.maximum(self._fluid_depth + deeper, 0)
        if self._ittc:
            sagittal = tangential = self.window.ittc_depth(radius, fluid)
        else:
            sagittal, tangential = self.window.exact_depths(radius, fluid)
        apparent = radial + sagittal[..., None] * self._normal
        return apparent, apparent[..., 2] * tangential / sagittal

    def _trace(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pixel, magnification, and sagittal and tangential blur. NaN where there is no image."""
        table = self.table
        apparent, tangential = self._apparent(points)
        distance = np.where(apparent[..., 2] > 0, apparent[..., 2], np.nan)
        depth = distance if table.projection == "perspective" else self.object_distance
        tangent = apparent[..., :2] / np.asarray(depth)[..., None]
        tangent = tangent * self._stretch(tangent)
        lean = 1 - tangent @ self._slope
        sensor = self.image_distance / np.where(lean > 0, lean, np.nan)
        first, second = (
            lens.blur_diameter(table.focal_length, table.f_number, focus, sensor)
            for focus in (distance, tangential)
        )
        pixels = self._centre + tangent * sensor[..., None] * self._scale
        return pixels, sensor / depth, np.array([first, second])

    def _stretch(self, tangent: np.ndarray) -> np.ndarray:
        square = np.sum(tangent**2, axis=-1, keepdims=True)
        return 1 + self._distortion * np.minimum(square, self._reach)

    def project(self, points: ArrayLike) -> np.ndarray:
        """The pixel (x, y) at which each point is imaged."""
        return self._trace(points)[0]

    def magnification(self, points: ArrayLike) -> np.ndarray:
        """The local magnification, across the tilt."""
        return self._trace(points)[1]

    def defocus(self, points: ArrayLike) -> np.ndarray:
        """The blur's diameter on the sensor, in m: that of a circle of the same mean square."""
        sagittal, tangential = self._trace(points)[2]
        return np.sqrt((sagittal**2 + tangential**2) / 2)

    def ovality(self, points: ArrayLike) -> np.ndarray:
        """What the window's astigmatism adds to an image's squared width, in px².

        It takes as much from the squared height. Tangential blur lies in the plane of incidence.
        """
        local = (np.asarray(points, float) - self.aim) @ self.rotation.T
        radial = self._radial + local - (local @ self._normal)[..., None] * self._normal
        sagittal, tangential = self._trace(points)[2] / self.table.pixel_pitch
        return (
            (tangential**2 - sagittal**2)
            / 2
            * np.cos(2 * np.arctan2(radial[..., 1], radial[..., 0]))
        )

    @cached_property
    def spot(self) -> tuple[lens.SpotPart, ...]:
        """The Gaussians that make up a particle's image, its core first."""
        table = self.table
        parts = [p._replace(share=p.share * (1 - table.halo)) for p in lens.SPOTS[table.spot]]
        if table.halo:
            width = table.halo_diameter or HALO_PIXELS * table.pixel_pitch
            parts.append(lens.SpotPart(table.halo, parts[0].diffraction, width))
        return tuple(parts)

    def image_diameter(
        self, points: ArrayLike, particle_diameter: lens.Value, part: lens.SpotPart | None = None
    ) -> np.ndarray:
        """The e^-2 diameter in px of a particle's image, with defocus and diffuser.

        It is that of the image's core, unless another `part` of it is given.
        """
        part, magnification = part or self.spot[0], self.magnification(points)
        blur = np.hypot(self.defocus(points), math.hypot(self.table.diffuser, part.blur))
        return np.asarray(self._diameter(particle_diameter, magnification, blur, part.diffraction))

    def central_diameter(self, particle: float, part: lens.SpotPart | None = None) -> float:
        """`image_diameter` at the middle of the view."""
        return _central_diameter(self, particle, part)

    def focused_diameter(self, particle_diameter: float) -> float:
        """ITTC's diameter in px at the middle of the view, with neither defocus nor diffuser."""
        return float(self._diameter(particle_diameter, self.table.magnification, 0.0, 1.0))

    def _diameter(
        self, size: lens.Value, scale: lens.Value, blur: lens.Value, airy: float
    ) -> lens.Value:
        spot = airy * lens.diffraction_diameter(self.table.f_number, scale, self.wavelength)
        return lens.particle_image_diameter(size, scale, spot, blur) / self.table.pixel_pitch

    @property
    def depth_of_field(self) -> float:
        """The depth in focus of a perfect view, in the fluid, along the line of sight."""
        in_air = lens.depth_of_field(self.table.f_number, self.table.magnification, self.wavelength)
        return in_air / self._depth_scale

    def sharp_depth(self, points: ArrayLike) -> np.ndarray:
        """The depth, centred on each point, in which the blur stays below the diffraction spot.

        It is `depth_of_field` at a perfect focus, and 0 where the point itself is blurred.
        Astigmatism leaves a blur that no focus removes, and misfocus uses up the rest.
        """
        table = self.table
        spot = lens.diffraction_diameter(table.f_number, table.magnification, self.wavelength)
        sagittal, tangential = self._trace(points)[2] / spot
        allowed = np.sqrt(np.maximum(1 - ((sagittal - tangential) / 2) ** 2, 0))
        return self.depth_of_field * np.maximum(allowed - abs(sagittal + tangential) / 2, 0)

    @cached_property
    def pixel_area(self) -> float:
        """The area of the sheet that a pixel covers, at the middle of the view."""
        step = self.table.pixel_pitch / self.table.magnification
        return float(1 / abs(np.linalg.det(jacobian(self, self.aim, step)[:, :2])))

    def rays(self, pixels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Where each pixel's exact chief ray enters the fluid, and its direction there."""
        image = (np.asarray(pixels, float) - self._centre) / self._scale
        sensor = self.image_distance + image @ self._slope
        tangent = distorted = image / np.where(sensor > 0, sensor, np.nan)[..., None]
        for _ in range(100 if self._distortion else 0):
            tangent = distorted / self._stretch(tangent)
        ray = np.concatenate([tangent, np.ones_like(tangent[..., :1])], axis=-1)
        start = np.zeros_like(ray)
        if self.table.projection == "uniform":
            start, ray = (ray - _AXIS) * self.object_distance, start + _AXIS
        if window := self.window:
            ahead = (ray @ self._normal)[..., None]
            sideways = ray / np.where(ahead > 0, ahead, np.nan) - self._normal
            slope = np.linalg.norm(sideways, axis=-1, keepdims=True)
            dry, unit = (window.ray(slope, depth)[0] for depth in (0.0, 1.0))
            start = (window.air_gap + window.thickness) * self._normal + dry * sideways
            ray = self._normal + (unit - dry) * sideways
        return self.position + start @ self.rotation, ray @ self.rotation

    def back_project(self, pixels: ArrayLike, z: float = 0.0) -> np.ndarray:
        """The point of the plane at `z` that each pixel sees; NaN where it sees none."""
        start, direction = self.rays(pixels)
        with np.errstate(divide="ignore", invalid="ignore"):
            length = (z - start[..., 2:]) / direction[..., 2:]
            points = start + np.where(length > 0, length, np.nan) * direction
        return invert(self, pixels, points) if self._ittc else points

    def footprint(self, z: float = 0.0, margin: float = 0.0) -> np.ndarray:
        """The outline of the view on the plane at `z`, widened by `margin` px."""
        points = self.back_project(outline(self.shape, margin), z)
        if not np.isfinite(points).all():
            raise InputError(
                "part of the view never meets the sheet in the fluid: it looks past the sheet, "
                "or the viewport cuts or totally reflects it; lower the angle, or narrow the view "
                "with a longer focal_length"
            )
        return points

    def bounds(
        self, z_min: float, z_max: float, margin: float = 0.0
    ) -> tuple[float, float, float, float]:
        """Least X, greatest X, least Y and greatest Y of all that it sees between two planes."""
        return _bounds(self, z_min, z_max, margin)

    def record(self, part: lens.SpotPart | None = None, instant: float = 0.0) -> np.ndarray:
        """This camera for the kernels, as it draws one part of each image at one instant."""
        table, part = self.table, part or self.spot[0]
        diffraction = lens.diffraction_diameter(table.f_number, 0, self.wavelength)
        values = {
            slot.ROTATION: self.rotation.ravel(),
            slot.AIM_X: table.aim,
            slot.OBJECT_DISTANCE: self.object_distance,
            slot.IMAGE_DISTANCE: self.image_distance,
            slot.INVERSE_FOCAL_LENGTH: 1 / table.focal_length,
            slot.PERSPECTIVE: table.projection == "perspective",
            slot.SLOPE_X: self._slope,
            slot.SCALE_X: self._scale,
            slot.CENTRE_X: self._centre,
            slot.DISTORTION: self._distortion,
            slot.DISTORTION_REACH: self._reach,
            slot.INVERSE_PITCH: 1 / table.pixel_pitch,
            slot.DIFFRACTION: diffraction * part.diffraction,
            slot.APERTURE: table.focal_length / table.f_number,
            slot.DIFFUSER: math.hypot(table.diffuser, part.blur),
            slot.STRETCH: math.sqrt(table.elongation),
            slot.SHARE: part.share,
            slot.INSTANT: instant,
        }
        if window := self.window:
            values |= {
                slot.REFRACTION: slot.ITTC if self._ittc else slot.EXACT,
                slot.ASTIGMATISM: table.astigmatism,
                slot.NEWTON_STEPS: self._newton_steps(window),
                slot.NORMAL: self._normal,
                slot.RADIAL: self._radial,
                slot.AIR_GAP: window.air_gap,
                slot.THICKNESS: window.thickness,
                slot.FLUID_DEPTH: self._fluid_depth,
                slot.AIM_DEPTH: self._aim_depth,
                slot.GLASS_INDEX: window.glass_index,
                slot.FLUID_INDEX: window.fluid_index,
            }
        record = np.zeros(slot.RECORD_SIZE, np.float32)
        for index, value in values.items():
            record[index : index + np.size(value)] = value
        return record

    def _newton_steps(self, window: Window) -> int:
        """The fewest steps that trace the edge of the view to float32's precision."""
        local = (self.footprint() - self.position) @ self.rotation.T
        depth = local @ self._normal
        radius = np.linalg.norm(local - depth[:, None] * self._normal, axis=1)
        fluid = depth - window.air_gap - window.thickness
        exact = window.exact_depths(radius, fluid)
        for steps in range(1, MOST_NEWTON_STEPS):
            sagittal, tangential = window.exact_depths(radius, fluid, steps)
            if np.allclose(sagittal, exact[0], 1e-8, 0) and np.allclose(tangential, exact[1], 1e-5):
                break
        return steps


@lru_cache(maxsize=256)
def _central_diameter(camera: CameraModel, particle: float, part: lens.SpotPart | None) -> float:
    return float(camera.image_diameter(camera.aim, particle, part))


@lru_cache(maxsize=256)
def _bounds(camera: CameraModel, z_min: float, z_max: float, margin: float) -> Any:
    x, y, _ = np.concatenate([camera.footprint(z, margin) for z in {z_min, z_max}]).T
    return float(x.min()), float(x.max()), float(y.min()), float(y.max())
