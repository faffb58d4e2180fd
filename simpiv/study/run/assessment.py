"""`run`: the error against the truth, with the checks of its uncertainties and its budget."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.core.errors import warn
from simpiv.core.setup import Setup
from simpiv.io.atomic import PathLike
from simpiv.study.budget.terms import Assessment, assess
from simpiv.study.engine.calibration_error import with_calibration_error
from simpiv.study.engine.check import check
from simpiv.study.engine.errors import error_maps, error_summary, error_warnings
from simpiv.study.engine.external import PivFunction
from simpiv.study.engine.scheduler import Progress, Scheduler
from simpiv.study.engine.study import Outcome, Study, complete
from simpiv.study.engine.sums import Sums, components
from simpiv.study.engine.trial import Trial
from simpiv.study.run.camera_correlation import camera_correlation
from simpiv.study.run.coverage import coverage_shortfall
from simpiv.study.run.derived import Derived, derived_errors, sample_pairs
from simpiv.study.run.ensemble import EnsembleStudy
from simpiv.study.run.filtering import WindowFilter
from simpiv.study.run.regions import errors_by_place
from simpiv.study.run.simulate import Sample, sample_pair
from simpiv.synth.scene import flow_model


@dataclass(frozen=True, kw_only=True)
class RunOutcome(Outcome):
    """A comparison with the truth, with one pair to look at and the uncertainty budget."""

    setup: Setup
    sample: Sample
    budget: Assessment


def run(
    setup: Setup,
    backend: str | Backend = "auto",
    *,
    uncertainty: bool = True,
    correlator: PivFunction | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """All that the command `simpiv run` finds: `simulate`, the derived quantities and the budget.

    Parameters
    ----------
    setup : Setup
        The experiment.
    uncertainty : bool
        Whether to estimate each vector's uncertainty, and test it against the true error.
    backend, correlator, scheduler, checkpoint, progress
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        The maps of `simulate`, and `derived_vorticity_predicted`, `derived_vorticity_error` and
        their like, in SI. `simpiv.summary` gives its "error", "derived" and "budget" figures.

    Examples
    --------
    >>> result = simpiv.run(simpiv.load_setup("vortex", {"run.pairs": 4}))
    >>> result.derived_vorticity_error.units
    '1/s'
    >>> total = simpiv.summary(result)["budget"]["u"]["total"]  # m/s
    """
    options = backend, scheduler, checkpoint, progress
    if isinstance(setup, Setup) and setup.processing.ensemble:
        return complete(lambda: EnsembleStudy(setup, uncertainty, correlator), *options).result
    return complete(lambda: RunStudy(setup, uncertainty, correlator), *options).result


class RunStudy(Study[RunOutcome]):
    """The Monte Carlo of one setup."""

    command = "run"
    setup: Setup

    def __init__(
        self, setup: Setup, uncertainty: bool, correlator: PivFunction | None = None
    ) -> None:
        self._numbers = check(setup)
        method = setup.processing.uncertainty or "correlation-statistics"
        self.setup = setup.override({"processing.uncertainty": method if uncertainty else None})
        self._trial = Trial(self.setup, correlator=correlator)

    def run(self, scheduler: Scheduler) -> RunOutcome:
        for warning in self._numbers["warnings"]:
            warn(warning)
        chain = self._trial.chain(scheduler.local_backend())
        chain.to_keep = [0]
        if self.setup.processing.uncertainty:
            chain.to_keep = sample_pairs(self.setup.run.pairs, WindowFilter(chain))
        (sums,) = scheduler.run([self._trial])
        sample, derived = sample_pair(chain), derived_errors(chain, sums)
        return run_outcome(self.setup, sums, sample, self._numbers, derived)


def run_outcome(
    setup: Setup,
    sums: Sums,
    sample: Sample,
    numbers: dict[str, Any],
    derived: Derived | None = None,
    attrs: dict[str, Any] | None = None,
) -> RunOutcome:
    """Put together a comparison with the truth. `numbers` join its summary, `attrs` its result."""
    # Whether a region stands out is a matter of these pairs, and not of other calibrations.
    width, height = abs(sample.geometry.step) * setup.processing.sizes[-1]
    by_place = errors_by_place(sums, (width, height))
    sums = with_calibration_error(sums, setup, sample.geometry.rig)
    summary, result = error_summary(sums, setup), error_maps(sums, setup).assign_attrs(attrs or {})
    for warning in error_warnings(summary, setup):
        warn(warning)
    summary |= by_place | numbers
    if sample.geometry.rig is not None:
        summary["calibration"] = sample.geometry.rig.summary()
    if sample.geometry.components == 3:
        summary["camera_correlation"] = camera_correlation(sums, sample.geometry)
    if derived is not None:
        summary["derived"], result = derived.summary, result.assign(derived.maps.data_vars)
    filtering = _unsteady_filtering(setup, sums, derived)
    summary["coverage_shortfall"] = coverage_shortfall(sums, setup, filtering)
    budget = assess(setup, result)
    summary |= budget.summary()
    return RunOutcome(summary=summary, result=result, setup=setup, sample=sample, budget=budget)


def _unsteady_filtering(setup: Setup, sums: Sums, derived: Derived | None) -> np.ndarray | None:
    """The rms of the filtering (component, node). In a steady flow it is all bias, and None."""
    if derived is None or flow_model(setup).steady:
        return None
    maps = derived.maps.sel(x=sums["fixed/x"], y=sums["fixed/y"])
    return np.array([maps[f"derived_{c}_filtering"].values.ravel() for c in components(sums)])
