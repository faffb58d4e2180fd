"""Peak resident memory, each job in a process of its own."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import simpiv
from benchmarks import peers, speed, studies
from benchmarks.timing import table, verdict
from simpiv.backends.cpu.backend import CpuBackend
from simpiv.backends.protocol import Backend


def _correlate(backend: str, size: int) -> None:
    simpiv.correlate(*speed.pair(size), backend=backend)


def _pivtools(backend: str, size: int) -> None:
    peers.pivtools(speed.USUAL, 0.5, (size, size), 2)(*speed.pair(size))


def _simulate(backend: str, pairs: int) -> None:
    simpiv.simulate(studies.setup("turbulent wake", 1024, pairs), backend)


def _on_many_threads(backend: str, threads: int) -> None:
    simpiv.simulate(studies.setup("turbulent wake", 1024, 512), CpuBackend(threads))


def _peak_of(job: Callable[[str, int], None], backend: str, amount: int) -> float:
    job(backend, amount)
    # getrusage would count the parent's peak as well.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def run(backend: Backend) -> bool:
    jobs = {
        "correlate, 1024²": (_correlate, 1024),
        "pivtools, 1024²": (_pivtools, 1024),
        "correlate, 25 MP": (_correlate, 5000),
        "pivtools, 25 MP": (_pivtools, 5000),
        "simulate, 100 pairs of 1024²": (_simulate, 100),
        "simulate, 1,000 pairs of 1024²": (_simulate, 1000),
        "simulate, 512 pairs of 1024² on 64 threads": (_on_many_threads, 64),
    }
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        peaks = [pool.submit(_peak_of, job, backend.name, n).result() for job, n in jobs.values()]
    table(("job", "peak memory"), zip(jobs, (f"{peak:.0f} MB" for peak in peaks), strict=True))
    pair, _, large, _, hundred, thousand, many = peaks
    print()
    return all(
        [
            verdict("under 1 GB at 1024²", max(pair, hundred, thousand, many) < 1000),
            verdict("under 2 GB at 25 MP", large < 2000),
            verdict("no growth from 100 to 1,000 pairs", thousand < 1.1 * hundred),
        ]
    )
