"""Chunks of pairs on Dask workers. Each picks its own back end, and returns sums alone."""

import logging
import threading
import uuid
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from functools import cache
from queue import SimpleQueue
from typing import Any
from urllib.parse import urlsplit

from simpiv.backends.protocol import Backend
from simpiv.backends.select import card_count, get_backend
from simpiv.core.errors import BackendError, InputError
from simpiv.core.version import __version__
from simpiv.study.engine.lanes import lanes_of
from simpiv.study.engine.sums import Job, Sums

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 4
_ONE_AT_A_TIME = threading.Lock()
_SPREAD = "auto", "cuda:all"  # the choices under which a machine's workers share out its cards
_LANES: dict[tuple[str, str], Any] = {}
# These log a lost connection with a traceback; we report it in a line of our own.
_LOGS = "distributed.client", "distributed.batched", "distributed.core", "distributed.comm"


class Cluster:
    """A connection to a Dask scheduler, made from its address or borrowed as a Client."""

    def __init__(self, cluster: Any, backend: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("scheduler: needs Dask; install simpiv with its dask extra") from None
        self._backend, self._owned = backend, not isinstance(cluster, Client)
        if self._owned and not (isinstance(cluster, str) or hasattr(cluster, "scheduler_address")):
            raise InputError("scheduler: give an address, a Dask Client or a Dask cluster")
        try:
            options = {"timeout": _CONNECT_SECONDS, "set_as_default": False}
            self._client = Client(cluster, **options) if self._owned else cluster
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"scheduler: no answer from {cluster!s:.80} ({error!s:.120}); give the address "
                "that `dask scheduler` printed"
            ) from None
        self._muted = ExitStack()
        for log in map(logging.getLogger, _LOGS if self._owned else ()):
            self._muted.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)

    def close(self) -> None:
        with self._muted, suppress(OSError):
            if self._owned:
                self._client.close()

    def _threads(self) -> int:
        return sum(self._client.nthreads().values())

    def map(self, tasks: Iterable[tuple[Job, range]]) -> Iterator[Sums]:
        """Each task's sums, in order. Few are in flight at once, so memory stays flat."""
        from distributed import KilledWorker

        try:
            if not self._threads():
                logging.getLogger("simpiv").info(
                    "The cluster has no workers yet; waiting for them."
                )
            yield from self._map(tasks)
        except KilledWorker:
            raise InputError(
                "scheduler: the same pairs brought down several workers; give each more memory"
            ) from None
        except Exception as error:
            # A client that has lost its scheduler fails in many ways, by what it was doing.
            lost = isinstance(error, CancelledError | ConnectionError | TimeoutError)
            if not lost and self._client.status == "running":
                raise
            raise InputError(
                "scheduler: the connection was lost; the same command resumes the study"
            ) from None

    def _map(self, tasks: Iterable[tuple[Job, range]]) -> Iterator[Sums]:
        client, pending = self._client, deque[Any]()
        current, sent, most_pending = None, None, 0
        for job, chunk in tasks:
            if job is not current:
                # As a task's result, a job is sent once and outlives the worker that holds it.
                # Inside a function it also gets past Dask, which would take a dataclass apart.
                current, sent = job, client.submit(lambda job=job: job, key=_key("job"))
            where = self._backend, " ".join(client.nthreads()) if self._backend != "cpu" else ""
            task = client.submit(_work, sent, chunk, *where, __version__, key=_key("pairs"))
            pending.append(task)
            if len(pending) >= most_pending:
                # Workers come and go. A cluster that scales from none needs tasks to wake it.
                most_pending = _TASKS_PER_THREAD * max(self._threads(), 2)
            while len(pending) >= most_pending:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _key(kind: str) -> str:
    return f"simpiv-{kind}-{uuid.uuid4().hex}"


def _cards_of(address: str, workers: Sequence[str], cards: int) -> tuple[range, int]:
    """A worker's part of its machine's cards, and how many workers use each of those at most."""
    hosts = {worker: urlsplit(worker).hostname for worker in {address, *workers}}
    local = sorted(worker for worker in hosts if hosts[worker] == hosts[address])
    return range(local.index(address) % cards, cards, len(local)), -(-len(local) // cards)


@cache
def _cpu_lane() -> Backend:
    from simpiv.backends.cpu.backend import CpuBackend

    return CpuBackend(threads=1)  # Dask gives each of a worker's threads a chunk of its own


def _gpu_lanes(choice: str, workers: Sequence[str]) -> SimpleQueue[Backend] | None:
    """The cards that this worker's threads take turns on, or None if it is to use its CPU."""
    from distributed import get_worker

    key = get_worker().address, choice
    if key not in _LANES:
        try:
            cards, sharers = _cards_of(key[0], workers, card_count() if choice in _SPREAD else 1)
            names = [f"cuda:{card}" for card in cards] if choice in _SPREAD else [choice]
            backends: list[Any] = list(map(get_backend, names))
        except BackendError:
            if choice != "auto":
                raise
            backends = [get_backend("auto")]  # which warns if a GPU is there but broken
            sharers = 1
        _LANES[key] = None
        if backends[0].name != "cpu":
            for backend in backends:
                backend.sharers = sharers
            _LANES[key] = SimpleQueue()
            for lane in lanes_of(backends):
                _LANES[key].put(lane)
    return _LANES[key]


def _work(job: Job, chunk: range, choice: str, workers: str, version: str) -> Sums:
    if version != __version__:
        raise InputError(f"scheduler: a worker has simpiv {__version__}; install {version} on it")
    with _ONE_AT_A_TIME:
        lanes = None if choice == "cpu" else _gpu_lanes(choice, workers.split())
    if lanes is None:
        return job.sums(chunk, _cpu_lane(), lambda done: None)
    backend = lanes.get()
    try:
        return job.sums(chunk, backend, lambda done: None)
    finally:
        lanes.put(backend)
