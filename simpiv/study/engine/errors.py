"""A trial's sums as maps and as a summary."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from simpiv.backends.statistics import Total
from simpiv.core.datasets import dataset
from simpiv.core.setup import Setup
from simpiv.core.status import Status
from simpiv.study.engine import estimates
from simpiv.study.engine.sums import (
    Sums,
    block_pairs,
    components,
    entry_names,
    quality,
    section,
    subpixel_counts,
)
from simpiv.study.engine.time_correlation import TimeCorrelation, time_correlation
from simpiv.synth.scene import flow_model
from simpiv.uncertainty.fields import ratio

STATES = (*(status.name.lower() for status in Status), "solid")
VALID_STATES = ["valid", "second_peak"]
WANTED_STATES = [*VALID_STATES, "replaced", "no_signal"]  # neither masked nor solid
ENOUGH_VALID = 0.9  # a smaller share of valid vectors is warned of
NOT_MEASURED = "not measured: one camera gives only u and v"
_FEWEST_COUPLES = 4  # of an even and an odd pair, whose scatter gives a standard error
_FEWEST_TIMES = 5  # correlation times in a run, below which they cannot be measured
_SPEED, _STRESS = "m/s", "m^2/s^2"

Map = tuple[str, np.ndarray, str]  # name, a value for each node, unit


def backend_name(sums: Sums) -> str:
    """The back end that ran, or several joined by a plus."""
    return "+".join(sorted(section(sums, "backend/")))


def _pairs(sums: Sums) -> int:
    return int(block_pairs(sums["history"]).sum())


def pairs_are_correlated(setup: Setup) -> bool:
    """Whether the flow of one pair resembles that of the next."""
    return flow_model(setup).pairs_are_correlated(setup.run.interval)


def independent_blocks(sums: Sums, setup: Setup) -> np.ndarray:
    """The history, in √N longer blocks if the pairs are correlated: the method of batch means.

    A misalignment alternates from pair to pair, which is no chance, so then they go two by two.
    """
    history = sums["history"]
    if not pairs_are_correlated(setup):
        if setup.laser.misalignment and 2 * _FEWEST_COUPLES <= len(history) == _pairs(sums):
            return np.add.reduceat(history, np.arange(0, len(history) - 1, 2))
        return history
    blocks = min(len(history), math.isqrt(_pairs(sums)), 30)
    return np.array([part.sum(axis=0) for part in np.array_split(history, blocks)])


def _with_pixels(speeds: estimates.Estimates, sums: Sums) -> estimates.Estimates:
    """The estimates in m/s, and again in px as `bias_px`, `bias_px_unc` and so on."""
    names = {n: n.replace("_unc", "_px_unc") if n.endswith("_unc") else f"{n}_px" for n in speeds}
    return speeds | {names[n]: value / sums["fixed/pixel_speed"] for n, value in speeds.items()}


def _by_component(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """u, v and w of values on (component, ...). A w that was not measured is NaN."""
    missing = np.full((3 - len(values), *values.shape[1:]), np.nan)
    return zip("uvw", np.concatenate([values, missing]), strict=True)


def _error_maps(sums: Sums, time: TimeCorrelation | None) -> Iterator[Map]:
    for name, values in _with_pixels(estimates.local_errors(sums, time), sums).items():
        unit = "px" if "_px" in name else _SPEED
        yield from ((f"{c}_{name}", value, unit) for c, value in _by_component(values))


def _flow_maps(sums: Sums, time: TimeCorrelation | None) -> Iterator[Map]:
    measured, true = estimates.moments(sums, "measured"), estimates.moments(sums, "true")
    mean_unc = estimates.measured_mean_unc(sums, time)
    for name, values in (("mean", measured.mean), ("mean_unc", mean_unc), ("true", true.mean)):
        yield from ((f"{c}_{name}", value, _SPEED) for c, value in _by_component(values))
    for entry, (a, b) in enumerate(entry_names(components(sums))):
        yield a + b, measured.covariance[entry], _STRESS
        yield f"{a}{b}_true", true.covariance[entry], _STRESS


def _quality_maps(sums: Sums, time: TimeCorrelation | None) -> Iterator[Map]:
    stated, valid, pairs = quality(sums), sums["error/count"], np.array(_pairs(sums))
    share = valid / pairs
    yield "valid_fraction", share, "1"
    variance = share * (1 - share) * (time.valid if time else 1)
    yield "valid_fraction_unc", np.sqrt(ratio(variance, pairs - 1)), "1"
    if "w" in components(sums) and not np.isnan(stated.residual_squares).any():
        yield "residual", np.sqrt(ratio(stated.residual_squares, valid)), "px"
    if not stated.assessed.any():
        return
    for c, covered in stated.covered.items():
        yield f"{c}_coverage", ratio(covered, stated.assessed), "1"
    for (a, b), total in stated.covariance.items():
        if a == b:
            yield f"{a}_predicted", np.sqrt(ratio(total, stated.assessed)), _SPEED
        else:
            yield f"{a}{b}_predicted_cov", ratio(total, stated.assessed), _STRESS


def _gridded(sums: Sums, maps: Iterable[Map]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the ascending world axes of maps on the sums' grid."""
    x, y = sums["fixed/x"], sums["fixed/y"]
    order, variables = np.argsort(y)[:, None] * len(x) + np.argsort(x), {}
    for name, values, unit in maps:
        variables[name] = (
            ("state", "y", "x")[-1 - values.ndim :],
            values[..., order],
            {"units": unit},
        )
    return variables, {n: ((n,), np.sort(axis), {"units": "m"}) for n, axis in (("x", x), ("y", y))}


