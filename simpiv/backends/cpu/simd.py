"""Vectors for Numba kernels: sixteen lanes with AVX-512, and otherwise eight.

They are plain LLVM vectors, which LLVM lowers to AVX-512, AVX2, SSE or NEON. Arithmetic,
comparisons and bit operations work lane by lane, and a scalar operand is broadcast. Memory is
reached through `pointer(array)` and an element index, with no bounds check.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model


def _lanes() -> int:
    """Wider vectors than the registers would spill them. Numba caches code for each processor."""
    features = config.CPU_FEATURES
    return 16 if "+avx512f" in (get_host_cpu_features() if features is None else features) else 8


LANES = _lanes()
VECTOR_STARTS = np.arange(LANES) * LANES  # for `transpose`, of LANES vectors laid end to end
_I32 = ir.IntType(32)
_HALVINGS = [half for half in (8, 4, 2, 1) if half < LANES]


class Vector(types.Type):
    """The Numba type of `LANES` numbers of one kind."""

    def __init__(self, scalar: Any, element: Any, suffix: str) -> None:
        self.scalar, self.suffix = scalar, f"v{LANES}{suffix}"
        self.llvm = ir.VectorType(element, LANES)
        super().__init__(name=self.suffix)

    def __reduce__(self) -> tuple[Any, ...]:
        return _vector_of, (self.scalar,)


FLOATS = Vector(types.float32, ir.FloatType(), "f32")
INTS = Vector(types.int32, _I32, "i32")
FLAGS = Vector(types.boolean, ir.IntType(1), "i1")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _vector_of(kind: Any) -> Vector:
    if isinstance(kind, Vector):
        return kind
    if isinstance(kind, types.Boolean):
        return FLAGS
    return FLOATS if isinstance(kind, types.Float) else INTS


def _common(*kinds: Any) -> Vector:
    return next((k for k in kinds if isinstance(k, Vector)), _vector_of(kinds[0]))


def _indices(values: Any) -> Any:
    return ir.Constant(INTS.llvm, list(values))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(vector.llvm, ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, vector.scalar), _I32(0)
    )
    return builder.shuffle_vector(first, empty, _indices([0] * LANES))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [a.type for a in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _operator(symbols: list[Any], emit: Callable[..., Any], result: Vector | None = None) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            vectors = {a for a in args if isinstance(a, Vector)}
            return (result or _common(*args))(*args) if len(vectors) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, vector, *(_broadcast(context, builder, *p, vector) for p in pairs))

    for symbol in symbols:
        infer_global(symbol)(type("Typing", (Typing,), {"key": symbol}))
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector), (Vector,)):
            lower_builtin(symbol, *kinds)(lower)


def _arithmetic(name: str, on_floats: str, on_ints: str) -> None:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        if vector == FLOATS:
            return getattr(builder, on_floats)(a, b, flags=("contract",))
        return getattr(builder, on_ints)(a, b)

    _operator([getattr(operator, name), getattr(operator, "i" + name.rstrip("_"))], emit)


def _comparison(name: str, sign: str) -> None:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        return (builder.fcmp_ordered if vector == FLOATS else builder.icmp_signed)(sign, a, b)

    _operator([getattr(operator, name)], emit, FLAGS)


for _name in ("add", "sub", "mul"):
    _arithmetic(_name, "f" + _name, _name)
_arithmetic("truediv", "fdiv", "")
for _name, _instruction in (
    ("and_", "and_"),
    ("or_", "or_"),
    ("xor", "xor"),
    ("lshift", "shl"),
    ("rshift", "lshr"),
):
    _arithmetic(_name, "", _instruction)
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _comparison(_name, _sign)
_operator([operator.neg], lambda b, vector, a: b.fneg(a) if vector == FLOATS else b.neg(a))
_operator([operator.invert], lambda b, vector, a: b.not_(a))
_operator([abs], lambda b, vector, a: _call(b, f"llvm.fabs.{vector.suffix}", a.type, a))


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The address of a contiguous array. The caller keeps the array alive while it is in use."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def advance(typing: Any, base: Any, index: Any) -> Any:
    """The pointer `index` elements further on."""
    return base(base, types.intp), lambda context, builder, _, v: builder.gep(v[0], [v[1]])


@intrinsic
def as_ints(typing: Any, base: Any) -> Any:
    """The same address, for int32."""
    return types.CPointer(types.int32)(base), lambda c, b, _, v: b.bitcast(v[0], _I32.as_pointer())


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, vectors: Any) -> Any:
    """A pointer to room for a constant number of vectors of floats, until the function returns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, FLOATS.llvm, size=vectors.literal_value)
        return builder.bitcast(room, FLOATS.llvm.element.as_pointer())

    return types.CPointer(types.float32)(vectors), emit


def _address(builder: Any, base: Any, index: Any, element: Any) -> Any:
    return builder.bitcast(builder.gep(base, [index]), ir.VectorType(element, LANES).as_pointer())


