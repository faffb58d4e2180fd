"""Each derived quantity's predicted uncertainty beside its true error, and the filtering in it.

Statistics come from a run's sums. Instantaneous quantities, and the filtering, come from a bounded
sample of its pairs, which are measured again if another process did them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simpiv.core.status import Status
from simpiv.study.engine.chain import MeasurementChain
from simpiv.study.engine.errors import on_grid
from simpiv.study.engine.sums import Sums, quality
from simpiv.study.measured.error_correlation import ErrorCorrelation, error_correlation
from simpiv.study.run.comparison import Comparison
from simpiv.study.run.derived_statistics import compared_statistics
from simpiv.study.run.filtering import WindowFilter
from simpiv.uncertainty.derivatives import differentiate
from simpiv.uncertainty.fields import components, known_mean
from simpiv.uncertainty.spatial import spatial_mean

_FEWEST_PAIRS, _MOST_PAIRS = 4, 16
_MOST_POINTS = 4e6  # at which the truth is taken, over all pairs of the sample


class Derived(NamedTuple):
    """`summary` has the whole field's figures, and `maps` the same at each point."""

    summary: dict[str, Any]
    maps: xr.Dataset


def sample_pairs(total: int, window_filter: WindowFilter) -> list[int]:
    """Those of `total` pairs on which the instantaneous quantities are tested."""
    wanted = int(np.clip(_MOST_POINTS // window_filter.points, _FEWEST_PAIRS, _MOST_PAIRS))
    count = min(wanted, total)
    return [n * total // count for n in range(count)]


def derived_errors(chain: MeasurementChain, sums: Sums) -> Derived | None:
    """Test the uncertainties of a run on its truth. None if no vector stated an uncertainty."""
    if not quality(sums).assessed.any():
        return None
    setup, window_filter = chain.scene.setup, WindowFilter(chain)
    pairs = sample_pairs(setup.run.pairs, window_filter)
    measured, truth = _measured(chain, pairs)
    distinct = pairs[:1] if chain.scene.flow.steady else pairs
    filtered = np.broadcast_to([window_filter(pair) for pair in distinct], truth.shape)
    rho = error_correlation(setup.processing, chain.backend)
    comparisons = [
        *_velocities(measured, truth, filtered),
        *_gradients(measured, _true_gradients(chain, distinct), filtered, rho),
        *_row_means(measured, truth, filtered, rho),
        *compared_statistics(chain, sums, measured, truth, filtered),
    ]
    summary = {
        "method": setup.processing.uncertainty,
        "sample_pairs": len(pairs),
        "reference": "ensemble" if chain.scene.flow.statistics_known else "pairs",
        "error_correlation": {"x": rho.x, "y": rho.y},
        "spatial_resolution": rho.resolution * chain.geometry.pixel_size,
        "spatial_resolution_px": rho.resolution,
        "quantities": {quantity.name: quantity.figures() for quantity in comparisons},
    }
    on_nodes = (quantity for quantity in comparisons if quantity.error.shape[1:] == truth.shape[2:])
    return Derived(summary, on_grid(sums, [m for quantity in on_nodes for m in quantity.maps()]))


def _fields(grid: MeasurementChain | xr.Dataset, variables: dict[str, np.ndarray]) -> xr.Dataset:
    axes = {"x": np.asarray(grid.x), "y": np.asarray(grid.y)}
    return xr.Dataset({name: (("t", "y", "x"), v) for name, v in variables.items()}, axes)


def _measured(chain: MeasurementChain, pairs: list[int]) -> tuple[xr.Dataset, np.ndarray]:
    """The fields, with NaN for all but valid vectors, and their truth (pair, 3, ny, nx)."""
    found, truths = zip(*map(chain.on_host, pairs), strict=True)
    variables = {name: np.stack([each[name] for each in found]) for name in found[0]}
    truth = np.stack(truths)
    valid = variables.pop("status") <= Status.SECOND_PEAK
    valid &= np.isfinite(truth + variables["u"][:, None]).all(axis=1)
    grid = len(chain.y), len(chain.x)
    kept = {name: np.where(valid, v, np.nan).reshape(-1, *grid) for name, v in variables.items()}
    return _fields(chain, kept).astype(float), truth.reshape(-1, 3, *grid).astype(float)


def _true_gradients(chain: MeasurementChain, pairs: list[int]) -> dict[str, np.ndarray]:
    """The fluid's vorticity and in-plane divergence, from its velocity a pixel to each side."""
    h, nodes = chain.geometry.pixel_size, chain.points

    def slope(along: np.ndarray) -> np.ndarray:
        sides = [chain.on_device(nodes + sign * h * along) for sign in (1, -1)]
        ahead, behind = (chain.truth_on_host(side, pairs) for side in sides)
        return ((ahead - behind) / (2 * h)).reshape(-1, 3, *nodes.shape[:2])

    by_x, by_y = map(slope, np.eye(3)[:2])
    return {"vorticity": by_x[:, 1] - by_y[:, 0], "divergence": by_x[:, 0] + by_y[:, 1]}


def _velocities(
    measured: xr.Dataset, truth: np.ndarray, filtered: np.ndarray
) -> Iterator[Comparison]:
    for i, c in enumerate(components(measured)):
        error, filtering = measured[c].values - truth[:, i], filtered[:, i] - truth[:, i]
        yield Comparison(c, "m/s", measured[f"{c}_unc"].values, error, filtering)


def _gradients(
    measured: xr.Dataset, true: dict[str, np.ndarray], filtered: np.ndarray, rho: ErrorCorrelation
) -> Iterator[Comparison]:
    """Vorticity and divergence. Their filtering includes the central difference's truncation."""
    if min(measured.sizes["x"], measured.sizes["y"]) < 3:
        return
    faultless = _fields(measured, {"u": filtered[:, 0], "v": filtered[:, 1]})
    for name, exact in true.items():
        found = differentiate(measured, name, {"x": rho.x, "y": rho.y})
        error, filtering = (f[name].values - exact for f in (found, differentiate(faultless, name)))
        yield Comparison(name, "1/s", found[f"{name}_unc"].values, error, filtering)


def _row_means(
    measured: xr.Dataset, truth: np.ndarray, filtered: np.ndarray, rho: ErrorCorrelation
) -> Iterator[Comparison]:
    """The spatial mean of each row's valid vectors."""
    found = spatial_mean(measured, "x", error_correlation=rho.x)
    for i, c in enumerate(components(measured)):
        true, faultless = (
            known_mean(field[:, i] + 0 * measured[c].values, axis=-1) for field in (truth, filtered)
        )
        mean, unc = (found[f"{c}_mean{end}"].values for end in ("", "_unc"))
        yield Comparison(f"{c}_spatial_mean", "m/s", unc, mean - true, faultless - true)
