"""A study's folder: result.nc, summary.json and report.html, each saying what made it."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from simpiv.core.setup import Setup
from simpiv.core.version import __version__
from simpiv.io.atomic import PathLike, guard_overwrite, write_files
from simpiv.io.netcdf.files import FORMAT, check_format, netcdf_bytes, open_netcdf, plain
from simpiv.io.reading import read_text, reading
from simpiv.io.swap import mend

RESULT, SUMMARY, REPORT = "result.nc", "summary.json", "report.html"
_RECORD_TAG = '<script type="application/json" id="simpiv-record">'


@dataclass(frozen=True)
class Provenance:
    """What a set of results comes from. Two runs that agree in all of it are the same study.

    `inputs` holds whatever decides the numbers besides the setup: options, and the `digest` of
    the files that were read.
    """

    command: str
    setup: Setup | None = None
    inputs: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def fingerprint(self) -> str:
        parts = [self.command, self.setup and self.setup.fingerprint(), dict(self.inputs)]
        return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:16]

    def wrote(self, path: Path) -> bool:
        """Whether a file is this study's, so that running it again may replace the file."""
        return _owner(path) == self.fingerprint

    def record(self, backend: str | None) -> dict[str, Any]:
        """What each of the study's files carries."""
        return {
            "format": FORMAT,
            "simpiv_version": __version__,
            "command": self.command,
            "study": self.fingerprint,
            "backend": backend,
            "seed": self.setup and self.setup.run.seed,
            "setup": self.setup and self.setup.to_dict(),
        }


def digest(files: Iterable[PathLike]) -> str:
    """A short hash of the files' contents, to tell one study's input from another's."""
    total = hashlib.sha256()
    for path in map(Path, files):
        with reading(path, "a file"), path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def to_json(summary: Mapping[str, Any]) -> str:
    """Strict JSON: NumPy's values become plain ones, and NaN becomes null."""
    return json.dumps(plain(dict(summary)), indent=2, allow_nan=False) + "\n"


def _owner(path: Path) -> str | None:
    """The fingerprint of the study that wrote a summary, a report or a NetCDF file, or None."""
    try:
        if path.name not in (SUMMARY, REPORT):
            # Opening all of its variables would take a good part of a short run.
            with h5py.File(path) as file:
                return file.attrs.get("study")
        text = read_text(path)
        if path.name == REPORT:
            text = text.partition(_RECORD_TAG)[2].partition("</script>")[0]
        return json.loads(text).get("study")
    except (OSError, ValueError, AttributeError):
        return None


def check_folder(folder: PathLike, study: Provenance, force: bool = False) -> None:
    """Refuse, before the long work, a folder that is unwritable or holds another study."""
    mend(Path(folder))
    for name in (SUMMARY, RESULT, REPORT):
        guard_overwrite(Path(folder, name), force, study.wrote, f"is another study's {name}")


def _with_record(html: str, record: Mapping[str, Any]) -> str:
    # With "<" escaped, no text in a setup can close the element.
    element = _RECORD_TAG + json.dumps(record).replace("<", "\\u003c") + "</script>\n"
    return re.sub(r"(?i)</head>|</body>|\Z", lambda end: element + end[0], html, count=1)


def write_study(
    folder: PathLike,
    study: Provenance,
    *,
    summary: Mapping[str, Any],
    result: xr.Dataset | None = None,
    report: str | None = None,
    extras: Mapping[str, str | bytes] | None = None,
    backend: str | None = None,
    setup: Setup | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Write a study's files, all of them or none, and return the summary as it was stored.

    `extras` are further files, by name. `setup` is recorded in place of the study's.
    """
    folder = Path(folder)
    check_folder(folder, study, force)
    record = study.record(backend or summary.get("backend"))
    if setup is not None:
        record |= {"seed": setup.run.seed, "setup": setup.to_dict()}
    stored = plain({"format": FORMAT, **summary, **record})
    contents: dict[Path, str | bytes | memoryview] = {}
    if result is not None:
        contents[folder / RESULT] = netcdf_bytes(result.assign_attrs(record))
    if report is not None:
        contents[folder / REPORT] = _with_record(report, record)
    contents.update({folder / name: content for name, content in (extras or {}).items()})
    contents[folder / SUMMARY] = to_json(stored)  # last, so that it vouches for the others
    # The overwritten study's files would pass for this one's.
    unwritten = filter(Path.exists, {folder / RESULT, folder / REPORT} - set(contents))
    write_files(contents, [p for p in unwritten if _owner(p) not in (None, study.fingerprint)])
    return stored


def _inside(path: PathLike, name: str) -> Path:
    file = Path(path) / name if Path(path).is_dir() else Path(path)
    mend(file.parent)
    return file


def read_summary(path: PathLike) -> dict[str, Any]:
    """Read the summary that a study stored.

    Parameters
    ----------
    path : path
        The study's folder, or its summary.json.

    Returns
    -------
    dict
        What the command printed with --json: in SI unless a key names its unit, and with None
        for NaN. A file in the format of a later release raises `InputError`.

    Examples
    --------
    >>> from simpiv.io.results import Provenance, read_summary, write_study
    >>> _ = write_study("out", Provenance("run"), summary={"pairs": 8})
    >>> read_summary("out")["pairs"]
    8
    """
    path = _inside(path, SUMMARY)
    with reading(path, "JSON"):
        summary = json.loads(read_text(path))
    check_format(path, summary.get("format") if isinstance(summary, dict) else None)
    return summary


def read_result(path: PathLike) -> xr.Dataset:
    """Read the arrays that a study stored, or any other NetCDF file that simpiv wrote.

    Parameters
    ----------
    path : path
        The study's folder, or the .nc file.

    Returns
    -------
    xarray.Dataset
        All of it in memory, with `units` on each variable; the file is closed. A file in the
        format of a later release raises `InputError`.

    Examples
    --------
    >>> from simpiv.io.results import Provenance, read_result, write_study
    >>> stored = xr.Dataset({"u_mean": ("x", [1.0, 2.0], {"units": "m/s"})})
    >>> _ = write_study("out", Provenance("run"), summary={}, result=stored)
    >>> read_result("out")["u_mean"].values.tolist()
    [1.0, 2.0]
    """
    path = _inside(path, RESULT)
    with open_netcdf(path) as dataset, reading(path, "NetCDF"):
        check_format(path, dataset.attrs.get("format"))
        return dataset.load()
