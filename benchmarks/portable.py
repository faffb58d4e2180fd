"""The same kernels compiled without AVX-512: their speed, and whether they agree."""

import os
import platform
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import simpiv
from benchmarks import speed, studies
from benchmarks.timing import medians, ms, table, verdict
from simpiv.backends.protocol import Backend

_SSE = "+sse2,+sse3,+ssse3,+sse4.1,+sse4.2"
TARGETS = {
    "this processor": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": _SSE + ",+avx,+avx2,+fma"},
    "SSE4, four lanes like NEON": {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": _SSE},
}


def measure(file: str) -> None:
    jobs = (
        partial(simpiv.correlate, *speed.pair(1024), backend="cpu"),
        partial(simpiv.generate, studies.setup("turbulent wake", 1024, 1), backend="cpu"),
    )
    np.savez(file, seconds=medians(*jobs), u=jobs[0]().u, image=jobs[1]().image.astype(int))


def run(backend: Backend) -> bool:
    if platform.machine() != "x86_64":
        print("These targets are x86's; skipped.")
        return True
    found = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "result.npz"
        for target in TARGETS.values():
            command = [sys.executable, "-m", __name__, str(file)]
            subprocess.run(command, env=os.environ | target, check=True)
            found.append(dict(np.load(file)))
    shifts = [abs(one["u"] - found[0]["u"]).max() for one in found]
    counts = [abs(one["image"] - found[0]["image"]).max() for one in found]
    table(
        ("target", "correlate", "generate, wake", "vectors differ by", "images by"),
        (
            (name, *map(ms, one["seconds"]), f"{shift:.0e} px", f"{count} count")
            for name, one, shift, count in zip(TARGETS, found, shifts, counts, strict=True)
        ),
    )
    print()
    return verdict("all targets agree", max(shifts) < 1e-3 and max(counts) <= 1)


if __name__ == "__main__":
    measure(sys.argv[1])
