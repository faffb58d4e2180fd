"""An estimate, not a measurement, of the most pairs a second that an RTX 4090 could do.

    python -m benchmarks.cuda_bound

NVRTC's PTX for sm_89 is run on the CPU for two pairs, and its threads count their instructions,
their loads and stores, and the bytes. A launch takes as long as the slowest of three: memory,
issuing instructions, and the L1 cache. The host's time is measured on a GPU that runs nothing.
"""

import argparse
import mmap
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import simpiv
from benchmarks.timing import table, verdict
from simpiv.backends.cuda import source
from simpiv.backends.cuda.backend import CudaBackend
from simpiv.backends.cuda.shapes import WARP, blocks
from simpiv.backends.cuda.signatures import signatures
from simpiv.backends.protocol import Backend
from simpiv.core.setup import Setup
from simpiv.study.doctor import LEAST_SHARE, TOLERANCE, wake_setup
from simpiv.study.engine.scheduler import CHUNK, Scheduler
from simpiv.study.engine.trial import Trial
from simpiv.study.optimize.field_error import CommonPoints
from tests.backends.cuda import emulator, nvrtc, ptx

# The RTX 4090: 128 multiprocessors at 2.52 GHz. Each clock, one issues an instruction for 128
# threads, and serves 32 words from its L1 cache and shared memory.
BYTES_PER_SECOND = 1008e9
INSTRUCTIONS_PER_SECOND = 128 * 2.52e9 * 128
ACCESSES_PER_SECOND = 128 * 2.52e9 * 32
# What one multiprocessor holds.
REGISTERS, SHARED_BYTES, WARPS, BLOCKS = 65536, 100 * 1024, 48, 24
RESERVED_BYTES = 1024  # of shared memory, for each block

PAIRS = 2
IMAGING = "particles", "render"  # the modules that make images
# Bytes, instructions, accesses and seconds of a pair, by kernel, threads and dynamic shared bytes.
Costs = dict[tuple[str, int, int], np.ndarray]


