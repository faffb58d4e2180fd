"""Figure 1: uncertainty of vorticity against the overlap of 32 px windows."""

import numpy as np
from matplotlib.figure import Figure

from simpiv import vorticity
from simpiv.uncertainty.spatial import measure_error_correlation
from validation.propagation.checks import Check, agrees
from validation.propagation.noise import error_field, gaussian_window, rms

UNC = 0.1  # px
CELL = 4  # px
SPACINGS = np.array([32, 24, 16, 8, 4])
PRINTED = {32: 0.0, 16: 0.11, 8: 0.45}  # ρ(2d) of the paper's software
WINDOWS = {"square": np.ones(32 // CELL), "Gaussian": gaussian_window(0.45, 16 / CELL)}


def run(figure: Figure) -> list[Check]:
    rng, axes, checks = np.random.default_rng(1), figure.subplots(), []
    overlap = 100 * (1 - SPACINGS / 32)
    for colour, (name, window) in enumerate(WINDOWS.items()):
        true, predicted = [], []
        for spacing in SPACINGS:
            # ρ is measured on one field, and judged on another.
            trial, field = (
                error_field(rng, window, CELL, spacing, 1600 * CELL // spacing, UNC) for _ in "ab"
            )
            result = vorticity(field.assign_attrs(measure_error_correlation(trial, max_lag=16)))
            true.append(rms(result.vorticity))
            predicted.append(rms(result.vorticity_unc))
        axes.plot(overlap, predicted, f"C{colour}-", label=f"{name} window, propagated")
        axes.plot(overlap, true, f"C{colour}o", label=f"{name} window, Monte Carlo")
        checks.append(agrees(f"{name} window, propagated against true", predicted, true, 0.02))
        rises = bool((np.diff(predicted) > 0).all())
        checks.append(Check(rises, f"{name} window: the uncertainty rises with the overlap"))
    axes.plot(
        [100 * (1 - d / 32) for d in PRINTED],
        [UNC / d * np.sqrt(1 - rho) for d, rho in PRINTED.items()],
        "kx",
        markersize=10,
        label="eq. 42 with the paper's ρ(2d)",
    )
    axes.set(xlabel="overlap (%)", ylabel=f"vorticity uncertainty (px/px), U = {UNC} px")
    axes.set_ylim(bottom=0)
    axes.legend()
    return checks
