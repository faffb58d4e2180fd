"""The candidates of a search or sweep, compared on the same random numbers, points and limits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any

import numpy as np
import xarray as xr

from simpiv.core.errors import InputError, warn
from simpiv.core.setup import Setup, paths
from simpiv.core.setup.optimize import Optimize
from simpiv.study.engine.errors import error_summary
from simpiv.study.engine.external import PivFunction
from simpiv.study.engine.penalties import Penalties, keys_among
from simpiv.study.engine.scheduler import Scheduler
from simpiv.study.engine.sums import Sums
from simpiv.study.engine.trial import FAULT, Trial
from simpiv.study.engine.vector_grid import vector_grid
from simpiv.study.optimize.field_error import CommonPoints, Region, field_errors
from simpiv.study.optimize.seeding_limits import SeedingLimits
from simpiv.study.optimize.space import Choice, Dimension, Range
from simpiv.synth.design_numbers import displacement_numbers

Settings = Mapping[str, Any]

FIGURES = {
    "error": "m/s",
    "error_unc": "m/s",
    "bias": "m/s",
    "random": "m/s",
    "vector_rms": "m/s",
    "valid_fraction": "1",
    "resolution": "m",
    "pairs": "1",
    "displacement_px": "px",
    "largest_displacement_px": "px",
    "image_diameter_px": "px",
}
_INFEASIBLE = 1e30  # above any error
_REMARKS = {"thickness": "is thicker than limits.resolution"}
# Keys that leave alone how fast the image of the flow moves.
_NOT_MOVING = "laser", "particles", "processing", "background", "calibration", "camera.f_number"
_MOST_CORNERS = 256
_SMALL_REGION = 0.25  # of the area that the setup as given measures


@dataclass
class Candidate:
    """One set of settings, and its `figures` as named in FIGURES, NaN until they are known.

    `breaches` gives, for each limit that it breaks, by what share of that limit. `fault` is the
    reason why it cannot be measured at all. `trial` is its simulation, while that is still to run.
    """

    settings: Settings
    figures: dict[str, float] = field(default_factory=lambda: dict.fromkeys(FIGURES, math.nan))
    breaches: dict[str, float] = field(default_factory=dict)
    fault: str = ""
    trial: Trial | None = None

    @property
    def is_ruled_out(self) -> bool:
        return bool(self.fault or self.breaches)

    @property
    def is_feasible(self) -> bool:
        return not self.is_ruled_out and math.isfinite(self.figures["error"])

    @property
    def rank(self) -> float:
        """Feasible candidates by their error, then the others by their distance from the limits."""
        if self.is_feasible:
            return self.figures["error"]
        return _INFEASIBLE * (1e6 if self.fault else 1 + sum(self.breaches.values()))

    @property
    def remark(self) -> str:
        """Why it is ruled out, for the reader; empty if it is not."""
        remarks = (_REMARKS.get(name, f"breaks limits.{name}") for name in self.breaches)
        return self.fault or ", ".join(remarks)

    def summary(self) -> dict[str, Any]:
        """Its entry in a study's summary."""
        pairs = int(np.nan_to_num(self.figures["pairs"]))
        status = {"pairs": pairs, "feasible": self.is_feasible, "remark": self.remark}
        return {"settings": dict(self.settings), **self.figures, **status}


