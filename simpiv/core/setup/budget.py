"""The `[budget]` table."""

from pydantic import Field

from simpiv.core.setup.table import Table
from simpiv.core.units import Time


class Budget(Table):
    """Standard uncertainties of what the simulation does not contain."""

    delay_generator: Time | None = Field(None, ge=0, description="Of the delay generator's Δt.")
    laser_jitter: Time | None = Field(None, ge=0, description="Of the time of the laser's pulses.")
