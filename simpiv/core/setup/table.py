"""What the tables of a setup share: they are frozen, and their faults name the key."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from simpiv.core.errors import InputError
from simpiv.core.options import OPT_IN
from simpiv.core.units import BOUNDS

IMPLIED: dict[str, Any] = {"implied": True}
_MOST_FAULTS_SHOWN = 5


class KeyFault(ValueError):
    """Raised by a table's validator to blame one of its keys, given as a dotted path."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """One table of a setup. Dimensional values are SI floats."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        with input_errors():
            super().__init__(**keys)

    # Or pydantic would build nested tables through __init__, losing the path and the context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def filled_in(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values for the keys that were not given. They still count as such."""
        copy = self.model_copy()
        copy.__dict__.update({k: v for k, v in values.items() if k not in self.model_fields_set})
        return copy

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        return tidy_keys(cls, given)


def opt_in(default: Any, **keywords: Any) -> Any:
    """A key that a stored setup holds only if it was given, so older setups keep their form."""
    return Field(default, json_schema_extra=OPT_IN, **keywords)


def implied(default: Any, **keywords: Any) -> Any:
    """A key that follows others, such as `conditions`, unless it is given."""
    return Field(default, json_schema_extra=IMPLIED, **keywords)


def spelling(name: Any) -> str:
    """A key as we spell it, whatever its letter case or separators."""
    return _spelt(str(name))


@lru_cache(maxsize=1024)
def _spelt(name: str) -> str:
    return re.sub(r"(?<=\w)[- ]", "_", name.strip().lower())


def suggestion(name: str, known: Iterable[str]) -> str:
    """The mend for a name that is not among `known`."""
    known = list(known)
    close = get_close_matches(spelling(name)[:80], known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def tidy_keys(model: type[BaseModel], given: Any) -> Any:
    """A table's keys and choices in our spelling. Unknown keys are refused."""
    if not isinstance(given, Mapping):
        return given
    tidy, known = {}, _keys(model)
    for name, value in given.items():
        key = name if name in known else spelling(name)
        if key not in known:
            raise KeyFault(str(name)[:80], f"unknown key; {suggestion(key, known)}")
        if key in tidy:
            raise KeyFault(key, "is given twice; keep one")
        if known[key] and isinstance(value, str):
            value = known[key].get(spelling(value), value)
        tidy[key] = value
    return tidy


@cache
def _keys(model: type[BaseModel]) -> dict[str, dict[str, Any]]:
    """Each key's choices, by their spelling."""
    fields = model.model_fields.items()
    return {key: {spelling(c): c for c in _choices(f.annotation)[::-1]} for key, f in fields}


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


@contextmanager
def input_errors() -> Iterator[None]:
    """Turn pydantic's report into an InputError with one line for each key at fault."""
    try:
        yield
    except ValidationError as report:
        faults = report.errors()
        # A list with a bad item is also reported as too short, which would mislead.
        within = {fault["loc"][:n] for fault in faults for n in range(len(fault["loc"]))}
        lines = dict.fromkeys(_describe(f) for f in faults if f["loc"] not in within)
        raise InputError("\n".join(list(lines)[:_MOST_FAULTS_SHOWN])) from None


def _describe(fault: Any) -> str:
    path = [str(part) for part in fault["loc"] if "[" not in str(part)]
    context, kind, given = fault.get("ctx", {}), fault["type"], fault["input"]
    if isinstance(cause := context.get("error"), KeyFault):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif kind == "missing":
        message = "is missing; add it"
    elif kind in BOUNDS:
        bound, words = BOUNDS[kind]
        unit = " in SI units" if isinstance(given, str) else ""
        message = f"must be {words} {context[bound]}{unit}, not {given!r:.40}"
    elif kind in ("model_type", "dict_type"):
        message = f"must be a table of keys, not {given!r:.40}"
    elif kind == "tuple_type":
        message = f"must be a list in square brackets, not {given!r:.40}"
    else:
        wanted = fault["msg"].replace("Input should", "must").replace("Tuple should", "must")
        message = f"{wanted.partition(' after validation')[0]}, not {given!r:.40}"
    return f"{'.'.join(path)}: {message}" if path else message
