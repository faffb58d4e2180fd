"""Figure 9: the turntable's vorticity, whose propagated uncertainty must match its true error.

A printed pattern turns at the paper's rate, with blurred dots and light that fades toward the top.
The error is that of `simpiv.correlate` and `simpiv.vorticity`, at their defaults.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import simpiv
from validation.propagation.checks import Check, agrees
from validation.propagation.noise import rms
from validation.propagation.recordings import DT, recording

VORTICITY = 0.00758  # px/px
PAIRS = 40
PASSES = {16: (64, 32, 16, 16), 32: (64, 32, 32)}
OVERLAPS = 0.0, 0.25, 0.5, 0.75


def run(figure: Figure) -> list[Check]:
    # The paper's region lies well away from the axis.
    turning = {"kind": "rotation", "rate": VORTICITY / 2 / DT, "centre": (0.005, 0.03)}
    light = {"laser__profile": "top-hat", "laser__direction": "y", "laser__attenuation": 25}
    setup = recording(turning, (384, 320), 3, particles__diameter_spread=0.1, **light)
    pairs = [simpiv.generate(setup, pair).image.values[0] for pair in range(PAIRS)]
    axes, checks = figure.subplots(), []
    for colour, (size, windows) in enumerate(PASSES.items()):
        true, predicted = [], []
        for overlap in OVERLAPS:
            fields = [
                simpiv.correlate(a, b, windows, overlap, uncertainty="correlation-statistics")
                for a, b in pairs
            ]
            found = simpiv.vorticity(xr.concat(fields, "t"))
            true.append(rms(found.vorticity + VORTICITY))  # clockwise is positive in the image
            predicted.append(rms(found.vorticity_unc))
            what = f"{size} px at {overlap:.0%}: {predicted[-1]:.2e} for a true {true[-1]:.2e}"
            checks.append(agrees(what, predicted[-1], true[-1], 0.1))
        percent = 100 * np.array(OVERLAPS)
        axes.plot(percent, predicted, f"C{colour}-", label=f"{size} px, propagated")
        axes.plot(percent, true, f"C{colour}o", label=f"{size} px, true error")
    axes.set(xlabel="overlap (%)", ylabel="rms of vorticity (px/px)", ylim=(0, None))
    axes.legend()
    return checks
