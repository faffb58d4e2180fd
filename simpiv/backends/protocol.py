"""What a back end supplies: batched primitives on arrays that it owns."""

from typing import Any, Protocol

import numpy as np

DeviceArray = Any


class Backend(Protocol):
    name: str

    def asarray(self, host: np.ndarray) -> DeviceArray: ...

    def to_host(self, array: DeviceArray) -> np.ndarray: ...
