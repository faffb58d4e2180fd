"""What became of each vector."""

from enum import IntEnum


class Status(IntEnum):
    """Values of a field's `status`. Statistics use the first two; the last two have NaN vectors."""

    VALID = 0
    SECOND_PEAK = 1
    REPLACED = 2
    MASKED = 3
    NO_SIGNAL = 4
