"""Where `correlate` writes: one file or numbered ones, which replace earlier ones all at once."""

import glob
import logging
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import xarray as xr

from simpiv.core.errors import DeviceError, warn
from simpiv.io.atomic import (
    check_writable,
    claim,
    guard_overwrite,
    remove_drafts,
    replace_files,
    staging,
)
from simpiv.io.reading import warn_of_first
from simpiv.io.results import Provenance
from simpiv.io.swap import mend
from simpiv.io.vectors.write import numbered_path, output_format, series_writer, write_vectors

# Each of our text formats names simpiv in its first lines, except CSV, which has these columns.
_OUR_HEAD = re.compile(rb'\A(.*\n)?(# |TITLE = "|)simpiv[ "]|\Ax \[.*,peak_height,peak_ratio')
_WIDEST_GAP = 1000  # pairs; a number further from the series than this is a date or the like


class Output:
    """The place of the fields of the pairs `numbers`. Use it inside `claimed`.

    `checkpoint` is a folder for this study's work so far, or None for a single pair.
    """

    def __init__(self, path: Path, numbers: list[int], is_series: bool, study: Provenance) -> None:
        self._path, self._numbers, self._study = path, numbers, study
        self._numbered = is_series and not output_format(path).append
        self._target = path.resolve() if path.is_symlink() and not self._numbered else path
        self._work = self._target.with_name(f".{self._target.name[:200]}.checkpoint")
        self._earlier: list[Path] = []
        self.name = path.with_stem(f"{path.stem}_*") if self._numbered else path
        self._is_series = is_series
        self.checkpoint = self._work / study.fingerprint if is_series or numbers[1:] else None
        output_format(path)

    @contextmanager
    def claimed(self, force: bool) -> Iterator[None]:
        """Keep other commands away, and refuse to start if other vectors would be lost."""
        check_writable(self._path)
        with claim(self._path, self._work.with_suffix(".lock")):
            mend(self._target.parent)
            remove_drafts([self._target])
            self._guard(force)
            self._tell_of_other_work()
            try:
                yield
            except DeviceError as fault:
                begun = self.checkpoint and any(self.checkpoint.glob("*"))
                fault.name_checkpoint(self._work if begun else None)
                raise
            except KeyboardInterrupt:
                if self.checkpoint and any(self.checkpoint.glob("*")):
                    note = f"Interrupted. The same command resumes from {self._work}."
                    logging.getLogger("simpiv").info(note)
                raise
            else:
                if self.checkpoint:
                    shutil.rmtree(self.checkpoint, ignore_errors=True)
            finally:
                for folder in filter(None, (self.checkpoint, self._work)):
                    with suppress(OSError):
                        folder.rmdir()

    def _guard(self, force: bool) -> None:
        if not self._numbered:
            return guard_overwrite(self._path, force, self._study.wrote)
        found = _numbered_files(self._path)
        self._earlier = _our_series(self._path, found)
        lost = {*self._earlier, *(numbered_path(self._path, n) for n in self._numbers)}
        for file in [file for _, file in found if file in lost][:1]:
            guard_overwrite(file, force)
        for file in lost.intersection(file for _, file in found if not file.is_file()):
            check_writable(file)
        kept = [f"{f}: is kept, though {self.name} fits it too." for _, f in found if f not in lost]
        warn_of_first(kept, 3, "So are {:,} more files.")

    def _tell_of_other_work(self) -> None:
        others = [folder for folder in self._work.glob("[0-9a-f]*") if folder != self.checkpoint]
        if others and self.checkpoint and not self.checkpoint.exists():
            warn(
                f"{others[0]}: is the checkpoint of other images or options, so this starts "
                "afresh. Delete it if you will not resume that."
            )

    def write(self, first: xr.Dataset, rest: Iterable[xr.Dataset]) -> None:
        """Write the stacks of fields as they come. Earlier files stay until all is complete."""
        if not self._is_series:
            return write_vectors(self._path, first)
        with staging(self._work) as stage:
            with series_writer(stage / self._path.name) as append:
                for field in chain([first], rest):
                    append(field)
            drafts = {self._target: stage / self._path.name}
            if self._numbered:
                drafts = {self._path.with_name(file.name): file for file in sorted(stage.iterdir())}
            replace_files(self._target.parent, drafts, self._earlier)


def _numbered_files(path: Path) -> list[tuple[int, Path]]:
    """The files that are named like a series of `path`, with their numbers, in order."""
    alike = path.parent.glob(f"{glob.escape(path.stem)}_*{path.suffix}")
    labels = ((file.stem[len(path.stem) + 1 :], file) for file in alike)
    return sorted((int(label), file) for label, file in labels if re.fullmatch("[0-9]{5,}", label))


def _our_series(path: Path, found: list[tuple[int, Path]]) -> list[Path]:
    """Those that `correlate` wrote, by their names and their first lines."""
    ours, last = [], 0
    for number, file in found:
        if number - last <= _WIDEST_GAP and file == numbered_path(path, number):
            with suppress(OSError), file.open("rb") as content:
                if _OUR_HEAD.match(content.read(1024)):
                    ours.append(file)
                    last = number
    return ours
