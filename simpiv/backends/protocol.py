"""What a back end supplies: batched primitives on arrays that it owns."""

from typing import Protocol

import numpy as np

from simpiv.backends.correlation import Correlation, DeviceArray
from simpiv.backends.imaging import Imaging

__all__ = ["Backend", "DeviceArray"]


class Backend(Imaging, Correlation, Protocol):
    """Device arrays are contiguous, and reach the host only through `to_host`."""

    name: str

    def asarray(self, host: np.ndarray) -> DeviceArray: ...

    def to_host(self, array: DeviceArray) -> np.ndarray: ...