class Objective:
    """Builds and simulates the candidates of one study."""

    def __init__(
        self, setup: Setup, space: Sequence[Dimension], correlator: PivFunction | None = None
    ) -> None:
        self.penalties = Penalties(setup, {d.key: d.levels for d in space})
        self.variant, self.space, self._correlator = self.penalties.variants, space, correlator
        self.base, self.table = self.variant.base, setup.optimize or Optimize.model_validate({})
        measured = "uvw" if len(setup.camera) > 1 else "uv"
        self.components = "".join(sorted(set(self.table.components or measured)))
        self.backend = ""
        self._speeds: dict[str, dict[str, float]] = {}  # px/s, by the settings that they follow
        self._check(measured)
        self.region = self.table.limits.region or self._common_region()
        self.seeding_limits = SeedingLimits(self.base, space, self.table.limits)
        self._thickest = self._thickest_sheet()

    def _thickest_sheet(self) -> float:
        """A vector averages across the sheet too, so a varied thickness is held to the resolution.

        The limit gives way to the setup's own sheet, and to the thinnest on offer.
        """
        resolution = self.table.limits.resolution
        varied = [d for d in self.space if keys_among([d.key], "laser.thickness")]
        if not resolution or not varied:
            return math.inf
        thinnest = self.base.override({d.key: d.at(0) for d in varied})
        return max(resolution, self.base.laser.thickness, thinnest.laser.thickness)

    def _check(self, measured: str) -> None:
        if not set(self.components) <= set(measured):
            raise InputError("optimize.components: one camera does not measure w; remove it")
        if self.table.averaged > 1 and self.base.run.pairs < 2:
            raise InputError("optimize.averaged: one pair cannot show a bias; raise run.pairs")
        if self._correlator is None:
            return
        if not callable(self._correlator):
            raise InputError("correlator: give a function f(a, b), or None for simpiv's own")
        keys = [d.key for d in self.space if paths.split(d.key)[0] == "processing"]
        if keys or self.table.limits.resolution:
            key = keys[0] if keys else "optimize.limits.resolution"
            raise InputError(f"{key}: applies to simpiv's own correlator only; remove it")

    def _span(self, settings: Settings) -> np.ndarray | None:
        with suppress(InputError):
            return vector_grid(self.base.override(settings)).span
        return None

    def _common_region(self) -> Region:
        """The region that the vectors span both as given and at every extreme of the keys."""
        steady = ("flow", "particles", "laser", "background", "run")
        moving = [d for d in self.space if paths.split(d.key)[0] not in steady]
        moving = [d for d in moving if len({str(self._span({d.key: v})) for v in d.levels}) > 1]
        corners = islice(product(*([(d.key, v) for v in d.levels] for d in moving)), _MOST_CORNERS)
        spans = [s for corner in [(), *corners] if (s := self._span(dict(corner))) is not None]
        spans = spans or [vector_grid(self.base).span]
        low, high = np.max(spans, axis=0)[:, 0], np.min(spans, axis=0)[:, 1]
        if (low > high).any():
            raise InputError(
                "optimize.limits.region: the candidates measure no part of the sheet in common; "
                "give the region that matters, or leave out the largest windows"
            )
        if np.prod(high - low) < _SMALL_REGION * np.diff(spans[0]).prod():
            warn(
                "the candidates have only a small part of the view in common, and are judged "
                "there; give optimize.limits.region to choose it"
            )
        return tuple(zip(low.tolist(), high.tolist(), strict=True))

    def candidate(self, settings: Settings, run: int = 0, pairs: int | None = None) -> Candidate:
        """A candidate with all that is known of it before its simulation."""
        candidate, limits = Candidate(settings), self.table.limits
        try:
            setup = self.variant({**settings, "run.pairs": pairs} if pairs else settings)
            grid, candidate.breaches = vector_grid(setup), self.seeding_limits.breaches(setup)
            observers = (CommonPoints(self.region),)
            candidate.trial = Trial(setup, run, self._correlator, observers, may_fail=True)
        except InputError as error:
            candidate.fault = str(error).replace("\n", "; ")
            return candidate
        if self._correlator is None:
            candidate.figures["resolution"] = grid.resolution
        if limits.resolution and grid.resolution > limits.resolution * (1 + 1e-9):
            candidate.breaches["resolution"] = grid.resolution / limits.resolution - 1
        if setup.laser.thickness > self._thickest * (1 + 1e-9):
            candidate.breaches["thickness"] = setup.laser.thickness / self._thickest - 1
        if limits.region and (short := ((grid.span - limits.region) * (1, -1)).max()) > grid.pixel:
            candidate.breaches["region"] = float(short / (np.ptp(limits.region) + grid.pixel))
        return candidate

    def simulate(self, candidates: Iterable[Candidate], scheduler: Scheduler) -> None:
        """Simulate each candidate that has a trial, and fill in its figures."""
        jobs = [(candidate, candidate.trial) for candidate in candidates if candidate.trial]
        images = [self._image_figures(candidate.settings, trial) for candidate, trial in jobs]
        results = scheduler.run([trial for _, trial in jobs])
        for (candidate, trial), of_images, sums in zip(jobs, images, results, strict=True):
            candidate.trial = None  # it may hold a flow of its own
            candidate.figures["pairs"] = trial.pairs
            if FAULT in sums:
                candidate.fault = str(sums[FAULT])
            else:
                self._assess(candidate, sums, trial.setup, of_images)

    def _image_figures(self, settings: Settings, trial: Trial) -> dict[str, float]:
        """The particle images' size and displacement, which is in proportion to laser.dt."""
        scene, dt = trial.scene, trial.setup.laser.dt
        idle = keys_among(settings, *_NOT_MOVING)
        motion = repr({key: level for key, level in settings.items() if key not in idle})
        if motion not in self._speeds:
            try:
                self._speeds[motion] = {k: px / dt for k, px in displacement_numbers(scene).items()}
            except InputError:  # as where one of the cameras sees only solid
                return {}
        diameter = max(c.central_diameter(trial.setup.particles.diameter) for c in scene.cameras)
        shifts = {name: speed * dt for name, speed in self._speeds[motion].items()}
        return {"image_diameter_px": diameter, **shifts}

    def _assess(self, candidate: Candidate, sums: Sums, setup: Setup, of_images: dict) -> None:
        summary = error_summary(sums, setup)
        self.backend, valid = summary["backend"], summary["valid_fraction"]
        if not valid > 0:
            candidate.fault = "no vector is valid"
            return
        if not set(self.components) <= set(summary["components"]):
            candidate.fault = "one camera does not measure w"
            return
        vectors = errors = _vector_errors([summary["error"][c] for c in self.components])
        if self.table.objective == "field":
            errors = field_errors(sums, setup, ["uvw".index(c) for c in self.components])
        if math.isnan(errors["rms"]):
            candidate.fault = "the region holds only masked or solid points"
        candidate.figures |= _averaged_errors(errors, self.table.averaged)
        candidate.figures |= {"vector_rms": vectors["rms"], "valid_fraction": valid}
        candidate.figures |= of_images
        if (least := self.table.limits.valid_fraction) and valid < least:
            candidate.breaches["valid_fraction"] = 1 - valid / least

    def results(self, candidates: Sequence[Candidate]) -> tuple[xr.Dataset, dict[str, Any]]:
        """The result on `candidate`, in SI, and the summary that a search and a sweep share."""
        entries = [candidate.summary() for candidate in candidates]
        result = xr.Dataset(coords={"candidate": np.arange(len(candidates))})
        for dimension in self.space:
            levels = [candidate.settings[dimension.key] for candidate in candidates]
            result[dimension.key] = ("candidate", *self._column(dimension, levels))
        for name, unit in FIGURES.items():
            values = [float(candidate.figures[name]) for candidate in candidates]
            result[name] = "candidate", values, {"units": unit}
        for name in ("feasible", "remark"):
            result[name] = "candidate", [entry[name] for entry in entries]
        method = {
            "objective": self.table.objective,
            "components": self.components,
            "averaged": self.table.averaged,
            "region": self.region,
        }
        result.attrs = method | {"region": np.ravel(self.region), "backend": self.backend}
        summary = {"pairs": sum(e["pairs"] for e in entries), "backend": self.backend, **method}
        summary |= {"components": list(self.components), "candidates": entries, "warnings": []}
        return result, summary

    def _column(self, dimension: Dimension, levels: list[Any]) -> tuple[list[Any], dict[str, Any]]:
        """A key's values, as SI numbers or else as text, and attributes that say how to plot it."""
        if isinstance(dimension, Range):
            axis, key = dimension, dimension.key
            numbers = [self.base.override({key: level}).get(key) for level in levels]
        elif dimension.numbers and len(set(levels)) > 1:
            numbers = [dimension.numbers[dimension.levels.index(level)] for level in levels]
            axis = Range.spanning(Choice(dimension.key, tuple(levels), tuple(numbers)))
        else:
            return [label(level) for level in levels], {"order": list(map(label, dimension.levels))}
        scale = "log" if axis.is_logarithmic else "linear"
        return numbers, {"shown_in": axis.unit, "shown_scale": axis.scale, "axis": scale}


