"""Run what NVRTC makes of a module, and count what its threads do.

Each PTX instruction becomes a line of C++ for the emulator's scheduler. The meanings are those of
NVIDIA's "Parallel Thread Execution ISA", for the instructions that the kernels need; any other is
an error.
"""

import ctypes
import re
from functools import cache

import numpy as np

from tests.backends.cuda import build, emulator, nvrtc

ARCHITECTURE = 89

_TYPES = {"pred": "bool", "f32": "float"} | {
    f"{kind}{bits}": f"{'' if kind == 's' else 'u'}int{bits}_t"
    for kind in "bsu"
    for bits in (8, 16, 32, 64)
}
_INDICES = {"tid": "threadIdx", "ntid": "blockDim", "ctaid": "blockIdx", "nctaid": "gridDim"}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"}
_FORMULAS = {name: f"{{0}} {sign} {{1}}" for name, sign in (_SIGNS | {"xor": "^"}).items()} | {
    "mov": "{0}",
    "neg": "-{0}",
    "not": "flipped({0})",
    "abs": "std::abs({0})",
    "min": "least({0}, {1})",
    "max": "most({0}, {1})",
    "mad": "{0} * {1} + {2}",
    "fma": "fmaf({0}, {1}, {2})",
    "copysign": "copysignf({1}, {0})",
    "rcp": "1.0f / {0}",
    "sqrt": "sqrtf({0})",
    "sin": "sinf({0})",
    "cos": "cosf({0})",
    "ex2": "exp2f({0})",
    "lg2": "log2f({0})",
    "clz": "__clz({0})",
    "brev": "__brev({0})",
    "shl": "shifted_left({0}, uint32_t({1}))",
    "shr": "shifted_right({0}, uint32_t({1}))",
    "bfi": "inserted({0}, {1}, {2}, {3})",
}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rni": "rintf", "rzi": "truncf", "rmi": "floorf", "rpi": "ceilf", "sat": "saturated"}


def _read(operand, kind):
    if index := re.fullmatch(r"%(n?tid|n?ctaid)\.(\w)", operand):
        operand = f"{_INDICES[index[1]]}.{index[2]}"
    elif operand.startswith("0f"):
        operand = f"0x{operand[2:]}u"
    elif re.fullmatch(r"-?\d+", operand):
        operand = f"{'bool' if kind == 'pred' else 'uint64_t'}({operand}ull)"
    return f"same_bits<{_TYPES[kind]}>({operand.replace('%', '')})"


def _write(operand, kind, value):
    return f"put({operand.replace('%', '')}, {_TYPES[kind]}({value}));"


def _place(operand, parts):
    start = "SHARED + " if "shared" in parts else ""
    return f"(({_TYPES[parts[-1]]}*)({start}({operand.strip('[]').replace('%', '')})))"


def _comparison(test, a, b):
    unordered = f"({a} != {a} || {b} != {b})"
    if test in ("nan", "num"):
        return unordered if test == "nan" else f"!{unordered}"
    ordered = f"{a} {_ORDERS[test[:2]]} {b}"
    return f"{unordered} || {ordered}" if test.endswith("u") else f"!{unordered} && {ordered}"


def _statement(parts, operands, line):
    """An instruction, such as ["ld", "global", "f32"] with its operands, in C++."""
    name, kind, (target, *sources) = parts[0], parts[-1], operands or [""]
    values = [_read(source, kind) for source in sources] if kind in _TYPES else []
    match name:
        case "ret":
            return "return;"
        case "bra":
            return f"goto {target};"
        case "bar" if "sync" in parts:
            return f"emulator::barrier(false, {line});"
        case "bar" if "or" in parts:
            return _write(target, kind, f"emulator::barrier({values[1]}, {line})")
        case "shfl":
            shuffle = {"bfly": "__shfl_xor_sync", "up": "__shfl_up_sync"}[parts[2]]
            taken = f"{shuffle}({values[3]}, {values[0]}, {values[1]}, {line})"
            return _write(target.partition("|")[0], kind, taken)
        case "ld":
            loads = (_write(r, kind, f"at[{n}]") for n, r in enumerate(operands[:-1]))
            return f"auto at = {_place(operands[-1], parts)}; {' '.join(loads)}"
        case "st":
            return " ".join(f"{_place(target, parts)}[{n}] = {v};" for n, v in enumerate(values))
        case "atom":
            change = f"atomic{parts[2].title()}({_place(sources[0], parts)}, {values[1]})"
            return _write(target, kind, change)
        case "cvta":
            return _write(target, kind, ("SHARED + " if "shared" in parts else "") + values[0])
        case "cvt":
            rounding, to = next((_ROUNDINGS[p] for p in parts if p in _ROUNDINGS), ""), parts[-2]
            return _write(target, to, f"converted<{_TYPES[to]}>({rounding}({values[0]}))")
        case "setp":
            return _write(target, "pred", _comparison(parts[1], *values))
        case "selp":
            return _write(target, kind, f"{_read(sources[2], 'pred')} ? {values[0]} : {values[1]}")
        case "mul" if "hi" in parts:
            return _write(target, kind, f"__int128({values[0]}) * {values[1]} >> {kind[1:]}")
        case "mul" | "mad" if "wide" in parts:
            wide = f"{kind[0]}{2 * int(kind[1:])}"
            factors = [f"{_TYPES[wide]}({value})" for value in values[:2]]
            terms = [" * ".join(factors), *(_read(source, wide) for source in sources[2:])]
            return _write(target, wide, " + ".join(terms))
        case "fma" if "rm" in parts:
            return _write(target, kind, f"fma_down({', '.join(values)})")
    return _write(target, kind, _FORMULAS[name].format(*values))


