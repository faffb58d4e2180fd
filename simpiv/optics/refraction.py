"""A flat window between air and a fluid.

Distances called depths are counted from the lens centre along the window's normal, and `radius`
is the distance from that normal. A point seems to lie at its own radius and at its apparent depth.
"""

from dataclasses import dataclass

import numpy as np

from simpiv.optics.lens import Value

MOST_NEWTON_STEPS = 16


@dataclass(frozen=True)
class Window:
    air_gap: float
    thickness: float
    glass_index: float
    fluid_index: float

    def ray(self, tangent: Value, fluid_depth: Value) -> tuple[np.ndarray, np.ndarray]:
        """Sagittal and tangential apparent depth on the ray whose angle in air has this tangent.

        By Snell's law, the first is radius / tangent and the second is d radius / d tangent.
        """
        sagittal = tangential = np.asarray(self.air_gap)
        for length, index in ((self.thickness, self.glass_index), (fluid_depth, self.fluid_index)):
            ratio = 1 / np.sqrt(index**2 + (index**2 - 1) * np.square(tangent))
            sagittal = sagittal + length * ratio
            tangential = tangential + length * ratio**3 * index**2
        return sagittal, tangential

    def exact_depths(
        self, radius: Value, fluid_depth: Value, steps: int = MOST_NEWTON_STEPS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sagittal and tangential apparent depth of a point, on the exact chief ray.

        The radius is concave in the tangent, so Newton's method converges from the axis.
        """
        sagittal, tangential = self.ray(0.0, fluid_depth)
        inverse = 1 / sagittal
        for _ in range(steps):
            sagittal, tangential = self.ray(radius * inverse, fluid_depth)
            step = (1 - inverse * sagittal) / tangential
            inverse = inverse + step
            if not np.any(np.abs(step) > 1e-15 * inverse):
                break
        return 1 / inverse, tangential

    def ittc_depth(self, radius: Value, fluid_depth: Value) -> np.ndarray:
        """Apparent depth by ITTC 7.5-01-03-03 (2014), eqs. 21-25; NaN at total reflection.

        Each tangent is divided by that in the fluid, which removes the 0/0 on the axis.
        """
        square = np.square(radius / (self.air_gap + self.thickness + np.asarray(fluid_depth)))
        glass, fluid = self.glass_index, self.fluid_index
        with np.errstate(invalid="ignore", divide="ignore"):
            in_glass = fluid / np.sqrt(glass**2 + (glass**2 - fluid**2) * square)
            in_air = fluid / np.sqrt(1 + (1 - fluid**2) * square)
        return self.air_gap + (fluid_depth + self.thickness * in_glass) / in_air
