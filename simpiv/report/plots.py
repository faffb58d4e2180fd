"""The look that all figures share, and the maps and arrows that many of them draw."""

import io
import math
import warnings
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from simpiv.core.status import Status
from simpiv.core.wording import readable
from simpiv.report.fonts import FAMILIES, warn_of_missing_glyphs

WIDTH = 11.0  # inches, which fill the page
COLOURS = {"u": "#0072b2", "v": "#d55e00", "w": "#009e73"}
GREY = "#5a6673"
PALETTE = [*COLOURS.values(), "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c510a", "#f0e442"]
WORLD_MAP = "world-map"  # the gid of axes that show the sheet, with X and Y in mm
_NO_DATA = "#c9ced4"
_UNDER_ARROWS = ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0, 0.62, 128)))
_MOST_ARROWS = 50  # along a side

# For a figure that has a look of its own, but shows a user's text.
with_fonts = matplotlib.rc_context({"font.family": FAMILIES})
# Decorate any function that makes or draws a figure with this.
styled = matplotlib.rc_context(
    {
        "font.family": FAMILIES,
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.titlelocation": "left",
        "axes.titley": 1.0,
        "axes.edgecolor": GREY,
        "axes.linewidth": 0.6,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.prop_cycle": cycler(color=[*PALETTE[:5], GREY]),
        "xtick.color": GREY,
        "ytick.color": GREY,
        "legend.frameon": False,
        "figure.facecolor": "white",
        "axes.facecolor": "white",
        "text.usetex": False,
    }
)


def plain(text: str, longest: int = 1000) -> str:
    """A user's text, shortened, and with $ escaped so that Matplotlib sees no formula in it."""
    warn_of_missing_glyphs(text := readable(text))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def saved(figure: Figure, format: str, dpi: int, **options: Any) -> bytes:
    """The content of a figure's file, in a `format` such as "png" or "pdf"."""
    with warnings.catch_warnings():
        # `plain` says it once, where Matplotlib would for each character.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(file := io.BytesIO(), format=format, dpi=dpi, **options)
    return file.getvalue()


def panels(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, np.ndarray]:
    """A figure across the page, and its axes (row, column). `height` is a row's, in inches."""
    figure = Figure(figsize=(WIDTH, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def fixed_panels(
    rows: int, columns: int, height: float = 3.0, bars: bool = False
) -> tuple[Figure, np.ndarray]:
    """As `panels`, with set margins for short labels and any colour `bars`. It draws far faster."""
    figure = Figure(figsize=(WIDTH, rows * height))
    left, right, bottom, top = 0.72, 0.5 + 0.7 / columns if bars else 0.15, 0.48, 0.27  # inches
    width, tall = WIDTH / columns - left - right, height - bottom - top
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / WIDTH,
        right=1 - right / WIDTH,
        bottom=bottom / (rows * height),
        top=1 - top / (rows * height),
        wspace=(left + right) / width,
        hspace=(bottom + top) / tall,
    )
    return figure, np.asarray(grid.subplots(squeeze=False))


def shown_axes(field: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray, str]:
    """x and y as they are shown, and their unit."""
    unit = field["x"].attrs.get("units", "")
    scale, unit = (1e3, "mm") if unit == "m" else (1, unit)
    return field["x"].values * scale, field["y"].values * scale, unit


def value_range(values: xr.DataArray) -> tuple[float, float]:
    """The least and the largest value but for a few extremes, or zeros if none is known."""
    known = values.values[np.isfinite(values.values)]
    return tuple(np.percentile(known, [0.2, 99.8])) if known.size else (0, 0)


def map_height(field: xr.Dataset | xr.DataArray, columns: int) -> float:
    """The height of a row of so many maps of this field."""
    x, y, _ = shown_axes(field)
    aspect = np.ptp(y) / np.ptp(x) if np.ptp(x) and np.ptp(y) else field.sizes["y"] / len(x)
    return float(np.clip(aspect, 0.3, 1.3)) * (WIDTH / columns - 1.4) + 0.75


def _edges(centres: np.ndarray, other: np.ndarray) -> np.ndarray:
    steps = next((np.diff(axis) for axis in (centres, other[:2]) if len(axis) > 1), np.ones(1))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1] - steps[0] / 2, middles, centres[-1:] + steps[-1] / 2])


