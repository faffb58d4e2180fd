"""A shorter way through Numba's compiler, for code that allocates nothing.

Numba optimises each function and makes machine code of it, and does both again in each caller. Here
the parts of a kernel are only translated, and LLVM sees them once, within the kernel. This rests on
Numba's internals, and is why pyproject.toml bounds its version.
"""

import builtins
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import caching, compiler, errors, ir, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import AnalysisPass, PassManager, register_pass
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

# NaN marks missing data, so the flags that assume finite numbers stay off.
_FAST_MATH = {"contract"}


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _PartLibrary(_KernelLibrary):
    """Never run, and only linked into kernels."""

    inlined = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("alwaysinline" if self.inlined else "noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """The kernel's library does it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _extreme(sign: str) -> Any:
    """Python's min or max of two or three numbers: a later one wins only if it is beyond."""

    def typed(typing: Any, *kinds: Any) -> Any:
        kind = typing.unify_types(*map(types.unliteral, kinds))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if isinstance(kind, types.Float):
                compare = builder.fcmp_ordered
            else:
                compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            best = values[0]
            for value in values[1:]:
                best = builder.select(compare(sign, value, best), value, best)
            return best

        return kind(*[kind] * len(kinds)), emit

    return {
        2: intrinsic(lambda typing, a, b: typed(typing, a, b)),
        3: intrinsic(lambda typing, a, b, c: typed(typing, a, b, c)),
    }


_EXTREMES = {builtins.min: _extreme("<"), builtins.max: _extreme(">")}


@register_pass(mutates_CFG=False, analysis_only=False)
class _PlainExtremes(AnalysisPass):
    """Numba would compile a function of its own for each use of min and max with new types."""

    _name = "simpiv_plain_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                named = state.func_ir.get_definition(call.func)
                if isinstance(named, ir.Global) and named.name in ("min", "max"):
                    named.value = _EXTREMES[named.value][len(call.args)]
        return True


_resolve = types.Function.get_call_type
_resolved: dict[tuple[Any, ...], Any] = {}


def _resolve_once(function: Any, context: Any, kinds: Any, keywords: Any) -> Any:
    """Numba would try every rule of an operator again at each use, several times over."""
    if keywords or getattr(function.typing_key, "__module__", "") != "_operator":
        return _resolve(function, context, kinds, keywords)
    if (key := (function, *kinds)) not in _resolved:
        try:
            _resolved[key] = _resolve(function, context, kinds, keywords)
        except errors.TypingError as fault:
            _resolved[key] = str(fault)
    if isinstance(_resolved[key], str):
        raise errors.TypingError(_resolved[key])
    return _resolved[key]


class Pipeline(compiler.CompilerBase):
    """Numba's usual passes, less those for closures, literals and array expressions."""

    def compile_extra(self, function: Any) -> Any:
        # Numba's lock is held, so no one else's code is compiled meanwhile.
        before, types.Function.get_call_type = types.Function.get_call_type, _resolve_once
        try:
            return super().compile_extra(function)
        finally:
            types.Function.get_call_type = before

    def define_pipelines(self) -> list[PassManager]:
        state, manager = self.state, PassManager("simpiv")
        if state.library is None:
            state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            _PlainExtremes,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


KERNEL_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": Pipeline,
}


class KernelCache(caching.FunctionCache):
    """Loads machine code without first importing all that Numba would need to compile it."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def register_part(function: Callable[..., Any], inlined: bool) -> None:
    """Let kernels, and other parts, call `function`."""
    translated: dict[tuple[Any, ...], Any] = {}

    def translation(kinds: tuple[Any, ...]) -> Any:
        if kinds not in translated:
            flags, target = compiler.Flags(), cpu_target.target_context
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.nrt, flags.error_model = False, "numpy"
            flags.fastmath = FastMathOptions(_FAST_MATH)
            library = _PartLibrary(target.codegen(), function.__name__)
            library.inlined = inlined
            translated[kinds] = compiler.compile_extra(
                target.typing_context, target, function, kinds, None, flags, {}, library, Pipeline
            )
        return translated[kinds]

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return translation(tuple(map(types.unliteral, kinds))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = translation(tuple(signature.args))
        context.add_linking_libs([part.library])
        return context.call_internal_no_propagate(builder, part.fndesc, signature, values)[1]
