"""The figures of a comparison with the truth. Call them under `plots.styled`."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from simpiv.report.plots import COLOURS, GREY, draw_map, draw_vectors, fixed_panels, map_height
from simpiv.report.run.exposure import Exposure, detail_corner
from simpiv.study.engine.errors import WANTED_STATES

_WINDOW = "#f0e442"
_LARGEST_SIDE = 1200  # px shown; the page resolves no more


def image_figure(frames: np.ndarray, window: tuple[int, int], exposure: Exposure) -> Figure:
    """The first frame, and a detail of both with one window of (width, height) outlined."""
    rows, columns = frames.shape[1:]
    figure, ((whole, close),) = fixed_panels(1, 2, 4.2)
    step = -(-max(rows, columns) // _LARGEST_SIDE)
    few, (low, high, clear) = frames[0, ::step, ::step], exposure
    edges = -0.5, columns - 0.5, rows - 0.5, -0.5
    whole.imshow(few, "gray", vmin=low, vmax=high, extent=edges, interpolation_stage="data")
    height = min(rows, max(64, 2 * window[1]))
    width = min(columns, max(4 * height // 3, 2 * window[0]))
    top, left = detail_corner(clear, (rows, columns), (height, width))
    detail = frames[:, top : top + height, left : left + width].astype(float)
    a, b = np.clip((detail - low) / (high - low), 0, 1) ** 0.8
    extent = left - 0.5, left + width - 0.5, top + height - 0.5, top - 0.5
    close.imshow(np.dstack([a, (a + b) / 2, b]), extent=extent, interpolation="nearest")
    outline: dict = {"fill": False, "color": _WINDOW, "linewidth": 1}
    whole.add_patch(Rectangle((left - 0.5, top - 0.5), width, height, **outline))
    corner = left + (width - window[0]) // 2 - 0.5, top + (height - window[1]) // 2 - 0.5
    close.add_patch(Rectangle(corner, *window, linestyle="--", **outline))
    whole.set(title="First frame", xlabel="x [px]", ylabel="y [px]")
    close.set(title="Detail: first frame orange, second blue", xlabel="x [px]")
    return figure


def vectors_figure(field: xr.Dataset) -> Figure:
    """One pair's vectors, and the length of their error. Solids, which have no truth, are empty."""
    field = field.where(field["u_true"].notnull())
    figure, ((arrows, errors),) = fixed_panels(1, 2, map_height(field, 2), bars=True)
    draw_vectors(arrows, field, "Measured")
    square = sum((field[c] - field[f"{c}_true"]) ** 2 for c in "uvw" if c in field)
    draw_map(errors, xr.DataArray(square) ** 0.5, "Length of the error [m/s]")
    return figure


def error_figure(result: xr.Dataset) -> Figure:
    """Bias, random and rms error, in a row for each component."""
    names = result.attrs["components"]
    figure, grid = fixed_panels(len(names), 3, map_height(result, 3), bars=True)
    titles = {"bias": "Bias", "random": "Random error", "rms": "Rms error"}
    for c, row in zip(names, grid, strict=True):
        for (kind, title), axes in zip(titles.items(), row, strict=True):
            draw_map(axes, result[f"{c}_{kind}"], f"{title} of {c} [m/s]", signed=kind == "bias")
            axes.label_outer()
    return figure


def quality_figure(result: xr.Dataset) -> Figure:
    """The valid fraction, beside stereo's residual if there is one."""
    figure, ((valid, other),) = fixed_panels(1, 2, 0.8 * map_height(result, 2), bars=True)
    wanted = result["status_count"].sel(state=WANTED_STATES).sum("state")
    share = 100 * result["valid_fraction"].where(wanted)
    least = min(float(share.fillna(100).min()), 95)
    draw_map(valid, share, "Valid vectors [%]", limits=(least, 100), colours="YlOrRd_r")
    if "residual" in result:
        draw_map(other, result["residual"], "Rms residual of the reconstruction [px]")
    else:
        counts = result["status_count"].sum(["y", "x"])
        labels = [state.replace("_", "\n") for state in counts["state"].values]
        bars = other.barh(labels, 100 * counts / counts.sum(), color=COLOURS["u"])
        other.bar_label(bars, [f"{count:,}" for count in counts.values], padding=3)
        other.set(title="What became of the vectors", xlabel="share [%]", xlim=(0, 115))
        other.invert_yaxis()
    return figure


def stress_figure(result: xr.Dataset) -> Figure:
    """Profiles along Y of the normal stresses, averaged over X."""
    names = result.attrs["components"]
    figure, (row,) = fixed_panels(1, len(names))
    y = 1e3 * result["y"]
    for c, axes in zip(names, row, strict=True):
        axes.plot(y, result[f"{c}{c}_true"].mean("x"), "k--", linewidth=1, label="true")
        axes.plot(y, result[c + c].mean("x"), color=COLOURS[c], label="measured")
        axes.set(title=f"Variance of {c} [m²/s²]", xlabel="Y [mm]", ylim=(0, None))
    row[0].legend()
    return figure


def subpixel_figure(result: xr.Dataset) -> Figure:
    """The first camera's histograms of the displacement's sub-pixel part."""
    figure, (row,) = fixed_panels(1, 2, 2.6)
    edges = np.linspace(-0.5, 0.5, result.sizes["fraction"] + 1)
    for axis, c, axes in zip("xy", "uv", row, strict=True):
        both = result[["subpixel_count", "subpixel_count_true"]].isel(camera=0).sel(axis=axis)
        measured, true = (100 * n.values / max(1, n.values.sum()) for n in both.values())
        axes.stairs(measured, edges, fill=True, color=COLOURS[c], alpha=0.6, label="measured")
        axes.stairs(true, edges, color="k", linewidth=1.2, label="true")
        axes.set(title=f"Along {axis}", xlabel="sub-pixel part of the displacement [px]")
        axes.set(ylabel="vectors [%]", xlim=(-0.5, 0.5), ylim=(0, 1.3 * axes.get_ylim()[1]))
        axes.legend(ncols=2, loc="upper right")
    return figure


def convergence_figure(result: xr.Dataset) -> Figure:
    """The overall bias and rms error as pairs are added."""
    figure, (row,) = fixed_panels(1, 2, 2.8)
    pairs = result["pairs"].values
    for kind, title, axes in zip(("bias", "rms"), ("Mean bias", "Rms error"), row, strict=True):
        for c in result.attrs["components"]:
            value, unc = (result[f"running_{c}_{kind}{end}"].values for end in ("", "_unc"))
            axes.plot(pairs, value, ".-" if len(pairs) < 10 else "-", color=COLOURS[c], label=c)
            axes.fill_between(pairs, value - unc, value + unc, color=COLOURS[c], alpha=0.2, lw=0)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set(title=f"{title} so far [m/s]", xlabel="pairs", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    row[1].legend(ncols=3, loc="lower right")
    return figure
