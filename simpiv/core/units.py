"""Values with units, as field types: text such as "50 µs" comes in, and an SI float is kept."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, lru_cache
from numbers import Integral, Real
from typing import Annotated, Any

from pydantic import GetCoreSchemaHandler, ValidationError, ValidationInfo
from pydantic.functional_validators import BeforeValidator
from pydantic_core import CoreSchema, core_schema

# The validation context of a file, where a dimensional value must carry its unit.
IN_FILE = {"units_required": True}
PIXEL_NAMES = ("px", "pix", "pixel", "pixels")

# Pydantic's faults of range: the key of the bound, and our words for it.
BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}

_VALUE = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.ASCII | re.DOTALL)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# Pint evaluates expressions, so it sees only names with one-digit powers.
_FACTOR = r"\(*(?:[^\W\d]+|°)(?:(?:\^|\*\*)?-?\d)?\)*"
_UNIT = re.compile(rf"(?:1?\s*/\s*)?{_FACTOR}(?:(?:\s*[*/·.]\s*|\s+){_FACTOR}){{0,4}}")
_LONGEST_TEXT = 80
_LARGEST = 1e19  # in SI; its square still fits float32


@dataclass(frozen=True, eq=False)
class Quantity:
    """A kind of quantity. As `Annotated` metadata it reads and writes a float field as text.

    `scales` holds the usual units, which spare us the second or two that Pint takes to load.
    """

    name: str
    si: str
    example: str
    scales: dict[str, str]

    def parse(self, text: str) -> float:
        """The SI value of a number with a unit."""
        return _parsed(self, text)

    def _parse(self, text: str) -> float:
        number, unit = _split(text, f'a number and a unit, such as "{self.example}"')
        if not unit:
            raise ValueError(self._no_unit(text))
        scale = Decimal(self.scales[unit]) if unit in self.scales else self._scale(unit)
        return float(number * scale)

    def format(self, value: float) -> str:
        """Short text that `parse` turns back into exactly this value."""
        return _formatted(self, repr(float(value)))

    def _format(self, digits_given: str) -> str:
        exact, value, texts = Decimal(digits_given), float(digits_given), []
        for unit, scale in self.scales.items():
            number = Decimal(f"{exact / Decimal(scale):.16e}")
            for digits in (12, 17):
                rounded = float(f"{number:.{digits}g}")
                text = f"{repr(rounded).removesuffix('.0')} {unit}"
                if (value == 0 or 1 <= abs(rounded) < 1000) and self.parse(text) == value:
                    texts.append(text)
        plain = f"{digits_given.removesuffix('.0')} {self.si}"
        return min(texts, key=lambda text: len(text.split()[0])) if texts and value else plain

    def _no_unit(self, given: Any) -> str:
        return f'{given!r} has no unit; write {self.name} with one, such as "{self.example}"'

    def _scale(self, unit: str) -> Decimal:
        registry = unit_registry()
        try:
            if not _UNIT.fullmatch(unit):
                raise SyntaxError(unit)
            spelt = re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", re.sub(r"^/", "1/", unit))
            one = registry.Quantity(1.0, registry.parse_units(spelt.replace(".", "*")))
        except Exception:  # Pint's parser raises errors of many kinds
            raise ValueError(f'{unit!r} is not a known unit; try "{self.example}"') from None
        given, wanted = one.to_root_units(), registry.Quantity(1.0, self.si).to_root_units()
        # Root units keep the radian, so that Hz never passes for rad/s, nor % for an angle.
        if given.units != wanted.units:
            raise ValueError(f'{unit!r} is not a unit for {self.name}; try "{self.example}"')
        return Decimal(f"{given.magnitude / wanted.magnitude:.15g}")

    def _validate(self, given: Any, check: Callable[[float], Any], info: ValidationInfo) -> Any:
        if abs(number := self._to_si(given, info)) > _LARGEST:
            raise ValueError(f"{_brief(given)} is too large to be meant; check it")
        try:
            return check(number)
        except ValidationError as report:
            fault = report.errors()[0]
            if fault["type"] not in BOUNDS:
                raise
            key, words = BOUNDS[fault["type"]]
            bound, value = self.format(fault["ctx"][key]), self.format(fault["input"])
            raise ValueError(f"must be {words} {bound}, not {value}") from None

    def _to_si(self, given: Any, info: ValidationInfo) -> float:
        if isinstance(given, str):
            return self.parse(given)
        if hasattr(given, "magnitude") and hasattr(given, "units"):
            return self.parse(f"{float(given.magnitude)!r} {given.units:D}")
        if not _is_number(given):
            raise ValueError(f'give {self.name}, such as "{self.example}", not {_brief(given)}')
        if info.context and info.context.get("units_required"):
            raise ValueError(self._no_unit(given))
        return plain_number(given)

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        writer = core_schema.plain_serializer_function_ser_schema(self.format, when_used="json")
        return core_schema.with_info_wrap_validator_function(
            self._validate, handler(source), serialization=writer
        )


# The variants of a study write and read the same few values over and over.
_parsed = lru_cache(maxsize=1024)(Quantity._parse)
_formatted = lru_cache(maxsize=1024)(Quantity._format)


@cache
def unit_registry() -> Any:
    """Pint's registry, loaded on first use."""
    import pint

    return pint.UnitRegistry()


