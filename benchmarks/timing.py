"""Timing programs in turn, and printing what was found."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

ROUNDS = 11


def medians(*jobs: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """Each job's median seconds. They run warm and in turn, so a slow spell hits all alike."""
    seconds = np.empty((rounds + 1, len(jobs)))
    for turn, n in np.ndindex(seconds.shape):
        time.sleep(0.25)  # OpenMP's threads spin for 0.2 s after their work, on our cores
        start = time.perf_counter()
        jobs[n]()
        seconds[turn, n] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0).tolist()


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(claim: str, holds: bool) -> bool:
    print(f"{'pass' if holds else 'FAIL'}: {claim}", flush=True)
    return holds


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds < 0.1 else f"{seconds * 1e3:.0f} ms"
