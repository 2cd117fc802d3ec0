"""All that kernels need of numba beyond its public interface. It holds for numba 0.61 and later."""

import re
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import config, datamodel, imputils, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.environment import Environment
from numba.core.extending import _Intrinsic
from numba.core.runtime import rtsys
from numba.core.typing import templates

compiler_lock = global_compiler_lock

# Any other setting counts, so that one which a later numba adds cannot be missed.
_LEAVES_CODE_ALONE = re.compile("^_|CACHE|THREAD|CUDA|DUMP|COLOR|WARN|HELP|TRACEBACK")
_TEMPLATE_OPTIONS = ("_attr", "_jit_options", "_strict", "prefer_literal")


def chosen_cache_folder() -> str:
    return str(config.CACHE_DIR)


def toolchain(dispatcher: Any) -> object:
    """The versions, the CPU and the settings that `dispatcher` would be compiled with now."""
    config.reload_config()
    versions = sys.version_info[:3], numba.__version__, llvmlite.__version__, np.__version__
    settings = {
        name: repr(value)
        for name, value in sorted(vars(config).items())
        if name.isupper() and not _LEAVES_CODE_ALONE.search(name)
    }
    return versions, sys.abiflags, dispatcher.targetctx.codegen().magic_tuple(), settings


def essence(value: object) -> object | None:
    """What defines an object of numba's, without the state that compiling leaves in it. None for others."""
    if isinstance(value, Dispatcher):
        fixed_signatures = None if value._can_compile else value.nopython_signatures
        return value.py_func, value.targetoptions, value.locals, str(fixed_signatures)
    if isinstance(value, _Intrinsic):
        return value._defn, value._prefer_literal
    if isinstance(value, templates.Signature):
        return value.return_type, value.args
    if isinstance(value, numba.types.Type | ir.Type):
        return type(value), str(value)
    return None


def registration_count() -> int:
    """It grows whenever `registrations` does."""
    tables = *vars(templates.builtin_registry).values(), *vars(imputils.builtin_registry).values()
    return sum(len(table) for table in tables if isinstance(table, list)) + len(_models())


def registrations() -> Iterator[tuple[object, tuple[object, ...]]]:
    """Each overload, typing rule, lowering and data model: what it is about, and what it consists of."""
    typing, lowering = templates.builtin_registry, imputils.builtin_registry
    rules = [(getattr(template, "key", None), template) for template in typing.functions + typing.attributes]
    rules += [(value, each) for value, kind in typing.globals for each in getattr(kind, "templates", ())]
    for subject, template in {(id(rule[0]), rule[1]): rule for rule in rules}.values():
        if not isinstance(subject, _Intrinsic):
            yield subject, _template_parts(template)
    for emit, subject, operands in lowering.functions + lowering.getattrs + lowering.setattrs:
        if subject is not emit:  # Compiling a call to an intrinsic registers its emitter under itself.
            yield subject, (emit, operands)
    for emit, operands in lowering.casts + lowering.constants:
        yield operands, (emit,)
    for kind, model in _models().items():
        yield kind, (model,)


def _models() -> Any:
    return datamodel.default_manager._handlers


def _template_parts(template: type) -> tuple[object, ...]:
    """numba keeps its caches in the templates that it makes, so those cannot be taken whole."""
    functions = getattr(template, "_overload_func", None), vars(template).get("generic")
    return template, template.__base__, *functions, *map(vars(template).get, _TEMPLATE_OPTIONS)


def ignore_literals(dispatcher: Any) -> None:
    """numba would compile a helper again for each constant that it is given, even as a loop's first value."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template_for(
        tuple(map(numba.types.unliteral, args)), named
    )


class _LinkOnly(JITCodeLibrary):  # type: ignore[misc]
    """A helper's code, which kernels link in. numba would also make machine code of it, for nothing."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None) if self._finalized else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do as much."""
        module.data_layout = self._codegen._data_layout

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class HelperCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _LinkOnly(target.codegen(), "helper"), *others)


def addresses_of(dispatcher: Any) -> tuple[Any, int]:
    """Of the only signature: the function that Python calls, and the address that machine code does."""
    (result,) = dispatcher.overloads.values()
    with compiler_lock:
        return result.entry_point, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def pickled_code(dispatcher: Any) -> bytes | None:
    """The machine code of the only signature. None if it holds addresses of this process."""
    (result,) = dispatcher.overloads.values()
    if result.library.has_dynamic_globals:
        return None
    (name, kind, (machine_code, _)), *others, environments = result._reduce()
    names = _bitcode_that_names(result.fndesc.llvm_cpython_wrapper_name, result.fndesc.llvm_func_name)
    library = name, kind, (machine_code, names)
    return bytes(serialize.dumps((library, *others, tuple(map(_without_its_module, environments)))))


def _bitcode_that_names(*symbols: str) -> bytes:
    """A stand-in for a kernel's own bitcode, which would take longer to load than its machine code.

    numba keeps that to inline it into callers, but a kernel is only called by its address. It also learns
    from it which symbols the machine code has.
    """
    module = ir.Module()
    for symbol in symbols:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), []), symbol)
        ir.IRBuilder(function.append_basic_block()).unreachable()
    return bytes(binding.parse_assembly(str(module)).as_bitcode())


def _without_its_module(environment: Any) -> Any:
    """Loading a function's environment imports its module, and some of numba's own import SciPy.

    Only code in object mode reads a module's globals through it.
    """
    if environment.consts or not environment.globals["__name__"].startswith("numba."):
        return environment
    plain = Environment(vars(numba))
    plain.env_name = environment.env_name
    return plain


def install_code(dispatcher: Any, unpickled: Any) -> None:
    """numba's own cache would first load all that compiling needs, SciPy too, which takes a second."""
    rtsys.initialize(dispatcher.targetctx)
    dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *unpickled))
