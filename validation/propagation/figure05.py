"""Figure 5: uncertainty of vorticity against that of the velocity."""

import numpy as np
from matplotlib.figure import Figure

from simpiv import vorticity
from validation.propagation.checks import Check, agrees
from validation.propagation.noise import error_field, gaussian_window, rms

SPACING = 8  # px
UNCS = [0.02, 0.1, 0.2, 0.3]  # px


def run(figure: Figure) -> list[Check]:
    rng, axes, checks, true = np.random.default_rng(5), figure.subplots(), [], {}
    for colour, rho in enumerate((0.0, 0.11, 0.45)):
        # Cells of half a grid step keep the narrow Gaussian well sampled.
        window = gaussian_window(rho, 4)
        fields = (error_field(rng, window, SPACING / 2, SPACING, 500, unc) for unc in UNCS)
        results = [vorticity(field, rho) for field in fields]
        true[rho] = np.array([rms(result.vorticity) for result in results])
        predicted = [rms(result.vorticity_unc) for result in results]
        axes.plot(UNCS, predicted, f"C{colour}-", label=f"ρ(2d) = {rho:g}")
        axes.plot(UNCS, true[rho], f"C{colour}o")
        checks.append(
            agrees(f"ρ(2d) = {rho:g}, propagated against true", predicted, true[rho], 0.01)
        )
    ratio = np.mean(true[0.45] / true[0.0])
    what = f"ρ = 0.45 scales the error by {ratio:.3f}, as in eq. 42 (the text's 1/5 is a slip)"
    checks.append(agrees(what, ratio, np.sqrt(0.55), 0.01))
    axes.set(xlabel="velocity uncertainty (px)", ylabel="vorticity uncertainty (px/px)")
    axes.legend(title="lines: propagated\npoints: Monte Carlo")
    return checks
