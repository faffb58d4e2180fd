"""A setup made ready to measure: from pair numbers to velocities and their truth, on the device."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from simpiv.backends.protocol import Backend, DeviceArray
from simpiv.backends.statistics import Measured
from simpiv.piv.geometry import Geometry, Nodes, plane_points
from simpiv.piv.grid import Grid
from simpiv.piv.multipass import Vectors
from simpiv.study.engine.batching import BatchSize
from simpiv.study.engine.external import Field
from simpiv.study.engine.sums import Batch, Sums, entry_names
from simpiv.synth.scene import Scene

Centres = Grid | Field  # its x and y are in px of the correlated image
Correlate = Callable[[range], list[Vectors]]

BINS = 20
# A pair as recorded, filtered and deformed, in float32; and a node's peaks, fields and terms.
_BYTES_PER_PIXEL, _BYTES_PER_NODE = 24, 256


def correlation_bytes(shape: Sequence[int], grid: Centres | None = None) -> int:
    """The memory that correlating takes for each pair of a batch."""
    nodes = 0 if grid is None else len(grid.x) * len(grid.y)
    return _BYTES_PER_PIXEL * math.prod(shape) + _BYTES_PER_NODE * nodes


def by_node(backend: Backend, matrix: np.ndarray) -> DeviceArray:
    """Matrices (ny, nx, rows, k) as `Statistics.transform` takes them."""
    flat = np.moveaxis(matrix.reshape(-1, *matrix.shape[2:]), 0, -1)
    return backend.asarray(np.ascontiguousarray(flat, np.float32))


def _flat(array: DeviceArray) -> DeviceArray:
    return array.reshape(*array.shape[:-2], math.prod(array.shape[-2:]))


def measured_variables(backend: Backend, measured: Measured) -> dict[str, np.ndarray]:
    """`u`…, `status` and any `residual`, `u_unc`, `uv_cov`… on the host, each on (pair, node)."""
    names, values = "uvw"[: measured.components], backend.to_host(measured.values)
    variables = {c: values[:, i] for i, c in enumerate(names)}
    variables["status"] = backend.to_host(measured.status)
    if "w" in names:
        variables["residual"] = np.linalg.norm(values[:, 3:], axis=1)
    if measured.covariance is not None:
        entries = backend.to_host(measured.covariance).swapaxes(0, 1)
        for (a, b), entry in zip(entry_names(names), entries, strict=True):
            variables |= {f"{a}_unc": np.sqrt(entry)} if a == b else {f"{a}{b}_cov": entry}
    return variables


class HostField(NamedTuple):
    """One pair's `measured_variables`, each on (node,), and its truth (3, node)."""

    variables: dict[str, np.ndarray]
    truth: np.ndarray


@lru_cache(maxsize=2)
def _solved(
    geometry: Geometry, x: tuple[float, ...], y: tuple[float, ...]
) -> tuple[Nodes, np.ndarray]:
    """The nodes, and the px that the cameras see there for a metre along X, Y and Z."""
    nodes, components = geometry.nodes(np.array(x), np.array(y)), geometry.components
    whole = np.concatenate([nodes.matrix, nodes.residual], axis=2)
    inverse = np.zeros((*whole.shape[:3], 3))
    inverse[..., :components] = np.linalg.inv(whole)[..., :components]
    return nodes, inverse


class Reconstruction:
    """From each camera's vectors to velocities in m/s, followed by stereo's residuals in px.

    `x` and `y` are the grid's world axes, in the correlator's order.
    """

    def __init__(self, backend: Backend, geometry: Geometry, grid: Centres, dt: float) -> None:
        nodes, inverse = _solved(geometry, tuple(grid.x), tuple(grid.y))
        self.x, self.y, self.components = nodes.x, nodes.y, geometry.components
        self._backend = backend
        whole = np.concatenate([nodes.matrix / dt, nodes.residual], axis=2)
        cameras = len(geometry.views)
        self._forward = [by_node(backend, part) for part in np.split(whole, cameras, axis=3)]
        self._backward = [by_node(backend, part) for part in np.split(inverse * dt, cameras, 2)]

    def __call__(self, vectors: Sequence[Vectors]) -> Measured:
        measured = None
        for camera, matrix in zip(vectors, self._forward, strict=True):
            unc = None if camera.uncertainty is None else _flat(camera.uncertainty)
            fields = _flat(camera.displacement), _flat(camera.status), unc
            measured = self._backend.transform(*fields, matrix, self.components, measured)
        assert measured is not None
        return measured

    def displacement(self, camera: int, velocity: DeviceArray, status: DeviceArray) -> DeviceArray:
        """What a camera should find (pair, 2, n) for a `velocity` (pair, 3, n)."""
        matrix = self._backward[camera]
        return self._backend.transform(velocity, status, None, matrix, 2, None).values


