"""From the names, folders and patterns on a command line to files in their natural order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

from simpiv.core.errors import InputError, warn
from simpiv.io.atomic import PathLike
from simpiv.io.names import in_natural_order, read_names, shared_start, warn_of_doubtful_signs
from simpiv.io.swap import mend

Sources = PathLike | Iterable[PathLike]
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".cine")


def _name_pattern(path: Path) -> str:
    """A name without its numbers, which the files of one series share."""
    return re.sub(r"[0-9]+", "#", str(path).casefold())


def file_names(option: str, given: Any) -> list[str]:
    """The value of an option that takes one file name, several or None, as a list."""
    try:
        names = [given] if isinstance(given, str | os.PathLike) else given
        return [] if given is None else [os.fspath(name) for name in names]
    except TypeError:
        raise InputError(f"{option}: give file names, not {given!r:.40}.") from None


def listed_path(folder: Path, text: str) -> Path:
    """The file, folder or pattern that a setup or a table in `folder` names."""
    for name in map(os.path.expanduser, (text, text.replace("\\", "/"))):  # written on Windows
        if os.path.exists(folder / name):
            return folder / name
    is_pattern = glob.escape(name) != name
    return Path(glob.escape(str(folder)) if is_pattern else folder, name)


def file_stamps(files: Iterable[Path]) -> list[tuple[str, int, float]]:
    """Each file's name, size and date, which stand for contents that are too large to hash."""
    return [(file.name, (stat := file.stat()).st_size, stat.st_mtime) for file in files]


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """A folder's files with these suffixes, in no order. A video beside images is their preview."""
    mend(folder)
    names = glob.glob(os.path.join(glob.escape(str(folder)), "*"))
    found = [p for p in map(Path, names) if p.suffix.lower() in suffixes and not p.is_dir()]
    return [p for p in found if p.suffix.lower() not in VIDEO_SUFFIXES] or found


def _expand(source: Path, suffixes: Collection[str]) -> list[Path]:
    if os.path.isdir(source):
        if not (found := files_in(source, suffixes)):
            raise InputError(f"{source}: the folder holds no {', '.join(suffixes)} file.")
    elif os.path.exists(source):
        return [source]
    else:
        found = [Path(name) for name in glob.glob(str(source)) if not os.path.isdir(name)]
        if not found:
            raise InputError(f"{source}: no such file. Check the name and the folder.")
    found = in_natural_order(found)
    warn_of_doubtful_signs(found)
    return found


# The alphabetical orders of shells, which differ with the locale.
_COLLATIONS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: re.sub(r"[\W_]", "", name).casefold(),
    lambda name: name.casefold().translate(str.maketrans("_-,.", "\1\2\3\4")),
)


def _alphabetical_runs(paths: list[Path]) -> list[list[Path]]:
    """The list cut wherever it steps back in the alphabet, as between two expanded patterns."""

    def cuts(key: Callable[[str], str]) -> list[int]:
        steps = enumerate(pairwise(key(str(path)) for path in paths), 1)
        return [0, *(k for k, (a, b) in steps if a > b), len(paths)]

    fewest = min(map(cuts, _COLLATIONS), key=len)
    return [paths[a:b] for a, b in pairwise(fewest)]


def _is_expansion(paths: list[Path]) -> bool:
    """Whether names in alphabetical order are too many for chance, or all that a pattern finds."""
    if len(paths) >= 8:
        return True
    if len(paths) < 3 or len({len(path.parts) for path in paths}) > 1:
        return False
    parts = []
    for names in zip(*(path.parts for path in paths), strict=True):
        start = shared_start(names)
        end = shared_start([name[len(start) :][::-1] for name in names])[::-1]
        star = "*" if len(set(names)) > 1 else ""
        parts.append(glob.escape(start) + star + glob.escape(end))
    kinds = set(map(_name_pattern, paths))
    found = map(Path, glob.glob(os.path.join(*parts)))
    return {path for path in found if _name_pattern(path) in kinds} == set(paths)


def _in_intended_order(paths: list[Path]) -> list[Path]:
    """Listed names in the order given, except that what a shell has expanded sorts naturally."""
    natural = in_natural_order(paths)
    if natural == paths:
        return paths
    rank = {path: k for k, path in enumerate(natural)}
    runs = _alphabetical_runs(paths)
    ordered = []
    for run in runs:
        by_number = sorted(run, key=rank.__getitem__)
        ordered += by_number if by_number != run and _is_expansion(run) else run
    if len(runs) == 1 and ordered == paths:
        first, second = next((a, b) for a, b in pairwise(paths) if rank[a] > rank[b])
        if len({name.pattern for name in read_names([first, second])}) == 1:
            warn(
                f"{first} is taken before {second}, as listed. To go by their numbers, "
                "give the folder or a pattern in quotes."
            )
    return ordered


def find_files(sources: Sources, suffixes: Collection[str]) -> list[Path]:
    """The files that names, folders and patterns stand for. A folder gives those with `suffixes`.

    A folder or a pattern sorts naturally. A list keeps its order, unless it is plainly a shell's.
    """
    paths = _in_intended_order([Path(name) for name in file_names("files", sources)])
    files = [file for path in paths for file in _expand(path, suffixes)]
    if not files:
        raise InputError('No file was given. Name files, a folder or a pattern such as "run*".')
    repeated, count = Counter(files).most_common(1)[0]
    if count > 1 and len(files) > 2:
        raise InputError(f"{repeated}: is given {count} times. Name each file once.")
    return files
