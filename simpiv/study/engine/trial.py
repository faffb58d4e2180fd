"""The Monte Carlo loop: one run of one setup, as a job for the scheduler."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache, partial
from weakref import WeakKeyDictionary

import numpy as np

from simpiv.backends.protocol import Backend, DeviceArray
from simpiv.core.errors import BackendError, InputError
from simpiv.core.setup import Setup
from simpiv.core.setup.flow import PythonFlow
from simpiv.piv.geometry import Geometry
from simpiv.piv.multipass import Correlator, Vectors, correlator_for
from simpiv.study.engine.background import frames_to_correlate
from simpiv.study.engine.calibration import measurement_geometry
from simpiv.study.engine.chain import Fractions, MeasurementChain, correlation_bytes
from simpiv.study.engine.external import ExternalCorrelator, PivFunction
from simpiv.study.engine.sums import Advance, Batch, ErrorAccumulator, Observer, Sums
from simpiv.synth.scene import Scene

MakeObserver = Callable[[MeasurementChain], Observer]
FAULT = "fixed/fault"


@dataclass
class _Preparation:
    """What a trial keeps in this process: the scene that checked it, until a chain takes that."""

    scenes: list[Scene] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)


_preparations: WeakKeyDictionary["Trial", _Preparation] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Trial:
    """The pairs of one `run` of a setup. Runs with different numbers are independent.

    `correlator` replaces ours. Each of `observers` makes a further accumulator for a chunk.
    A trial that `may_fail` gives an InputError, such as a target not found, as the sum FAULT: only
    sums come back from a cluster or a checkpoint.
    """

    setup: Setup
    run: int = 0
    correlator: PivFunction | None = None
    observers: tuple[MakeObserver, ...] = ()
    may_fail: bool = False

    def __post_init__(self) -> None:
        if self.correlator is not None and not callable(self.correlator):
            raise InputError("correlator: give a function f(a, b), or None for simpiv's own")
        # Making the scene refuses an absurd size before any work starts.
        _preparations[self] = _Preparation([Scene(self.setup)])
        self.setup.processing.refuse_ensemble()

    @property
    def pairs(self) -> int:
        return self.setup.run.pairs

    @property
    def is_serial(self) -> bool:
        return self.correlator is not None or isinstance(self.setup.flow, PythonFlow)

    @property
    def scene(self) -> Scene:
        """The scene, on no back end."""
        return next(iter(_preparations[self].scenes), None) or Scene(self.setup)

    @property
    def bytes_per_pair(self) -> int:
        """About the memory that each pair of a batch takes."""
        scene = self.scene
        return scene.bytes_per_pair + max(correlation_bytes(c.shape) for c in scene.cameras)

    def identity(self, backend: Callable[[], Backend]) -> str:
        """A checkpoint's key. The user's correlator enters by its result for the first pair."""
        names = [getattr(make, "__qualname__", make) for make in self.observers]
        identity = f"{self.setup.fingerprint()} {self.run} {names}"
        if self.correlator is not None:
            probe = self.sums(range(1), backend(), lambda done: None)
            identity += hashlib.sha256(b"".join(a.tobytes() for a in probe.values())).hexdigest()
        return identity

    def chain(self, backend: Backend) -> MeasurementChain:
        """The trial made ready on a back end, kept for the chunks that follow."""
        with _preparations.setdefault(self, _Preparation()).lock:
            return _recent_chains(backend)(self)

    def sums(self, pairs: range, backend: Backend, advance: Advance) -> Sums:
        """The sums of a chunk. `advance` is told how many of its pairs are under way or done."""
        try:
            return self._chunk_sums(pairs, backend, advance)
        except InputError as error:
            if isinstance(error, BackendError) or not self.may_fail:
                raise
            return {FAULT: np.array(str(error))}

    def _chunk_sums(self, pairs: range, backend: Backend, advance: Advance) -> Sums:
        try:
            return chunk_sums(self.chain(backend), pairs, self.observers, advance, self.is_serial)
        except MemoryError:
            raise InputError(
                f"backend: {backend.name} has too little memory for a single pair; lower "
                "camera.resolution, the seeding or processing.overlap"
            ) from None


@lru_cache(maxsize=16)
def _recent_chains(backend: Backend) -> Callable[[Trial], MeasurementChain]:
    return lru_cache(maxsize=2)(partial(_chain, backend))


def _chain(backend: Backend, trial: Trial) -> MeasurementChain:
    setup, run, unused = trial.setup, trial.run, _preparations[trial].scenes
    scene = unused.pop() if unused else Scene(setup)
    scene.backend, geometry = backend, measurement_geometry(setup, backend, run)
    if trial.correlator is not None:
        external = ExternalCorrelator(trial.correlator, scene, run, geometry)
        return MeasurementChain(scene, run, geometry, external.grid, external)
    return correlating_chain(scene, run, geometry)


@dataclass(frozen=True)
class _Correlation:
    """From pair numbers to each camera's images, and on to its vectors."""

    frames: Callable[[range], list[DeviceArray]]
    correlators: tuple[Correlator, ...]

    def __call__(self, pairs: range) -> list[Vectors]:
        cameras = zip(self.correlators, self.frames(pairs), strict=True)
        return [correlator(images) for correlator, images in cameras]