class MeasurementChain:
    """A scene and the processing of its images.

    `correlate` takes pair numbers and gives each camera's vectors on `grid`.
    """

    def __init__(
        self, scene: Scene, run: int, geometry: Geometry, grid: Centres, correlate: Correlate
    ) -> None:
        self.scene, self.run, self.geometry = scene, run, geometry
        self.backend, self.correlate = scene.backend, correlate
        self.reconstruction = Reconstruction(self.backend, geometry, grid, scene.setup.laser.dt)
        self.x, self.y = self.reconstruction.x, self.reconstruction.y
        self.points = plane_points(self.x, self.y)  # (ny, nx, 3) in m
        self.nodes = self.on_device(self.points)
        correlating = max(correlation_bytes(view.shape, grid) for view in geometry.views)
        self.bytes_per_pair = scene.bytes_per_pair + correlating
        self.batch_size = BatchSize(max(1, self.backend.batch_memory() // self.bytes_per_pair))
        self.to_keep: Collection[int] = ()  # pairs that `on_host` need not measure again
        self._kept: dict[int, HostField] = {}

    def on_device(self, points: np.ndarray) -> DeviceArray:
        """Points (..., 3) in m, as `Scene.truth` takes them."""
        return self.backend.asarray(np.ascontiguousarray(points.reshape(-1, 3).T, np.float32))

    def truth_on_host(self, points: DeviceArray, pairs: Sequence[int]) -> np.ndarray:
        """The true velocity (pair, 3, point) in m/s. This waits for the device."""
        return self.backend.to_host(self.scene.truth(points, pairs, self.run))

    def measure(self, pairs: range) -> Batch:
        """These pairs' velocities and truth."""
        vectors = self.correlate(pairs)
        batch = self.compared(pairs, vectors, self.scene.truth(self.nodes, pairs, self.run))
        self._kept |= self._fetched(batch, [pair for pair in self.to_keep if pair in pairs])
        return batch

    def on_host(self, pair: int) -> HostField:
        """One pair's velocities and truth, to look at closely."""
        if pair in self._kept:
            return self._kept[pair]
        return self._fetched(self.measure(range(pair, pair + 1)), [pair])[pair]

    def _fetched(self, batch: Batch, pairs: list[int]) -> dict[int, HostField]:
        if not pairs:
            return {}
        found = measured_variables(self.backend, batch.measured)
        truth, rows = self.backend.to_host(batch.truth), {p: batch.pairs.index(p) for p in pairs}
        return {
            pair: HostField({name: found[name][row].copy() for name in found}, truth[row].copy())
            for pair, row in rows.items()
        }

    def compared(self, pairs: range, vectors: Sequence[Vectors], truth: DeviceArray) -> Batch:
        """Each camera's vectors as velocities, beside their `truth`."""
        views = [(_flat(camera.displacement), _flat(camera.status)) for camera in vectors]
        return Batch(pairs, self.reconstruction(vectors), truth, views)

    def description(self) -> Sums:
        """What is needed to read this chain's sums."""
        pixel_speed = self.geometry.pixel_size / self.scene.setup.laser.dt
        return {"fixed/x": self.x, "fixed/y": self.y, "fixed/pixel_speed": np.array(pixel_speed)}


class Fractions:
    """Histograms of the displacement's sub-pixel part, (camera, measured | true, axis, bin)."""

    def __init__(self, chain: MeasurementChain) -> None:
        self._chain = chain
        self._histograms = [
            [chain.backend.asarray(np.zeros((2, BINS), np.int32)) for _ in range(2)]
            for _ in chain.geometry.views
        ]

    def add(self, batch: Batch) -> None:
        for camera, (displacement, status) in enumerate(batch.views):
            true = self._chain.reconstruction.displacement(camera, batch.truth, status)
            measured_counts, true_counts = self._histograms[camera]
            self._chain.backend.count_fractions(measured_counts, displacement, status)
            self._chain.backend.count_fractions(true_counts, true, status)

    def sums(self) -> Sums:
        cameras = [list(map(self._chain.backend.to_host, camera)) for camera in self._histograms]
        return {"fractions": np.array(cameras, float)}
