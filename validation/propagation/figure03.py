"""Figure 3: uncertainty of the mean, standard deviation, variance and mean square."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from simpiv import statistics
from simpiv.uncertainty.fields import Array
from simpiv.uncertainty.sampling import mean_square_unc
from validation.propagation.checks import Check, agrees

REPEATS = 2000
TOLERANCE = 4 / np.sqrt(2 * REPEATS)  # four standard errors of a Monte Carlo scatter
NAMES = ["mean", "standard deviation", "variance", "mean square"]


def _compare(rng: np.random.Generator, count: int, std: float) -> Array:
    """The scatter and the mean propagated uncertainty of each statistic, on (2, statistic)."""
    x = rng.normal(1, std, (count, REPEATS))
    result = statistics(xr.Dataset({"u": (("t", "x"), x)}), max_lag=0)
    keys = ["u_mean", "u_std", "uu"]
    scatter = [float(result[key].std()) for key in keys] + [np.mean(x**2, axis=0).std()]
    predicted = [float(result[f"{key}_unc"].mean()) for key in keys]
    predicted.append(float(mean_square_unc(result.u_mean, result.u_std, count).mean()))
    return np.array([scatter, predicted])


def run(figure: Figure) -> list[Check]:
    rng, checks = np.random.default_rng(3), []
    left, right = figure.subplots(1, 2)
    counts, stds = [10, 30, 100, 300, 1000, 3000, 10_000], [0.1, 0.3, 0.5, 0.75, 1.0]
    by_count = np.array([_compare(rng, n, 0.3) for n in counts]) / [0.3, 0.3, 0.09, 0.09]
    by_std = np.array([_compare(rng, 10_000, std) for std in stds])
    for axes, label, x, values in ((left, "N", counts, by_count), (right, "σ", stds, by_std)):
        for i, name in enumerate(NAMES):
            scatter, predicted = values[..., i].T
            axes.plot(x, predicted, f"C{i}-", label=name)
            axes.plot(x, scatter, f"C{i}o")
            checks.append(agrees(f"{name} against {label}", predicted, scatter, TOLERANCE))
    left.set(xscale="log", yscale="log", xlabel="N, at σ = 0.3", ylabel="uncertainty over σ or σ²")
    right.set(xlabel="σ, at mean 1 and N = 10,000", ylabel="uncertainty")
    right.legend(title="lines: propagated\npoints: Monte Carlo")
    return checks
