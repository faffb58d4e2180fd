"""Long tasks on several threads or cards, with their results in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from queue import Empty, SimpleQueue
from typing import TypeVar

from simpiv.backends.protocol import Backend
from simpiv.core.interrupts import stop_if_asked
from simpiv.study.engine.sums import Advance

Result = TypeVar("Result")
Task = Callable[[Backend, Advance], Result]

_PATIENCE = 0.2  # s; on Windows, Ctrl-C does not end a wait


def lanes_of(backends: Sequence[Backend]) -> list[Backend]:
    """The back end of each thread that is to give them work. Cards take turns."""
    return list(backends) * backends[0].lanes


def in_order(
    tasks: Iterable[Task[Result]], lanes: Sequence[Backend], report: Advance, ahead: int = 0
) -> Generator[Result, None, None]:
    """Each task's result. The next ones are under way while the caller deals with this one.

    `report` hears, in the caller's thread, how the task that is due advances. Beside a task for
    each lane, `ahead` more wait their turn. Closing the generator stops the work at the next batch.
    """
    tasks = iter(tasks)
    first = list(islice(tasks, 2 * (len(lanes) > 1)))
    if len(first) < 2:
        for task in chain(first, tasks):
            yield task(lanes[0], report)
    else:
        yield from _on_threads(chain(first, tasks), lanes, report, len(lanes) + ahead)


def _on_threads(
    tasks: Iterator[Task[Result]], lanes: Sequence[Backend], report: Advance, most: int
) -> Iterator[Result]:
    free, own, ended = deque(lanes), threading.local(), threading.Event()
    started: deque[tuple[Future[Result], SimpleQueue[int | None]]] = deque()

    def take_a_lane() -> None:
        own.backend = free.popleft()

    def work(task: Task[Result], news: SimpleQueue[int | None]) -> Result:
        def advance(done: int) -> None:
            if ended.is_set():
                raise CancelledError
            news.put(done)

        try:
            with own.backend.team.joined():
                return task(own.backend, advance)
        finally:
            news.put(None)

    def start(count: int) -> None:
        for task in islice(tasks, count):
            news: SimpleQueue[int | None] = SimpleQueue()
            started.append((pool.submit(copy_context().run, work, task, news), news))

    pool = ThreadPoolExecutor(len(lanes), "simpiv-lane", take_a_lane)
    try:
        start(most)
        while started:
            future, news = started.popleft()
            _follow(news, report)
            result = future.result()
            start(1)
            yield result
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)


def _follow(news: SimpleQueue[int | None], report: Advance) -> None:
    """Pass on a task's news until it ends."""
    while True:
        try:
            if (done := news.get(timeout=_PATIENCE)) is None:
                return
        except Empty:
            stop_if_asked()
        else:
            report(done)
