"""The whole setup: its tables, its overrides and its stored form."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.fields import FieldInfo

from simpiv.core.errors import InputError
from simpiv.core.options import OPT_IN
from simpiv.core.processing import Processing
from simpiv.core.sampled import PixelArray, SampledFlow
from simpiv.core.setup import paths
from simpiv.core.setup.background import Background, ImageFile, Mask
from simpiv.core.setup.body import MOST_BODIES, Body
from simpiv.core.setup.budget import Budget
from simpiv.core.setup.calibration import Calibration
from simpiv.core.setup.camera import PEAK_COUNTS, Camera
from simpiv.core.setup.conditions import implied_keys
from simpiv.core.setup.doe import Doe
from simpiv.core.setup.flow import FileFlow, Flow, PythonFlow
from simpiv.core.setup.flow.turbulent import Turbulence
from simpiv.core.setup.laser import Laser
from simpiv.core.setup.multi_dt import MultiDt
from simpiv.core.setup.optimize import Optimize
from simpiv.core.setup.run import Run
from simpiv.core.setup.seeding import Fluid, Particles
from simpiv.core.setup.table import (
    KeyFault,
    Table,
    input_errors,
    opt_in,
    spelling,
    tidy_keys,
)
from simpiv.core.units import IN_FILE, Count

FORMAT = 1
MOST_CAMERAS = 16
STUDY_TABLES = ("doe", "optimize", "multi_dt")
_FILES = FileFlow | ImageFile
# Tables that take no value from another, and so stay as they are unless a key of theirs changes.
_SELF_CONTAINED = {"flow", "turbulence", "fluid", "background", "processing", "mask", "run"}


class Setup(Table):
    """An experiment: its flow, particles, laser, cameras and processing. It cannot be changed.

    The keywords are the tables of a setup file, as docs/setup-keys.md lists them. A table may be a
    dict, and a dimensional value may be text with a unit or an SI float. `override` gives a copy
    with other values.

    Examples
    --------
    >>> lens = {"focal_length": "105 mm", "f_number": 11, "magnification": 0.1}
    >>> setup = simpiv.Setup(
    ...     flow={"kind": "uniform", "velocity": [10, 0, 0]},
    ...     particles={"diameter": "1 um", "ppp": 0.05},
    ...     laser={"thickness": "1 mm", "dt": "50 us"},
    ...     camera={"resolution": [512, 512], "pixel_pitch": "6.5 um", **lens},
    ... )
    >>> setup.override({"laser.dt": "70 us"}).laser.dt
    7e-05
    """

    format: Count = Field(FORMAT, ge=1, description="Version of the file's format.")
    conditions: Literal["ideal", "good", "typical", "poor"] = opt_in(
        "ideal",
        description="The laboratory's imperfections, set together. Any key that is given overrides "
        'its part. Under "ideal" the errors are a lower bound.',
    )
    flow: Flow = Field(description="The true velocity field.")
    turbulence: Turbulence | None = Field(None, description="Eddies that are added to the flow.")
    fluid: Fluid = Field({}, validate_default=True, description="What the particles move in.")
    particles: Particles = Field(description="The tracers.")
    laser: Laser = Field(description="The light sheet and its pulses.")
    camera: tuple[Camera, ...] = Field(
        min_length=1, max_length=MOST_CAMERAS, description="One table for each camera."
    )
    body: tuple[Body, ...] = opt_in((), max_length=MOST_BODIES, description="Solids in the sheet.")
    background: Background = Field({}, validate_default=True, description="Static light.")
    calibration: Calibration = Field(
        {}, validate_default=True, description="How the cameras are calibrated."
    )
    processing: Processing = Field({}, validate_default=True, description="The correlator.")
    mask: Mask = Field({}, validate_default=True, description="Pixels left out of the correlation.")
    run: Run = Field({}, validate_default=True, description="The series of pairs.")
    doe: Doe | None = Field(None, description="A designed experiment.")
    optimize: Optimize | None = Field(None, description="A search for the best settings.")
    multi_dt: MultiDt | None = Field(None, description="A sweep of the pulse separation.")
    budget: Budget | None = Field(None, description="Terms of the uncertainty budget.")

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """The setup that a file's tables describe. Dimensional values must carry their units."""
        return cls._build(tables, IN_FILE)

    def to_dict(self) -> dict[str, Any]:
        """The keys, with units, fit for TOML or JSON. `from_dict` gives this setup back.

        Keys that follow from others, as from `conditions`, are left out and go on following them.
        """

        def omit(field: FieldInfo, value: Any, given: bool) -> bool:
            follows = self.conditions != "ideal" or value != field.default
            return not given and (follows or field.json_schema_extra == OPT_IN)

        return paths.dump(self, omit)

    def resolved(self) -> dict[str, Any]:
        """As `to_dict`, with the values that follow from others, and no effect that is off."""
        return paths.dump(
            self,
            lambda field, value, _: field.json_schema_extra == OPT_IN and value == field.default,
        )

    def get(self, path: str) -> Any:
        """The value at a dotted path, in SI. `camera.` reads the first camera."""
        try:
            steps = paths.split(path)
            return paths.read(self.model_dump(include={steps[0]}), steps)
        except (LookupError, TypeError):
            raise InputError(f"{path:.80}: this setup has no such key") from None

    def stored(self, path: str) -> Any:
        """The value at a dotted path as a file holds it, such as "50 us"; None if it is unset."""
        try:
            steps = paths.split(path)
            table = self.model_dump(mode="json", exclude_none=True, include={steps[0]})
            return paths.read(table, steps)
        except (LookupError, TypeError):
            return None

    @property
    def is_storable(self) -> bool:
        """Whether a file can hold it. A function cannot be stored, nor arrays given in Python."""
        return self.flow.storable and '"path":"<' not in self.model_dump_json()

    def without_studies(self) -> Self:
        """The experiment alone, without the tables that say how to vary it."""
        return self.model_copy(update=dict.fromkeys(STUDY_TABLES))

    def override(self, changes: Mapping[str, Any]) -> Self:
        """A copy with new values at dotted paths. None restores a key's default."""
        return self._changed(changes.items(), None)

    def override_text(self, assignments: Iterable[str]) -> Self:
        """A copy changed by `KEY=VALUE` texts, which follow the rules of a file."""
        return self._changed(map(paths.parse_assignment, assignments), IN_FILE)

    def with_files(
        self, read_flow: Callable[[FileFlow], SampledFlow], read_image: Callable[[str], np.ndarray]
    ) -> Self:
        """This setup with the content of each file that it names and has not yet read."""
        found = paths.tables_within(self)
        unread = [(path, t) for path, t in found if isinstance(t, _FILES) and t.data is None]
        if not unread:
            return self
        tables = paths.plain(self)
        for path, table in unread:
            if isinstance(table, FileFlow):
                paths.read(tables, path)["data"] = read_flow(table)
            else:
                paths.read(tables, path)["data"] = PixelArray(read_image(table.path))
        return self._build(tables, None)

    def fingerprint(self) -> str:
        """A hash that changes with any value, with a file's content and with a flow function."""
        tables = self.resolved()
        for path, table in paths.tables_within(self):
            if isinstance(table, _FILES) and table.data is not None:
                paths.read(tables, path)["path"] = table.data.digest
        digest = hashlib.sha256(json.dumps(tables, sort_keys=True).encode())
        if isinstance(self.flow, PythonFlow):
            digest.update(self._probe(self.flow).tobytes())
        return digest.hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(json.dumps(self.resolved(), sort_keys=True))

    def _probe(self, flow: PythonFlow) -> np.ndarray:
        """A function is known by its values, across the view and through the run."""
        camera = self.camera[0]
        view = np.array(camera.resolution) * camera.pixel_pitch / camera.magnification
        places = np.outer(np.sqrt([2, 3, 5]), np.arange(4096)) % 1 - 0.5
        points = places * np.array([*view, self.laser.thickness])[:, None]
        times = self.laser.dt / 2 + (self.run.interval or 0) * np.array([0, 1, self.run.pairs - 1])
        return np.array([flow(points, time) for time in times], np.float32)

    @classmethod
    def _build(cls, tables: Mapping[str, Any], context: Any) -> Self:
        with input_errors():
            return cls.model_validate(tables, context=context)

    def _changed(
        self, changes: Iterable[tuple[str, Any]], context: Any, without: Iterable[str] = ()
    ) -> Self:
        changes = list(changes)
        kept = _SELF_CONTAINED - {paths.split(path)[0] for path, _ in changes}
        tables = paths.plain(self, kept.union(without)) | {key: getattr(self, key) for key in kept}
        # A new kind clears its table, so it goes before that table's other keys.
        for path, value in sorted(changes, key=lambda c: paths.split(c[0])[1:] != ["kind"]):
            paths.assign(tables, path, value)
        return self._build(tables, context)

    @model_validator(mode="wrap")
    @classmethod
    def _known_format(cls, given: Any, handler: Any) -> Any:
        # A newer file has keys that we do not know, and its version is the real cause.
        for key, version in given.items() if isinstance(given, Mapping) else ():
            if spelling(key) == "format" and isinstance(version, int) and version > FORMAT:
                raise KeyFault(key, f"version {version} is newer than {FORMAT}; upgrade simpiv")
        return handler(given)

    @field_validator("camera", "body", mode="before")
    @classmethod
    def _lone_table(cls, given: Any) -> Any:
        return [given] if isinstance(given, Mapping | Table) else given

    @field_validator("processing", mode="before")
    @classmethod
    def _tidy_processing(cls, given: Any) -> Any:
        return tidy_keys(Processing, given)

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        self._fill_in()
        self._check_images("background", self.background.images)
        self._check_images("mask", self.mask.images)
        self.flow.check_interval(self.run.interval)
        if self.turbulence:
            self.turbulence.check_interval(self.run.interval)
        for name in STUDY_TABLES:
            if study := getattr(self, name):
                self.__dict__[name] = self._with_stored_levels(name, study, info.context)
        return self

    def _fill_in(self) -> None:
        """Give the keys that were left out the values that the conditions and the light imply."""
        each = [implied_keys(self.conditions, self.laser, camera) for camera in self.camera]
        for name in ("particles", "laser", "calibration"):
            self.__dict__[name] = getattr(self, name).filled_in(each[0][name])
        light = {"peak_counts": None if self.laser.energy else PEAK_COUNTS}
        self.__dict__["camera"] = tuple(
            camera.filled_in(keys["camera"] | light)
            for camera, keys in zip(self.camera, each, strict=True)
        )
        if self.laser.energy and self.particles.index is None:
            raise KeyFault(
                "particles.index", 'is needed by laser.energy; add it, or material = "dehs"'
            )

    def _check_images(self, name: str, images: tuple[ImageFile, ...]) -> None:
        if images and len(images) != len(self.camera):
            raise KeyFault(f"{name}.images", f"give one for each of {len(self.camera)} cameras")
        for image, camera in zip(images, self.camera, strict=False):
            if image.data is not None and image.data.pixels.shape != camera.shape:
                size = list(image.data.pixels.shape[::-1])
                raise KeyFault(
                    f"{name}.images",
                    f"{image.path} is {size} px, but its camera has {list(camera.resolution)}",
                )

    def _with_stored_levels(self, name: str, study: Table, context: Any) -> Table:
        """A study's table, with each level of each dotted key tried, and put as a file holds it."""
        stored = {
            field: {
                path: tuple(self._stored_level(f"{name}.{field}", path, v, context) for v in levels)
                for path, levels in factors.items()
            }
            for field, factors in study
            if isinstance(factors, dict)
        }
        return study.model_copy(update=stored)

    def _stored_level(self, where: str, path: str, level: Any, context: Any) -> Any:
        if paths.split(path)[0] in STUDY_TABLES:
            raise KeyFault(where, f"{path} is a key of a study, which cannot be varied")
        try:
            if level is None:
                raise InputError(f"{path}: None is no level; give its value")
            changed = self._changed([(path, level)], context, without=STUDY_TABLES)
        except InputError as error:
            raise KeyFault(where, str(error)) from None
        return changed.stored(path)
