"""One GPU: its memory, its copies and its launches. Every call of CuPy is here or in startup.py.

Work is queued on CuPy's current stream, and only `to_host` waits for it. CuPy's pool hands a freed
array to later work on that stream alone, so dropping one that a queued kernel still reads is safe.
"""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from simpiv.backends.correlation import DeviceArray
from simpiv.backends.cuda import faults, shapes, source
from simpiv.backends.cuda.shapes import MOST_GRID, MOST_SHARED_BYTES, WARP
from simpiv.backends.cuda.signatures import Signature, signatures
from simpiv.backends.team import Team
from simpiv.core.errors import BackendError

Method = TypeVar("Method", bound=Callable[..., Any])

_LARGEST_BATCH = 4 << 30  # bytes; a larger one is no faster, and its kernels take longer
_LARGEST_PINNED = 16 << 20  # bytes of one download


class Part(NamedTuple):
    """The blocks along x, or the nodes, that one launch of a long kernel deals with."""

    first: int
    stop: int


def _on_card(method: Method) -> Method:
    """Make the card current for a call, and put CUDA's errors in our words.

    Going back to card 0, as `with cupy.cuda.Device` does, would open it. So a thread goes back only
    to a card that it had open.
    """

    @wraps(method)
    def guarded(self: "Device", *arguments: Any, **keywords: Any) -> Any:
        runtime, driver = self._cupy.cuda.runtime, self._cupy.cuda.driver
        try:
            before = runtime.getDevice() if driver.ctxGetCurrent() else None
            if before != self._index:
                runtime.setDevice(self._index)
            try:
                return method(self, *arguments, **keywords)
            finally:
                if before is not None and before != self._index:
                    runtime.setDevice(before)
        except (runtime.CUDARuntimeError, driver.CUDADriverError) as fault:
            raise faults.translated(fault, self._index) from fault

    return guarded  # type: ignore[return-value]


class _Staging:
    """A way in for recorded images: pinned memory, and its twin on the device."""

    def __init__(self, cupy: Any, size: int) -> None:
        try:
            self.pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
        except cupy.cuda.runtime.CUDARuntimeError as fault:
            if fault.status != faults.NO_MEMORY:
                raise
            raise MemoryError(f"cannot pin {size:,} bytes of host memory") from None
        self.landed = cupy.empty(size, np.uint8)
        # Queued kernels may still be using the memory that the pool has just given.
        self.free = cupy.cuda.get_current_stream().record()


