"""Writes docs/setup-keys.md and docs/commands.md from the code. Run: python -m scripts.reference"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from simpiv.cli.main import app
from simpiv.core.setup import Setup
from simpiv.core.setup.flow import FLOWS
from simpiv.core.units import Quantity

DOCS = Path(__file__).parents[1] / "docs"
NOTE = "<!-- Written by `python -m scripts.reference`; edit the descriptions in the code. -->\n"
SETUP_INTRO = """# Setup keys

A setup is a TOML file; `simpiv init` writes a commented one. A dimensional value carries its unit,
as in `"50 us"` or `"0,05 ms"`; in Python it may also be an SI float. `--set` and the studies name a
key by its dotted path: `laser.dt`, `camera.f_number` for all cameras, `camera.0.f_number` for the
first. `format = 1` may stand at the top. The physics is in [model.md](model.md) and
[camera.md](camera.md).
"""
COMMANDS_INTRO = """# Commands

Every command exits with 0 when it is done, 2 for bad input and 130 when it is interrupted. With
`--json`, the summary alone goes to standard output.
"""


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for part in get_args(annotation):
            yield from _parts(part)


def _everything_in(field: FieldInfo) -> list[Any]:
    return list(_parts(Annotated[field.annotation, None, *field.metadata]))


def _inner_table(field: FieldInfo) -> type[BaseModel] | None:
    tables = (p for p in _everything_in(field) if isinstance(p, type) and issubclass(p, BaseModel))
    return next(tables, None)


def _written(value: Any, quantity: Quantity | None) -> str:
    if isinstance(value, tuple):
        return "[" + ", ".join(_written(item, quantity) for item in value) + "]"
    return json.dumps(quantity.format(value) if quantity and isinstance(value, float) else value)


def _row(key: str, field: FieldInfo) -> str:
    parts = _everything_in(field)
    quantity = next((part for part in parts if isinstance(part, Quantity)), None)
    choices = [c for part in parts if get_origin(part) is Literal for c in get_args(part)]
    takes = quantity.name if quantity else ", ".join(f"`{json.dumps(c)}`" for c in choices)
    default = "**required**" if field.is_required() else ""
    if not default and not _inner_table(field):
        value = field.get_default(call_default_factory=True)
        default = "" if value in (None, (), {}) else f"`{_written(value, quantity)}`"
    meaning = (field.description or "").replace("|", "\\|")
    return f"| `{key}` | {takes} | {default} | {meaning} |"


def _table(path: str, model: type[BaseModel]) -> Iterator[str]:
    fields = {k: f for k, f in model.model_fields.items() if not f.exclude}
    yield "| key | takes | default | meaning |\n|---|---|---|---|"
    yield from (_row(key, field) for key, field in fields.items())
    for key, field in fields.items():
        inner = _inner_table(field)
        if inner and inner.__name__ != "ImageFile":  # written as a plain path
            yield f"\n### {path}.{key}\n"
            yield from _table(f"{path}.{key}", inner)


def setup_keys() -> str:
    lines = [NOTE + SETUP_INTRO, "## flow"]
    for kind, model in FLOWS.items():
        if kind != "python":
            lines += [f"\n### {kind}\n", *_table("flow", model)]
    for name, field in Setup.model_fields.items():
        if name != "flow" and (inner := _inner_table(field)):
            lines += [f"\n## {name}\n", f"{field.description}\n", *_table(name, inner)]
    return "\n".join(lines) + "\n"


def commands() -> str:
    lines = [NOTE + COMMANDS_INTRO]
    for name, command in typer.main.get_command(app).commands.items():
        context = typer.Context(command, info_name=f"simpiv {name}", terminal_width=100)
        text = re.sub(r" <[\w\[\]]+>(?=\s)", "", command.get_help(context))
        lines.append(f"## {name}\n\n```text\n{text}\n```\n")
    return "\n".join(lines)


if __name__ == "__main__":
    (DOCS / "setup-keys.md").write_text(setup_keys(), encoding="utf-8")
    (DOCS / "commands.md").write_text(commands(), encoding="utf-8")