def _counted(parts):
    """What an instruction adds to the counts. Copies vanish when registers are assigned."""
    name = parts[0]
    is_resize = name == "cvt" and "f32" not in parts
    if name in ("mov", "cvta") or "param" in parts or is_resize:
        return np.zeros(3, int)
    is_access = name in ("ld", "st", "atom")
    words = 4 if "v4" in parts else 2 if "v2" in parts else 1
    size = words * int(parts[-1][1:]) // 8 if is_access and "shared" not in parts else 0
    return np.array([1, is_access, size])


def _body(text):
    """A kernel's statements, with a count at the end of each straight run of them."""
    pending = np.zeros(3, int)
    for line, (guard, word, rest) in enumerate(
        re.findall(r"(?:@(\S+)\s+)?([^\s;:]+)([^;:]*)[;:]", text)
    ):
        parts, operands = word.split("."), re.findall(r"[^\s,{}]+", rest)
        is_label = word.startswith("$")
        if not is_label:
            pending += _counted(parts)
        if is_label or parts[0] in ("bra", "ret"):
            yield "count({}, {}, {});".format(*pending)
            pending[:] = 0
        condition = f"if ({guard.replace('%', '')}) " if guard else ""
        yield f"{word}:;" if is_label else f"{condition}{{ {_statement(parts, operands, line)} }}"


def _shared_arrays(ptx):
    """Each one's offset in shared memory. Those that a launch sizes all start after the others."""
    offset = 0
    arrays = re.findall(r"\.shared \.align \d+ \.b8 (\w+)\[(\d*)\]", ptx)
    for name, size in sorted(dict(arrays).items(), key=lambda array: not array[1]):
        yield f"const uint32_t {name} = {offset};"
        offset += -(-int(size or 0) // 16) * 16


def _kernel(name, head, text):
    lines = [f"void {name}(void* const* given) {{"]
    for n, parameter in enumerate(re.findall(r"\w+_param_\d+", head)):
        lines.append(f"const uint64_t {parameter} = uint64_t(given[{n}]);")
    registers = {}
    for kind, stem, count in re.findall(r"\.reg\s+\.(\w+)\s+%(\w+)(?:<(\d+)>)?", text):
        names = [f"{stem}{n}" for n in range(int(count))] if count else [stem]
        registers |= dict.fromkeys(names, _TYPES[kind])
    lines += [f"{kind} {register};" for register, kind in registers.items()]
    text = re.sub(r"//.*|\.(reg|pragma|shared \.align)\b[^;]*;", "", text)
    return "\n".join([*lines, *_body(text), "}"])


def _unscoped(scope):
    """The inside of braces, whose own registers are renamed so that they hide no others."""
    own = "|".join(re.findall(r"\.reg \S+\s+(%\w+);", scope[1]))
    return re.sub(rf"({own})\b", r"\1_own", scope[1])


def translated(ptx):
    """The C++ of a module. It exports `launch`, as the shim does, and `COUNTS`."""
    ptx = re.sub(r"(?<=\t)\{(\s*\.reg[^{}]*)\}", _unscoped, ptx)
    kernels = re.findall(r"(?ms)\.entry (\w+)\((.*?)\).*?^\{$(.*?)^\}$", ptx)
    table = []
    for name, head, _ in kernels:
        sizes = re.findall(r"\.param (?:\.align \d+ )?\.\w(\d+) \w+(?:\[(\d+)\])?", head)
        listed = ", ".join(str(int(bits) // 8 * int(count or 1)) for bits, count in sizes)
        table.append(f'{{"{name}", {name}, {len(sizes)}, new size_t[]{{{listed}}}}},')
    bodies = "\n".join([*_shared_arrays(ptx), *(_kernel(*kernel) for kernel in kernels)])
    return (
        f'#include "ptx.h"\nnamespace {{\n{bodies}\n}}\n'
        f"const emulator::Kernel emulator::KERNELS[] = {{{''.join(table)} {{}}}};\n"
    )


@cache
def _library(code):
    text = translated(nvrtc.compile_text(code, ARCHITECTURE).ptx)
    library = ctypes.PyDLL(build.translated_library(text))
    library.launch.restype = ctypes.c_char_p
    return library


class CountingGpu(emulator.Gpu):
    """Runs the compiled kernels. `counted` gets each launch's name, shape and counts.

    Those are the instructions of all its threads, their loads and stores, and the bytes that they
    move in global memory. No array counts more than once.
    """

    def __init__(self, **settings):
        super().__init__(**settings)
        self.counted = []

    def run(self, launch):
        library = _library(launch.code)
        counts = np.ctypeslib.as_array((ctypes.c_uint64 * 3).in_dll(library, "COUNTS"))
        counts[:] = 0
        launch.run(library.launch)
        held = sum(a.values.nbytes for a in launch.arguments if isinstance(a, emulator.Memory))
        self.counted.append((launch.name, launch.shape, np.minimum(counts, [np.inf, np.inf, held])))
