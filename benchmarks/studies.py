"""The ratios that a study's speed rests on, each measured in five runs."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from numba.core.dispatcher import Dispatcher

import simpiv
from benchmarks import peers, speed
from benchmarks.timing import medians, ms, table, verdict
from simpiv.backends.cpu.backend import CpuBackend
from simpiv.backends.cpu.runtime import default_threads
from simpiv.backends.protocol import Backend
from simpiv.core.setup import Setup

FLOWS = {
    "uniform": {"kind": "uniform", "velocity": ["5 m/s", "-2 m/s", "0 m/s"]},
    "turbulent wake": {"kind": "wake", "velocity": ["10 m/s", "0 m/s", "0 m/s"], "width": "20 mm"},
}
RUNS, PAIRS, SERIES = 5, 32, 8
IMPORTS = "import numba, xarray, matplotlib.pyplot"


class Ratio(NamedTuple):
    """Of two times in seconds. Its target is `least` or `most`, if it has one."""

    name: str
    over: float
    under: float
    least: float = 0
    most: float = np.inf


def setup(flow: str, size: int, pairs: int) -> Setup:
    """0.05 ppp of 2.4 px particles, with shot and read noise."""
    camera = {
        "resolution": [size, size],
        "pixel_pitch": "6.5 um",
        "focal_length": "105 mm",
        "f_number": 11,
        "magnification": 0.11,
        "peak_counts": 1000,
        "read_noise": 5,
    }
    return Setup.from_dict(
        {
            "flow": FLOWS[flow],
            "particles": {"diameter": "1 um", "ppp": 0.05},
            "laser": {"thickness": "1 mm", "dt": "50 us"},
            "camera": [camera],
            "run": {"pairs": pairs},
        }
    )


def beside_peers(backend: Backend) -> Iterator[Ratio]:
    """A lone call comes after a pause, and finds the caches cold and the threads asleep."""
    usual, images = (speed.USUAL, 0.5), speed.pair(1024)
    ours = partial(peers.ours(*usual, backend), *images)
    theirs = partial(peers.pivtools(*usual, (1024, 1024), default_threads()), *images)
    ideal, pairs = setup("uniform", 1024, 1000), count()

    def generating(setup: Setup) -> Callable[[], object]:
        return lambda: simpiv.generate(setup, next(pairs), backend)

    for name, jobs, least in (
        ("pivtools ÷ `correlate`", (theirs, ours), 6),
        ("synthpix ÷ `generate`", (peers.synthpix(1024, 0.05, 2.4), generating(ideal)), 10),
    ):
        yield Ratio(f"{name}, a lone pair", *medians(*jobs, rounds=7), least=least)
        yield Ratio(f"{name}, {SERIES} in a row", *_in_a_row(*jobs), least=least)
    typical = generating(ideal.override({"conditions": "typical"}))
    yield Ratio("`generate`, typical ÷ ideal", *_in_a_row(typical, generating(ideal)), most=1.5)


def _in_a_row(*jobs: Callable[[], object]) -> list[float]:
    def series(job: Callable[[], object]) -> None:
        for _ in range(SERIES):
            job()

    return [each / SERIES for each in medians(*(partial(series, job) for job in jobs), rounds=3)]


def monte_carlo(backend: Backend) -> Iterator[Ratio]:
    for flow in FLOWS:
        study = setup(flow, 1024, PAIRS)
        pairs = [simpiv.generate(study, n, backend).image.values[0] for n in range(PAIRS)]
        whole, alone = medians(
            partial(simpiv.simulate, study, backend),
            lambda pairs=pairs: [simpiv.correlate(*pair, backend=backend) for pair in pairs],
            rounds=1,
        )
        name = f"a Monte Carlo pair ÷ its `correlate`, {flow}"
        yield Ratio(name, whole / PAIRS, alone / PAIRS, most=1.3)


def small_trials(backend: Backend) -> Iterator[Ratio]:
    """Each call has values of its own, so that nothing is kept from the last."""
    base, nudges, done = setup("turbulent wake", 256, 4), count(), {}

    def around(middle: float, steps: int = 2) -> list[float]:
        return (np.linspace(0.8, 1.2, steps) * middle * (1 + 1e-5 * next(nudges))).tolist()

    def note(name: str) -> dict[str, Any]:
        return {"progress": lambda pairs, total: done.update({name: pairs})}

    def sweep() -> None:
        simpiv.sweep(base, "laser.dt", around(50e-6, 32), backend, **note("a sweep"))

    def doe() -> None:
        factors = {"laser.dt": around(50e-6), "laser.thickness": around(1e-3)}
        table = {"factors": factors | {"camera.f_number": around(11)}, "replicates": 4}
        simpiv.doe(base.override({"doe": table}), backend, **note("a DOE"))

    def optimize() -> None:
        ranges = {"laser.dt": around(50e-6), "laser.thickness": around(1e-3)}
        table = {"ranges": ranges, "candidates": 30, "confirm_pairs": 4}
        simpiv.optimize(base.override({"optimize": table}), backend, **note("an optimisation"))

    single = partial(simpiv.simulate, base.override({"run.pairs": 128}), backend)
    whole, *studies = medians(single, sweep, doe, optimize, rounds=3)
    for (name, pairs), seconds in zip(done.items(), studies, strict=True):
        yield Ratio(f"{name} ÷ one run, 256²", seconds * 128 / pairs, whole, most=1.3)


def _on_threads(size: int, pairs: int, threads: int) -> None:
    simpiv.simulate(setup("turbulent wake", size, pairs), _cpu(threads))


_cpu = cache(CpuBackend)


def _in_two_processes(pool: ProcessPoolExecutor, size: int, pairs: int) -> None:
    for half in [pool.submit(_on_threads, size, pairs // 2, 1) for _ in range(2)]:
        half.result()


def threads(backend: Backend) -> Iterator[Ratio]:
    """Two processes share nothing, and so show the most that this machine gives."""
    for size, pairs in ((1024, PAIRS), (256, 256)) if backend.name == "cpu" else ():
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            jobs = [partial(_on_threads, size, pairs, threads) for threads in (1, 2)]
            one, two, apart = medians(
                *jobs, partial(_in_two_processes, pool, size, pairs), rounds=3
            )
        yield Ratio(f"one thread ÷ two, {size}²", one, two, least=1.8)
        yield Ratio(f"one thread ÷ two processes, {size}²", one, apart)
        long = partial(_on_threads, size, 2 * pairs, 1)
        whole, kernels = _with_kernels_timed(long)
        name = f"outside the kernels ÷ a pair, {size}²"
        yield Ratio(name, (whole - kernels) / (2 * pairs), whole / (2 * pairs), most=0.02)


def _with_kernels_timed(job: Callable[[], object]) -> tuple[float, float]:
    """The seconds of a job on one thread, and those inside kernels, which hold no GIL."""
    inside = 0.0

    def timed(kernel: Any, *arguments: Any) -> Any:
        nonlocal inside
        start = time.perf_counter()
        result = kernel(*arguments)
        inside += time.perf_counter() - start
        return result

    modules = [m for name, m in sys.modules.items() if name.startswith("simpiv.backends.cpu.")]
    with ExitStack() as patches:
        for module in modules:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher):
                    patches.enter_context(patch.object(module, name, partial(timed, value)))
        start = time.perf_counter()
        job()
        return time.perf_counter() - start, inside


def the_command(backend: Backend) -> Iterator[Ratio]:
    def python(*words: str, **variables: str) -> None:
        subprocess.run(
            [sys.executable, *words], env=os.environ | variables, check=True, capture_output=True
        )

    def example(cold: bool) -> None:
        with tempfile.TemporaryDirectory() as folder:
            words = "-m", "simpiv", "run", "-o", f"{folder}/run", "--backend", backend.name
            python(*words, **({"NUMBA_CACHE_DIR": f"{folder}/kernels"} if cold else {}))

    warm, imports = medians(partial(example, False), partial(python, "-c", IMPORTS), rounds=3)
    yield Ratio("a warm `simpiv run` ÷ the imports", warm, imports, most=2.5)
    start = time.perf_counter()
    example(cold=True)
    yield Ratio(
        "the first run's compilation ÷ the imports", time.perf_counter() - start - warm, imports
    )


def _cells(runs: list[Ratio]) -> tuple[list[str], bool]:
    name, _, _, least, most = runs[0]
    over, under = np.array([run[1:3] for run in runs]).T
    low, middle, high = np.percentile(over / under, [0, 50, 100])
    target = f"≥ {least:g}" if least else f"≤ {most:g}" if most < np.inf else ""
    times = " ÷ ".join(ms(np.median(each)) for each in (over, under))
    return [name, times, f"{middle:.3g}", f"{low:.3g}–{high:.3g}", target], least <= middle <= most


def run(backend: Backend) -> bool:
    found = defaultdict(list)
    with warnings.catch_warnings(action="ignore", category=simpiv.SimpivWarning):
        for _ in range(RUNS):
            for part in (beside_peers, monte_carlo, small_trials, threads, the_command):
                for ratio in part(backend):
                    found[ratio.name].append(ratio)
    rows = list(map(_cells, found.values()))
    table(("ratio", "times", "median", "range", "target"), (cells for cells, _ in rows))
    print()
    passed = [verdict(f"{cells[0]} {cells[-1]}", met) for cells, met in rows if cells[-1]]
    return all(passed)
