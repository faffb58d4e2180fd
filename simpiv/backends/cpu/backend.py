"""The CPU back end, whose device arrays are NumPy's."""

from collections.abc import Sequence

import numpy as np

from simpiv.backends.cpu.correlation import CpuCorrelation
from simpiv.backends.cpu.ensemble import CpuEnsemble
from simpiv.backends.cpu.imaging import CpuImaging
from simpiv.backends.cpu.memory import empty
from simpiv.backends.cpu.runtime import default_threads
from simpiv.backends.cpu.statistics import CpuStatistics
from simpiv.backends.team import Team

# Enough small images to keep a thread busy, and few enough to stay near the cache.
_BATCH_BYTES = 36 << 20


class CpuBackend(CpuImaging, CpuCorrelation, CpuEnsemble, CpuStatistics):
    """Numba kernels on `threads` threads. Results do not depend on their number."""

    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = self.lanes = threads or default_threads()
        self.team = Team(self.threads)

    def asarray(self, host: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(host)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    upload = asarray

    def holds(self, array: object) -> bool:
        return False

    def concatenate(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        whole = empty((sum(map(len, batches)), *batches[0].shape[1:]), batches[0].dtype)
        return np.concatenate(batches, out=whole)

    def batch_memory(self) -> int:
        return _BATCH_BYTES
