"""The terms of an uncertainty budget, and their total (ITTC 7.5-01-03-03, sections 4.1 and 5).

A term is a standard uncertainty of one vector, in m/s. One that was not assessed is NaN, never 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.core.setup import Setup
from simpiv.core.setup.budget import Budget, OwnTerm
from simpiv.core.setup.laser import Laser
from simpiv.core.setup.table import spelling
from simpiv.core.units import ACCELERATION, TIME
from simpiv.core.wording import counted
from simpiv.piv.geometry import plane_points
from simpiv.synth.lag import lag_weighting
from simpiv.synth.particles import settling_velocity, stokes_time
from simpiv.synth.scene import Scene
from simpiv.uncertainty.sampling import coverage_factor

Velocity = tuple[float, float, float]

_MOST_INSTANTS = 64  # at which an unsteady flow's acceleration is taken
_MOST_SAMPLES = 2_000_000
_BASELINE_STEPS = 3, 4


class BudgetTerm(NamedTuple):
    """`values` broadcast to (3, y, x). `basis` says where they come from, or what they lack.

    A term that is `simulated` is a part of U_sys, and has no value of its own.
    """

    name: str
    step: int
    values: np.ndarray | float
    basis: str
    simulated: bool = False

    @property
    def is_summed(self) -> bool:
        return not self.simulated and self.step not in _BASELINE_STEPS


def by_component(values: Any) -> np.ndarray:
    """Up to three values as (3, 1, 1), with NaN for those that are left out."""
    return np.array([*values, math.nan, math.nan, math.nan][:3], float)[:, None, None]


def timing_share(delay_generator: float, laser_jitter: float, dt: float) -> float:
    """U_Δt / Δt, with the two sources in quadrature (ITTC 7.5-01-03-03, eq. 5)."""
    return math.hypot(delay_generator, laser_jitter) / dt


def model_error(measured: np.ndarray | float, simulated: np.ndarray | float) -> np.ndarray:
    """U_model = |U_phy − U_sim| (ITTC 7.5-01-03-03, section 5, step 5)."""
    return np.abs(np.subtract(measured, simulated))


def combined(terms: np.ndarray) -> np.ndarray:
    """The root sum of squares of the known terms on the first axis (ITTC 7.5-01-03-03, eq. 10)."""
    return np.sqrt(np.nansum(terms**2, axis=0))


def _maps(result: xr.Dataset, pattern: str) -> np.ndarray:
    blank = np.full(result["u_rms"].shape, np.nan)
    return np.array([result.get(pattern.format(c=c), blank) for c in "uvw"], float)


def _rms_velocity(result: xr.Dataset) -> np.ndarray:
    scatter = np.nan_to_num(_maps(result, "{c}{c}_true")) * (1 - 1 / result.attrs["pairs"])
    return np.sqrt(_maps(result, "{c}_true") ** 2 + scatter)


def _rms_acceleration(scene: Scene, result: xr.Dataset) -> np.ndarray:
    points = plane_points(result["x"].values, result["y"].values).reshape(-1, 3).T
    pairs = 1 if scene.flow.steady else scene.setup.run.pairs
    count = min(pairs, _MOST_INSTANTS, max(1, _MOST_SAMPLES // points.shape[1]))
    # Drawn at random, since even steps could fall in with a period of the flow.
    instants = np.sort(np.random.default_rng(0).choice(pairs, count, replace=False))
    squares = scene.acceleration(points, instants.tolist()).astype(float) ** 2
    # A point whose path meets a solid has no acceleration.
    mean = np.nansum(squares, axis=0) / np.maximum(np.isfinite(squares).sum(axis=0), 1)
    return np.sqrt(mean).reshape(3, *result["u_rms"].shape)


def _for_the_spread(weighting: float) -> str:
    return "" if weighting == 1 else f" × {weighting:.3g} for the spread of sizes"


def _lag(scene: Scene, table: Budget, result: xr.Dataset, weighting: float) -> BudgetTerm:
    """dp² (ρp − ρ) a / 18μ (ITTC 7.5-01-03-03, eq. 4), times the `lag_weighting`."""
    if scene.setup.particles.lag:
        return BudgetTerm("lag", 1, math.nan, "the simulated particles lag", simulated=True)
    if (delay := stokes_time(scene.setup)) is None:
        return BudgetTerm("lag", 1, math.nan, "needs particles.density")
    basis = f"Stokes time {TIME.format(float(f'{delay:.3g}'))}{_for_the_spread(weighting)} × "
    delay *= weighting
    if table.acceleration is not None:
        basis += ACCELERATION.format(table.acceleration)
        return BudgetTerm("lag", 1, abs(delay) * table.acceleration, basis)
    values = abs(delay) * _rms_acceleration(scene, result)
    return BudgetTerm("lag", 1, values, basis + "the flow's acceleration")


def _settling(setup: Setup, table: Budget, weighting: float) -> BudgetTerm:
    """The slip that gravity causes. No simulation holds it."""
    if (speed := settling_velocity(setup)) is None:
        return BudgetTerm("settling", 1, math.nan, "needs particles.density")
    values = by_component(abs(speed) * weighting * (axis == table.vertical) for axis in "xyz")
    basis = f"{1e3 * abs(speed):.2g} mm/s{_for_the_spread(weighting)}"
    return BudgetTerm("settling", 1, values, f"{basis}, along {table.vertical.upper()}")


def _timing(table: Budget, laser: Laser, velocity: np.ndarray) -> BudgetTerm:
    sources = {"delay_generator": table.delay_generator, "laser_jitter": table.laser_jitter}
    if laser.timing_jitter:  # then the simulation holds it, and it must not count twice
        sources["laser_jitter"] = 0.0
    lacking = [f"budget.{name}" for name, value in sources.items() if value is None]
    if len(lacking) == len(sources):
        return BudgetTerm("timing", 1, math.nan, "needs budget.delay_generator")
    share = timing_share(table.delay_generator or 0, sources["laser_jitter"] or 0, laser.dt)
    basis = [_of_the_velocity(share), *(f"{key} not assessed" for key in lacking)]
    if laser.timing_jitter:
        basis.append("the laser's jitter is in U_sys")
    return BudgetTerm("timing", 1, share * velocity, "; ".join(basis))


def _of_the_velocity(share: float) -> str:
    return f"{100 * share:.3g} % of the velocity"


def _user_term(term: OwnTerm, velocity: np.ndarray) -> BudgetTerm:
    if term.value is not None:
        return BudgetTerm(term.name, 1, by_component(term.value), "as given")
    if term.relative is not None:
        return BudgetTerm(term.name, 1, term.relative * velocity, _of_the_velocity(term.relative))
    return BudgetTerm(term.name, 1, math.nan, "needs a value")


def _component_terms(scene: Scene, table: Budget, result: xr.Dataset) -> Iterator[BudgetTerm]:
    velocity, weighting = _rms_velocity(result), lag_weighting(scene)
    yield _lag(scene, table, result, weighting)
    if not any(spelling(term.name) == "settling" for term in table.term):  # else the user's stands
        yield _settling(scene.setup, table, weighting)
    yield _timing(table, scene.setup.laser, velocity)
    if table.scale is None:
        yield BudgetTerm("scale", 1, math.nan, "needs budget.scale")
    else:
        yield BudgetTerm("scale", 1, table.scale * velocity, _of_the_velocity(table.scale))
    yield from (_user_term(term, velocity) for term in table.term)


def uniform_velocity(setup: Setup) -> Velocity | None:
    """The flow of steps 3 and 4: `budget.uniform_flow`, or the setup's own if it is uniform."""
    if setup.budget is not None and setup.budget.uniform_flow is not None:
        return setup.budget.uniform_flow
    return setup.flow.uniform_velocity