def correlating_chain(scene: Scene, run: int, geometry: Geometry) -> MeasurementChain:
    """A scene's images through our own correlator, with the processing of its setup."""
    processing = scene.setup.processing
    correlators = tuple(correlator_for(scene.backend, view, processing) for view in geometry.views)
    correlation = _Correlation(frames_to_correlate(scene, run), correlators)
    return MeasurementChain(scene, run, geometry, correlators[0].grid, correlation)


def chunk_sums(
    chain: MeasurementChain,
    pairs: range,
    observers: Sequence[MakeObserver],
    advance: Advance,
    serial: bool = True,
) -> Sums:
    """The sums of consecutive pairs. Out of memory, it starts them again with half the batch.

    Unless they are `serial`, as a user's function must be, spare threads take batches of their own.
    """
    team = chain.backend.team
    while True:
        threads = 1 if serial else max(team.spare + 1, 1)
        count = -(-len(pairs) // (chain.batch_size.pairs * threads)) * threads
        size = -(-len(pairs) // count)
        parts = [pairs[start : start + size] for start in range(0, len(pairs), size)]
        try:
            if serial or team.threads == 1:
                return _summed(chain, map(chain.measure, parts), observers, advance)
            with closing(team.map(chain.measure, parts, size * chain.bytes_per_pair)) as batches:
                return _summed(chain, batches, observers, advance)
        except MemoryError as error:
            chain.batch_size.halve(size, error)


def _summed(
    chain: MeasurementChain,
    batches: Iterable[Batch],
    more: Sequence[MakeObserver],
    advance: Advance,
) -> Sums:
    nodes, run, flow = len(chain.x) * len(chain.y), chain.scene.setup.run, chain.scene.flow
    instants = flow.distinct_pairs(run.pairs) if flow.pairs_are_correlated(run.interval) else 1
    errors = ErrorAccumulator(chain.backend, chain.geometry.components, nodes, run.pairs, instants)
    observers: list[Observer] = [errors, Fractions(chain), *(make(chain) for make in more)]
    done = 0
    for batch in batches:
        for observer in observers:
            observer.add(batch)
        advance(done := done + len(batch.pairs))
    sums = chain.description() | {f"backend/{chain.backend.name}": np.array(float(done))}
    for observer in observers:
        sums |= observer.sums()
    return sums


def sums_together(trials: Sequence[Trial], backend: Backend, advance: Advance) -> list[Sums]:
    """The sums of whole, small trials. Those that share a correlator make one batch."""
    try:
        chains = [trial.chain(backend) for trial in trials]
        alike: dict[tuple[Correlator, ...], list[MeasurementChain]] = defaultdict(list)
        for chain in chains:
            alike[chain.correlate.correlators].append(chain)  # type: ignore[attr-defined]
        batches = {c: b for group in alike.values() for c, b in _measured_together(group).items()}
        advance(0)
        pairs = zip(chains, trials, strict=True)
        return [_summed(c, [batches[c]], trial.observers, lambda done: None) for c, trial in pairs]
    except (InputError, MemoryError) as error:
        if isinstance(error, BackendError):
            raise
    # One at a time, each fault is its own trial's, and a batch can shrink.
    return [trial.sums(range(trial.pairs), backend, lambda done: advance(0)) for trial in trials]


def _measured_together(chains: list[MeasurementChain]) -> dict[MeasurementChain, Batch]:
    backend, ranges = chains[0].backend, [range(chain.scene.setup.run.pairs) for chain in chains]
    stages: list[_Correlation] = [chain.correlate for chain in chains]  # type: ignore[misc]
    size = sum(len(r) * chain.bytes_per_pair for chain, r in zip(chains, ranges, strict=True))
    with backend.team.holding(size):
        frames = [stage.frames(pairs) for stage, pairs in zip(stages, ranges, strict=True)]
        cameras = zip(stages[0].correlators, zip(*frames, strict=True), strict=True)
        vectors = [correlator(backend.concatenate(images)) for correlator, images in cameras]
    batches, start = {}, 0
    for chain, pairs in zip(chains, ranges, strict=True):
        own = [camera.of_pairs(slice(start, start + len(pairs))) for camera in vectors]
        batches[chain] = chain.compared(
            pairs, own, chain.scene.truth(chain.nodes, pairs, chain.run)
        )
        start += len(pairs)
    return batches
