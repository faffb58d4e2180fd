"""Figure 2: spatial correlation of the error, for model 32 px windows at 75 % overlap.

The windows are linear filters of white noise, for which section 2.3.2 gives ρ and L_sr. The
Gaussian's width is chosen to have the paper's ρ(2d) = 0.45, so that value is no finding.
"""

import numpy as np
from matplotlib.figure import Figure

from simpiv.uncertainty.spatial import measure_error_correlation
from validation.propagation.checks import Check, agrees, between
from validation.propagation.noise import error_field, gaussian_window

CELL, SPACING = 4, 8  # px
SIGMA = 16 / np.sqrt(-4 * np.log(0.45))
CASES = {
    "square": (np.ones(32 // CELL), lambda x: np.maximum(1 - x / 32, 0), 32),
    "Gaussian": (
        gaussian_window(0.45, 16 / CELL),
        lambda x: np.exp(-(x**2) / (4 * SIGMA**2)),
        np.sqrt(4 * np.pi) * SIGMA,
    ),
}


def run(figure: Figure) -> list[Check]:
    rng, checks, fine = np.random.default_rng(2), [], np.linspace(0, 64, 200)
    for axes, (name, case) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        window, theory, length = case
        found = measure_error_correlation(error_field(rng, window, CELL, SPACING, 800, 0.1))
        axes.plot(fine, theory(fine), "k-", label=f"theory, L_sr = {length:.1f} px")
        for dim, marker in (("x", "o"), ("y", "+")):
            rho = found[f"error_correlation_{dim}"]
            lags = SPACING * np.arange(len(rho))
            axes.plot(lags, rho, marker, label=f"measured along {dim}")
            worst = np.abs(rho - theory(lags)).max()
            checks.append(
                between(f"{name} window, largest error of ρ along {dim}", worst, 0, 0.015)
            )
        resolution = found["spatial_resolution"]
        checks.append(agrees(f"{name} window, L_sr {resolution:.1f} px", resolution, length, 0.02))
        axes.set(title=f"{name} window", xlabel="separation (px)", ylabel="ρ")
        axes.legend()
    return checks
