"""A shorter road through numba, for loops that allocate nothing.

Left to itself, numba optimises each subroutine and emits its machine code, then does both again
within every caller, and starts afresh for a caller with other options. Here a subroutine is
translated once for each set of argument types, and optimised only within the function that Python
calls.
"""

import copy
from collections.abc import Callable, Mapping
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, interpreter, ir, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from palm._compiled.lowering import Lowering, is_entry

Function = Callable[..., Any]

_PRIVATE_OPTIONS = {
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counts: a view is free, and an allocation fails to compile
}
_subroutine_types: dict[Function, Any] = {}


def compile_entry(
    function: Function,
    arguments: tuple[Any, ...],
    options: dict[str, Any],
    subroutines: Mapping[Function, bool],
) -> Any:
    """Compile a function that Python calls. `subroutines` says which of those are inlined."""
    for subroutine, inline in list(subroutines.items()):
        if subroutine not in _subroutine_types:
            _subroutine_types[subroutine] = _subroutine_type(subroutine, options, inline=inline)
    library = _Entry(cpu_target.target_context.codegen(), f"palm:{function.__qualname__}")
    return _compile(function, arguments, library, options | {"nogil": True})


def _compile(
    function: Function, arguments: tuple[Any, ...], library: Any, options: dict[str, Any]
) -> Any:
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), options | _PRIVATE_OPTIONS)
    if flags.debuginfo:
        raise NotImplementedError("Only numba's own pipeline gives debugging information.")
    flags.no_compile = flags.no_cpython_wrapper = isinstance(library, _Subroutine)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return _Pipeline(*contexts, library, arguments, None, flags, {}).compile_extra(function)


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """numba's passes, less those for closures, array expressions, `raise` and reference counts.

    Nor is the code put into single-assignment form, which LLVM does anyway. So a variable has one
    type throughout its function.
    """

    def define_pipelines(self) -> list[Any]:
        state, manager = self.state, PassManager("palm")
        state.typingctx = _typing_context()
        state.targetctx.get_abi_sizeof = _size_of
        state.library.enable_object_caching()
        for step in (
            _Translation,
            untyped_passes.FixupArgs,
            _ConstantIndices,
            typed_passes.NopythonTypeInference,
            typed_passes.AnnotateTypes,
            _LoweringPass,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def _subroutine_type(function: Function, options: dict[str, Any], *, inline: bool) -> Any:
    """Its type in this pipeline alone, where it takes all of its arguments, by position."""

    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        library = _Subroutine(cpu_target.target_context.codegen(), function.__qualname__)
        library.marks = ("alwaysinline" if inline else "noinline",)
        return _compile(function, arguments, library, options)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if keywords or len(arguments) != function.__code__.co_argcount:
                return None
            return translated(tuple(map(types.unliteral, arguments))).signature

    def lower(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    lower_builtin(function, types.VarArg(types.Any))(lower)
    return types.Function(Typing)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Gives the attributes `marks` to each function whose name starts with `marked`."""

    marked: str
    marks: tuple[str, ...]

    def add_ir_module(self, module: Any) -> None:
        # Before it is parsed: afterwards, older llvmlite would mark the return value instead.
        for function in module.functions:
            if function.blocks and function.name.startswith(self.marked):
                for mark in self.marks:
                    function.attributes.add(mark)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Subroutine(_Library):
    """Code that waits, as it was translated, to be linked into an entry."""

    marked = "_ZN"  # any that numba has named

    def finalize(self) -> None:
        self._finalized = True


class _Entry(_Library):
    """A function that Python calls, with all that it calls in turn."""

    marked, marks = "_ZN7cpython", ("noinline", "optnone")  # it only unpacks the arguments

    def finalize(self) -> None:
        self._exported = {function.name for function in self.get_defined_functions()}
        self._linking_libraries: list[Any] = _callers_first(self._linking_libraries)
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.name not in self._exported:
                function.linkage = "internal"
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        # `Lanes` has unrolled the hot loops already.
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


def _callers_first(libraries: list[Any]) -> list[Any]:
    """These and all that they call. The linker drops a function that nothing has called yet."""
    callees_first: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in callees_first:
            for callee in library._linking_libraries if isinstance(library, _Subroutine) else ():
                visit(callee)
            callees_first[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(callees_first))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Translation(FunctionPass):  # type: ignore[misc]
    """From bytecode, without the rewrites that `with`, dictionaries and starred calls need."""

    _name = "palm_translation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        reader = interpreter.Interpreter(state.func_id)
        reader.post_process = lambda rewrites, code: code
        state.func_ir = reader.interpret(state.bc)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _ConstantIndices(FunctionPass):  # type: ignore[misc]
    """Marks `pair[0]` as a constant index. Otherwise numba compiles a function for it."""

    _name = "palm_constant_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            constants: dict[str, Any] = {}
            for statement in block.find_insts(ir.Assign):
                value = statement.value
                if isinstance(value, ir.Expr) and value.op == "getitem":
                    index = constants.get(value.index.name)
                    if type(index) is int:
                        statement.value = ir.Expr.static_getitem(
                            value.value, index, value.index, value.loc
                        )
                constants[statement.target.name] = isinstance(value, ir.Const) and value.value
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "palm_lowering"
    lowering_class = Lowering


@cache
def _typing_context() -> Any:
    """numba's own, but it knows the subroutines, and types each distinct call only once."""
    context = copy.copy(cpu_target.typing_context)
    resolve = context.resolve_function_type
    remembered = cache(lambda function, arguments: resolve(function, arguments, {}))

    def resolve_once(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, str):  # such arguments are not all types
            return resolve(function, arguments, keywords)
        return remembered(function, tuple(arguments))

    def resolve_store(array: Any, index: Any, value: Any) -> Any:
        if is_entry(array, index) and value in (array.dtype, types.intp):
            return types.none(array, index, array.dtype)
        return cpu_target.typing_context.resolve_setitem(array, index, value)

    def resolve_value(value: Any) -> Any:
        if isinstance(value, FunctionType) and value in _subroutine_types:
            return _subroutine_types[value]
        return cpu_target.typing_context.resolve_value_type(value)

    context.resolve_value_type = resolve_value
    context.resolve_function_type, context.resolve_setitem = resolve_once, cache(resolve_store)
    return context


_size_of = cache(cpu_target.target_context.get_abi_sizeof)
