"""The fields that a long `correlate` has found so far, kept on disk so that it can resume."""

import heapq
import logging
import struct
import zlib
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from simpiv.core.errors import warn
from simpiv.core.version import __version__
from simpiv.core.wording import counted
from simpiv.io.atomic import cannot_write
from simpiv.study.engine import checkpoints
from simpiv.study.measured.screening import PairField

_NUMBER, _CHECKSUM = struct.Struct("<q"), struct.Struct("<I")

# Gives the fields of all pairs in order, but for the numbers in a collection.
Compute = Callable[[Collection[int]], Generator[PairField, None, None]]


def _record(field: PairField) -> bytes:
    """The pair's number, the values of each variable, the finding, and a checksum of those."""
    arrays = b"".join(map(np.ndarray.tobytes, field.maps.values()))
    content = _NUMBER.pack(field.number) + arrays + bytes([field.finding])
    return content + _CHECKSUM.pack(zlib.crc32(content))


def _field(record: bytes, like: PairField) -> PairField:
    arrays, offset = {}, _NUMBER.size
    for name, variable in like.maps.items():
        values = np.frombuffer(record, variable.dtype, variable.size, offset)
        arrays[name], offset = values.reshape(variable.shape), offset + values.nbytes
    return PairField(_NUMBER.unpack_from(record)[0], record[offset], arrays)


class Journal:
    """A file of a line that tells what made it, and then a record of one size for each field.

    Records are only ever added, so a kill can spoil the last one alone.
    """

    def __init__(self, path: Path, backend: str) -> None:
        self.path = path
        self._maker = f"simpiv {__version__} (algorithm {checkpoints.ALGORITHM}) on {backend}"

    def fields(self, compute: Compute) -> Generator[PairField, None, None]:
        """Each pair's field in order: the stored ones, and the others, which are stored in turn.

        The first is always computed. It gives the layout, and shows whether the stored ones agree.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            places, end = self._index()
            yield from self._merged(compute, places, end)
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def _merged(self, compute: Compute, places: dict[int, slice], end: int) -> Iterator[PairField]:
        fresh = compute(set(sorted(places)[1:]))
        first = next(fresh)
        if places and self._read(places[min(places)]) != _record(first):
            warn(f"{self.path}: its first pair has other vectors now, so all are done again.")
            fresh.close()
            fresh, places, end = compute({first.number}), {}, 0
        if len(places) > 1:
            resumed = counted(len(places), "pair")
            logging.getLogger("simpiv").info(f"Resuming: {resumed} come from the checkpoint.")
        with self.path.open("ab") as file:
            file.truncate(end)

            def stored(field: PairField) -> PairField:
                file.write(_record(field))
                file.flush()
                return field

            if not places:
                file.write(f"{len(_record(first))} {self._maker}\n".encode())
                stored(first)
            yield first
            earlier = (_field(self._read(places[n]), first) for n in sorted(places)[1:])
            yield from heapq.merge(earlier, map(stored, fresh), key=lambda field: field.number)

    def _read(self, place: slice) -> bytes:
        with self.path.open("rb") as file:
            file.seek(place.start)
            return file.read(place.stop - place.start)

    def _index(self) -> tuple[dict[int, slice], int]:
        """Where each pair's record lies, and where the last sound one ends."""
        places: dict[int, slice] = {}
        end = 0
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            line = file.readline(200).decode(errors="replace")
            size, _, maker = line.strip().partition(" ")
            if not (line.endswith("\n") and size.isdecimal()) or int(size) > 2**34:
                return {}, 0
            if maker != self._maker:
                warn(
                    f"{self.path.parent}: was made by {maker}, and this is {self._maker}, so its "
                    "pairs are done again."
                )
                return {}, 0
            while len(record := file.read(int(size))) == int(size) > _NUMBER.size:
                if (
                    _CHECKSUM.pack(zlib.crc32(record[: -_CHECKSUM.size]))
                    != record[-_CHECKSUM.size :]
                ):
                    warn(f"{self.path}: is damaged, so some of its pairs are done again.")
                    break
                end = file.tell()
                places[_NUMBER.unpack_from(record)[0]] = slice(end - len(record), end)
        return places, end