@intrinsic
def load(typing: Any, base: Any, index: Any) -> Any:
    """LANES elements from `index` on: int32 as it is, float32, uint8 and uint16 as floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_data_type(base.dtype)
        loaded = builder.load(_address(builder, values[0], values[1], element), align=1)
        narrow = base.dtype in (types.uint8, types.uint16)
        return builder.uitofp(loaded, FLOATS.llvm) if narrow else loaded

    return (INTS if base.dtype == types.int32 else FLOATS)(base, types.intp), emit


@intrinsic
def store(typing: Any, base: Any, index: Any, vector: Any) -> Any:
    """Write LANES float32 or int32 elements from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(builder, values[0], values[1], vector.llvm.element), align=1
        )

    return (types.none(base, types.intp, vector), emit) if base.dtype == vector.scalar else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    kind = types.unliteral(value)
    vector = _vector_of(kind)
    return vector(kind), lambda context, b, _, v: _broadcast(context, b, v[0], kind, vector)


@intrinsic
def iota(typing: Any) -> Any:
    """The integers 0 to LANES − 1."""
    return INTS(), lambda *_: _indices(range(LANES))


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """The number in one lane."""
    return vector.scalar(vector, types.intp), lambda context, b, _, v: b.extract_element(*v)


@intrinsic
def where(typing: Any, flags: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `flags` is set, else `no`."""
    kinds = types.unliteral(yes), types.unliteral(no)
    vector = _common(*kinds)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], kinds, strict=True)
        return builder.select(values[0], *(_broadcast(context, builder, *p, vector) for p in pairs))

    return vector(FLAGS, *kinds), emit


def _extreme(sign: str) -> Any:
    @intrinsic
    def extreme(typing: Any, a: Any, b: Any) -> Any:
        kind = types.unliteral(b)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = _broadcast(context, builder, values[1], kind, a)
            compare = builder.fcmp_ordered if a == FLOATS else builder.icmp_signed
            return builder.select(compare(sign, values[0], other), values[0], other)

        return a(a, kind), emit

    return extreme


def _unary(given: Vector, result: Any, build: Callable[..., Any]) -> Any:
    @intrinsic
    def unary(typing: Any, vector: Any) -> Any:
        return result(given), lambda context, builder, _, values: build(builder, values[0])

    return unary


def _sum_lanes(builder: Any, vector: Any) -> Any:
    for half in _HALVINGS:
        partner = builder.shuffle_vector(vector, vector, _indices(i ^ half for i in range(LANES)))
        vector = builder.fadd(vector, partner)
    return builder.extract_element(vector, _I32(0))


# Where the first operand is NaN, these two give the second.
minimum, maximum = _extreme("<"), _extreme(">")
floor = _unary(FLOATS, FLOATS, lambda b, v: _call(b, f"llvm.floor.{FLOATS.suffix}", v.type, v))
sqrt = _unary(FLOATS, FLOATS, lambda b, v: _call(b, f"llvm.sqrt.{FLOATS.suffix}", v.type, v))
to_int = _unary(FLOATS, INTS, lambda b, v: b.fptosi(v, INTS.llvm))
to_float = _unary(INTS, FLOATS, lambda b, v: b.sitofp(v, FLOATS.llvm))
float_bits = _unary(FLOATS, INTS, lambda b, v: b.bitcast(v, INTS.llvm))
from_bits = _unary(INTS, FLOATS, lambda b, v: b.bitcast(v, FLOATS.llvm))
total = _unary(FLOATS, types.float32, _sum_lanes)
least = _unary(
    INTS, types.int32, lambda b, v: _call(b, f"llvm.vector.reduce.smin.{INTS.suffix}", _I32, v)
)
any_lane = _unary(
    FLAGS,
    types.boolean,
    lambda b, v: b.icmp_unsigned("!=", b.bitcast(v, ir.IntType(LANES)), ir.IntType(LANES)(0)),
)


@intrinsic
def transpose(typing: Any, source: Any, starts: Any, target: Any, stride: Any) -> Any:
    """Turn LANES runs of floats, at `source + starts[lane]`, into as many vectors.

    Vector i, stored at `target + i * stride`, holds element i of every run.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, starts, target, stride = values
        element = FLOATS.llvm.element
        offsets = [builder.load(builder.gep(starts, [_I32(i)])) for i in range(LANES)]
        rows = [builder.load(_address(builder, source, o, element), align=1) for o in offsets]
        for bit in _HALVINGS:
            low = _indices(LANES + j - bit if j & bit else j for j in range(LANES))
            high = _indices(LANES + j if j & bit else j + bit for j in range(LANES))
            for i in (i for i in range(LANES) if not i & bit):
                a, b = rows[i], rows[i + bit]
                rows[i] = builder.shuffle_vector(a, b, low)
                rows[i + bit] = builder.shuffle_vector(a, b, high)
        for i, row in enumerate(rows):
            offset = builder.mul(stride, stride.type(i))
            builder.store(row, _address(builder, target, offset, element), align=1)

    return types.none(source, starts, target, types.intp), emit
