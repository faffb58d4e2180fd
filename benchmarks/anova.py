"""Time the ANOVA of 100,000 grid points × 32 runs, beside statsmodels on a sample of the points.

Run: python -m benchmarks.anova
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from simpiv import anova
from simpiv.uncertainty.design import factorial

POINTS, SAMPLE, LIMIT = 100_000, 30, 2.0


def timed(job: Callable[[], Any]) -> tuple[float, float, Any]:
    """The median wall and CPU seconds of three calls, and the result."""
    times = []
    for _ in range(3):
        wall, cpu = time.perf_counter(), time.process_time()
        result = job()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = np.median(times, axis=0)
    return wall, cpu, result


def peer(table: pd.DataFrame, responses: np.ndarray) -> pd.DataFrame:
    """F on (term, point). statsmodels fits one response at a time."""
    model = "y ~ (A + B + C + D)**2 + block"
    fits = (ols(model, table.assign(y=y)).fit() for y in responses.T)
    return pd.concat([anova_lm(fit, typ=2)["F"].drop("Residual") for fit in fits], axis=1)


def main() -> int:
    table = factorial({name: [-1, 1] for name in "ABCD"}, {"block": [-1, 1]}).table
    rng, passed = np.random.default_rng(0), True
    print(
        "missing   simpiv wall     CPU   statsmodels CPU, scaled   ratio   largest difference in F"
    )
    for missing in (0.0, 0.01, 0.1):
        y = rng.normal(10, 0.1, (len(table), POINTS))
        y[rng.random(y.shape) < missing] = np.nan
        wall, cpu, ours = timed(partial(anova, table, y, list("ABCD"), "block"))
        _, peer_cpu, theirs = timed(partial(peer, table, y[:, :SAMPLE]))
        peer_cpu *= POINTS / SAMPLE
        f = ours["f"].sel(term=list(theirs.index)).values[:, :SAMPLE]
        difference = np.abs(f / theirs.to_numpy() - 1).max()
        print(
            f"{missing:7.0%} {wall:11.2f} s {cpu:5.2f} s {peer_cpu:23.0f} s "
            f"{peer_cpu / cpu:7.0f} {difference:25.1e}"
        )
        passed &= bool(difference < 1e-7 and (missing > 0 or wall < LIMIT))
    print(f"{'PASS' if passed else 'FAIL'}: complete runs take under {LIMIT:g} s, and F agrees")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
