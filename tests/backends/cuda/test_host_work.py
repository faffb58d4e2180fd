"""How much the host does for a card: Python calls, launches and waits. A card outruns all three."""

import pytest

import simpiv
from simpiv.piv.geometry import View
from simpiv.study.doctor import wake_setup
from simpiv.study.engine.scheduler import Scheduler
from simpiv.study.engine.trial import Trial
from simpiv.study.measured.batches import SeriesCorrelator
from tests.backends.cuda.calls import counted_calls
from tests.backends.cuda.emulator import emulated

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning"),
]

SETUP = wake_setup(64, 64, pairs=16)


def second_time(job):
    """The calls, launches and waits of `job(backend, 1)`, once `job(backend, 0)` has run."""
    backend = emulated()
    job(backend, 0)
    backend.gpu.launches = backend.gpu.waits = 0
    with counted_calls() as calls:
        job(backend, 1)
    return calls.total(), backend.gpu.launches, backend.gpu.waits


def trials(count, pairs):
    def job(backend, turn):
        times = (SETUP.laser.dt * (1 + (turn + n / count) / 9) for n in range(count))
        setups = (SETUP.override({"laser.dt": dt, "run.pairs": pairs}) for dt in times)
        with Scheduler(backend) as scheduler:
            list(scheduler.run([Trial(setup) for setup in setups]))

    return job


def test_a_new_trial_of_sixteen_pairs():
    calls, launches, waits = second_time(trials(1, 16))
    assert calls <= 8_800 and launches <= 200 and waits <= 20


def test_small_trials_share_the_correlators_launches():
    # Images and sums are each trial's own, and are about a third of its launches.
    assert second_time(trials(8, 2))[1] < 2 / 3 * 8 * second_time(trials(1, 2))[1]


def test_sixty_four_recorded_pairs():
    pairs = [(n, [simpiv.generate(SETUP, n, "cpu").image.values[0]]) for n in range(64)]

    def job(backend, turn):
        list(SeriesCorrelator(backend, SETUP.processing, View((64, 64))).fields(pairs))

    calls, launches, waits = second_time(job)
    assert calls <= 10_000 and launches <= 200 and waits <= 20
