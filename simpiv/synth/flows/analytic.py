"""The analytic flows: what the host knows of each, and its record for the back ends.

Points are (3, n) in the world frame, and so are velocities.
"""

import math
from functools import cache
from statistics import NormalDist
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from simpiv.backends.imaging import FLOW_PARAMETERS, DeviceArray, FlowBatch, FlowKind
from simpiv.backends.protocol import Backend
from simpiv.core.setup.flow import analytic as tables
from simpiv.core.streams import Draws

# RK4 keeps the travel within about 3e-5 if a step strains the fluid by no more than the first,
# and takes a particle through no more radians of a pattern than the second.
STRAIN_PER_STEP = 0.25
PHASE_PER_STEP = 1.0


@cache
def normal_lattice() -> np.ndarray:
    """101 even samples (101, 3) of three independent standard normal variables."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / 101) for k in range(101)])
    return quantiles[(np.outer(np.arange(-50, 51), (1, 40, 85)) + 50) % 101] / quantiles.std()


def gusts(stress: np.ndarray) -> np.ndarray:
    """Even samples (101, 3, n) of normal fluctuations with the Reynolds stresses (3, 3, n)."""
    variances, axes = np.linalg.eigh(np.nan_to_num(np.moveaxis(stress, -1, 0)))
    root = (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.swapaxes(1, 2)
    return np.tensordot(normal_lattice(), root.T, 1)


def box_points(low: np.ndarray, high: np.ndarray, side: int) -> np.ndarray:
    """Points throughout a thin box, corners included."""
    axes = (np.linspace(*ends) for ends in zip(low, high, (side, side, 3), strict=True))
    return np.array(np.meshgrid(*axes)).reshape(3, -1)


class Mover(Protocol):
    """What evaluates a flow: the two primitives of `backends.imaging.Imaging` that take one."""

    def flow_velocity(self, flow: FlowBatch, points: DeviceArray, time: float) -> DeviceArray: ...

    def advect(
        self, particles: DeviceArray, flow: FlowBatch, dt: float, steps: int, lag: float
    ) -> DeviceArray: ...


class FlowModel:
    """A flow. Unless a kind says otherwise, it is steady and the back end evaluates it."""

    steady = True
    stochastic = False  # each pair is a random draw, with a known mean and known stresses
    samples = 33  # along each side of a box, to find the extremes in it
    gradient = 0.0  # the steepest velocity gradient that bends a path, 1/s
    frequency = 0.0  # the fastest that a particle passes through the pattern, rad/s
    smallest_eddy = math.inf  # the shortest wavelength of its turbulence, m

    def __init__(self, kind: FlowKind, stream: ArrayLike, origin: ArrayLike, *rest: float) -> None:
        self.kind = kind
        self.stream, self.origin = np.array(stream, float), np.array(origin, float)
        self.parameters = np.zeros(FLOW_PARAMETERS, np.float32)
        self.parameters[: 6 + len(rest)] = *self.stream, *self.origin, *rest
        self._uploaded: tuple[Backend, DeviceArray | None] | None = None

    @property
    def statistics_known(self) -> bool:
        """Whether `mean` and `stresses` hold for any series of pairs, wherever it falls in time."""
        return self.steady or self.stochastic

    @property
    def scales(self) -> dict[str, float]:
        """What follows from its keys and is worth showing to the user, in SI."""
        return {}

    def pairs_are_correlated(self, interval: float | None) -> bool:
        """Whether the flow of one pair resembles that of the next, `interval` later."""
        return interval is not None and not self.steady

    def distinct_pairs(self, pairs: int) -> int:
        """How many of these pairs pass before the flow starts again."""
        return pairs

    def check_covers(self, low: np.ndarray, high: np.ndarray) -> None:
        """Raise InputError unless the flow is known throughout this box."""

    def mean(self, points: np.ndarray) -> np.ndarray:
        """The mean velocity over all pairs. NaN in a solid."""
        return self.stream[:, None] + self._pattern(points - self.origin[:, None])

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def stress_tensor(self, points: np.ndarray) -> np.ndarray:
        """The Reynolds stresses (3, 3, n): the covariances of u, v and w over all pairs."""
        return np.zeros((3, *points.shape))

    def stresses(self, points: np.ndarray) -> np.ndarray:
        """The variances of u, v and w over all pairs."""
        return np.einsum("iin->in", self.stress_tensor(points))

    def snapshots(self, points: np.ndarray) -> np.ndarray:
        """Velocities (k, 3, n) that stand for all pairs, each point taken by itself."""
        if self.steady:
            return self.mean(points)[None]
        return self.mean(points) + gusts(self.stress_tensor(points))

    def velocity_range(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The least and the greatest of each component in a box, (2, 3)."""
        points = box_points(low, high, self.samples)
        mean, gust = np.nan_to_num(self.mean(points)), 3 * np.sqrt(self.stresses(points))
        return np.array([(mean - gust).min(axis=1), (mean + gust).max(axis=1)])

    def steps(self, dt: float, low: np.ndarray, high: np.ndarray) -> int:
        """The RK4 steps that the paths in a box need."""
        pace = max(self.gradient / STRAIN_PER_STEP, self.frequency / PHASE_PER_STEP)
        return max(1, math.ceil(min(pace * dt, 1e9)))

    def _tabulate(self) -> np.ndarray | None:
        """The `nodes` of its record, if its formula reads any. They go to a back end once."""
        return None

    def batch(self, backend: Backend, draws: Draws) -> FlowBatch:
        """The record of these pairs."""
        if self._uploaded is None or self._uploaded[0] is not backend:
            nodes = self._tabulate()
            self._uploaded = backend, None if nodes is None else backend.asarray(nodes)
        instants = np.zeros(len(draws.pairs), np.float32)
        return FlowBatch(self.kind, self.parameters, None, instants, self._uploaded[1])

    def mover(self, backend: Backend, draws: Draws) -> Mover:
        """What evaluates the record of these pairs."""
        return backend

    def velocity(
        self, backend: Backend, draws: Draws, points: DeviceArray, time: float = 0.0
    ) -> DeviceArray:
        """The back end's `flow_velocity` for these pairs."""
        return self.mover(backend, draws).flow_velocity(self.batch(backend, draws), points, time)

    def advect(
        self, backend: Backend, draws: Draws, first: DeviceArray, dt: float, steps: int, lag: float
    ) -> DeviceArray:
        """The back end's `advect` for these pairs."""
        return self.mover(backend, draws).advect(first, self.batch(backend, draws), dt, steps, lag)