def calm_velocity(setup: Setup) -> Velocity | None:
    """The setup's own velocity, if its flow is uniform and has no turbulence added."""
    calm = setup.turbulence is None or setup.turbulence.is_calm
    return setup.flow.uniform_velocity if calm else None


def flow_of_interest_is_the_baseline(setup: Setup) -> bool:
    """Whether one simulation gives both U_sys and U_sim."""
    known = None if setup.body else calm_velocity(setup)
    return known is not None and known == uniform_velocity(setup)


def _simulation_basis(result: xr.Dataset) -> str:
    pairs, program = int(result.attrs["pairs"]), result.attrs.get("program")
    basis = f"rms error of {counted(pairs, 'pair')}"
    return f"{basis} from {program}" if program else basis


def simulated_term(result: xr.Dataset, uniform: Setup) -> BudgetTerm:
    """U_sim, from the result of a setup with a uniform flow."""
    values = by_component(float(result[f"overall_{c}_rms"]) for c in "uvw")
    flow = ", ".join(f"{speed:g}" for speed in uniform.flow.uniform_velocity or ())
    return BudgetTerm("sim", 3, values, f"{_simulation_basis(result)} at ({flow}) m/s")


def _given_sim(setup: Setup, result: xr.Dataset) -> BudgetTerm:
    """U_sim with no further simulation, which only a setup of the uniform flow can give."""
    if flow_of_interest_is_the_baseline(setup):
        return simulated_term(result, setup)
    missing = "budget.uniform_flow" if uniform_velocity(setup) is None else "simpiv budget"
    return BudgetTerm("sim", 3, math.nan, f"needs {missing}")


def _given_phy(table: Budget) -> BudgetTerm:
    if table.u_phy:
        return BudgetTerm("phy", 4, by_component(table.u_phy), "as given")
    return BudgetTerm("phy", 4, math.nan, "needs a measured uniform flow")


