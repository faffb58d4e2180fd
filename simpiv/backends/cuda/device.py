"""One GPU: its memory, its copies and its launches. Every call of CuPy is here or in startup.py.

Work is queued on CuPy's current stream, and only `to_host` waits for it. CuPy's pool hands a freed
array to later work on that stream alone, so dropping one that a queued kernel still reads is safe.
"""

import logging
import threading
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simpiv.backends.correlation import DeviceArray
from simpiv.backends.cuda import source
from simpiv.backends.cuda.shapes import MOST_GRID, MOST_SHARED_BYTES, WARP
from simpiv.backends.cuda.signatures import Signature, signatures
from simpiv.core.errors import BackendError

_NO_MEMORY = 2  # cudaErrorMemoryAllocation


class _Staging:
    """A way in for recorded images: pinned memory, and its twin on the device."""

    def __init__(self, cupy: Any, size: int) -> None:
        try:
            self.pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
        except cupy.cuda.runtime.CUDARuntimeError as fault:
            if fault.status != _NO_MEMORY:
                raise
            raise MemoryError(f"cannot pin {size:,} bytes of host memory") from None
        self.landed = cupy.empty(size, np.uint8)
        # Queued kernels may still be using the memory that the pool has just given.
        self.free = cupy.cuda.get_current_stream().record()


class Device:
    """Card number `index`, through the module `cupy`."""

    def __init__(self, cupy: Any, index: int) -> None:
        self._cupy, self._card = cupy, cupy.cuda.Device(index)
        self._kernels: dict[str, Any] = {}
        self._stagings: list[_Staging | None] = [None, None]
        self._uploading = threading.Lock()
        with self._card:
            self._copies = cupy.cuda.Stream(non_blocking=True)

    def describe(self) -> str:
        """The card and the software that drives it, for a bug report."""
        runtime, card = self._cupy.cuda.runtime, self._card
        name = runtime.getDeviceProperties(card.id)["name"].decode(errors="replace")
        driver = runtime.driverGetVersion()
        return (
            f"{name}, sm_{card.compute_capability}, {card.mem_info[1] / 2**30:.1f} GiB, "
            f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}, CuPy {self._cupy.__version__}"
        )

    def batch_memory(self) -> int:
        """Half of what is free, which leaves room for the display and for gaps in the pool."""
        with self._card:
            pool = self._cupy.get_default_memory_pool()
            free = self._card.mem_info[0] + pool.free_bytes()
            if pool.get_limit():
                free = min(free, pool.get_limit() - pool.used_bytes())
        return free // 2

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        with self._card:
            return self._cupy.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        with self._card:
            return self._cupy.zeros(shape, dtype)

    def asarray(self, host: np.ndarray) -> DeviceArray:
        """A copy, queued behind the work so far. CuPy stages it, so `host` may change at once."""
        with self._card:
            return self._cupy.asarray(np.ascontiguousarray(host))

    def upload(self, host: np.ndarray) -> DeviceArray:
        """As `asarray`, but the copy runs beside the work so far, and not behind it.

        Two stagings take turns. The host waits only if the one before last is still in use.
        """
        with self._uploading, self._card:
            array = self._cupy.empty(host.shape, host.dtype.newbyteorder("="))
            staging, size = self._next_staging(max(host.nbytes, 1)), host.nbytes
            staging.pinned[:size].view(array.dtype).reshape(host.shape)[...] = host
            staging.landed[:size].set(staging.pinned[:size], self._copies)
            work = self._cupy.cuda.get_current_stream()
            work.wait_event(self._copies.record())
            array.data.copy_from_device_async(staging.landed.data, size, work)
            staging.free = work.record()
        return array

    def _next_staging(self, size: int) -> _Staging:
        self._stagings.reverse()
        staging = self._stagings[0]
        if staging is not None:
            staging.free.synchronize()
        if staging is None or staging.pinned.size < size:
            staging = self._stagings[0] = _Staging(self._cupy, size)
            staging.free.synchronize()
        return staging

    def to_host(self, array: DeviceArray) -> np.ndarray:
        with self._card:
            return array.get()

    def launch(
        self, name: str, grid: tuple[int, int], *arguments: Any, threads: int = 0, shared: int = 0
    ) -> None:
        """Queue a kernel. A block has the threads of its launch bounds, unless told fewer."""
        signature = signatures()[name]
        fitted, threads = signature.fit(arguments), threads or signature.threads
        if threads % WARP or threads > signature.threads or shared > MOST_SHARED_BYTES:
            raise ValueError(f"{name}: no block has {threads} threads and {shared} shared bytes")
        if any(count > most for count, most in zip(grid, MOST_GRID, strict=True)):
            # A smaller batch mends it, as it mends a lack of memory.
            raise MemoryError(f"{name}: a grid of {grid} blocks is over CUDA's limit")
        if min(grid) > 0:  # CuPy would make 0 blocks into 1
            with self._card:
                self._kernel(signature)(grid, (threads,), fitted, shared_mem=shared)

    def _kernel(self, signature: Signature) -> Any:
        if signature.name not in self._kernels:
            # CuPy does not say whether it has the module in its cache, but the wait does.
            notice = threading.Timer(1.0, _say_compiling)
            notice.start()
            try:
                code = source.text(signature.module)
                module = self._cupy.RawModule(code=code, options=source.OPTIONS)
                self._kernels[signature.name] = module.get_function(signature.name)
            except self._cupy.cuda.compiler.CompileException as fault:
                raise BackendError(
                    f"backend: {signature.module}.cu does not compile here ({str(fault)[:300]}); "
                    'report it with what `simpiv doctor` prints, and use "cpu" meanwhile'
                ) from fault
            finally:
                notice.cancel()
        return self._kernels[signature.name]


@cache
def _say_compiling() -> None:
    logging.getLogger("simpiv").info("Compiling the CUDA kernels; later runs skip this.")