class LinearFlow(FlowModel):
    """A uniform stream, a shear or a solid rotation."""

    samples = 2

    def __init__(self, table: tables.Uniform | tables.Shear | tables.Rotation) -> None:
        self._tensor, centre = table.velocity_gradient, getattr(table, "centre", (0.0, 0.0))
        self.gradient = float(abs(self._tensor).max())
        super().__init__(FlowKind.LINEAR, table.velocity, (*centre, 0), *self._tensor.ravel())

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        return np.einsum("ij,jn->in", self._tensor, r)


class VortexFlow(FlowModel):
    """The Lamb–Oseen vortex, Γ (1 − exp(−r²/rc²)) / 2πr (Oseen 1912)."""

    def __init__(self, table: tables.LambOseen) -> None:
        self._table, radius = table, table.core_radius
        self._spin = table.circulation / (math.tau * radius**2)
        self.gradient = abs(self._spin)
        self.frequency = 2 * math.hypot(*table.velocity[:2]) / radius
        shape = self._spin, radius**-2, table.axial_velocity
        super().__init__(FlowKind.VORTEX, table.velocity, (*table.centre, 0), *shape)

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        q = np.maximum((r[0] ** 2 + r[1] ** 2) / self._table.core_radius**2, 1e-30)
        spin = -self._spin * np.expm1(-q) / q
        return np.array([-r[1] * spin, r[0] * spin, self._table.axial_velocity * np.exp(-q)])


class SineFlow(FlowModel):
    """A steady sine wave."""

    def __init__(self, table: tables.Sine) -> None:
        self._amplitude = table.amplitude * tables.unit_vector(table.component)
        self._wave, self._phase = (
            tables.unit_vector(table.along) / table.wavelength,
            table.phase / math.tau,
        )
        self.gradient = math.tau * abs(self._amplitude @ self._wave)
        self.frequency = math.tau * abs(self._wave @ table.velocity) + self.gradient
        shape = *self._amplitude, *self._wave, self._phase
        super().__init__(FlowKind.SINE, table.velocity, (*table.centre, 0), *shape)

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        return np.outer(self._amplitude, np.sin(math.tau * (self._wave @ r + self._phase)))

    def velocity_range(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        # A lattice could meet the wave at its zeros alone.
        return self.stream + np.outer([-1, 1], abs(self._amplitude))


class ChannelFlow(FlowModel):
    """Parallel flow between two walls."""

    def __init__(self, table: tables.Channel) -> None:
        self._table = table
        shape = 2 / table.height, table.exponent
        super().__init__(FlowKind.CHANNEL, table.velocity, (*table.centre, 0), *shape)

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        across = abs(2 * r[1] / self._table.height)
        return -np.outer(self.stream, np.where(across > 1, np.nan, across) ** self._table.exponent)

    def velocity_range(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.sort([np.zeros(3), self.stream], axis=0)
