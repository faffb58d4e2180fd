"""A calibration plate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plate:
    """Dots on a square grid, in metres. The face has a dot at X = Y = 0.

    A two-level plate has a second grid, half a spacing along both X and Y and `level_step` behind
    the face. `marker` is the X and Y of the marker; without it, the origin is the face's dot at
    the marker, or else next below or left of it.
    """

    spacing: float
    level_step: float | None = None
    marker: tuple[float, float] | None = None

    @property
    def levels(self) -> int:
        return 1 if self.level_step is None else 2
