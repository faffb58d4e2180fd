"""Sixteen Philox counters at a time: the vector form of `simpiv.core.streams`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simpiv.backends.cpu.elementary import cos_turns, log
from simpiv.backends.cpu.runtime import inline
from simpiv.backends.cpu.simd import INTS, LANES, splat, sqrt, to_float
from simpiv.core.streams import PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS

_WIDE = ir.VectorType(ir.IntType(64), LANES)
_STEP = 2.0**-23


def _multiply(builder: Any, word: Any, factor: int) -> tuple[Any, Any]:
    """The high and the low word of a 64-bit product."""
    product = builder.mul(builder.zext(word, _WIDE), _WIDE([factor] * LANES))
    high = builder.lshr(product, _WIDE([32] * LANES))
    return builder.trunc(high, INTS.llvm), builder.trunc(product, INTS.llvm)


@intrinsic
def _philox(typing: Any, key0: Any, key1: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        key0, key1, a, b, c, d = values
        for _ in range(PHILOX_ROUNDS):
            high0, low0 = _multiply(builder, a, PHILOX_MULTIPLIERS[0])
            high1, low1 = _multiply(builder, c, PHILOX_MULTIPLIERS[1])
            a, b = builder.xor(builder.xor(high1, b), key0), low1
            c, d = builder.xor(builder.xor(high0, d), key1), low0
            key0 = builder.add(key0, INTS.llvm([PHILOX_KEY_STEPS[0]] * LANES))
            key1 = builder.add(key1, INTS.llvm([PHILOX_KEY_STEPS[1]] * LANES))
        return context.make_tuple(builder, signature.return_type, (a, b, c, d))

    return types.UniTuple(INTS, 4)(*[INTS] * 6), emit


@inline
def _unit(bits: Any) -> Any:
    return (to_float(bits >> 9) + 0.5) * _STEP


@inline
def uniforms(key: Any, index: Any, second: int, pair: int, stream: int) -> tuple[Any, ...]:
    """Four vectors between 0 and 1. `key` points at two words; `index` differs between lanes."""
    a, b, c, d = _philox(
        splat(key[0]), splat(key[1]), index, splat(second), splat(pair), splat(stream)
    )
    return _unit(a), _unit(b), _unit(c), _unit(d)


@inline
def normals(first: Any, second: Any) -> tuple[Any, Any]:
    """Two normal deviates from two uniform ones (Box and Muller 1958)."""
    radius = sqrt(log(first) * -2.0)
    return radius * cos_turns(second), radius * cos_turns(second - 0.25)
