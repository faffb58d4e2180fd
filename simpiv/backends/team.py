"""The threads of a back end. They take whole batches of pairs if they can, and else share a kernel.

No result may depend on which thread does the work, or on how it is divided.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# For the batches that are in hand at once. Threads for which it leaves no room help in the kernels.
WORKING_MEMORY = 600 << 20


class _Thread(threading.local):
    is_counted = False  # as busy. The thread that calls simpiv is not, so it is allowed for


class Team:
    """At most `threads` threads are at work, the caller's included."""

    def __init__(self, threads: int, memory: float = WORKING_MEMORY) -> None:
        self.threads, self.memory = threads, memory
        self._busy = self._held = 0
        self._this, self._change = _Thread(), threading.Condition()

    @property
    def spare(self) -> int:
        """The threads that have nothing to do."""
        return self.threads - self._busy - (not self._this.is_counted)

    def _count(self, threads: int) -> None:
        with self._change:
            self._busy += threads

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Count the calling thread as one of the team."""
        self._this.is_counted = True
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)
            self._this.is_counted = False

    def _recruit(self, wanted: int, work: Callable[[], None]) -> list[Future]:
        """Start `work` on as many spare threads."""

        def helping() -> None:
            self._this.is_counted = True
            try:
                work()
            finally:
                self._count(-1)

        with self._change:
            count = max(min(wanted, self.spare), 0)
            self._busy += count
        pool = _pool(self.threads, os.getpid())
        return [pool.submit(copy_context().run, helping) for _ in range(count)]

    def _dismiss(self, helpers: list[Future]) -> None:
        """Wait for those that have started."""
        started = [helper for helper in helpers if not helper.cancel()]
        self._count(len(started) - len(helpers))
        for helper in started:
            helper.result()

    def split(self, count: int, work: Callable[..., None], *arguments: Any, most: int = 0) -> None:
        """Call `work(start, stop, *arguments)` over range(count), on at `most` so many threads."""
        threads = min(self.spare + 1, count, most or count)
        if threads <= 1:
            return work(0, count, *arguments)
        shares = deque(_shares(count, threads))

        def take_shares() -> None:
            while share := _next(shares):
                work(*share, *arguments)

        helpers = self._recruit(threads - 1, take_shares)
        try:
            take_shares()
        finally:
            shares.clear()
            self._dismiss(helpers)

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Wait until `memory` has room for `size` bytes, or is empty, and hold them."""
        with self._change:
            self._busy -= self._this.is_counted
            try:
                self._change.wait_for(lambda: self._room(size))
            finally:
                self._busy += self._this.is_counted
            self._held += size
        try:
            yield
        finally:
            with self._change:
                self._held -= size
                self._change.notify()

    def _room(self, size: int) -> int:
        """How many more batches of this size may be taken in hand."""
        return max(int(min((self.memory - self._held) / max(size, 1), 1e9)), not self._held)

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], size: int = 0
    ) -> Generator[Result, None, None]:
        """The results in order. Spare threads work ahead, and each item takes `size` bytes."""
        results: deque[Future] = deque(Future() for _ in items)
        waiting, helpers = deque(zip(items, results, strict=True)), []

        def take_one() -> None:
            if task := _next(waiting):
                try:
                    with self.holding(size):
                        task[1].set_result(work(task[0]))
                except Exception as fault:
                    task[1].set_exception(fault)

        def take_all() -> None:
            while waiting and self.spare >= 0 and self._room(size):
                take_one()

        try:
            while results:
                while waiting and not results[0].done():
                    helpers += self._recruit(min(len(waiting), self._room(size)) - 1, take_all)
                    take_one()
                yield results.popleft().result()
        finally:
            waiting.clear()
            self._dismiss(helpers)


def _next(queue: deque) -> Any:
    """Its first item, or None. Another thread may take the last one at any moment."""
    with suppress(IndexError):
        return queue.popleft()


@lru_cache(maxsize=256)
def _shares(count: int, threads: int) -> list[tuple[int, int]]:
    """They shrink towards the end, so that a thread that wakes late holds nobody up."""
    edges, smallest = [0], -(-count // (16 * threads))
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(smallest, left // (2 * threads))))
    return list(pairwise(edges))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="simpiv")
