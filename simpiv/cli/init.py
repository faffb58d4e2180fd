"""`simpiv init`: a commented setup to start from."""

from pathlib import Path
from typing import Annotated

import typer

from simpiv.cli.console import finish, table
from simpiv.cli.options import Force, Json, option
from simpiv.examples import DEFAULT, examples


def init(
    example: Annotated[str, typer.Argument(help="The shipped example to copy.")] = DEFAULT,
    output: Annotated[
        Path, option("--output -o", "FILE", "The file to write; by default setup.toml.")
    ] = Path("setup.toml"),
    show: Annotated[bool, typer.Option("--list", help="Only list the examples.")] = False,
    force: Force = False,
    json: Json = False,
) -> None:
    """Write a commented setup file to start from."""
    if show:
        finish({"examples": examples()}, json, table(examples().items()))
        return
    from simpiv.io.examples import write_example

    write_example(output, example, force=force)
    text = f"Wrote {output}. Edit it, then use `simpiv check {output}` and `simpiv run {output}`."
    finish({"example": example, "file": str(output)}, json, text)
