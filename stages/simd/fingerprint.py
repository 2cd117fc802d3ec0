"""A text that changes whenever a kernel's machine code could.

It describes the live objects that numba would read, never their files. So it does not matter how a constant
was derived, nor whether its file has changed since it was imported.
"""

import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dis import opmap
from enum import Enum
from functools import cache, cached_property, lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from streamrx.stages.simd import numba_internals

_KNOWN_BY_VERSION = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_LITERALS = {type(None), type(...), bool, int, float, complex, str, bytes}

_first_seen: dict[tuple[str, str], str] = {}


class UncacheableError(Exception):
    """A kernel cannot be cached, for the reason given."""


def fingerprint(dispatcher: Any, signature: object) -> str:
    toolchain = _unchanged("numba", "config", repr(numba_internals.toolchain(dispatcher)))
    registrations = _registrations(numba_internals.registration_count())
    walk = _Walk(registrations)
    text = walk.text((dispatcher, signature))
    return "\n".join([toolchain, text, *map(registrations.ambient_text, sorted(walk.packages))])


def confirm(text: str, dispatcher: Any, signature: object) -> None:
    """Check after compiling, with nothing remembered, that `text` describes what was compiled."""
    _registrations.cache_clear()
    if fingerprint(dispatcher, signature) != text:
        raise UncacheableError("something that it uses changed while it was compiled")


def _unchanged(module: str, name: str, description: str) -> str:
    """numba compiles a helper once in a process, so it may still hold a value that has been replaced."""
    if _first_seen.setdefault((module, name), description) != description:
        raise UncacheableError(f"{module}.{name} has changed while this process ran")
    return description


class _Registrations:
    """What was taught to numba from outside it. No kernel refers to these by name."""

    def __init__(self) -> None:
        self.overloads: dict[object, list[object]] = {}
        self._ambient: dict[str, list[object]] = {}
        self._ambient_texts: dict[str, str] = {}
        for subject, parts in numba_internals.registrations():
            if isinstance(subject, FunctionType) and _is_followed(subject):
                self.overloads.setdefault(subject, []).append(parts)
            elif author := next((each for part in parts for each in _followed_in(part)), None):
                self._ambient.setdefault(_home(author), []).append((subject, parts))

    def ambient_text(self, package: str) -> str:
        """What `package` teaches about operators, types and library functions: any kernel might use it."""
        if package not in self._ambient_texts:
            modules = sorted(module for module in self._ambient if _package(module) == package)
            self._ambient_texts[package] = _Walk(self).text([self._ambient[module] for module in modules])
        return self._ambient_texts[package]


@lru_cache(maxsize=1)
def _registrations(count: int) -> _Registrations:
    return _Registrations()


class _Walk:
    """Describes data in place. Functions and classes may be cyclic, so they are numbered and queued."""

    def __init__(self, registrations: _Registrations) -> None:
        self.packages: set[str] = set()
        self._registrations = registrations
        self._numbers: dict[object, int] = {}
        self._references: list[int] = []
        self._queue: list[FunctionType | type] = []
        self._modules: dict[ModuleType, set[str]] = {}
        self._names: set[str] = set()

    def text(self, root: object) -> str:
        try:
            lines = [self._describe(root)]
            while more := [*self._queued_definitions(), *self._module_attributes()]:
                lines += more
        except RecursionError:
            raise UncacheableError("it uses data that contains itself") from None
        return "\n".join([*lines, repr(self._references)])

    def _queued_definitions(self) -> Iterator[str]:
        while self._queue:
            definition = self._queue.pop()
            self.packages.add(_package(_home(definition)))
            yield self._class(definition) if isinstance(definition, type) else self._function(definition)

    def _module_attributes(self) -> Iterator[str]:
        """A module can be passed around, so any name in any of the code may be one of its attributes."""
        for module, done in list(self._modules.items()):
            computed = "getattr" in self._names or "vars" in self._names
            public = {name for name in vars(module) if not name.startswith("__")} if computed else set()
            for name in sorted((self._names | public) - done):
                done.add(name)
                if hasattr(module, name):
                    yield self._global(module.__name__, name, getattr(module, name))

    def _global(self, module: str, name: str, value: object) -> str:
        return f"{module}.{name}={_unchanged(module, name, self._describe(value))}"

    def _function(self, function: FunctionType) -> str:
        names, scope = _names_in(function.__code__), function.__globals__
        self._names.update(names)
        used = [self._global(_home(function), name, scope[name]) for name in names if name in scope]
        defaults = function.__defaults__, function.__kwdefaults__
        overloads = self._registrations.overloads.get(function)
        attached = self._describe((_enclosed(function), defaults, vars(function), overloads))
        return " ".join([_code_text(function.__code__), attached, *used])

    def _class(self, kind: type) -> str:
        """From Python 3.14, a class has a function that makes its annotations. No kernel calls that."""
        members = {
            name: member
            for name, member in vars(kind).items()
            if not name.startswith("__annotate" if isinstance(member, FunctionType) else ("__", "_abc_"))
        }
        return self._describe((kind.__bases__, members))

    def _reference(self, definition: FunctionType | type) -> str:
        name = f"{_home(definition)}.{definition.__qualname__}"
        if not _is_followed(definition):
            return name + self._describe(_followed_in(definition))
        if definition not in self._numbers:
            self._numbers[definition] = len(self._numbers)
            self._queue.append(definition)
        self._references.append(self._numbers[definition])
        if isinstance(definition, type):
            return name
        # The checksum lets `_unchanged` tell a function from its replacement.
        return f"{name}#{zlib.crc32(_code_text(definition.__code__).encode())}"

    def _describe(self, value: Any) -> str:
        kind = type(value)
        if kind in _LITERALS:
            return repr(value)
        if kind in (tuple, list, dict):
            items = value.items() if kind is dict else value
            return f"{kind.__name__}({','.join([self._describe(item) for item in items])})"
        if kind in (set, frozenset):
            return f"set({','.join(sorted(map(self._describe, value)))})"
        if isinstance(value, FunctionType | type):
            return self._reference(value)
        if isinstance(value, ModuleType):
            if _package(value.__name__) not in _KNOWN_BY_VERSION:
                self._modules.setdefault(value, set())
            return f"module({value.__name__})"
        return kind.__name__ + self._describe(numba_internals.essence(value) or _contents(value))


