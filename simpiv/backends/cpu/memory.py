"""Arrays for the kernels, in memory that is used again.

The system clears each fresh page at its first use, which would take a fifth of a pair's time.
"""

import math
import threading
import weakref
from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

_LINE = 64  # bytes in a cache line
_SMALL = 1 << 16  # bytes, below which malloc itself uses memory again
_LARGEST, _MOST_IDLE = 64 << 20, 192 << 20  # bytes


def _aligned(size: int) -> np.ndarray:
    raw = np.empty(size + _LINE, np.uint8)
    return raw[-raw.ctypes.data % _LINE :][:size]


class _Pool:
    """Blocks by their size. One comes back when the last view of it is dropped."""

    def __init__(self) -> None:
        self._idle: dict[int, list[memoryview]] = defaultdict(list)
        self._lent: dict[int, tuple[weakref.ref, memoryview]] = {}

    def take(self, count: int, dtype: np.dtype) -> np.ndarray:
        size = count * dtype.itemsize
        step = 1 << (size.bit_length() - 4)  # so that nearly equal arrays share their blocks
        size = -(-size // step) * step
        try:
            block = self._idle[size].pop()
        except IndexError:
            self._trim(size)
            block = _aligned(size).data
        # Views keep this array alive, since NumPy does not look behind a memoryview.
        array = np.frombuffer(block, dtype, count)
        watch = weakref.ref(array, self._give_back)
        self._lent[id(watch)] = watch, block
        return array

    def _give_back(self, watch: weakref.ref) -> None:
        block = self._lent.pop(id(watch))[1]
        self._idle[len(block)].append(block)

    def _trim(self, coming: int) -> None:
        """No idle block has the size that is needed, so those of earlier work may have to go."""
        sizes = list(self._idle.items())
        excess = sum(size * len(blocks) for size, blocks in sizes) + coming - _MOST_IDLE
        for size, blocks in sizes:
            if excess > 0:
                excess -= size * len(blocks)
                del self._idle[size][:]


_pool, _own = _Pool(), threading.local()


def empty(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """As `np.empty`. A large array starts on a cache line, so that no vector straddles two."""
    count, kind = math.prod(shape), np.dtype(dtype)
    if (size := count * kind.itemsize) < _SMALL:
        return np.empty(shape, kind)
    array = _pool.take(count, kind) if size <= _LARGEST else _aligned(size).view(kind)
    return array.reshape(shape)


def scratch(floats: int) -> np.ndarray:
    """At least so many float32 on a cache line, which are this thread's until it asks again."""
    room = _own.__dict__.get("room")
    if room is None or room.size < floats:
        room = _aligned(4 * floats).view(np.float32)
        if room.nbytes <= _LARGEST // 8:
            _own.room = room
    return room


def with_scratch(start: int, stop: int, kernel: Any, floats: int, *arguments: Any) -> None:
    """Work for `Team.split`: a kernel whose last argument is `scratch`."""
    kernel(start, stop, *arguments, scratch(floats))


@cache
def _absent(ndim: int, dtype: type) -> np.ndarray:
    return np.empty((0,) * ndim, dtype)


def or_absent(array: np.ndarray | None, ndim: int, dtype: type = np.float32) -> np.ndarray:
    """An empty array stands for None, so that each kernel compiles once."""
    return _absent(ndim, dtype) if array is None else array
