"""The `[multi_dt]` table."""

from pydantic import Field

from simpiv.core.setup.table import Table
from simpiv.core.units import Time


class MultiDt(Table):
    """The same flow recorded at several pulse separations."""

    dt: tuple[Time, ...] = Field(min_length=3, description="The pulse separations.")