def label(level: Any) -> str:
    """A value as one would type it."""
    if isinstance(level, list | tuple):
        return f"[{', '.join(map(label, level))}]"
    return str(level).lower() if isinstance(level, bool) else str(level).removesuffix(".0")


def settings_text(settings: Settings) -> str:
    """The keys with their values, in one line."""
    return ", ".join(f"{key} = {label(level)}" for key, level in settings.items())


def _vector_errors(components: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The error vector's length, from the errors of its components.

    Their sampling errors may be correlated, so `rms_unc` adds their contributions linearly.
    """
    rms, random = (math.hypot(*(error[name] for error in components)) for name in ("rms", "random"))
    unc = sum(error["rms"] * error["rms_unc"] for error in components) / rms if rms else 0.0
    return {"rms": rms, "rms_unc": unc, "random": random}


def _averaged_errors(errors: Mapping[str, float], averaged: int) -> dict[str, float]:
    """The mean of N independent fields is wrong by √(bias² + random²/N)."""
    rms, random = errors["rms"], errors["random"]
    bias = float(np.sqrt(np.maximum(rms**2 - random**2, 0)))
    mean = math.hypot(bias, random / math.sqrt(averaged)), math.nan
    error, unc = mean if averaged > 1 else (rms, errors["rms_unc"])
    return {"error": error, "error_unc": unc, "bias": bias, "random": random}
