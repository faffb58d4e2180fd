"""A shipped example, copied for editing."""

from pathlib import Path

from simpiv.core.errors import InputError
from simpiv.examples import DEFAULT, example_path
from simpiv.io.atomic import PathLike, write_file


def write_example(path: PathLike, example: str = DEFAULT, *, force: bool = False) -> Path:
    """Write a commented setup file. One that exists and differs is kept, unless `force`."""
    path, content = Path(path), example_path(example).read_bytes()
    if path.is_file() and not force and path.read_bytes() != content:
        raise InputError(f"{path}: exists. Give another name with -o, or add --force.")
    write_file(path, content)
    return path