class Device:
    """Card number `index`, through the module `cupy`."""

    # While one thread waits for its chunk or merges it, the other's launches keep the card busy.
    lanes = 2

    def __init__(self, cupy: Any, index: int) -> None:
        self._cupy, self._index, self.team = cupy, index, Team(1, memory=math.inf)
        self._kernels: dict[str, Any] = {}
        self._stagings: list[_Staging | None] = [None, None]
        self._uploading, self._copies = threading.Lock(), None
        self.sharers = 1  # the processes that use this card

    @_on_card
    def describe(self) -> str:
        """The card and the software that drives it, for a bug report."""
        runtime, card = self._cupy.cuda.runtime, self._cupy.cuda.Device(self._index)
        name = runtime.getDeviceProperties(card.id)["name"].decode(errors="replace")
        driver = runtime.driverGetVersion()
        return (
            f"{name}, sm_{card.compute_capability}, {card.mem_info[1] / 2**30:.1f} GiB, "
            f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}, CuPy {self._cupy.__version__}"
        )

    @_on_card
    def batch_memory(self) -> int:
        """A lane's share of half of what is free. The rest is for the display and for gaps."""
        pool = self._cupy.get_default_memory_pool()
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if pool.get_limit():
            free = min(free, pool.get_limit() - pool.used_bytes())
        return min(free // (2 * self.lanes * self.sharers), _LARGEST_BATCH)

    @_on_card
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._cupy.empty(shape, dtype)

    @_on_card
    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._cupy.zeros(shape, dtype)

    @_on_card
    def asarray(self, host: np.ndarray) -> DeviceArray:
        """A copy, queued behind the work so far. CuPy stages it, so `host` may change at once."""
        return self._cupy.asarray(np.ascontiguousarray(host))

    def holds(self, array: Any) -> bool:
        here = isinstance(array, self._cupy.ndarray) and array.device.id == self._index
        return here and array.flags.c_contiguous

    @_on_card
    def concatenate(self, batches: Sequence[DeviceArray]) -> DeviceArray:
        whole = self._cupy.empty((sum(map(len, batches)), *batches[0].shape[1:]), batches[0].dtype)
        stream, start = self._cupy.cuda.get_current_stream(), 0
        for batch in batches:
            whole[start:].data.copy_from_device_async(batch.data, batch.nbytes, stream)
            start += len(batch)
        return whole

    @_on_card
    def upload(self, host: np.ndarray) -> DeviceArray:
        """As `asarray`, but the copy runs beside the work so far, and not behind it.

        Two stagings take turns. The host waits only if the one before last is still in use.
        """
        with self._uploading:
            copies = self._copies = self._copies or self._cupy.cuda.Stream(non_blocking=True)
            array = self._cupy.empty(host.shape, host.dtype.newbyteorder("="))
            staging, size = self._next_staging(max(host.nbytes, 1)), host.nbytes
            staging.pinned[:size].view(array.dtype).reshape(host.shape)[...] = host
            staging.landed[:size].set(staging.pinned[:size], copies)
            work = self._cupy.cuda.get_current_stream()
            work.wait_event(copies.record())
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

    @_on_card
    def to_host(self, array: DeviceArray) -> np.ndarray:
        """It waits for the work before it, but not for what the other lane queues meanwhile."""
        if not 0 < array.nbytes <= _LARGEST_PINNED or not array.flags.c_contiguous:
            return array.get()
        pinned = self._cupy.cuda.alloc_pinned_memory(array.nbytes)
        landed = np.frombuffer(pinned, array.dtype, array.size).reshape(array.shape)
        array.get(out=landed, blocking=False)
        self._cupy.cuda.get_current_stream().record().synchronize()
        return landed.copy()

    @_on_card
    def launch(
        self, name: str, grid: tuple[int, int], *arguments: Any, threads: int = 0, shared: int = 0
    ) -> None:
        """Queue a kernel. A block has the threads of its launch bounds, unless told fewer."""
        signature = signatures()[name]
        fitted, threads = signature.fit(arguments), threads or signature.threads
        if threads % WARP or threads > signature.threads or shared > MOST_SHARED_BYTES:
            raise ValueError(f"{name}: no block has {threads} threads and {shared} shared bytes")
        if grid[0] > MOST_GRID[0] or grid[1] > MOST_GRID[1]:
            # A smaller batch mends it, as it mends a lack of memory.
            raise MemoryError(f"{name}: a grid of {grid} blocks is over CUDA's limit")
        if grid[0] > 0 and grid[1] > 0:  # CuPy would make 0 blocks into 1
            kernel = self._kernels[name] if name in self._kernels else self._kernel(signature)
            kernel(grid, (threads,), fitted, shared_mem=shared)

    def launch_in_parts(
        self, name: str, items: int, cost: float, grid: tuple[int, int], *given: Any, **block: int
    ) -> None:
        """Launch a kernel that may take long, and whose last parameter is a `Part` of its `items`.

        `cost` is a rough count of all its threads' instructions.
        """
        step = max(1, math.ceil(items / max(1, math.ceil(cost / shapes.LONGEST_LAUNCH))))
        for first in range(0, items, step):
            self.launch(name, grid, *given, Part(first, min(first + step, items)), **block)
            if step < items:
                self._submit()

    @_on_card
    def _submit(self) -> bool:
        """Asking a stream makes Windows hand over its launches, which it would bundle into one."""
        return self._cupy.cuda.get_current_stream().done

    def _kernel(self, signature: Signature) -> Any:
        # CuPy does not say whether it has the module in its cache, but the wait does.
        notice = threading.Timer(1.0, _say_compiling)
        notice.start()
        try:
            code = source.text(signature.module)
            module = self._cupy.RawModule(code=code, options=source.OPTIONS)
            return self._kernels.setdefault(signature.name, module.get_function(signature.name))
        except self._cupy.cuda.compiler.CompileException as fault:
            raise BackendError(
                f"backend: {signature.module}.cu does not compile here ({str(fault)[:300]}); "
                f'{faults.REPORT}, and use "cpu" meanwhile'
            ) from fault
        finally:
            notice.cancel()


@cache
def _say_compiling() -> None:
    logging.getLogger("simpiv").info("Compiling the CUDA kernels; later runs skip this.")
