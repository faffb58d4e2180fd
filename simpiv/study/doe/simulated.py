"""A designed experiment on simulated runs, whose true errors are known."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.core.errors import InputError, prefix_errors, warn
from simpiv.core.setup import Setup, paths
from simpiv.io.atomic import PathLike
from simpiv.piv.geometry import plane_points
from simpiv.study.doe.analysis import MOST_VECTORS, analyse, summarise, with_points
from simpiv.study.doe.better_levels import with_true_errors
from simpiv.study.doe.common_points import at_common_points
from simpiv.study.doe.plan import Plan, level_text
from simpiv.study.engine import errors, estimates
from simpiv.study.engine.check import check
from simpiv.study.engine.errors import ENOUGH_VALID, Map, on_grid
from simpiv.study.engine.external import PivFunction
from simpiv.study.engine.penalties import Penalties
from simpiv.study.engine.scheduler import Progress, Scheduler
from simpiv.study.engine.study import Outcome, Study, complete
from simpiv.study.engine.sums import Sums, components
from simpiv.study.engine.trial import Trial
from simpiv.synth.bodies.layout import Layout
from simpiv.synth.rules import broken_rules
from simpiv.synth.scene import flow_model
from simpiv.synth.volume import sheet_bounds
from simpiv.uncertainty.sampling import covariance_unc, mean_unc

MOST_RUNS = 5000
_SPEED, _STRESS = "m/s", "m^2/s^2"


def doe(
    setup: Setup,
    backend: str | Backend = "auto",
    *,
    correlator: PivFunction | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Simulate the runs of the setup's `[doe]` table, and analyse their variance at every point.

    The analysis is that of Adatrao et al. (2023), Meas. Sci. Technol. 34 015201.

    Parameters
    ----------
    setup : Setup
        The experiment, with a `[doe]` table that gives the factors and their levels.
    backend, correlator, scheduler, checkpoint, progress
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        In SI, for each of `u_mean`, `v_mean`, `uu`, `uv` and so on: the runs' values on
        (run, y, x); `u_mean_ss`, `_df`, `_ms`, `_f`, `_p`, `_uncertainty` and `_share` on
        (term, y, x), as in `anova`; and `u_mean_sampling_unc`, `_true_error` and `_bias` on (y, x).
        `level` has each run's levels. `simpiv.summary` gives the terms that act on the "field", the
        better "levels", and the tables at the middle of the view and at `doe.points`.

    Examples
    --------
    >>> design = {"factors": {"laser.dt": ["30 us", "50 us"]}, "replicates": 2}
    >>> small = {"camera.resolution": [96, 96], "run.pairs": 2}
    >>> result = simpiv.doe(simpiv.load_setup("wake", small | {"doe": design}))
    >>> result.u_mean_p.dims
    ('term', 'y', 'x')
    >>> list(simpiv.summary(result)["terms"])
    ['laser.dt', 'error', 'total']
    """
    options = backend, scheduler, checkpoint, progress
    return complete(lambda: DoeStudy(setup, correlator), *options).result


