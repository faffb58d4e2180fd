"""`correlate_files`: recorded image files to vector fields, in memory or in a file."""

import os
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from simpiv.backends.protocol import Backend
from simpiv.backends.select import get_backend, get_backends
from simpiv.core.errors import InputError, recorded_warnings, warn
from simpiv.core.interrupts import stop_if_asked, stoppable
from simpiv.core.options import Value, positive
from simpiv.core.status import Status
from simpiv.core.units import LENGTH, TIME, Quantity
from simpiv.core.wording import counted
from simpiv.io.atomic import PathLike
from simpiv.io.calibration import calibration_json, read_calibration
from simpiv.io.images.cameras import open_recordings
from simpiv.io.images.files import read_image
from simpiv.io.images.masks import PairMasks
from simpiv.io.images.sequences import Recording, open_recording
from simpiv.io.paths import Sources, file_names, file_stamps
from simpiv.io.reading import warn_of_first
from simpiv.io.results import Provenance, to_json
from simpiv.piv.calibration.rig import Rig
from simpiv.piv.correlate import checked_processing
from simpiv.piv.geometry import Geometry, View, dewarped_geometry, square_on_geometry
from simpiv.study.engine.checkpoints import Checkpoints
from simpiv.study.engine.scheduler import Progress
from simpiv.study.measured.backgrounds import sequence_background
from simpiv.study.measured.batches import CameraFrames, MasksOf, SeriesCorrelator
from simpiv.study.measured.calibration import CameraCalibration
from simpiv.study.measured.ensemble import SeriesEnsemble
from simpiv.study.measured.journal import Journal
from simpiv.study.measured.output import Output
from simpiv.study.measured.screening import PairField, Screen

_MOST_AT_ONCE, _MOST_VECTORS_AT_ONCE = 64, 500_000
_FEW_VALID = "under half of the vectors are valid; check the pairing, or enlarge the first window"


