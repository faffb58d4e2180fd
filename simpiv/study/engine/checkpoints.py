"""A study's sums so far, kept on disk so that it can resume."""

import hashlib
import logging
import time
import zipfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simpiv.core.errors import InputError, warn
from simpiv.core.version import __version__
from simpiv.io.atomic import PathLike, atomic_path
from simpiv.study.engine.sums import Sums, section

FORMAT = 1
# Raise this whenever a job's sums come to hold or mean something else, so that none are mixed.
ALGORITHM = 4
_PAUSE = 1.0  # s between writes, at least
_WORK_PER_WRITE = 20
_DAMAGE = OSError, EOFError, ValueError, TypeError, KeyError, RuntimeError, zipfile.error


class State(NamedTuple):
    """The sums of a job's first `done` pairs."""

    done: int
    sums: Sums


def read_checkpoint(path: Path) -> tuple[str, State]:
    """The identity of the job that wrote a file, and its state."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        if (version := int(stored["format"])) > FORMAT:
            raise InputError(
                f"{path}: format {version} is newer than {FORMAT}. Upgrade simpiv, or delete it."
            )
        return str(stored["identity"]), State(int(stored["done"]), section(stored, "sums/"))


class _Label(NamedTuple):
    """What made a file. The first files of format 1 state neither `algorithm` nor `study`."""

    version: str
    backend: str
    job: str
    algorithm: int
    study: str


def _labels(folder: Path) -> dict[Path, _Label]:
    """The label of each file that can be read."""
    labels = {}
    for path in sorted(folder.glob("*.npz")):
        with suppress(*_DAMAGE), path.open("rb") as file, np.load(file) as stored:
            version, backend, job = str(stored["identity"]).split(" ", 2)
            if backend == "auto":
                used = [n.removeprefix("sums/backend/") for n in stored if "sums/backend/" in n]
                backend = used[0] if len(used) == 1 else backend
            algorithm, study = int(stored.get("algorithm", 1)), str(stored.get("study", ""))
            labels[path] = _Label(version, backend, job, algorithm, study)
    return labels


def interrupted_studies(folder: Path) -> set[str]:
    """The fingerprints of the studies that have work waiting in a checkpoint folder."""
    return {label.study for label in _labels(folder).values() if label.study}


class Checkpoints:
    """A folder with one file for each job, which is known by its identity.

    A job resumes only from sums of the same release, algorithm and `backend`, where "auto" takes
    any back end's. `study` is the fingerprint of the study that the jobs belong to.
    """

    def __init__(self, folder: PathLike, backend: str, study: str = "") -> None:
        self._folder, self._backend, self._study = Path(folder), backend, study
        self._unsaved: dict[str, State] = {}
        self._used: set[Path] = set()
        self._due = time.monotonic() + _PAUSE

    @cached_property
    def _earlier(self) -> dict[Path, _Label]:
        return _labels(self._folder)

    def _stamped(self, identity: str) -> str:
        return f"{__version__} {self._backend} {identity}"

    def _path(self, identity: str) -> Path:
        key = f"{ALGORITHM} {self._stamped(identity)}"
        path = self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.npz"
        self._used.add(path)
        return path

    def _objection(self, label: _Label) -> str | None:
        """Why this job's earlier sums cannot be added to."""
        again = "so its pairs are done again"
        if label.version != __version__:
            return f"is from simpiv {label.version}, {again}"
        if label.algorithm != ALGORITHM:
            return f"holds the sums of another version of the algorithm, {again}"
        if self._backend not in ("auto", label.backend):
            return f"was made with --backend {label.backend}, {again} on {self._backend}"
        return None

    def load(self, identity: str) -> State:
        """Where this job had got to. A damaged file costs only the work that it held."""
        earlier = {p: self._objection(at) for p, at in self._earlier.items() if at.job == identity}
        self._used.update(earlier)
        usable = [self._path(identity), *(path for path in earlier if not earlier[path])]
        for path in filter(Path.is_file, usable):
            try:
                return read_checkpoint(path)[1]
            except InputError:
                raise
            except _DAMAGE:
                warn(f"{path}: is damaged, so its pairs are done again.")
        for objection in filter(None, earlier.values()):
            warn(f"{self._folder}: {objection}.")
        return State(0, {})

    def explain_fresh_start(self) -> None:
        """Say so if the folder holds work, but none for the jobs that were asked for."""
        if self._earlier and not self._used & self._earlier.keys():
            logging.getLogger("simpiv").info(
                f"Starting afresh: {self._folder} is from another setup, other options or another "
                "version of simpiv."
            )

    def note(self, identity: str, state: State) -> None:
        """Keep a state, and save it unless the last save is recent."""
        self._unsaved[identity] = state
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write what has been noted. Each file is replaced whole or not at all."""
        started = time.monotonic()
        for identity, state in self._unsaved.items():
            self._write(identity, state)
        self._unsaved.clear()
        now = time.monotonic()
        self._due = now + max(_PAUSE, _WORK_PER_WRITE * (now - started))

    def _write(self, identity: str, state: State) -> None:
        arrays: dict = {f"sums/{name}": array for name, array in state.sums.items()}
        arrays |= {
            "identity": self._stamped(identity),
            "algorithm": ALGORITHM,
            "study": self._study,
        }
        try:
            with atomic_path(self._path(identity)) as draft, draft.open("wb") as file:
                np.savez(file, format=FORMAT, done=state.done, **arrays)
        except InputError as error:
            raise InputError(f"{error} The same command resumes from them.") from None

    def clear(self) -> None:
        """Remove this study's files, and leave any other's."""
        with suppress(OSError):
            outdated = (p for p, at in self._earlier.items() if at.study == self._study != "")
            for path in self._used.union(outdated):
                for file in self._folder.glob(f"*{path.stem}*"):  # with drafts that a kill left
                    file.unlink(missing_ok=True)
            self._folder.rmdir()
