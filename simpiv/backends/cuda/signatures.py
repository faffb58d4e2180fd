"""Kernels' signatures, read from their source, and arguments made to fit them.

CuPy checks nothing of a launch: a Python int goes as 64 bits, and strides are ignored. So each
argument is converted here to what the kernel declares, or refused.
"""

import operator
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from simpiv.backends.cuda import source

_NUMBERS: dict[str, np.dtype] = {
    "float": np.dtype(np.float32),
    "int": np.dtype(np.int32),
    "unsigned": np.dtype(np.uint32),
    "uint8": np.dtype(np.uint8),
    "uint16": np.dtype(np.uint16),
}
_MOST_KEPT = 256  # packed values of one parameter
_KERNEL = re.compile(
    r'extern "C" __global__ void\s+__launch_bounds__\((\w+)[^)]*\)\s+(\w+)\(([^)]*)\)'
)


class Pointer(NamedTuple):
    """A parameter that takes a device array, or None for a null pointer."""

    name: str
    dtype: np.dtype | None  # None for void
    alignment: int
    written: bool

    def fit(self, array: Any) -> Any:
        if array is None:
            return None
        if not hasattr(type(array), "__cuda_array_interface__"):
            raise TypeError(f"takes a device array, not {type(array).__name__}")
        if self.dtype is not None and array.dtype != self.dtype:
            raise TypeError(f"takes {self.dtype}, not {array.dtype}")
        if not array.flags.c_contiguous:
            raise ValueError("takes a contiguous array")
        if array.data.ptr % self.alignment:
            raise ValueError(f"takes an array that starts on {self.alignment} bytes")
        return array


class Value(NamedTuple):
    """A parameter that takes a number, or a struct from a dict or a named tuple."""

    name: str
    dtype: np.dtype

    def fit(self, given: Any) -> np.ndarray:
        """An array of one element, which CuPy passes by value."""
        if self.dtype.names is None:
            return np.array([_number(given, self.dtype)], self.dtype)
        members = given if isinstance(given, dict) else given._asdict()
        if unmatched := members.keys() ^ self.dtype.names:
            raise ValueError(f"the record and its struct differ in {', '.join(sorted(unmatched))}")
        packed = np.zeros(1, self.dtype)
        for name in self.dtype.names:
            kind, value = self.dtype[name], members[name]
            if kind.shape and np.shape(value) != kind.shape:
                raise ValueError(f"takes {kind.shape[0]} values for {name}")
            packed[name] = value if kind.shape or kind.kind == "f" else operator.index(value)
        return packed


class Signature:
    """One kernel. `threads` is the most that a block may have."""

    def __init__(self, module: str, name: str, threads: int, *parameters: Pointer | Value) -> None:
        self.module, self.name, self.threads, self.parameters = module, name, threads, parameters
        numbered = list(enumerate(parameters))
        self._pointers = [(i, p) for i, p in numbered if isinstance(p, Pointer)]
        self._values = [(i, dict[Any, np.ndarray]()) for i, p in numbered if isinstance(p, Value)]
        self._array_type: Any = None

    def fit(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments as CuPy must get them.

        A launch takes the card microseconds, so what was seen before costs no call here.
        """
        if len(fitted := [*arguments]) != len(self.parameters):
            raise TypeError(
                f"{self.name} takes {len(self.parameters)} arguments, not {len(arguments)}"
            )
        for i, pointer in self._pointers:
            if (array := arguments[i]) is not None and not (
                array.__class__ is self._array_type
                and pointer.dtype is not None
                and array.dtype == pointer.dtype
                and array.flags.c_contiguous
                and not array.data.ptr % pointer.alignment
            ):
                self._array_type = type(self._checked(i, array))
        for i, packed in self._values:
            key = arguments[i].__class__, arguments[i]
            try:
                fitted[i] = packed[key]
            except TypeError:  # it holds an array
                fitted[i] = self._checked(i, arguments[i])
            except KeyError:
                if len(packed) > _MOST_KEPT:
                    packed.clear()
                fitted[i] = packed[key] = self._checked(i, arguments[i])
        return tuple(fitted)

    def _checked(self, index: int, argument: Any) -> Any:
        try:
            return self.parameters[index].fit(argument)
        except (TypeError, ValueError, OverflowError) as fault:
            raise TypeError(f"{self.name}: {self.parameters[index].name}: {fault}") from None


def without(record: Any, *names: str) -> dict[str, Any]:
    """A named tuple's members, less those that a kernel takes as arguments of their own."""
    return {name: record[i] for i, name in enumerate(record._fields) if name not in names}


def _number(given: Any, dtype: np.dtype) -> float:
    # NumPy refuses a Python int that does not fit, but would truncate a float or wrap its own ints.
    return float(given) if dtype.kind == "f" else operator.index(given)


@cache
def signatures() -> dict[str, Signature]:
    """Every kernel, by name."""
    found = {}
    for module in source.modules():
        code = re.sub("//.*", "", source.text(module))
        for threads, name, listed in _KERNEL.findall(code):
            parameters = tuple(_parameter(part, code) for part in listed.split(","))
            found[name] = Signature(module, name, _size(threads), *parameters)
    return found


def _size(word: str) -> int:
    return int(source.constants().get(word, word))


def _parameter(declaration: str, code: str) -> Pointer | Value:
    words = re.findall(r"\w+", declaration)
    kind, name = (word for word in words if word not in ("const", "__restrict__"))
    if "*" not in declaration:
        return Value(name, _NUMBERS[kind] if kind in _NUMBERS else _struct(kind, code))
    if kind == "void":
        return Pointer(name, None, 1, "const" not in words)
    dtype, lanes = (_NUMBERS[kind], 1) if kind in _NUMBERS else (_NUMBERS[kind[:-1]], int(kind[-1]))
    return Pointer(name, dtype, dtype.itemsize * lanes, "const" not in words)


def _struct(name: str, code: str) -> np.dtype:
    """The layout of a struct of plain numbers and arrays of them."""
    (body,) = re.findall(rf"struct {name} \{{([^}}]*)\}};", code)
    members = [
        (member, _NUMBERS[kind], (_size(length),) if length else ())
        for kind, listed in re.findall(r"(\w+) ([^;]+);", body)
        for member, length in re.findall(r"(\w+)(?:\[(\w+)\])?", listed)
    ]
    return np.dtype(members, align=True)