class DoeStudy(Study[Outcome]):
    """The runs of a plan, each checked and ready to simulate.

    Every run has a random stream of its own, even where only the processing differs: runs that
    shared images would share their errors, and the F test would not hold.
    """

    command = "doe"

    def __init__(self, setup: Setup, correlator: PivFunction | None = None) -> None:
        self.setup, self.plan = setup, Plan(setup)
        self._penalties = Penalties(setup, self.plan.design.levels)
        self._variants = self._penalties.variants
        self._base, self.varied = self._variants.base, self.plan.design.levels
        self._check_request(correlator)
        cells = [tuple(codes) for codes in self.plan.design.codes.tolist()]
        checked = {cell: self._checked_variant(cell) for cell in dict.fromkeys(cells)}
        self._cells = [variant for variant, _ in checked.values()]
        setups, numbers = zip(*(checked[cell] for cell in cells), strict=True)
        if (vectors := sum(prod(of_run["vectors"]) for of_run in numbers)) > MOST_VECTORS:
            raise InputError(
                f"doe: the runs' grids hold {vectors:,} points together, above {MOST_VECTORS:,}; "
                "use fewer runs, a smaller camera.resolution or less processing.overlap"
            )
        self.trials = [Trial(variant, run, correlator) for run, variant in enumerate(setups, 1)]
        rules = list(map(broken_rules, setups, numbers))
        for warning in (*self._design_warnings(), *_rule_warnings(rules)):
            warn(warning)

    def inputs(self) -> dict[str, Any]:
        return {"runs": [trial.setup.fingerprint() for trial in self.trials]}

    def _keys(self, *starts: str) -> list[str]:
        """The factors and the block whose dotted keys begin with one of `starts`."""
        names = self.plan.design.levels
        return [name for name in names if ".".join(paths.split(name)).startswith(starts)]

    def _check_request(self, correlator: PivFunction | None) -> None:
        if (runs := self.plan.runs) > MOST_RUNS:
            raise InputError(
                f"doe: {runs:,} runs are over the limit of {MOST_RUNS:,} for a simulation; use "
                "fewer levels or replicates, or a fraction"
            )
        if correlator is not None and (unused := self._keys("processing")):
            raise InputError(f"doe: {unused[0]} cannot act on your own correlator; remove it")
        low, high = (corner[:2] for corner in sheet_bounds(self._base))
        for point in self.plan.points:
            if (point < low).any() or (point > high).any():
                view = " and ".join(
                    f"{axis} = {1e3 * a:.3g} to {1e3 * b:.3g} mm"
                    for axis, a, b in zip("XY", low, high, strict=True)
                )
                raise InputError(
                    f"doe.points: [{1e3 * point[0]:g} mm, {1e3 * point[1]:g} mm] lies outside the "
                    f"view, which spans {view}; move it"
                )

    def _checked_variant(self, cell: Sequence[int]) -> tuple[Setup, dict[str, Any]]:
        """The setup with each factor at the level whose index is in `cell`, and its `check`."""
        levels = self.plan.design.levels
        changes = {name: levels[name][code] for name, code in zip(levels, cell, strict=True)}
        settings = ", ".join(f"{name} = {level_text(level):.60}" for name, level in changes.items())
        with prefix_errors(f"doe: the run with {settings} cannot be made"):
            setup = self._variants(changes)
            return setup, check(setup)

    def _flow_keys(self) -> list[str]:
        """The factors that change the true mean. An unsteady flow's depends on when it is seen."""
        timing = () if flow_model(self._base).statistics_known else ("run.pairs", "run.interval")
        return self._keys("flow", *timing, *(["fluid"] if self._base.flow.viscous else []))

    def _design_warnings(self) -> Iterator[str]:
        if keys := self._flow_keys():
            yield (
                f"the flow itself changes with {', '.join(keys)}, so the spread of the mean "
                "velocity is no uncertainty; u_error, the mean less the truth, is analysed too"
            )
        if len({len(trial.setup.camera) > 1 for trial in self.trials}) > 1:
            yield "some runs have one camera, so w is left out"
        if any(errors.pairs_are_correlated(trial.setup) for trial in self.trials):
            yield "the pairs are correlated in time, and σ/√N takes them as independent"

    def run(self, scheduler: Scheduler) -> Outcome:
        """Simulate the runs, and analyse them at their common points."""
        fields, valid, backends = [], [], set()
        for trial, sums in zip(self.trials, scheduler.run(self.trials), strict=True):
            fields.append(on_grid(sums, _maps(sums, trial.pairs)))
            valid.append(errors.valid_fraction(sums))
            backends |= set(errors.backend_name(sums).split("+"))
        runs = at_common_points(fields).assign_coords(run=[trial.run for trial in self.trials])
        runs = with_true_errors(runs, not all(flow_model(cell).steady for cell in self._cells))
        _put_exact_truth(runs, [trial.setup for trial in self.trials])
        for c in "uvw" if self._flow_keys() else "":
            if f"{c}_mean" in runs:
                error = runs[f"{c}_mean"] - runs[f"{c}_mean_true"]
                runs[f"{c}_error"] = error.assign_attrs(units=_SPEED)
        if poor := sum(not share >= ENOUGH_VALID for share in valid):
            worst = int(np.nan_to_num(valid).argmin())
            warn(
                f"in {poor} of {len(valid)} runs under {ENOUGH_VALID:.0%} of the vectors are "
                f"valid, down to {valid[worst]:.0%} in run {worst + 1}; only those count"
            )
        if runs["u_mean"].isnull().all():
            raise InputError("doe: no run has a valid vector; see `simpiv check`")
        result = analyse(runs, self.plan.table, self.plan.model)
        x, y = np.mean([camera.aim for camera in self._base.camera], axis=0)
        pairs, backend = sum(trial.pairs for trial in self.trials), "+".join(sorted(backends))
        result = with_points(result, (x, y), self.plan.points)
        result = result.assign_attrs(pairs=pairs, seed=self._base.run.seed, backend=backend)
        summary = summarise(result) | {"pairs": pairs, "backend": backend}
        summary["penalties"] = self._penalties.summary(scheduler.local_backend(), self._cells)
        return Outcome(summary=summary, result=result, setup=self.setup)