def _contents(value: Any) -> object:
    """Simpler values that define `value`. For arrays and most other objects, what a copy is made from."""
    if isinstance(value, Enum):
        return type(value), value.name, value.value
    if isinstance(value, property):
        return value.fget
    if isinstance(value, cached_property):
        return value.func
    if hasattr(value, "_numba_type_"):  # Such as another kernel, whose own code is no part of its caller's.
        return value._numba_type_
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        raise UncacheableError(f"it uses a {type(value).__name__}, whose contents cannot be read") from None
    if isinstance(recipe, str):
        return getattr(value, "__module__", None), recipe
    parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return [_without_cached(part, type(value)) if type(part) is dict else part for part in parts]


def _without_cached(state: dict[str, Any], kind: type) -> dict[str, Any]:
    """A cached property follows from the rest, so it must not matter whether it has been read yet."""
    cached = {
        name for base in kind.__mro__ for name, each in vars(base).items() if type(each) is cached_property
    }
    return {name: each for name, each in state.items() if name not in cached}


@cache
def _code_text(code: CodeType) -> str:
    """Without the file and the line numbers, so that an edit elsewhere in the file changes nothing."""
    if opmap["IMPORT_NAME"] in code.co_code[::2]:
        raise UncacheableError(f"{code.co_qualname} has an import statement inside it")
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    constants = [_constant_text(constant) for constant in code.co_consts]
    return f"{code.co_code.hex()} {code.co_exceptiontable.hex()} {arguments} {names} [{','.join(constants)}]"


def _constant_text(constant: object) -> str:
    if isinstance(constant, CodeType):
        return _code_text(constant)
    return repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)


@cache
def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that `code` and the functions inside it mention."""
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return sorted(set(code.co_names).union(*inner))


def _enclosed(function: FunctionType) -> list[object]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A variable that was never assigned.
            values.append(cell.cell_contents)
    return values


def _followed_in(value: object) -> list[FunctionType | type]:
    """`value` if it is code to follow, or else such code that a library's decorator has wrapped in it."""
    if isinstance(value, FunctionType | type) and _is_followed(value):
        return [value]
    wrapped = _enclosed(value) if isinstance(value, FunctionType) else []
    return [each for each in wrapped if isinstance(each, FunctionType) and _is_followed(each)]


def _is_followed(definition: FunctionType | type) -> bool:
    return _package(_home(definition)) not in _KNOWN_BY_VERSION


def _home(definition: FunctionType | type) -> str:
    """Not a function's `__module__`, which decorators copy from one function to another."""
    return str(
        definition.__module__ if isinstance(definition, type) else definition.__globals__.get("__name__")
    )


def _package(module: str) -> str:
    return module.partition(".")[0]
