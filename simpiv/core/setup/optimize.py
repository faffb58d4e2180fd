"""The `[optimize]` table."""

from pydantic import Field

from simpiv.core.setup.doe import Levels
from simpiv.core.setup.table import Table


class Optimize(Table):
    """A search for the settings of least error."""

    ranges: Levels = Field({}, description="Dotted setup keys, each with [lowest, highest].")
    choices: Levels = Field({}, description="Dotted setup keys, each with the values to try.")
