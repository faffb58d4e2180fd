"""The `[laser]` table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from simpiv.core.setup.table import KeyFault, Table
from simpiv.core.units import Length, Number, PerLength, Time


class Laser(Table):
    """The light sheet and its two pulses. The sheet's centre plane is Z = 0."""

    wavelength: Length = Field(532e-9, ge=1e-7, le=2e-5, description="In vacuum.")
    profile: Literal["gaussian", "top-hat", "super-gaussian"] = Field(
        "gaussian", description="Intensity across the sheet."
    )
    order: Number = Field(
        4.0, ge=2, le=100, description="n of the super-Gaussian exp(−2 |2Z/thickness|ⁿ)."
    )
    thickness: Length = Field(
        ge=1e-7, le=1, description="Full width at e⁻² of the peak, or of the top hat."
    )
    dt: Time = Field(ge=1e-12, le=1e4, description="Time between the pulses.")
    direction: Literal["x", "-x", "y", "-y"] = Field(
        "x", description="The way that the light travels."
    )
    height: Length | None = Field(
        None,
        ge=1e-7,
        description="Full width at e⁻² of a Gaussian profile across the beam, within the sheet. "
        "Without it the light is even.",
    )
    attenuation: PerLength = Field(
        0.0, ge=0, description="α of exp(−α s), with s along the beam from the middle of the view."
    )
    pulse_offset: Length = Field(
        0.0, description="Z of the second pulse less that of the first. They straddle Z = 0."
    )
    energy_ratio: Number = Field(
        1.0, gt=0, le=100, description="Energy of the second pulse over that of the first."
    )

    @model_validator(mode="after")
    def _pulses_meet(self) -> Self:
        if abs(self.pulse_offset) > 10 * self.thickness:
            raise KeyFault("pulse_offset", "is over 10 times the thickness; check its unit")
        return self
