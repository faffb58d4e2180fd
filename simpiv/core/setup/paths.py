"""Dotted paths such as `camera.0.f_number`, applied to a setup's plain nested tables."""

import tomllib
from collections.abc import Callable, Iterator, Set
from functools import cache
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from simpiv.core.errors import InputError
from simpiv.core.setup.flow import flow_table
from simpiv.core.setup.table import KeyFault, spelling

_PLAIN = {float, int, bool, str, type(None)}
_ALTERNATIVES = {"ppp": "concentration", "concentration": "ppp"}


def split(path: str) -> list[str]:
    """The steps of a dotted path."""
    return [spelling(step) for step in path.split(".")]


def parse_assignment(text: str) -> tuple[str, Any]:
    """The path and value of `KEY=VALUE`. The value is TOML, whose quotes the shell may have cut."""
    path, equals, value = text.partition("=")
    if not equals or not path.strip() or not value.strip():
        raise InputError(f'{text!r:.60} is not KEY=VALUE, such as laser.dt="70 us"')
    return path.strip(), _parse_value(value.strip())


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[:1] + text[-1:] == "[]" and text.count("[") == 1:
            return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
        return text


def tables_within(
    node: Any, steps: tuple[str, ...] = (), skip: Set[str] = frozenset()
) -> Iterator[tuple[list[str], BaseModel]]:
    """A table and all those inside it, each with its path, but for its own keys in `skip`."""
    is_table = isinstance(node, BaseModel)
    if is_table:
        yield list(steps), node
    for key, value in node.__dict__.items() if is_table else enumerate(node):
        if type(value) not in _PLAIN and key not in skip and isinstance(value, BaseModel | tuple):
            yield from tables_within(value, (*steps, str(key)))


def dump(
    model: BaseModel, omit: Callable[[FieldInfo, Any, bool], bool], skip: Set[str] = frozenset()
) -> dict[str, Any]:
    """A table as a file holds it, less the keys for which `omit(field, value, was given)`.

    Only keys that are `opt_in` or `implied` can be omitted. Inner tables in `skip` are left out.
    """
    tables = model.model_dump(mode="json", exclude_none=True, exclude=set(skip))
    for steps, table in tables_within(model, skip=skip):
        keys, given = read(tables, steps), table.model_fields_set
        for key, field in _marked_fields(type(table)).items():
            if omit(field, table.__dict__[key], key in given):
                keys.pop(key, None)
    return tables


@cache
def _marked_fields(table: type[BaseModel]) -> dict[str, FieldInfo]:
    return {key: field for key, field in table.model_fields.items() if field.json_schema_extra}


@cache
def _unstored_keys(table: type[BaseModel]) -> list[str]:
    return [key for key, field in table.model_fields.items() if field.exclude]


def plain(model: BaseModel, skip: Set[str] = frozenset()) -> dict[str, Any]:
    """A table as it was given, with the arrays and functions that a file cannot hold."""
    tables = dump(model, lambda field, value, given: not given, skip)
    for steps, table in tables_within(model, skip=skip):
        for key in _unstored_keys(type(table)):
            if getattr(table, key) is not None:
                read(tables, steps)[key] = getattr(table, key)
    return tables


def read(node: Any, steps: list[str]) -> Any:
    """The value at a path. Where it leads through all cameras, that of the first."""
    if not steps:
        return node
    if isinstance(node, dict):
        return read(node[steps[0]], steps[1:])
    if steps[0].isdecimal():
        return read(node[int(steps[0])], steps[1:])
    return read(node[0], steps)


def assign(tables: dict[str, Any], path: str, value: Any) -> None:
    """Set the value at a path, and drop the keys that it supersedes."""
    steps = split(path)
    try:
        _supersede(tables, steps, value)
        _write(tables, steps, value)
    except KeyFault as fault:
        raise InputError(f"{path:.80}: {fault}") from None


def _supersede(tables: dict[str, Any], steps: list[str], value: Any) -> None:
    table = tables.get(steps[0])
    if not isinstance(table, dict) or len(steps) < 2:
        return
    if steps[0] == "particles" and steps[1] in _ALTERNATIVES and value is not None:
        table.pop(_ALTERNATIVES[steps[1]], None)
    elif steps == ["laser", "energy"] and value is not None and "energy" not in table:
        for camera in tables["camera"]:
            camera.pop("peak_counts", None)
    elif steps == ["fluid", "kind"] and spelling(value) != table.get("kind"):
        table.clear()
    elif steps == ["flow", "kind"]:
        for key in table.keys() - flow_table(value).model_fields.keys():
            del table[key]


def _write(node: Any, steps: list[str], value: Any) -> None:
    step, rest = steps[0], steps[1:]
    if isinstance(node, list) and not step.isdecimal():
        if not node:
            raise KeyFault(step, "the list is empty; give the whole list")
        for item in node:
            _write(item, steps, value)
        return
    if isinstance(node, list):
        if int(step) >= len(node):
            raise KeyFault(step, f"there is no item {step}; the {len(node)} here count from 0")
        key: Any = int(step)
    elif isinstance(node, dict):
        key = step
        # What was read from a file no longer holds once the table that describes it changes.
        if "path" in node:
            node.pop("data", None)
        if rest:
            node.setdefault(key, {})
    else:
        raise KeyFault(step, f"{step!r} lies below a single value, which has no keys")
    if rest:
        _write(node[key], rest, value)
    elif value is None and isinstance(node, dict):
        node.pop(key, None)
    else:
        node[key] = _copy(value)


def _copy(value: Any) -> Any:
    """Fresh containers, so that a later assignment changes nothing of the caller's."""
    if isinstance(value, BaseModel):
        return plain(value)
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list | tuple) else value
