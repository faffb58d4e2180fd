"""What a back end supplies: batched primitives on arrays that it owns."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from simpiv.backends.correlation import Correlation, DeviceArray
from simpiv.backends.ensemble import Ensemble
from simpiv.backends.imaging import Imaging
from simpiv.backends.statistics import Statistics
from simpiv.backends.team import Team

__all__ = ["Backend", "DeviceArray"]


class Backend(Imaging, Correlation, Ensemble, Statistics, Protocol):
    """Device arrays are contiguous, and reach the host only through `to_host`."""

    name: str
    team: Team
    lanes: int  # how many threads should give it work at once

    def __hash__(self) -> int:
        """What is made ready on a back end is cached under it."""

    def asarray(self, host: np.ndarray) -> DeviceArray: ...

    def to_host(self, array: DeviceArray) -> np.ndarray: ...

    def upload(self, host: np.ndarray) -> DeviceArray:
        """As `asarray`, for recorded images: the copy may overlap earlier work."""

    def holds(self, array: object) -> bool:
        """Whether a user's array lies on this very GPU, as its kernels can take it."""

    def concatenate(self, batches: Sequence[DeviceArray]) -> DeviceArray:
        """Batches of one shape and type as one batch."""

    def batch_memory(self) -> int:
        """The bytes that one batch may use. Running out raises MemoryError."""