@dataclass(frozen=True, eq=False)
class Assessment:
    """The budget of the simulation `result`, at each point and over the whole field."""

    terms: list[BudgetTerm]
    result: xr.Dataset
    confidence: float

    @property
    def components(self) -> str:
        return self.result.attrs["components"]

    @property
    def factor(self) -> float:
        """The coverage factor of the expanded uncertainty, for a normal distribution."""
        return float(coverage_factor(self.confidence))

    @cached_property
    def _is_measured(self) -> np.ndarray:
        return np.isfinite(_maps(self.result, "{c}_rms"))

    def _local(self, term: BudgetTerm) -> np.ndarray:
        """A term (3, y, x), wherever something was measured."""
        return np.where(self._is_measured, term.values, np.nan)

    def overall(self, term: BudgetTerm) -> np.ndarray:
        """The rms (3,) of a term over all valid vectors."""
        weight = self.result["valid_fraction"].values
        if not weight.any():
            return np.full(3, np.nan)
        values = self._local(term)[:, weight > 0]
        rms = np.sqrt(np.average(values**2, axis=1, weights=weight[weight > 0]))
        return np.where(np.ptp(values, axis=1) == 0, values[:, 0], rms)  # keeps given digits

    def _total(self, values: dict[str, np.ndarray]) -> np.ndarray:
        summed = np.array([values[term.name] for term in self.terms if term.is_summed])
        return np.where(np.isfinite(values["sys"]), combined(summed), np.nan)

    def values(self) -> dict[str, np.ndarray]:
        """Each term, then `total` and `expanded`, for u, v and w over the whole field."""
        values = {term.name: self.overall(term) for term in self.terms}
        total = self._total(values)
        return values | {"total": total, "expanded": self.factor * total}

    def not_assessed(self) -> list[str]:
        """The terms that the total leaves out, for some or all of the measured components."""
        values, count = self.values(), len(self.components)
        summed = (term.name for term in self.terms if term.is_summed)
        return [name for name in summed if np.isnan(values[name][:count]).any()]

    def within_phy(self) -> list[str]:
        """The terms of step 1 that act on a uniform flow too, and so count again in U_model."""
        values = self.values()
        if np.isnan(values["model"]).all():
            return []
        names = (term.name for term in self.terms if term.step == 1 and term.name != "lag")
        return [name for name in names if (values[name] > 0).any()]

    def summary(self) -> dict[str, Any]:
        """`budget` holds just the total and what adds up to it. The rest is in `budget_details`."""
        values = {
            name: dict(zip("uvw", map(float, speeds), strict=True))
            for name, speeds in self.values().items()
        }
        names = [term.name for term in self.terms if term.step not in _BASELINE_STEPS]
        return {
            "budget": {c: {name: values[name][c] for name in (*names, "total")} for c in "uvw"},
            "budget_details": {
                **{name: values[name] for name in ("sim", "phy", "expanded")},
                "confidence": self.confidence,
                "coverage_factor": self.factor,
                "not_assessed": self.not_assessed(),
                "within_sys": [term.name for term in self.terms if term.simulated],
                "within_phy": self.within_phy(),
                "basis": {term.name: term.basis for term in self.terms},
            },
        }

    def dataset(self) -> xr.Dataset:
        """`budget` on (term, component), and the total at each point as `u_total` and its like."""
        values, speed = self.values(), {"units": "m/s"}
        local = self._total({term.name: self._local(term) for term in self.terms})
        variables: dict[str, Any] = {
            "budget": (("term", "component"), np.array(list(values.values())), speed),
            **{f"{c}_total": (("y", "x"), local[k], speed) for k, c in enumerate("uvw")},
        }
        coords = {"term": list(values), "component": list("uvw")}
        attrs = {"confidence": self.confidence, "coverage_factor": self.factor}
        attrs |= {key: self.result.attrs[key] for key in ("frame", "pairs", "seed", "backend")}
        dataset = xr.Dataset(variables, {**coords, **{n: self.result[n] for n in "xy"}}, attrs)
        return dataset.assign_attrs(not_assessed=", ".join(self.not_assessed()))


def assess(
    setup: Setup,
    result: xr.Dataset,
    backend: str | Backend = "cpu",
    sim: BudgetTerm | None = None,
    phy: BudgetTerm | None = None,
) -> Assessment:
    """The budget of a setup, whose comparison with the truth gave `result`.

    `sim` and `phy` are the rms errors on a uniform flow, if that was simulated or measured.
    """
    table = setup.budget or Budget.model_validate({})
    sim, phy = sim or _given_sim(setup, result), phy or _given_phy(table)
    difference = model_error(phy.values, sim.values)
    basis = "needs U_sim and U_phy" if np.isnan(difference).all() else "|U_phy − U_sim|"
    terms = [
        *_component_terms(Scene(setup, backend), table, result),
        BudgetTerm("sys", 2, _maps(result, "{c}_rms"), _simulation_basis(result)),
        sim,
        phy,
        BudgetTerm("model", 5, difference, basis),
    ]
    return Assessment(terms, result, table.confidence)
