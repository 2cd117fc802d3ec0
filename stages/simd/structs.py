"""Objects that Python makes, and that both Python and kernels use.

    class Mean(simd.Struct):
        count: int
        sums: simd.OutFloats1

        def __init__(self, size: int) -> None:
            self.sums = np.zeros(size, np.float32)

        @simd.method
        def add(self, values: simd.Floats1) -> None:
            self.count += 1
            ...

A field is annotated as a kernel's argument is, or is another struct. Numbers start as zero, arrays as empty,
and structs as None. A kernel may set numbers, but only Python may replace an array or a struct. A subclass
may override a method, also for the kernels that call it. Python never copies a field for a call.
"""

import ctypes
import inspect
from array import array
from collections.abc import Callable
from functools import partial
from struct import Struct as Packing
from types import MethodType
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from numba import types

from streamrx.stages.simd.calls import FIRST_FIELD, OWNER, TABLE, Callee
from streamrx.stages.simd.compiled import Kernel, checker_of, numba_type, signature_of
from streamrx.stages.simd.struct_type import StructType

F = TypeVar("F", bound=Callable[..., Any])

_DOUBLE = Packing("d")
_EMPTY = np.empty((0,) * 8)


class _Reference:
    """A field that is an array or a struct. Reading it is reading the object's dictionary."""

    def __init__(self, name: str, place: int, hint: Any) -> None:
        self._name, self._place, self._check = name, place, checker_of(hint)
        self._is_array = isinstance(numba_type(hint), types.Array)

    def __set__(self, struct: "Struct", value: Any) -> None:
        own, checked = struct.__dict__, self._check(value)
        own["_words"][self._place], own[self._name] = id(checked) if self._is_array else checked, value


class _Integer:
    def __init__(self, place: int) -> None:
        self._place = place

    def __get__(self, struct: "Struct | None", owner: type) -> Any:
        return self if struct is None else struct._words[self._place]

    def __set__(self, struct: "Struct", value: Any) -> None:
        struct._words[self._place] = value


class _Truth(_Integer):
    def __get__(self, struct: "Struct | None", owner: type) -> Any:
        return self if struct is None else bool(struct._words[self._place])


class _Real(_Integer):
    def __get__(self, struct: "Struct | None", owner: type) -> Any:
        return self if struct is None else _DOUBLE.unpack_from(struct._words, 8 * self._place)[0]

    def __set__(self, struct: "Struct", value: Any) -> None:
        _DOUBLE.pack_into(struct._words, 8 * self._place, value)


_NUMBERS = {int: _Integer, bool: _Truth, float: _Real}


class _Method(Kernel[..., Any]):
    def __set_name__(self, owner: "type[Struct]", name: str) -> None:
        self._owner = owner

    def __get__(self, struct: "Struct | None", owner: type) -> Any:
        return self if struct is None else MethodType(self, struct)

    def hints(self) -> list[Any]:
        return [self._owner, *super().hints()]


class Struct:
    address: Any
    struct_type: ClassVar[StructType] = StructType("Struct", {}, {})
    _blank: ClassVar["array[int]"] = array("q", [0] * FIRST_FIELD)
    _unset: ClassVar[dict[str, None]] = {}
    _table: ClassVar[Any]
    _words: "array[int]"

    def __init_subclass__(cls) -> None:
        fields, methods = dict(cls.struct_type.fields), dict(cls.struct_type.methods)
        cls._blank, cls._unset = cls._blank[:], dict(cls._unset)
        for name, hint in inspect.get_annotations(cls).items():
            if kind := numba_type(hint):
                fields[name] = len(cls._blank), kind
                cls._add_field(name, hint, kind)
        compiled = [name for name, callee in methods.items() if not callee.is_python]
        for name, member in vars(cls).items():
            if isinstance(member, _Method):
                compiled += [name] * (name not in compiled)
                callee = Callee(compiled.index(name), signature_of(member.__wrapped__))
                if methods.setdefault(name, callee) != callee:
                    raise TypeError(f"{member.name} must keep the signature of what it overrides")
            elif hasattr(member, "is_callback"):
                methods[name] = Callee(name, signature_of(member), is_python=True)
        cls.struct_type = StructType(cls.__name__, fields, methods)
        slots = [ctypes.addressof(getattr(cls, name).slot) for name in compiled]
        cls._table = (ctypes.c_int64 * len(slots))(*slots)
        cls._blank[TABLE] = ctypes.addressof(cls._table)

    @classmethod
    def _add_field(cls, name: str, hint: Any, kind: Any) -> None:
        place = len(cls._blank)
        cls._blank.append(id(_EMPTY) if isinstance(kind, types.Array) else 0)
        if hint in _NUMBERS:
            setattr(cls, name, _NUMBERS[hint](place))
        else:
            setattr(cls, name, _Reference(name, place, hint))
            cls._unset[name] = None

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        self = super().__new__(cls)
        words = cls._blank[:]
        words[OWNER] = id(self)
        self.__dict__.update(cls._unset, _words=words, address=words.buffer_info()[0])
        return self

    def __reduce__(self) -> Any:
        raise TypeError(f"a {type(self).__name__} holds addresses, and so cannot be copied")


def method(function: F) -> F:
    """Make a struct's method a kernel."""
    return cast("F", _Method(function))


def callback(function: F) -> F:
    """Let a struct's kernels call this method in Python. The arrays that it gets last only for the call."""
    function.is_callback = True  # type: ignore[attr-defined]
    return function


def unchecked(bound: F) -> F:
    """A struct's method at the least cost a call. Keep the struct alive, and give only numbers and bytes."""
    given: Any = bound
    return cast("F", partial(given.__func__.entry_point(), given.__self__.address))