def _colour_bar(axes: Axes, image: Any, extend: str) -> None:
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3)
    axes.figure.colorbar(image, bar, extend=extend, ticks=ticks).outline.set_linewidth(0)
    # Or Matplotlib would lay out the ticks twice, to place labels that the bar does not have.
    bar.xaxis.set_visible(False)
    bar.yaxis.set_label_coords(0, 0)


def draw_map(
    axes: Axes,
    values: xr.DataArray,
    title: str,
    signed: bool = False,
    limits: tuple[float, float] | None = None,
    colours: str | Colormap | None = None,
    bar: str | None = "auto",
) -> None:
    """Values on (y, x) with a colour bar. NaN is grey, and a few extremes may pass the scale.

    Without `limits`, or if they are equal, the scale starts at 0 or is `signed` about it. Maps on
    one scale can share a `bar`: None leaves it out, and "max" marks its top as passed.
    """
    x, y, unit = shown_axes(values)
    data = np.ma.masked_invalid(values.transpose("y", "x").values)
    known = data.compressed() if data.count() else np.zeros(1)
    if limits is None or limits[0] >= limits[1]:
        top = float(np.percentile(abs(known), 99.8) or abs(known).max() or 1)
        limits = -top if signed else 0.0, top
    beyond = int(known.min() < limits[0]) + 2 * int(known.max() > limits[1])
    scale = matplotlib.colormaps.get_cmap(colours or ("RdBu_r" if signed else "magma_r"))
    scale = scale.with_extremes(bad=_NO_DATA)
    edges = _edges(x, y), _edges(y, x)
    image = axes.pcolorfast(*edges, data, cmap=scale, vmin=limits[0], vmax=limits[1])
    if bar:
        passed = ("neither", "min", "max", "both")[beyond]
        _colour_bar(axes, image, passed if bar == "auto" else bar)
    names = "xy" if unit == "px" else "XY"
    axes.set(aspect="equal", title=title, xlabel=f"{names[0]} [{unit}]")
    axes.set_ylabel(f"{names[1]} [{unit}]")
    axes.locator_params(nbins=4)
    if unit == "px":
        axes.invert_yaxis()
    elif unit == "mm":
        axes.set_gid(WORLD_MAP)


def draw_vectors(axes: Axes, field: xr.Dataset, title: str) -> None:
    """Arrows over the speed, or over w if there is one. Replaced vectors are red."""
    unit = field["u"].attrs.get("units", "")
    speed = (field["u"] ** 2 + field["v"] ** 2) ** 0.5
    shown, name = (field["w"], "w") if "w" in field else (speed, "magnitude")
    limits = value_range(shown) if shown.count() else (0, 1)
    draw_map(axes, shown, f"{title}; colour: {name} [{unit}]", limits=limits, colours=_UNDER_ARROWS)
    every = slice(None, None, math.ceil(max(speed.shape) / _MOST_ARROWS))
    few = field.isel(x=every, y=every).transpose("y", "x")
    x, y, _ = shown_axes(few)
    typical = np.nanpercentile(speed, 95) if np.isfinite(speed).any() else 0
    spacing = np.diff(_edges(x, y)).mean()
    arrows = np.ma.masked_invalid([few["u"].values, few["v"].values])
    colour = np.where(few["status"].values.ravel() == Status.REPLACED, "#e3170a", "#111820")
    scaling = {"angles": "xy", "scale_units": "xy", "scale": (typical or 1) / (1.2 * spacing)}
    axes.quiver(x, y, *arrows, color=colour, pivot="mid", width=0.002, headwidth=4, **scaling)


@styled
def vector_picture(field: xr.Dataset, title: str, format: str) -> bytes:
    """One field across the page, as the content of a file in this `format`."""
    figure, ((axes,),) = fixed_panels(1, 1, map_height(field, 1), bars=True)
    draw_vectors(axes, field, plain(title))
    return saved(figure, format, dpi=130)
