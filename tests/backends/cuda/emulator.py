"""A stand-in for as much of CuPy as the back end calls, which runs the kernels through the shim.

It is stricter than a GPU. Arrays never turn into NumPy's, new memory holds rubbish, and a stream
does nothing until something waits for it, so a missing wait gives a wrong answer every time.
"""

import ctypes
import struct
import threading
import weakref
from collections import deque
from enum import IntEnum
from functools import cache
from types import SimpleNamespace

import numpy as np

from simpiv.backends.cuda.backend import CudaBackend
from tests.backends.cuda import build

RUBBISH = 0x7B  # as float32, 1.3e36: NaN would pass for "no data"
_LONGEST_QUEUE = 100


class Order(IntEnum):
    FORWARD = 0
    REVERSED = 1
    SHUFFLED = 2


class Stream:
    def __init__(self, gpu):
        self._gpu, self._queue, self._done = gpu, deque(), 0

    def put(self, work):
        with self._gpu.lock:
            self._queue.append(work)
            self._run(self._done + len(self._queue) - _LONGEST_QUEUE)

    def _run(self, until):
        with self._gpu.lock:
            while self._done < until:
                self._done += 1
                self._queue.popleft()()

    @property
    def done(self):
        return not self._queue

    def record(self):
        with self._gpu.lock:
            until = self._done + len(self._queue)

        def synchronize():
            self._gpu.waits += self._done < until
            self._run(until)

        return SimpleNamespace(synchronize=synchronize, reach=lambda: self._run(until))

    def wait_event(self, event):
        self.put(event.reach)


class Memory:
    def __init__(self, values, card):
        self.values, self.ptr, self.card = values, values.ctypes.data, card

    def copy_from_device_async(self, src, size, stream):
        stream.put(lambda: ctypes.memmove(self.ptr, src.ptr, size))


class Array:
    """Has a shape, views and copies, and no arithmetic."""

    __cuda_array_interface__ = __array_ufunc__ = __iter__ = None

    def __init__(self, gpu, values, base=None):
        self._gpu, self._values, self.base = gpu, values, base
        for name in ("shape", "dtype", "ndim", "size", "nbytes", "flags"):
            setattr(self, name, getattr(values, name))
        self.device = base.device if base is not None else Card(gpu, gpu.card)
        self.data = Memory(values, self.device.id)

    def __array__(self, *args, **kwargs):
        raise TypeError("a device array does not turn into a NumPy array; use to_host")

    def __bool__(self):
        raise TypeError("the truth of a device array would wait for the GPU")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        index = index if isinstance(index, tuple) else (index,)
        return self._view(self._values[index if ... in index else (*index, ...)])

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def _view(self, values):
        if values.size and not np.may_share_memory(values, self._values):
            raise TypeError("only views of a device array are emulated")
        return Array(self._gpu, values, self)

    def set(self, arr, stream):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        values = self._values
        stream.put(lambda: np.copyto(values, arr))

    def get(self, out=None, blocking=True):
        self._gpu.downloads += 1
        values, out = self._values, np.empty(self.shape, self.dtype) if out is None else out
        self._gpu.stream.put(lambda: np.copyto(out, values))
        if blocking:
            self._gpu.stream.record().synchronize()
        return out


class CUDARuntimeError(RuntimeError):
    def __init__(self, status, message=""):
        super().__init__(message)
        self.status = status


class CUDADriverError(CUDARuntimeError):
    pass


class Card:
    compute_capability = "00"

    def __init__(self, gpu, index):
        self._gpu, self.id = gpu, index

    @property
    def mem_info(self):
        return self._gpu.memory - self._gpu.used, self._gpu.memory


class _Current(threading.local):
    card = None


@cache
def _load(code, portable):
    launch = ctypes.PyDLL(build.library(code, portable)).launch  # holds the GIL
    launch.restype = ctypes.c_char_p
    return launch