def _rule_warnings(by_run: Sequence[Mapping[str, str]]) -> Iterator[str]:
    """Each broken rule of thumb once, with the warning of the first run that breaks it."""
    by_rule: Mapping[str, dict[int, str]] = defaultdict(dict)
    for run, rules in enumerate(by_run, 1):
        for rule, warning in rules.items():
            # A rule's name has its camera's number, and one warning does for all cameras.
            by_rule[re.sub(r"\d+", "", rule)].setdefault(run, warning)
    for warning_by_run in by_rule.values():
        run, warning = next(iter(warning_by_run.items()))
        yield f"in {len(warning_by_run)} of {len(by_run)} runs, such as run {run}: {warning}"


def _maps(sums: Sums, pairs: int) -> Iterator[Map]:
    """A run's means and stresses, each with its sampling uncertainty and its truth."""
    names = components(sums)
    measured, true = estimates.moments(sums, "measured"), estimates.moments(sums, "true")
    count = np.where(measured.count > 1, measured.count, np.nan)
    squares = np.square(estimates.local_errors(sums)["rms"])
    for k, c in enumerate(names):
        yield f"{c}_mean_square_error", squares[k], _STRESS
        yield f"{c}_mean", measured.mean[k], _SPEED
        yield f"{c}_mean_unc", mean_unc(np.sqrt(measured.variance[k]), count), _SPEED
        yield f"{c}_mean_true", true.mean[k], _SPEED
    for entry, (i, j) in enumerate(zip(*np.triu_indices(len(names)), strict=True)):
        name, stress = names[i] + names[j], measured.covariance[entry]
        yield name, stress, _STRESS
        unc = covariance_unc(measured.variance[i], measured.variance[j], stress, count)
        yield f"{name}_unc", unc, _STRESS
        yield f"{name}_true", true.covariance[entry], _STRESS
    yield "valid_fraction", measured.count / pairs, "1"


def _put_exact_truth(runs: xr.Dataset, setups: Sequence[Setup]) -> None:
    """The ensemble's truth where it is known, so that the true error includes that of sampling.

    An unsteady flow of the user's keeps the truth of the instants that were simulated.
    """
    grid = plane_points(runs["x"].values, runs["y"].values)
    nodes, shape = grid.reshape(-1, 3).T, (3, *grid.shape[:2])
    for run, setup in enumerate(setups):
        flow = flow_model(setup)
        if not flow.statistics_known:
            continue
        mean, stress = flow.mean(nodes).reshape(shape), flow.stress_tensor(nodes).reshape(3, *shape)
        truth = {f"{c}_mean": mean[i] for i, c in enumerate("uvw")}
        truth |= {a + b: stress[i, j] for i, a in enumerate("uvw") for j, b in enumerate("uvw")}
        gaps = Layout(setup, flow).outside(nodes, np.zeros(nodes.shape[1])).reshape(shape[1:])
        for name, values in truth.items():
            if name in runs:
                runs.variables[f"{name}_true"].values[run] = values + gaps
