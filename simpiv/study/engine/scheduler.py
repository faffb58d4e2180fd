"""The one way that studies get their pairs done: in this process or on a cluster, and resumably."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import chain
from typing import Any, Self

from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend, get_backends
from simpiv.core.errors import DeviceError, InputError
from simpiv.core.interrupts import stop_if_asked
from simpiv.io.atomic import PathLike
from simpiv.study.engine.checkpoints import Checkpoints, State
from simpiv.study.engine.cluster import Cluster
from simpiv.study.engine.lanes import Task, in_order, lanes_of
from simpiv.study.engine.sums import Job, Sums, merged
from simpiv.study.engine.trial import Trial, sums_together

# Chunks are summed apart and merged in order. Their size is the same everywhere, so the numbers do
# not depend on batches, threads, workers or resuming.
CHUNK = 64

Progress = Callable[[int, int], None]  # called with the work done, and the total


def _chunks(job: Job, done: int) -> Iterator[range]:
    return (range(start, min(start + CHUNK, job.pairs)) for start in range(done, job.pairs, CHUNK))


def _local_tasks(
    chunks: Iterable[tuple[Job, range]], most_pairs: int, memory: int
) -> Iterator[Task[list[Sums]]]:
    """A task for each chunk. Small trials go together, up to `most_pairs` and `memory` bytes."""
    waiting: list[Any] = []

    def alone(job: Job, chunk: range) -> Task[list[Sums]]:
        return lambda backend, advance: [job.sums(chunk, backend, advance)]

    def flushed() -> Iterator[Task[list[Sums]]]:
        if len(waiting) > 1:
            yield partial(sums_together, waiting.copy())
        elif waiting:
            yield alone(waiting[0], range(waiting[0].pairs))
        waiting.clear()

    pairs = size = 0
    for job, chunk in chunks:
        if not (isinstance(job, Trial) and len(chunk) == job.pairs and not job.is_serial):
            yield from flushed()
            yield alone(job, chunk)
            continue
        own = job.pairs * job.bytes_per_pair
        if not waiting or pairs + job.pairs > min(most_pairs, CHUNK) or size + own > memory:
            yield from flushed()
            pairs = size = 0
        waiting.append(job)
        pairs, size = pairs + job.pairs, size + own
    yield from flushed()


class Scheduler:
    """Use it in a `with` block, and store the results inside that block.

    `cluster` is the address of a Dask scheduler, or a Client. `checkpoint` is a folder, which keeps
    the work if the block fails and is cleared if it ends well. `progress(done, total)` counts pairs
    over all calls of `run`; a study that makes several calls may set `expected` to their total.
    `study` is a fingerprint that marks the checkpoint as that study's.
    """

    def __init__(
        self,
        backend: str | Backend = "auto",
        cluster: Any = None,
        checkpoint: PathLike | None = None,
        progress: Progress | None = None,
        study: str = "",
    ) -> None:
        self._choice = backend
        self.progress: Progress = progress or (lambda done, total: None)
        self._name = backend if isinstance(backend, str) else backend.name
        self._folder, self._study = checkpoint, study
        self._checkpoints: Checkpoints | None = None
        self._done = self.expected = 0
        self._resumed, self._running = False, ExitStack()
        self._cluster = None if cluster is None else Cluster(cluster, self._name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, fault: object, _: object) -> None:
        self._running.close()
        if self._checkpoints and kind is None:
            self._checkpoints.clear()
        elif self._checkpoints:
            with suppress(InputError):  # the first fault is the one to report
                self._checkpoints.save()
        if self._cluster:
            self._cluster.close()
        if isinstance(fault, DeviceError):
            fault.name_checkpoint(self._folder if self._done else None)

    def local_backend(self) -> Backend:
        """The back end for work in this process. A cluster's client need not have its GPU."""
        return get_backend("cpu" if self._cluster else self._choice)

    def run(self, jobs: Sequence[Job]) -> Iterator[Sums]:
        """Each job's sums, in order."""
        local = self.local_backend()  # refuses an unusable back end before anything is read
        if self._folder is not None and self._checkpoints is None:
            name = self._name.partition(":")[0] if self._cluster else local.name
            self._checkpoints = Checkpoints(self._folder, name, self._study)
        self.expected = max(self.expected, self._done + sum(job.pairs for job in jobs))
        identities = [job.identity(self.local_backend) if self._checkpoints else "" for job in jobs]
        # Only the counts are kept, so that memory holds one job's sums at a time.
        starts = [self._load(identity).done for identity in identities]
        self._resume(sum(starts))
        tasks = ((job, c) for job, n in zip(jobs, starts, strict=True) for c in _chunks(job, n))
        results: Iterator[Sums]
        if self._cluster:
            results = self._cluster.map(tasks)
        else:
            serial = any(job.is_serial for job in jobs)
            lanes = [local] if serial else lanes_of(get_backends(self._choice))
            pairs = sum(job.pairs for job in jobs) - sum(starts)
            work = _local_tasks(tasks, -(-pairs // len(lanes)), local.batch_memory())
            grouped = in_order(work, lanes, self._report, ahead=len(lanes))
            results = chain.from_iterable(self._running.enter_context(closing(grouped)))
        for job, identity, start in zip(jobs, identities, starts, strict=True):
            state = self._load(identity) if start else State(0, {})
            if state.done != start:
                raise InputError(
                    "checkpoint: another study is using this folder; give each its own"
                )
            for chunk in _chunks(job, start):
                state = State(chunk.stop, merged(state.sums, next(results)))
                if self._checkpoints:
                    self._checkpoints.note(identity, state)
                self._done += len(chunk)
                self._report(0)
            yield state.sums
        next(results, None)  # lets the threads go

    def _load(self, identity: str) -> State:
        return self._checkpoints.load(identity) if self._checkpoints else State(0, {})

    def _resume(self, pairs: int) -> None:
        if pairs and not self._resumed:
            self._resumed = True
            logging.getLogger("simpiv").info(f"Resuming: {pairs:,} pairs come from the checkpoint.")
        if self._checkpoints and not pairs and not self._done:
            self._checkpoints.explain_fresh_start()
        self._done += pairs
        self._report(0)

    def _report(self, further: int) -> None:
        stop_if_asked()
        self.progress(self._done + further, self.expected)