def on_grid(sums: Sums, maps: Iterable[Map]) -> xr.Dataset:
    """Maps on the sums' grid, with ascending world axes."""
    return dataset(*_gridded(sums, maps), {"frame": "world"})


def _series(sums: Sums, history: np.ndarray, overall: estimates.Estimates) -> tuple[dict, dict]:
    """The sub-pixel histograms, and the overall errors as the pairs came in, with their axes."""
    histograms = subpixel_counts(sums)
    bins, number = histograms["true"].shape[-1], {"units": "1"}
    axes = {
        "state": (("state",), STATES, {}),
        "pairs": (("pairs",), block_pairs(history).cumsum().astype(int), number),
        "axis": (("axis",), ["x", "y"], {}),
        "fraction": (("fraction",), (np.arange(bins) + 0.5) / bins - 0.5, {"units": "px"}),
    }
    series: dict[str, Any] = {}
    for kind, name in (("measured", "subpixel_count"), ("true", "subpixel_count_true")):
        series[name] = ("camera", "axis", "fraction"), histograms[kind].astype(int), number
    for name, values in estimates.convergence(sums, history, overall).items():
        for component, value in zip(components(sums), values, strict=True):
            series[f"running_{component}_{name}"] = ("pairs",), value, {"units": _SPEED}
    return series, axes


def error_maps(sums: Sums, setup: Setup) -> xr.Dataset:
    """The flow, its errors and the vectors' quality at each node, as `simulate` returns them."""
    counts = ("status_count", sums["counts"].astype(int), "1")
    history, time = independent_blocks(sums, setup), time_correlation(sums)
    maps = [*_flow_maps(sums, time), *_error_maps(sums, time), *_quality_maps(sums, time), counts]
    overall = estimates.overall_errors(sums, history, time)
    (variables, axes), (series, more_axes) = _gridded(sums, maps), _series(sums, history, overall)
    variables |= series | {
        f"overall_{c}_{name}": ((), value, {"units": _SPEED})
        for name, values in overall.items()
        for c, value in _by_component(values)
    }
    for key in variables if "w" not in components(sums) else ():
        if "_w_" in f"_{key}_":
            variables[key][2]["comment"] = NOT_MEASURED
    attrs = {
        "frame": "world",
        "pairs": _pairs(sums),
        "seed": setup.run.seed,
        "backend": backend_name(sums),
        "components": components(sums),
        "pixel_speed": float(sums["fixed/pixel_speed"]),
    }
    return dataset(variables, axes | more_axes, attrs)


def valid_fraction(sums: Sums) -> float:
    """The share of the wanted vectors that are valid."""
    share, _ = estimates.overall_share(sums["history"], Total.VALID, Total.WANTED)
    return float(share[0])


def error_summary(sums: Sums, setup: Setup) -> dict[str, Any]:
    """The figures for the whole field. What was not measured or assessed is NaN."""
    history, time = independent_blocks(sums, setup), time_correlation(sums)
    errors = _with_pixels(estimates.overall_errors(sums, history, time), sums)
    by_name = {name: dict(_by_component(values)) for name, values in errors.items()}
    valid, valid_unc = estimates.overall_share(history, Total.VALID, Total.WANTED, time)
    coverage, coverage_unc = estimates.overall_coverage(sums, history, time)
    summary = {
        "pairs": _pairs(sums),
        "backend": backend_name(sums),
        "components": list(components(sums)),
        "valid_fraction": float(valid[0]),
        "valid_fraction_unc": float(valid_unc[0]),
        "status": dict(zip(STATES, map(int, sums["counts"].sum(axis=1)), strict=True)),
        "error": {c: {name: float(by_name[name][c]) for name in by_name} for c in "uvw"},
        "coverage": {c: float(value) for c, value in _by_component(coverage)},
        "coverage_unc": {c: float(value) for c, value in _by_component(coverage_unc)},
    }
    if "w" in components(sums):
        square = ratio(quality(sums).residual_squares.sum(), sums["error/count"].sum())
        summary["residual_px"] = float(np.sqrt(square))
    if time:
        error = estimates.moments(sums, "error")
        of_means = np.nansum(ratio(error.variance * time.error, error.count), axis=1)
        counts = ratio(np.nansum(error.variance, axis=1), of_means)
        summary["effective_pairs"] = {c: float(n) for c, n in _by_component(counts)}
        summary["error_time_pairs"] = time.error_time * time.length
    return summary


def error_warnings(summary: dict[str, Any], setup: Setup) -> Iterator[str]:
    """What the reader must know before trusting the errors in a summary."""
    valid = summary["valid_fraction"]
    if not valid or math.isnan(valid):
        yield "no vector is valid, so there is no error to report; see `simpiv check`"
    elif valid < ENOUGH_VALID:
        yield f"only {valid:.0%} of the vectors are valid, and the errors are of those alone"
    if summary["pairs"] == 1:
        yield "one pair cannot tell bias from random error; raise run.pairs"
    if "effective_pairs" not in summary:
        return
    pairs, instants = summary["pairs"], flow_model(setup).distinct_pairs(setup.run.pairs)
    if instants < setup.run.pairs:
        yield (
            f"the flow starts again after {instants} pairs, so further pairs average out only the "
            "images' noise; the standard errors allow for that. Give a longer series"
        )
    is_slow = _FEWEST_TIMES * summary["error_time_pairs"] > instants
    if is_slow and any(n < pairs / 2 for n in summary["effective_pairs"].values()):
        yield (
            "the errors stay correlated for much of the run, so the standard errors may be too low "
            "and the local bias too high; raise run.pairs or run.interval"
        )