def correlate_files(
    images: Sources,
    output: PathLike | None = None,
    *,
    pairing: str = "auto",
    mask: Sources | None = None,
    background: Sources | None = None,
    scale: Value | None = None,
    calibration: PathLike | CameraCalibration | None = None,
    dt: Value | None = None,
    repeats: str = "identical",
    backend: str | Backend = "auto",
    force: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find the vectors of a recorded pair or sequence, as `simpiv correlate` does.

    A pair that cannot be read is skipped with a warning. One with a blank frame or a repeated one
    is named too, and has no valid vector.

    Parameters
    ----------
    images : path or list of paths
        Files, folders, patterns or a video. For stereo, give one of those for each camera, or
        files with cam0, cam1 in their names.
    output : path, optional
        Write the fields here as they are found, so that memory does not grow with the sequence:
        .nc, or .csv, .dat, .txt or .vtk with one numbered file a pair. If it is interrupted, the
        same call resumes.
    pairing : {"auto", "ab", "1-2,3-4", "1-2,2-3", "1-3,2-4", "pages", "stacked"}
        How the images form pairs. "1-3,2-4" has a stride of two frames, "1-4,2-5" of three.
    mask : path or list of paths, optional
        For each camera, an image whose bright pixels are excluded. For a moving body, give a
        folder, pattern, multi-page file or video with an image for each pair or each frame.
    background : str, path or list of them, optional
        What to subtract: the sequence's "minimum" or "mean", each frame's "local-mean", or an
        image file for each camera.
    scale : float or str, optional
        The size of a pixel on the sheet, in m or as text such as "0.1 mm".
    calibration : path or CameraCalibration, optional
        What `calibrate` wrote or returned, in place of `scale`. Two cameras give `w` too.
    dt : float or str, optional
        The time between the two frames of a pair, in s or as text such as "50 us": with a stride,
        that many frame intervals. It needs `scale` or `calibration`.
    repeats : {"identical", "still", "none"}
        Which pairs are repeated frames: those with the same pixels, also those in which nothing
        moves by 0.1 px (for compressed video), or none.
    backend : {"auto", "cpu", "cuda"}
        Where to compute.
    force : bool
        Overwrite an `output` that other images or options gave.
    progress : callable, optional
        Called with the number of pairs read and their total. A "minimum" or "mean" background
        reads each pair twice.
    **options
        `windows`, `overlap`, `uncertainty` and the other settings of `correlate`. With
        `ensemble=True` all pairs give one field, and are read once more than there are passes.

    Returns
    -------
    xarray.Dataset
        The variables of `correlate`, on (y, x) for one pair and on (t, y, x) for a sequence, where
        `t` is the pair's number. With `output`, only the first field, as a preview. Vectors are in
        px with v down; with `scale` or `calibration` in m with Y up; with `dt` too, in m/s.
        `simpiv.summary` of it covers all pairs, and is what the command prints with --json.

    Examples
    --------
    >>> setup = simpiv.load_setup("vortex", {"run.pairs": 3, "camera.resolution": (128, 128)})
    >>> _ = simpiv.write_images(setup, "images")
    >>> fields = simpiv.correlate_files("images", scale="0.1 mm", dt="50 us")
    >>> fields["u"].dims, fields["u"].attrs["units"]
    (('t', 'y', 'x'), 'm/s')
    >>> simpiv.summary(simpiv.correlate_files("images", "vectors.nc", windows=(32, 16)))["pairs"]
    3
    """
    if scale is not None and calibration is not None:
        raise InputError("--scale: a calibration has its own. Give one of the two.")
    if dt is not None and scale is None and calibration is None:
        raise InputError('--dt: a velocity needs a length too. Add --scale "0.1 mm".')
    scale, dt = _magnitude("--scale", scale, LENGTH), _magnitude("--dt", dt, TIME)
    masks = [Path(file) for file in file_names("--mask", mask)]
    backgrounds = file_names("--background", background)
    if "local-mean" in backgrounds:
        options["background"] = "local-mean"
    backgrounds = [kind for kind in backgrounds if kind not in ("none", "local-mean")]
    processing = checked_processing(**options)

    screen = Screen(repeats)
    if processing.ensemble and repeats == "still":
        raise InputError(
            "--repeats: still needs each pair's vectors; leave it out with --ensemble."
        )

    with ExitStack() as stack:
        stack.enter_context(stoppable())
        warned = stack.enter_context(recorded_warnings())
        rig, rig_source = _rig(calibration)
        recording = _open(file_names("images", images), pairing, rig)
        cameras_masks = _masks(masks, recording)
        geometry, masks_of = _geometry(recording, cameras_masks, rig, scale)
        settings: tuple = pairing, processing, masks, backgrounds, scale, rig_source, dt
        settings += () if repeats == "identical" else (repeats,)
        mask_files = [file for camera in cameras_masks for file in camera.files]
        study = _provenance(recording, [*mask_files, *backgrounds, rig_source], settings)
        names = {pair.number: pair.name for pair, *_ in recording.pairs}
        is_series = len(recording) + len(recording.skipped) > 1 and not processing.ensemble
        place = None if output is None else Output(Path(output), list(names), is_series, study)
        if place:
            stack.enter_context(place.claimed(force))
        checkpoint, device = place.checkpoint if place else None, get_backend(backend)
        record = {k: value for k, value in study.record(device.name).items() if value is not None}
        record |= _stride(recording, dt)
        cards = [] if processing.ensemble else get_backends(backend)
        kind = SeriesEnsemble if processing.ensemble else SeriesCorrelator
        correlator = kind(device, processing, geometry, dt, masks_of, cards)
        readings = 1 + len(processing.windows) if processing.ensemble else 1
        totals = _Totals(readings * len(recording), progress)
        subtracted = _backgrounds(backgrounds, recording, totals, checkpoint)

        if isinstance(correlator, SeriesEnsemble):
            saved = Checkpoints(checkpoint, device.name) if checkpoint else None
            reread = partial(totals.reading, recording)
            field, pairs = correlator.field(reread, subtracted, screen, totals.advance, saved)
            fields, record_too = iter([totals.count(field)]), {"ensemble_pairs": pairs}
        else:
            found = _each_field(correlator, recording, subtracted, checkpoint, device.name, stack)
            fields, record_too = (totals.add(screen(field, is_series)) for field in found), {}
        stacks = (
            correlator.dataset(some).assign_attrs(record_too | record) for some in _runs(fields)
        )
        result = next(stacks)
        first = result.isel(t=0)
        first = first.drop_vars("t") if processing.ensemble else first
        lone = first if is_series else first.drop_vars("t", errors="ignore")
        if place:
            place.write(result if is_series else lone, stacks)
        result = xr.concat([result, *stacks], "t") if is_series and not place else lone

        summary = record | totals.summary(first)
        if used := first.attrs.get("ensemble_pairs"):
            summary |= {"pairs": len(names.keys() - recording.skipped), "ensemble_pairs": used}
        summary |= {"output": place and str(place.name), "skipped": _skipped(recording)}
        summary["left_out"] = screen.report(names)
        if not summary["valid_fraction"] >= 0.5:
            warn(_FEW_VALID)
    stated = to_json(summary | {"warnings": warned})
    title = f"ensemble of {counted(used, 'pair')}" if used else names[int(first["t"])]
    return result.assign_attrs(first_pair=title, summary=stated)


def _runs(fields: Iterator[PairField]) -> Iterator[list[PairField]]:
    """The fields in lists of a size that is worth writing at once."""
    for first in fields:
        count = min(_MOST_AT_ONCE, _MOST_VECTORS_AT_ONCE // first.maps["u"].size)
        yield [first, *islice(fields, max(count - 1, 0))]


def _each_field(
    correlator: SeriesCorrelator,
    recording: Recording,
    backgrounds: list[np.ndarray],
    checkpoint: Path | None,
    backend: str,
    stack: ExitStack,
) -> Iterator[PairField]:
    """Each pair's field, from the `checkpoint` if that holds it. `stack` ends the work."""

    def compute(done: Collection[int]) -> Generator[PairField, None, None]:
        fields = correlator.fields(_pairs(recording, done), backgrounds)
        stack.callback(fields.close)
        return fields

    if not checkpoint:
        return compute(())
    journaled = Journal(checkpoint / "fields", backend).fields(compute)
    stack.callback(journaled.close)
    return journaled


def _magnitude(option: str, given: Value | None, quantity: Quantity) -> float | None:
    value = None if given is None else positive(option, given, quantity)
    if value and not 1e-12 <= value <= 1e9:
        raise InputError(f"{option}: must be positive and of a real size, not {given!r:.40}.")
    return value


def _rig(calibration: PathLike | CameraCalibration | None) -> tuple[Rig | None, Path | str | None]:
    """The calibrated cameras, and what identifies them: their file, or else a hash."""
    if calibration is None:
        return None, None
    if isinstance(calibration, CameraCalibration):
        return calibration.rig, sha256(calibration_json(calibration.rig).encode()).hexdigest()
    if not isinstance(calibration, str | os.PathLike):
        raise InputError("--calibration: give the file that calibrate wrote, or what it returned.")
    return read_calibration(calibration), Path(calibration)


def _open(images: list[str], pairing: str, rig: Rig | None) -> Recording:
    if rig is None:
        return open_recording(images, pairing)
    return open_recordings(images, len(rig.cameras), pairing)


def _masks(given: list[Path], recording: Recording) -> list[PairMasks]:
    """Each camera's masks. With one camera, several files are its masks in turn."""
    if given and len(recording.shapes) == 1:
        return [PairMasks(given, recording)]
    sources = (source for source, _ in _per_camera("mask", given, recording))
    return [PairMasks(source, recording, camera) for camera, source in enumerate(sources)]


def _geometry(
    recording: Recording, masks: list[PairMasks], rig: Rig | None, scale: float | None
) -> tuple[View | Geometry, MasksOf | None]:
    """How pixels map to the sheet if that is known, and each pair's masks if they change."""
    moving = any(camera.each != "recording" for camera in masks)
    masks_of = (lambda number: [camera[number] for camera in masks]) if moving else None
    fixed = [] if moving else [camera[0] for camera in masks]
    if rig is None:
        view = View(recording.shapes[0], None, fixed[0] if fixed else None)
        return view if scale is None else square_on_geometry(view, scale), masks_of
    geometry = dewarped_geometry(rig, recording.shapes)
    return geometry.masked(fixed) if fixed else geometry, masks_of


def _stride(recording: Recording, dt: float | None) -> dict[str, int]:
    """What the fields record of a stride above one frame."""
    stride = recording.stride or 1
    if stride > 1 and dt:
        warn(
            f"--dt: is taken as the time between the two frames of a pair, which are {stride} "
            f"frames apart, so the camera took a frame every {TIME.format(dt / stride)}."
        )
    return {"stride": stride} if stride > 1 else {}


def _pairs(recording: Recording, done: Collection[int]) -> Iterator[tuple[int, CameraFrames]]:
    """The number and the frames of each pair that is not `done` and can be read."""
    if rest := [pairs for pairs in recording.pairs if pairs[0].number not in done]:
        try:
            yield from ((pair.number, frames) for pair, frames in replace(recording, pairs=rest))
        except InputError:  # none of them could be read
            if not done:
                raise


def _per_camera(name: str, files: list, recording: Recording) -> Iterator[tuple[Any, Any]]:
    """Each camera's file of an option, with the shape of that camera's images."""
    if files and len(files) != len(recording.shapes):
        raise InputError(f"--{name}: give one for each of the {len(recording.shapes)} camera(s).")
    return zip(files, recording.shapes, strict=False)


def _backgrounds(
    given: list[str], recording: Recording, totals: "_Totals", checkpoint: Path | None
) -> list[np.ndarray]:
    """Each camera's image to subtract, from the sequence itself or from a file."""
    if given in (["minimum"], ["min"], ["mean"]):
        kind = "mean" if given == ["mean"] else "minimum"
        saved = Checkpoints(checkpoint, "cpu") if checkpoint else None
        return sequence_background(lambda start: totals.extra_pass(recording, start), kind, saved)
    images = []
    for file, shape in _per_camera("background", given, recording):
        if not Path(file).exists():
            raise InputError(f"--background: {file} is no file, nor minimum, mean or local-mean.")
        images.append(image := read_image(file))
        if image.shape != shape:
            raise InputError(
                f"{file}: has {image.shape[1]} × {image.shape[0]} pixels, but the images have "
                f"{shape[1]} × {shape[0]}. Give a background of their size."
            )
    return images


def _provenance(recording: Recording, other_files: list, settings: tuple) -> Provenance:
    """What decides the vectors. A file is too large to hash, so its name, size and date serve.

    Vector files store a hash of `repr(settings)`, so the order and the types in it are fixed.
    """
    paths = [frame.path for pair in chain(*recording.pairs) for frame in (pair.a, pair.b)]
    paths += [Path(file) for file in other_files if file]
    files = file_stamps(filter(Path.exists, paths))
    return Provenance("correlate", inputs={"options": repr(settings), "files": files})


class _Totals:
    """Counts the statuses and sums the valid vectors of the fields so far, and shows progress."""

    def __init__(self, expected: int, progress: Progress | None) -> None:
        self._expected, self._progress = expected, progress or (lambda done, total: None)
        self._pairs = self._read_before = 0
        self._counts, self._sums = np.zeros(len(Status), int), dict.fromkeys("uvw", 0.0)

    def extra_pass(self, recording: Recording, start: int) -> Iterator[tuple[int, CameraFrames]]:
        """The pairs from the number `start` on, counted as work that comes before the fields."""
        self._expected += len(recording)
        self._read_before = sum(pair.number < start for pair, *_ in recording.pairs)
        for pair in _pairs(recording, range(start)):
            self._read_before += 1
            self._report()
            yield pair

    def reading(self, recording: Recording, number: int) -> Iterator[tuple[int, CameraFrames]]:
        """The pairs for an ensemble's numbered reading. The readings before it count as done."""
        self._pairs = number * len(recording)
        return _pairs(recording, ())

    def advance(self, pairs: int) -> None:
        self._pairs += pairs
        self._report()

    def _report(self) -> None:
        stop_if_asked()
        self._progress(self._read_before + self._pairs, self._expected)

    def add(self, field: PairField) -> PairField:
        self.count(field)
        self.advance(1)
        return field

    def count(self, field: PairField) -> PairField:
        status = field.maps["status"]
        self._counts += np.bincount(status.ravel(), minlength=len(Status))
        for c in self._sums.keys() & field.maps.keys():
            self._sums[c] += float(field.maps[c][status <= Status.SECOND_PEAK].sum(dtype=float))
        return field

    def summary(self, first: xr.Dataset) -> dict[str, Any]:
        valid = int(self._counts[: Status.REPLACED].sum())
        unmasked = int(self._counts.sum() - self._counts[Status.MASKED])
        return {
            "pairs": self._pairs,
            "vectors": [first.sizes["x"], first.sizes["y"]],
            "frame": first.attrs["frame"],
            "units": first["u"].attrs["units"],
            "valid_fraction": valid / (unmasked or np.nan),
            "status": {status.name.lower(): int(self._counts[status]) for status in Status},
            "mean": {c: total / (valid or np.nan) for c, total in self._sums.items() if c in first},
        }


def _skipped(recording: Recording) -> list[dict[str, Any]]:
    """Warn of the pairs that could not be read, and list them for the summary."""
    skipped = sorted(recording.skipped.items())
    messages = [f"pair {number} was skipped: {reason}" for number, reason in skipped]
    warn_of_first(messages, 10, "{:,} more pairs were skipped; --json lists them all")
    return [{"pair": number, "reason": reason} for number, reason in skipped]
