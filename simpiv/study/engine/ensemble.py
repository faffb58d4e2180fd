"""A simulated ensemble: each reading of its pairs is a job for the scheduler."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from simpiv.backends.protocol import Backend, DeviceArray
from simpiv.core.setup import Setup
from simpiv.piv.ensemble import EnsembleCorrelator, Reading
from simpiv.study.engine.batching import BatchSize
from simpiv.study.engine.chain import Fractions, MeasurementChain
from simpiv.study.engine.scheduler import Scheduler
from simpiv.study.engine.sums import Advance, ErrorAccumulator, Sums, section
from simpiv.study.engine.trial import Trial
from simpiv.uncertainty.fields import ratio


def together(cameras: Iterable[Sums]) -> Sums:
    """Each camera's arrays in one set, as checkpoints store them."""
    return {f"{n}/{name}": a for n, arrays in enumerate(cameras) for name, a in arrays.items()}


def of_camera(arrays: Sums, camera: int) -> Sums:
    """One camera's part of what `together` gave."""
    return section(arrays, f"{camera}/")


def _correlators(chain: MeasurementChain) -> list[EnsembleCorrelator]:
    processing = chain.scene.setup.processing
    return [
        EnsembleCorrelator(chain.backend, view.shape, processing, view.mask, view.dewarp)
        for view in chain.geometry.views
    ]


def _add(reading: Reading, images: DeviceArray, size: BatchSize) -> None:
    """Add a batch, in parts if memory cannot hold it whole."""
    list(size.map(lambda part: reading.add(images[part]), len(images)))


@dataclass(frozen=True, eq=False)
class _ReadingJob:
    """One reading of a trial's images, which are drawn anew. The first also sums their truth."""

    trial: Trial
    number: int
    known: Sums
    is_serial = True  # the summed planes are too large to hold one set for each thread

    @property
    def pairs(self) -> int:
        return self.trial.pairs

    def identity(self, backend: Callable[[], Backend]) -> str:
        return f"{self.trial.identity(backend)} ensemble {self.number}"

    def sums(self, pairs: range, backend: Backend, advance: Advance) -> Sums:
        chain = self.trial.chain(backend)
        cameras = enumerate(_correlators(chain))
        readings = [c.reading(self.number, of_camera(self.known, n)) for n, c in cameras]
        truth, fluid = np.zeros((2, 3, len(chain.x) * len(chain.y)))

        def draw(part: slice) -> tuple[slice, list]:
            return part, chain.scene.frames(pairs[part], chain.run)

        for part, frames in chain.batch_size.map(draw, len(pairs)):
            for reading, images in zip(readings, frames, strict=True):
                _add(reading, images, chain.batch_size)
            for velocity in () if self.number else chain.truth_on_host(chain.nodes, pairs[part]):
                truth, fluid = truth + np.nan_to_num(velocity), fluid + np.isfinite(velocity)
            advance(part.stop)
        sums = together(reading.sums() for reading in readings)
        sums |= {} if self.number else {"truth": truth, "fluid": fluid}
        return sums | {f"backend/{backend.name}": np.array(float(len(pairs)))}


def ensemble_sums(setup: Setup, scheduler: Scheduler) -> tuple[Sums, MeasurementChain]:
    """The sums of a run whose one sample is the ensemble's field, and the chain that it took.

    The truth is the mean over the pairs, at each node over those in which it is fluid.
    """
    trial = Trial(setup.override({"processing.ensemble": False}))
    chain = trial.chain(backend := scheduler.local_backend())
    cameras = list(enumerate(_correlators(chain)))
    readings = cameras[0][1].readings
    scheduler.expected = readings * trial.pairs
    known: Sums = {}
    for number in range(readings):
        (sums,) = scheduler.run([_ReadingJob(trial, number, known)])
        known = together(
            c.learn(number, of_camera(known, n), of_camera(sums, n)) for n, c in cameras
        )
        if number == 0:
            truth = backend.asarray(ratio(sums["truth"], sums["fluid"])[None].astype(np.float32))
    batch = chain.compared(range(1), [c.vectors(of_camera(known, n)) for n, c in cameras], truth)
    errors = ErrorAccumulator(backend, chain.geometry.components, len(chain.x) * len(chain.y), 1)
    found = chain.description() | {name: sums[name] for name in sums if name.startswith("backend/")}
    for observer in (errors, Fractions(chain)):
        observer.add(batch)
        found |= observer.sums()
    return found, chain
