"""What a case reports."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Check(NamedTuple):
    passed: bool
    text: str


def agrees(what: str, found: ArrayLike, expected: ArrayLike, tolerance: float) -> Check:
    """Every value is within a relative tolerance of what is expected."""
    worst = float(np.max(np.abs(np.divide(found, expected) - 1)))
    return Check(worst <= tolerance, f"{what}: off by {worst:.1%} at most (limit {tolerance:.1%})")


def between(what: str, found: float, low: float, high: float) -> Check:
    """A value lies in a range."""
    return Check(low <= found <= high, f"{what}: {found:.3g} (limits {low:.3g} to {high:.3g})")
