"""Elementary functions of sixteen-lane vectors, good to about 1e-6 on any processor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from simpiv.backends.cpu.runtime import inline
from simpiv.backends.cpu.simd import (
    FLOATS,
    LANES,
    float_bits,
    floor,
    from_bits,
    maximum,
    minimum,
    to_float,
    to_int,
    where,
)

_LN2, _LOG2E = math.log(2), 1 / math.log(2)
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


def _polynomial(coefficients: Sequence[float]) -> Any:
    """Horner's rule, with the constant term first in `coefficients`."""
    terms = [ir.Constant(FLOATS.llvm, [float(c)] * LANES) for c in coefficients]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = terms[-1]
        for term in terms[-2::-1]:
            product = builder.fmul(result, values[0], flags=("contract",))
            result = builder.fadd(product, term, flags=("contract",))
        return result

    return intrinsic(lambda typing, x: (FLOATS(FLOATS), emit))


# Taylor series, each on a range so short that its last term is at float32's precision.
_exp2_series = _polynomial([_LN2**n / math.factorial(n) for n in range(7)])
_atanh_series = _polynomial([2 / (2 * n + 1) for n in range(5)])
_sine_series = _polynomial(
    [(-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6)]
)
_erf_base = _polynomial(
    [1, 0.0705230784, 0.0422820123, 0.0092705272, 0.0001520143, 0.0002765672, 0.0000430638]
)
# (1 − e^−q)/q, for q up to 1/4.
decay_series = _polynomial([(-1) ** n / math.factorial(n + 1) for n in range(6)])


@inline
def exp(x: Any) -> Any:
    """e^x for x up to 80. It never falls below e^−40, which keeps slow denormals out."""
    power = maximum(x, -40.0) * _LOG2E
    whole = floor(power + 0.5)
    return from_bits(float_bits(_exp2_series(power - whole)) + (to_int(whole) << 23))


@inline
def log(x: Any) -> Any:
    """The natural logarithm of positive numbers, and −88 for 0."""
    exponent = ((float_bits(x) + (0x3F800000 - _ROOT_HALF_BITS)) >> 23) - 127
    mantissa = from_bits(float_bits(x) - (exponent << 23))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return to_float(exponent) * _LN2 + s * _atanh_series(s * s)


@inline
def cos_turns(turns: Any) -> Any:
    """cos 2πt."""
    t = 0.25 - abs(turns - floor(turns + 0.5))
    return t * _sine_series(t * t)


@inline
def erf(x: Any) -> Any:
    """The error function (Abramowitz and Stegun 1964, 7.1.28)."""
    p = _erf_base(minimum(abs(x), 5.0))
    p = p * p
    p = p * p
    p = p * p
    rise = 1.0 - 1.0 / (p * p)
    return where(x < 0.0, -rise, rise)
