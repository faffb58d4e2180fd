"""The arguments that commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from simpiv.core.setup import Setup


def option(name: str, metavar: str, help: str) -> Any:
    """An option that takes a value."""
    return typer.Option(*name.split(), metavar=metavar, help=help, show_default=False)


SetupFile = Annotated[
    str,
    typer.Argument(metavar="SETUP", help="A setup file, or the name of a shipped example."),
]
Overrides = Annotated[
    list[str] | None,
    option("--set", "KEY=VALUE", 'Change a key of the setup: --set laser.dt="70 us". Repeatable.'),
]
Folder = Annotated[
    Path | None,
    option("--output -o", "DIR", "The folder for the results; by default a new simpiv-* one."),
]
BackendName = Annotated[str, option("--backend", "NAME", "auto (default), cpu, cuda or cuda:N.")]
Cluster = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Work on the Dask cluster at this address.")
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite other results.")]
Json = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]


def read_setup(source: str, overrides: list[str] | None) -> Setup:
    """The setup in a file, or else the shipped example of that name."""
    from simpiv.examples import example_path, examples
    from simpiv.io.setups import load_setup

    shipped = source in examples() and not Path(source).is_file()
    return load_setup(example_path(source) if shipped else source, overrides or ())
