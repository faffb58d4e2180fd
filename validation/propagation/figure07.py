"""Figure 7 and table 1: the effective number of independent samples."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import signal

from simpiv import statistics
from validation.propagation.checks import Check, agrees
from validation.propagation.noise import rms

COUNT, REPEATS, STD = 10_000, 1000, 0.3
TABLE_1 = {0.5: 10_000, 1.69: 2950, 6.74: 742}  # N_eff for each T_int
TOLERANCE = 3 / np.sqrt(2 * REPEATS)  # three standard errors of a Monte Carlo scatter


def _signals(rng: np.random.Generator, t_int: float) -> xr.Dataset:
    """First-order autoregressive records, whose T_int is (1 + φ) / (2 (1 − φ))."""
    phi = (2 * t_int - 1) / (2 * t_int + 1)
    noise = rng.standard_normal((COUNT, REPEATS))
    noise[1:] *= np.sqrt(1 - phi**2)
    return xr.Dataset({"u": (("t", "x"), 1 + STD * signal.lfilter([1], [1, -phi], noise, axis=0))})


def run(figure: Figure) -> list[Check]:
    rng, checks, rows = np.random.default_rng(7), [], []
    for t_int, n_eff in TABLE_1.items():
        signals = _signals(rng, t_int)
        ours, paper = statistics(signals), statistics(signals, variance_rule="paper")
        found_t, found_n = float(ours.u_t_int.median()), float(ours.u_n_eff.median())
        checks.append(agrees(f"T_int {found_t:.2f}, printed {t_int}", found_t, t_int, 0.03))
        checks.append(agrees(f"N_eff {found_n:.0f}, printed {n_eff}", found_n, n_eff, 0.03))
        means = float(ours.u_mean.std()), rms(ours.u_mean_unc)
        rows.append([found_n, *means, float(ours.uu.std()), rms(ours.uu_unc), rms(paper.uu_unc)])
    n, mean_true, mean_ours, uu_true, uu_ours, uu_paper = np.array(rows).T
    checks.append(
        agrees("uncertainty of the mean against its scatter", mean_ours, mean_true, TOLERANCE)
    )
    checks.append(
        agrees("uncertainty of the variance against its scatter", uu_ours, uu_true, TOLERANCE)
    )

    left, right = figure.subplots(1, 2, sharex=True)
    left.plot(n, mean_ours / STD, "C0+-", label="propagated")
    left.plot(n, mean_true / STD, "ko", fillstyle="none", label="Monte Carlo")
    right.plot(n, uu_ours / STD**2, "C0+-", label="propagated with N/Σρ² (default)")
    right.plot(n, uu_paper / STD**2, "C1+--", label="propagated with N/Σρ (the paper's rule)")
    right.plot(n, uu_true / STD**2, "ko", fillstyle="none", label="Monte Carlo")
    for axes, what in ((left, "mean, over σ"), (right, "variance, over σ²")):
        axes.set(xscale="log", xlabel="N_eff, of N = 10,000", ylabel=f"uncertainty of the {what}")
        axes.set_ylim(bottom=0)
        axes.legend()
    return checks
