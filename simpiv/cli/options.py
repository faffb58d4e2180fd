"""The arguments that commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import simpiv
from simpiv.core.errors import InputError

if TYPE_CHECKING:
    from simpiv.core.setup import Setup


def option(name: str, metavar: str, help: str) -> Any:
    """An option that takes a value."""
    return typer.Option(*name.split(), metavar=metavar, help=help, show_default=False)


def flag(name: str, help: str) -> Any:
    """An option that is on or off."""
    return typer.Option(name, help=help, show_default=False)


def argument(metavar: str, help: str) -> Any:
    """A positional argument."""
    return typer.Argument(metavar=metavar, help=help)


_SET = 'Change a key of the setup: --set laser.dt="70 us". Repeatable.'
_FOLDER = "The folder for the results; by default a new simpiv-* one."
_BACKEND = "Where to compute: auto (default), cpu, cuda, cuda:N or cuda:all."
_CLUSTER = "Work on the Dask cluster at this address."
_CONFIDENCE = "The confidence of the uncertainties, such as 0.95. By default they are standard."
_LENGTH_UNIT = "The unit of x and y in the vector files, such as mm or px."
_VELOCITY_UNIT = "The unit of u and v in the vector files, such as m/s, px or px/s."
_Y_AXIS = "Which way y and v point in the vector files: up or down."
_X_AXIS = "Which way x and u point in the vector files: right or left."
_VALID = 'Which vectors count, in place of their flags: "flag=1,3", "snr>1.2" or all.'

SetupFile = Annotated[str, argument("SETUP", "A setup file, or the name of a shipped example.")]
Overrides = Annotated[list[str] | None, option("--set", "KEY=VALUE", _SET)]
Folder = Annotated[Path | None, option("--output -o", "DIR", _FOLDER)]
BackendName = Annotated[str, option("--backend", "NAME", _BACKEND)]
Cluster = Annotated[str | None, option("--scheduler", "ADDRESS", _CLUSTER)]
Force = Annotated[bool, flag("--force", "Overwrite other results.")]
Json = Annotated[bool, flag("--json", "Print only the summary, as JSON.")]
Confidence = Annotated[float | None, option("--confidence", "LEVEL", _CONFIDENCE)]
LengthUnit = Annotated[str | None, option("--length-unit", "UNIT", _LENGTH_UNIT)]
VelocityUnit = Annotated[str | None, option("--velocity-unit", "UNIT", _VELOCITY_UNIT)]
YAxis = Annotated[str | None, option("--y-axis", "WAY", _Y_AXIS)]
XAxis = Annotated[str | None, option("--x-axis", "WAY", _X_AXIS)]
Valid = Annotated[str | None, option("--valid", "RULE", _VALID)]
Gaps = Annotated[bool, flag("--gaps", "Accept vector files that leave out nodes of their grid.")]


def reading(
    length: str | None,
    velocity: str | None,
    y_axis: str | None,
    gaps: bool,
    x_axis: str | None,
    valid: str | None,
) -> dict:
    """The options on vector files, as keywords of `read_vectors`."""
    options = {"length_unit": length, "velocity_unit": velocity, "y_axis": y_axis, "gaps": gaps}
    # These enter a study's identity only if given, so that stored studies keep theirs.
    return options | {name: text for name, text in (("x_axis", x_axis), ("valid", valid)) if text}


def keywords(arguments: dict[str, Any], without: tuple[str, ...]) -> dict[str, Any]:
    """A command's `locals()`, as keywords for a function whose parameters have the same names.

    Options that were not given are left to that function's defaults.
    """
    return {k: value for k, value in arguments.items() if value is not None and k not in without}


def read_setup(source: str, overrides: list[str] | None) -> "Setup":
    """The setup that the SETUP argument and --set describe."""
    return simpiv.load_setup(source, overrides or ())


def window_sizes(text: str) -> list[Any]:
    """Each pass's window, as a size or as [width, height]."""
    passes = re.split(r"[\s,/;]+", text.strip("[]() "))
    if not all(re.fullmatch(r"[0-9]{1,6}([xX×][0-9]{1,6})?", size) for size in passes):
        raise InputError(
            f"--windows: give sizes such as 64,32,32 or 64x32,32x16, not {text!r:.40}."
        )
    sides = [[int(side) for side in re.split("[xX×]", size)] for size in passes]
    return [window if len(window) > 1 else window[0] for window in sides]
