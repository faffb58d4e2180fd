"""The section of a run's report that holds the stated uncertainties against the true errors."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from simpiv.core.wording import in_words
from simpiv.report.format import Summary, number, percent, with_unit
from simpiv.report.page import Block, Detail, Folded, Picture, TableBlock
from simpiv.report.plots import draw_map, fixed_panels, map_height

_ROUNDING = 1e-6  # a smaller share of filtering is only that of single precision
_NAMES = {"tke": "TKE", "tke_2c": "TKE of u and v"}
_HEADER = (
    "stated uncertainty",
    "true error",
    "errors within the uncertainty",
    "error from filtering",
    "filtering's share of error²",
    "error without filtering",
)
_COLUMNS = (
    "Uncertainties and errors are rms values over the view. 68 % of the errors should lie within "
    "the uncertainty. Filtering is the error that a faultless correlator would still make by "
    "averaging over its windows and through the sheet, by linear theory. An uncertainty can "
    "predict only the error without filtering, and only its random part."
)
_INSTANTS = (
    "From {sample_pairs} of the pairs. The filtering of vorticity and divergence includes the "
    "central difference's. A spatial mean is that of one row of vectors. "
)
_REFERENCES = {
    "ensemble": "The true error is against the flow's exact statistics, so it includes sampling.",
    "pairs": (
        "The true error is against the flow at the instants of these pairs. So it lacks the "
        "sampling error, which the uncertainty includes."
    ),
}


def label(name: str) -> str:
    """A quantity's name in words."""
    if name.endswith("_corrected"):
        return f"{label(name.removesuffix('_corrected'))}, less noise"
    if name.endswith("_mean"):
        return f"{name[2:].replace('_', ' ')} of {name[0]}"
    return _NAMES.get(name, f"stress {name}" if len(name) == 2 else name)


def _is_instantaneous(name: str) -> bool:
    return len(name) == 1 or name in ("vorticity", "divergence") or "spatial" in name


def _rows(quantities: Summary, instantaneous: bool) -> list[list[str]]:
    rows = [["quantity", *_HEADER]]
    for name, errors in quantities.items():
        if _is_instantaneous(name) == instantaneous:
            heading, share = with_unit(label(name), errors["units"]), errors["filtering_share"]
            filtering = 0.0 if share < _ROUNDING else errors["filtering"]
            cells = [number(errors[k]) for k in ("predicted", "error")]
            cells += [percent(errors["coverage"]), number(filtering), percent(share)]
            rows.append([heading, *cells, number(errors["remainder"])])
    return rows


def _filtering_sentence(quantities: Summary, fluctuates: bool) -> str:
    names = {"u": "u", "vorticity": "vorticity"}
    if fluctuates:
        names |= {"tke_corrected": "TKE", "tke_2c_corrected": "TKE"}
    shares = {names[n]: quantities[n]["filtering_share"] for n in names if n in quantities}
    listed = [f"{100 * s:.0f} % in {name}" for name, s in shares.items() if not math.isnan(s)]
    if not listed:
        return ""
    return (
        "No uncertainty method sees spatial filtering. Its share of the squared error is "
        f"{in_words(listed)}."
    )


def _maps_figure(result: xr.Dataset, quantities: Summary) -> Figure:
    """A row for each of a few quantities, on one colour scale."""
    names = [name for name in ("u", "w", "vorticity") if name in quantities]
    tke = "tke_corrected" if "w" in names else "tke_2c_corrected"
    if quantities[tke]["filtering_share"] > _ROUNDING:  # the flow fluctuates
        names.append(tke)
    names = [name for name in names if not math.isnan(quantities[name]["error"])]
    figure, grid = fixed_panels(len(names), 3, map_height(result, 3), bars=True)
    kinds = {"predicted": "Stated uncertainty", "error": "True error", "filtering": "Filtering"}
    for name, row in zip(names, grid, strict=True):
        maps = [result[f"derived_{name}_{kind}"] for kind in kinds]
        top = max(float(np.nanpercentile(values, 99)) for values in maps[:2]) or 1.0
        title = with_unit("TKE less noise" if "tke" in name else name, quantities[name]["units"])
        for axes, values, kind in zip(row, maps, kinds.values(), strict=True):
            bar = "max" if axes is row[-1] else None
            draw_map(axes, values, f"{kind}: {title}", limits=(0, top), bar=bar)
            axes.label_outer()
    return figure


def _instants(summary: Summary, result: xr.Dataset) -> Iterator[Detail]:
    derived = summary["derived"]
    quantities, rho = derived["quantities"], derived["error_correlation"]["x"]
    yield TableBlock(_rows(quantities, True), _INSTANTS.format(**derived) + _COLUMNS)
    if not math.isnan(quantities["u"]["error"]):
        yield Picture(_maps_figure(result, quantities), "Each row has one colour scale.")
    one, two = (*rho[1:], 0.0, 0.0)[:2]
    yield (
        f"With this processing, the errors of neighbouring vectors correlate by ρ = {one:z.2f}, "
        f"and by {two:z.2f} at two steps. That was measured on simulated images of a flow at rest, "
        "as was the spatial resolution."
    )


def derived_blocks(summary: Summary, result: xr.Dataset, fluctuates: bool) -> Iterator[Block]:
    """The section's content, from a summary with "derived" and a result with its maps.

    The statistics are folded away unless the flow `fluctuates`.
    """
    derived = summary["derived"]
    quantities = derived["quantities"]
    yield (
        f"These are the error bars that {derived['method'].replace('-', ' ')} and linear "
        f"propagation would give in the experiment. {_filtering_sentence(quantities, fluctuates)} "
        f"The spatial resolution L_sr is {derived['spatial_resolution_px']:.1f} px, or "
        f"{number(1e3 * derived['spatial_resolution'])} mm."
    )
    if summary["pairs"] > 1:
        caption = (
            f"Statistics of all {summary['pairs']:,} pairs. {_REFERENCES[derived['reference']]} "
            "Noise adds to a raw stress, and a bias stays in a mean; neither is in the uncertainty."
        )
        table = TableBlock(_rows(quantities, False), caption)
        yield (
            table
            if fluctuates
            else Folded("Means, and stresses, which in a steady flow are only noise", [table])
        )
    yield Folded(
        "Single fields: velocity, vorticity and divergence", list(_instants(summary, result))
    )