class Gpu:
    """The module `cupy`. `watch(launch)` sees each launch just before it runs."""

    __version__, ndarray = "14.0+emulated", Array

    def __init__(self, order=Order.SHUFFLED, memory=2**29, watch=None, portable=False):
        self.order, self.memory, self.watch, self.portable = order, memory, watch, portable
        self.used = self.peak = self.waits = self.downloads = self.launches = 0
        self.stream, self.cards_opened, self.cards_used = Stream(self), set(), set()
        self.lock, self._current = threading.RLock(), _Current()
        self.cuda = SimpleNamespace(
            Device=lambda device: Card(self, device),
            Stream=lambda non_blocking: Stream(self),
            get_current_stream=lambda: self.stream,
            alloc_pinned_memory=bytearray,
            compiler=SimpleNamespace(CompileException=SyntaxError),
            driver=SimpleNamespace(
                CUDADriverError=CUDADriverError,
                ctxGetCurrent=lambda: self._current.card is not None,
            ),
            runtime=SimpleNamespace(
                getDevice=lambda: self._current.card or 0,
                setDevice=self._open,
                memGetInfo=lambda: Card(self, self.card).mem_info,
                CUDARuntimeError=CUDARuntimeError,
                getDeviceCount=lambda: 2,
                getDeviceProperties=lambda device: {"name": b"Emulator"},
                driverGetVersion=lambda: 13000,
            ),
        )

    def _open(self, card):
        """As in CUDA 12 and later, choosing a card opens it."""
        self._current.card = card
        self.cards_opened.add(card)

    @property
    def card(self):
        assert self._current.card is not None, "this thread has chosen no card"
        return self._current.card

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=int, get_limit=int, used_bytes=lambda: self.used)

    def empty(self, shape, dtype):
        self.cards_used.add(self.card)
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.used + size > self.memory:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        array = Array(self, self.new_memory(size).view(dtype).reshape(shape))
        self._book(size)
        weakref.finalize(array, self._book, -size)
        return array

    def new_memory(self, size):
        return np.full(size, RUBBISH, np.uint8)

    def _book(self, size):
        self.used += size
        self.peak = max(self.peak, self.used)

    def zeros(self, shape, dtype):
        return self.asarray(np.zeros(shape, dtype))

    def asarray(self, a):
        array = self.empty(a.shape, a.dtype.newbyteorder("="))
        array.set(a.astype(array.dtype), self.stream)
        return array

    def RawModule(self, *, code, options):
        def get_function(name):
            card = self.card

            def kernel(grid, block, args, shared_mem):
                self.cards_used.add(self.card)
                assert {card, *(a.device.id for a in args if isinstance(a, Array))} == {self.card}
                self.launches += 1
                launch = Launch(code, name, (*grid, *block, shared_mem, self.order), args)
                self.stream.put(lambda: self.run(launch))

            return kernel

        return SimpleNamespace(get_function=get_function)

    def run(self, launch):
        if self.watch:
            self.watch(launch)
        launch.run(_load(launch.code, self.portable))


class Launch:
    """`shape` is the grid's x and y, the threads, the shared bytes and the order."""

    def __init__(self, code, name, shape, arguments):
        self.code, self.name, self.shape = code, name, shape
        assert all(a is None or isinstance(a, Array) or a.shape == (1,) for a in arguments)
        null = np.zeros(1, np.uintp)
        self.arguments = [a.data if isinstance(a, Array) else a for a in arguments]
        self.arguments = [null if a is None else a for a in self.arguments]

    def run(self, function):
        values = [np.uintp([a.ptr]) if isinstance(a, Memory) else a for a in self.arguments]
        sizes, places = np.uintp([[value.nbytes, value.ctypes.data] for value in values]).T.copy()
        shape, count = struct.pack("5I", *self.shape), ctypes.c_size_t(len(values))
        if fault := function(self.name.encode(), shape, count, sizes.ctypes, places.ctypes):
            raise RuntimeError(f"{self.name}: {fault.decode()}")

    def recording(self):
        """What shim/replay.h reads."""
        parts = [struct.pack("=64s5IQ", self.name.encode(), *self.shape, len(self.arguments))]
        for argument in self.arguments:
            content = getattr(argument, "values", argument).tobytes()
            parts += [struct.pack("=QQ", isinstance(argument, Memory), len(content)), content]
        return b"".join(parts)


def emulated(**settings):
    """The shipped back end on an emulated GPU, which is its attribute `gpu`."""
    build.need(build.has_compiler(), "g++, to emulate a GPU")
    gpu = Gpu(**settings)
    backend = CudaBackend(gpu, 0)
    backend.gpu = gpu
    return backend