class IdleGpu(emulator.Gpu):
    """Takes launches and copies, and runs none. What comes back is zero, so no pass is repeated."""

    def __init__(self) -> None:
        super().__init__(memory=24 * 2**30)
        self._zeros = np.frombuffer(mmap.mmap(-1, self.memory // 2), np.uint8)
        self.stream.put = lambda work: None
        self.cuda.Stream = lambda non_blocking: self.stream

    def new_memory(self, size: int) -> np.ndarray:
        return self._zeros[:size]

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> emulator.Array:
        return self.empty(shape, dtype)

    def asarray(self, a: np.ndarray) -> emulator.Array:
        return self.empty(a.shape, a.copy().dtype)


def occupancy(resources: nvrtc.Resources, block: int, shared: int) -> float:
    """The share of a multiprocessor's warps that a kernel can fill."""
    warps = block // WARP
    # Registers go to a warp by 256, from one of four equal files.
    by_registers = REGISTERS // 4 // (blocks(resources.registers * WARP, 256) * 256) * 4 // warps
    by_shared = SHARED_BYTES // (blocks(resources.shared + shared, 128) * 128 + RESERVED_BYTES)
    return min(by_registers, by_shared, WARPS // warps, BLOCKS) * warps / WARPS


def costs_per_pair(setup: Setup) -> tuple[Costs, bool]:
    """What the compiled kernels did, and whether their result is the CPU's."""
    gpu = ptx.CountingGpu(memory=2**32, order=emulator.Order.FORWARD)
    found, expected = (simpiv.simulate(setup, b).u_bias_px for b in (CudaBackend(gpu, 0), "cpu"))
    rates = BYTES_PER_SECOND, INSTRUCTIONS_PER_SECOND, ACCESSES_PER_SECOND
    totals: Costs = defaultdict(lambda: np.zeros(4))
    for name, (_, _, block, shared, _), (instructions, accesses, moved) in gpu.counted:
        work = np.array([moved, instructions, accesses]) / setup.run.pairs
        totals[name, block, shared] += *work, max(work / rates)
    close = np.isclose(found, expected, rtol=0, atol=TOLERANCE, equal_nan=True)
    return totals, close.mean() >= LEAST_SHARE


def _makes_images(kernel: str) -> bool:
    return signatures()[kernel].module in IMAGING


def seconds(costs: Costs, wanted: Callable[[str], bool] = bool) -> float:
    return sum(cost[3] for (name, _, _), cost in costs.items() if wanted(name))


def rows(costs: Costs, compiled: dict[str, nvrtc.Resources]) -> Iterator[tuple[Any, ...]]:
    for (name, block, shared), cost in costs.items():
        own = compiled[name]
        needs = block, own.registers, f"{own.shared + shared:,}"
        yield f"`{name}`", *needs, f"{occupancy(own, block, shared):.0%}", cells(cost)


def cells(cost: np.ndarray) -> str:
    return f"{cost[0] / 1e6:.2f} | {cost[1] / 1e6:,.1f} | {cost[2] / 1e6:.1f} | {cost[3] * 1e6:.1f}"


def host_seconds(job: Callable[[Backend, int], object], pairs: int) -> float:
    """The CPU time that each further pair costs the host. The emulator's calls stand for CuPy's."""
    backend, times = CudaBackend(IdleGpu(), 0), []
    for count in (pairs, *[pairs, 3 * pairs] * 3):
        start = time.process_time()
        job(backend, count)
        times.append(time.process_time() - start)
    return (min(times[2::2]) - min(times[1::2])) / (2 * pairs)


def long_run(setup: Setup, backend: Backend, pairs: int) -> None:
    with Scheduler(backend) as scheduler:
        list(scheduler.run([Trial(setup.override({"run.pairs": pairs}))]))


def short_trials(setup: Setup, observers: tuple[Any, ...], backend: Backend, pairs: int) -> None:
    times = np.random.default_rng(pairs).uniform(0.8, 1.2, pairs // 16) * setup.laser.dt
    setups = (setup.override({"run.pairs": 16, "laser.dt": dt}) for dt in times)
    with Scheduler(backend) as scheduler:
        list(scheduler.run([Trial(each, observers=observers) for each in setups]))


def generating(setup: Setup, backend: Backend, pairs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        simpiv.write_images(setup.override({"run.pairs": pairs}), folder, backend)


def correlating(folder: Path, backend: Backend, pairs: int) -> None:
    files = sorted(folder.glob("*.tif"))[: 2 * pairs]
    with tempfile.TemporaryDirectory() as output:
        simpiv.correlate_files(files, Path(output, "vectors.nc"), backend=backend)


def commands(setup: Setup, costs: dict[str | None, Costs]) -> Iterator[tuple[str, float, float]]:
    """Each job, with the seconds that a pair takes the card and the host."""
    whole, imaging = seconds(costs[None]), seconds(costs[None], _makes_images)
    for method, own in costs.items():
        job = partial(long_run, setup.override({"processing.uncertainty": method}))
        yield f"`run`, uncertainty {method or 'none'}", seconds(own), host_seconds(job, 8 * CHUNK)
    points = (CommonPoints(((-0.01, 0.01),) * 2),)
    for name, observers in {"`doe`": (), "`optimize` and `sweep`": points}.items():
        host = host_seconds(partial(short_trials, setup, observers), 4 * CHUNK)
        yield f"{name}, trials of 16 pairs", whole, host
    yield "`generate`, to files", imaging, host_seconds(partial(generating, setup), 16)
    with tempfile.TemporaryDirectory() as folder:
        simpiv.write_images(setup.override({"run.pairs": 96}), folder, "cpu")
        host = host_seconds(partial(correlating, Path(folder)), 32)
    yield "`correlate`, from files", whole - imaging, host


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--side", type=int, default=1024, help="of the images, in px")
    side = parser.parse_args().side
    warnings.simplefilter("ignore", simpiv.SimpivWarning)
    setup, compiled = wake_setup(side, side, PAIRS), {}
    for module in source.modules():
        compiled |= nvrtc.compile_text(source.text(module), ptx.ARCHITECTURE).kernels
    costs, agree = {}, True
    for method in (None, "correlation-statistics", "image-matching"):
        costs[method], same = costs_per_pair(setup.override({"processing.uncertainty": method}))
        agree &= same
    plain, *assessed = costs.values()
    further = {key: cost for own in assessed for key, cost in own.items() if key not in plain}
    total = "**a pair**", *[""] * 4, cells(np.sum(list(plain.values()), axis=0))
    needs = "threads", "registers", "shared bytes", "occupancy"
    table(
        ("kernel", *needs, "MB", "Mop", "M accesses", "µs"),
        [*rows(plain, compiled), total, *rows(further, compiled)],
    )
    table(
        ("job", "card µs, at least", "host µs", "limit", "pairs/s, at most"),
        (
            (job, f"{card * 1e6:,.0f}", f"{host * 1e6:,.0f}", *_limit(card, host))
            for job, card, host in commands(setup, costs)
        ),
    )
    print()
    return int(not verdict("the compiled kernels give the CPU's result", agree))


def _limit(card: float, host: float) -> tuple[str, str]:
    return "host" if host > card else "card", f"{float(f'{1 / max(card, host):.2g}'):,.0f}"


if __name__ == "__main__":
    sys.exit(main())
