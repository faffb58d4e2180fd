"""Chunks and small trials on several threads."""

import threading

import numpy as np
import pytest

import simpiv
from simpiv.backends.cpu.backend import CpuBackend
from simpiv.study.doctor import wake_setup
from simpiv.study.engine.lanes import in_order, lanes_of
from simpiv.study.engine.scheduler import Scheduler
from simpiv.study.engine.trial import Trial

pytestmark = pytest.mark.filterwarnings("ignore::simpiv.core.errors.SimpivWarning")


def test_the_next_task_is_under_way_before_the_last_is_fetched():
    second_began = threading.Event()
    tasks = [lambda *_: second_began.wait(30), lambda *_: second_began.set(), lambda *_: "last"]
    assert list(in_order(tasks, lanes_of([CpuBackend(2)]), print)) == [True, None, "last"]


def test_closing_stops_the_work_at_its_next_batch():
    def endless(backend, advance):
        while True:
            advance(0)

    results = in_order([lambda *_: 1, endless], lanes_of([CpuBackend(2)]), print)
    assert next(results) == 1
    results.close()
    assert not [thread for thread in threading.enumerate() if "simpiv-lane" in thread.name]


def test_trials_give_the_same_bits_together_as_alone(backend):
    base = wake_setup(72, 64, 2).override({"processing.uncertainty": "correlation-statistics"})
    changes = [{}, {"laser.dt": 3e-4}, {"processing.windows": (32, 16)}, {"particles.ppp": 0.01}]
    trials = [Trial(base.override(change), run) for run, change in enumerate(changes * 2)]
    with Scheduler(backend) as scheduler:
        for trial, together in zip(trials, list(scheduler.run(trials)), strict=True):
            np.testing.assert_equal(together, trial.sums(range(2), backend, lambda done: None))


@pytest.mark.parametrize("pairs", [5, 150])
def test_a_run_is_the_same_on_any_number_of_threads(pairs):
    one, *more = (simpiv.run(wake_setup(72, 64, pairs), CpuBackend(n)) for n in (1, 3, 16))
    assert all(result.identical(one) for result in more)


def test_a_runs_sample_is_the_same_whether_it_was_kept_or_measured_again(backend):
    keeping, fresh = (Trial(wake_setup(72, 64, 3)).chain(backend) for _ in range(2))
    keeping.to_keep = [1]
    keeping.measure(range(3))
    keeping.correlate = None
    np.testing.assert_equal(tuple(keeping.on_host(1)), tuple(fresh.on_host(1)))