def _brief(given: Any) -> str:
    return text if len(text := repr(given)) <= 40 else text[:37] + "..."


def _split(text: str, wanted: str) -> tuple[Decimal, str]:
    """The number that starts `text`, with a decimal point or comma, and what follows it."""
    # "10³" would otherwise be normalised to 103.
    marked = re.sub(r"[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text[: _LONGEST_TEXT + 1])
    plain = unicodedata.normalize("NFKC", marked).replace("−", "-").replace("μ", "u").strip()
    match = _VALUE.fullmatch(plain)
    if not match or len(text) > _LONGEST_TEXT:
        raise ValueError(f"{_brief(text)} is not {wanted}")
    digits, unit = match.groups()
    if _THOUSANDS.fullmatch(digits):
        raise ValueError(
            f"the comma in {text!r} could mark thousands or decimals; "
            f"write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    try:
        return Decimal(digits.replace(",", ".")), unit
    except ArithmeticError:
        raise ValueError(f"{_brief(text)} is not {wanted}") from None


def _is_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def plain_number(given: Any) -> float:
    """A number without a unit, or text that holds one. Anything else raises ValueError."""
    if isinstance(given, str):
        number, unit = _split(given, "a number")
        if unit:
            raise ValueError(f"give a plain number with no unit, not {given!r}")
        return float(number)
    if not _is_number(given):
        raise ValueError(f"give a number, not {_brief(given)}")
    try:
        return float(given)
    except OverflowError:
        raise ValueError("this number is too large") from None


def _count(given: Any) -> int:
    if isinstance(given, Integral) and not isinstance(given, bool):
        return int(given)
    if not (number := plain_number(given)).is_integer():
        raise ValueError(f"give a whole number, not {given!r}")
    return int(number)


_DEGREE = repr(math.pi / 180)
_METRES = {"m": "1", "mm": "1e-3", "um": "1e-6", "nm": "1e-9"}
LENGTH = Quantity("a length", "m", "1 mm", _METRES)
TIME = Quantity("a time", "s", "50 us", {"s": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9"})
SPEED = Quantity("a velocity", "m/s", "10 m/s", {"m/s": "1"})
ACCELERATION = Quantity("an acceleration", "m/s^2", "9.8 m/s^2", {"m/s^2": "1"})
ANGLE = Quantity("an angle", "rad", "30 deg", {"deg": _DEGREE, "rad": "1"})
RATE = Quantity("a rate", "1/s", "100 1/s", {"1/s": "1"})
ANGULAR_SPEED = Quantity("an angular velocity", "rad/s", "100 rad/s", {"rad/s": "1", "1/s": "1"})
CIRCULATION = Quantity("a circulation", "m^2/s", "0.1 m^2/s", {"m^2/s": "1"})
DENSITY = Quantity("a density", "kg/m^3", "1000 kg/m^3", {"kg/m^3": "1"})
VISCOSITY = Quantity("a dynamic viscosity", "Pa*s", "1 mPa*s", {"Pa*s": "1"})
CONCENTRATION = Quantity("a number per volume", "1/m^3", "10 1/mm^3", {"1/m^3": "1"})
ENERGY = Quantity("an energy", "J", "100 mJ", {"J": "1", "mJ": "1e-3", "uJ": "1e-6"})
PER_LENGTH = Quantity("an inverse length", "1/m", "0.5 1/m", {"1/m": "1"})

Length = Annotated[float, LENGTH]
Time = Annotated[float, TIME]
Speed = Annotated[float, SPEED]
Acceleration = Annotated[float, ACCELERATION]
Angle = Annotated[float, ANGLE]
Rate = Annotated[float, RATE]
AngularSpeed = Annotated[float, ANGULAR_SPEED]
Circulation = Annotated[float, CIRCULATION]
Density = Annotated[float, DENSITY]
Viscosity = Annotated[float, VISCOSITY]
Concentration = Annotated[float, CONCENTRATION]
Energy = Annotated[float, ENERGY]
PerLength = Annotated[float, PER_LENGTH]
# Plain numbers. Unlike float and int, these refuse true and false.
Number = Annotated[float, BeforeValidator(plain_number)]
Count = Annotated[int, BeforeValidator(_count)]
