"""`correlate` beside pivtools: sizes, windows, threads, stages and the cost of uncertainty."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.cases import Case
from benchmarks.timing import ROUNDS, medians, ms, table, verdict
from simpiv.backends.cpu.backend import CpuBackend
from simpiv.backends.cpu.runtime import default_threads
from simpiv.backends.protocol import Backend

USUAL = (64, 32, 32)


@cache
def pair(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Drawn at 1024² at most, and tiled beyond that."""
    a, b = Case(shape=(min(size, 1024),) * 2).pair(0)
    tiles = (-(-size // 1024),) * 2
    return np.tile(a, tiles)[:size, :size].copy(), np.tile(b, tiles)[:size, :size].copy()


def race(
    backend: Backend, size: int, windows: tuple[int, ...], overlap: float, threads: int
) -> list[float]:
    """Seconds for simpiv and for pivtools."""
    device = CpuBackend(threads) if backend.name == "cpu" else backend
    programs = (
        peers.ours(windows, overlap, device),
        peers.pivtools(windows, overlap, (size, size), threads),
    )
    with threadpool_limits(threads):
        jobs = [partial(program, *pair(size)) for program in programs]
        return medians(*jobs, rounds=ROUNDS // 2)


def run(backend: Backend) -> bool:
    cores = default_threads()
    jobs = [(size, USUAL, 0.5, cores) for size in (512, 2048, 3200)]
    jobs += [(1024, (64, 32, 16), 0.75, cores), (1024, USUAL, 0.5, 1)]
    found = [race(backend, *job) for job in jobs]
    table(
        ("image", "windows", "overlap", "threads", "simpiv", "pivtools", "ratio"),
        (
            (f"{size}²", "/".join(map(str, w)), f"{o:.0%}", n, ms(a), ms(b), f"{b / a:.1f}×")
            for (size, w, o, n), (a, b) in zip(jobs, found, strict=True)
        ),
    )
    if backend.name == "cpu":
        _stages(cores)
    plain = peers.ours(USUAL, 0.5, backend)
    with_unc = peers.ours(USUAL, 0.5, backend, uncertainty="correlation-statistics")
    one, unc, ten = medians(
        partial(plain, *pair(1024)), partial(with_unc, *pair(1024)), partial(plain, *pair(3200))
    )
    growth, extra = ten / 3200**2 / (one / 1024**2), unc / one - 1
    print()
    return all(
        [
            verdict(f"a pixel takes {growth:.2f}× as long at 10 MP as at 1 (1.3×)", growth <= 1.3),
            verdict(f"correlation statistics add {extra:.0%} (50 % at most)", extra <= 0.5),
        ]
    )


def _stages(threads: int) -> None:
    backend = CpuBackend(threads)
    spent: dict[str, float] = defaultdict(float)

    def timed(name: str, primitive: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        result = primitive(*arguments)
        label = f"{name}, {arguments[2].width} px" if name == "correlate" else name
        spent[label] += time.perf_counter() - start
        return result

    stages = "ingest filter correlate deform track unsettled validate replace resample"
    for name in stages.split():
        setattr(backend, name, partial(timed, name, getattr(backend, name)))
    job, rounds = partial(peers.ours(USUAL, 0.5, backend), *pair(1024)), []
    for _ in range(2 * ROUNDS):
        spent.clear()
        start = time.perf_counter()
        job()
        spent["Python around them"] = time.perf_counter() - start - sum(spent.values())
        rounds.append(list(spent.values()))
    table(("stage, all passes", "time"), zip(spent, map(ms, np.median(rounds, 0)), strict=True))
