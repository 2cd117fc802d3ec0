"""The `kernel` decorator: one fixed signature each, read from annotations, compiled once and cached.

Array annotations name the element and the number of axes: `Floats2` is a C-contiguous float32 matrix
that the kernel only reads, `OutFloats2` one that it writes. Indexing is unchecked, so callers vouch
for shapes. A kernel may call another, which is loaded when that first happens.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numba.extending import register_jitable
from numba.np.numpy_support import as_dtype
from numpy.typing import DTypeLike

from streamrx.stages.arrays import Bits, Complexes, Counts, Doubles, Floats, Indices, Phasors
from streamrx.stages.simd.cache import load_or_compile
from streamrx.stages.simd.calls import Callee, new_slot
from streamrx.stages.simd.numba_internals import HelperCompiler, addresses_of, ignore_literals

P = ParamSpec("P")
R = TypeVar("R")


def reads(dtype: DTypeLike, axes: int) -> object:
    """The numba type of an input array, for use in `Annotated`."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C", readonly=True)


def writes(dtype: DTypeLike, axes: int) -> object:
    """The numba type of an output array, for use in `Annotated`."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")


Floats1 = Annotated[Floats, reads(np.float32, 1)]
Floats2 = Annotated[Floats, reads(np.float32, 2)]
Floats3 = Annotated[Floats, reads(np.float32, 3)]
Complexes1 = Annotated[Complexes, reads(np.complex64, 1)]
Complexes2 = Annotated[Complexes, reads(np.complex64, 2)]
Complexes3 = Annotated[Complexes, reads(np.complex64, 3)]
Floats4 = Annotated[Floats, reads(np.float32, 4)]
Complexes4 = Annotated[Complexes, reads(np.complex64, 4)]
Indices1 = Annotated[Indices, reads(np.int32, 1)]
Indices3 = Annotated[Indices, reads(np.int32, 3)]
Bits1 = Annotated[Bits, reads(np.uint8, 1)]
OutFloats1 = Annotated[Floats, writes(np.float32, 1)]
OutFloats2 = Annotated[Floats, writes(np.float32, 2)]
OutFloats3 = Annotated[Floats, writes(np.float32, 3)]
OutComplexes1 = Annotated[Complexes, writes(np.complex64, 1)]
OutComplexes2 = Annotated[Complexes, writes(np.complex64, 2)]
OutComplexes3 = Annotated[Complexes, writes(np.complex64, 3)]
OutComplexes4 = Annotated[Complexes, writes(np.complex64, 4)]
OutBits1 = Annotated[Bits, writes(np.uint8, 1)]
Doubles1 = Annotated[Doubles, reads(np.float64, 1)]
Doubles2 = Annotated[Doubles, reads(np.float64, 2)]
Counts1 = Annotated[Counts, reads(np.int64, 1)]
Phasors1 = Annotated[Phasors, reads(np.complex128, 1)]
OutDoubles1 = Annotated[Doubles, writes(np.float64, 1)]
OutDoubles2 = Annotated[Doubles, writes(np.float64, 2)]
OutCounts1 = Annotated[Counts, writes(np.int64, 1)]
Indices2 = Annotated[Indices, reads(np.int32, 2)]
OutIndices1 = Annotated[Indices, writes(np.int32, 1)]
Counts2 = Annotated[Counts, reads(np.int64, 2)]
OutCounts2 = Annotated[Counts, writes(np.int64, 2)]
OutFloats4 = Annotated[Floats, writes(np.float32, 4)]
Bytes = Annotated[bytes | memoryview, numba.types.MemoryView(numba.uint8, 1, "C", readonly=True)]

_SCALARS = {int: numba.int64, float: numba.float64, complex: numba.complex128, bool: numba.boolean}
_HELPER_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

KERNELS: list["Kernel[..., Any]"] = []
"""Every kernel of the modules imported so far."""


def numba_type(hint: Any) -> Any:
    """None for an annotation that no kernel can take. Only a struct may be optional."""
    if isinstance(hint, UnionType):
        return getattr(get_args(hint)[0], "struct_type", None)
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    return _SCALARS.get(hint) or getattr(hint, "struct_type", None) if isinstance(hint, type) else None


def signature_of(function: Callable[..., Any]) -> Any:
    """Without `self`, for a function that returns a number or nothing."""
    hints = get_type_hints(function, include_extras=True)
    result = hints.pop("return")
    return (numba.none if result is NoneType else _SCALARS[result])(*map(numba_type, hints.values()))


@lru_cache(maxsize=256)
def checker_of(hint: Any) -> Callable[[Any], Any]:
    """What makes a value fit for machine code that takes this, or raises `TypeError`."""
    kind = numba_type(hint)
    if isinstance(kind, numba.types.Array):
        dtype, axes, is_written = as_dtype(kind.dtype), kind.ndim, kind.mutable

        def check_array(array: Any) -> Any:
            flags = array.flags
            if array.dtype != dtype or array.ndim != axes or not flags.c_contiguous:
                raise TypeError(f"{array.dtype} {array.shape} is not a contiguous {dtype} of {axes} axes")
            if is_written and not flags.writeable:
                raise TypeError("the array is read-only")
            return array

        return check_array

    kinds = set(get_args(hint) if isinstance(hint, UnionType) else [hint])

    def check_struct(struct: Any) -> Any:
        if kinds.isdisjoint(type(struct).__mro__):  # `isinstance` is slow for an abstract class.
            raise TypeError(f"a {type(struct).__name__} is not a {hint}")
        return 0 if struct is None else struct.address

    return check_struct if hasattr(kind, "fields") else lambda value: value


class Kernel(Generic[P, R]):
    """A numba function that compiles, or loads from the cache, on its first call."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.module, self.name = function.__module__, f"{function.__module__}.{function.__qualname__}"
        self.__doc__ = function.__doc__
        self.__wrapped__ = function
        self.slot = new_slot(self.name, self)
        self._compiled: Callable[P, R] | None = None
        KERNELS.append(self)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    @cached_property
    def _numba_type_(self) -> Callee:
        """What a kernel that calls this one knows of it."""
        return Callee(self.name, signature_of(self.__wrapped__))

    def hints(self) -> list[Any]:
        """Of its arguments."""
        hints = get_type_hints(self.__wrapped__, include_extras=True)
        return [hint for name, hint in hints.items() if name != "return"]

    def compile(self) -> Callable[P, R]:
        self.load(may_compile=True)
        assert self._compiled
        return self._compiled

    def load(self, may_compile: bool = False) -> bool:
        """From the cache. Returns whether it is now ready."""
        if self._compiled is None:
            hints, result = self.hints(), self.__wrapped__.__annotations__.get("return", ...)
            kinds = tuple(map(numba_type, hints))
            signature = (
                numba.none(*kinds) if result is None else _SCALARS.get(result, lambda *_: kinds)(*kinds)
            )
            dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(self.__wrapped__)
            if load_or_compile(dispatcher, signature, may_compile):
                dispatcher.disable_compile()
                self._dispatcher = dispatcher
                self._entry_point, self.slot[0] = addresses_of(dispatcher)
                has_structs = any(hasattr(kind, "fields") for kind in kinds)
                self._compiled = self._checking(hints) if has_structs else dispatcher
        return self.is_compiled

    def entry_point(self) -> Callable[..., R]:
        """The machine code, which checks no argument and takes a struct as its address."""
        self.compile()
        return cast("Callable[..., R]", self._entry_point)

    def _checking(self, hints: list[Any]) -> Callable[..., Any]:
        """numba's own checks are slow for types that it does not know."""
        checks, run = list(map(checker_of, hints)), self._entry_point
        return lambda *values: run(*[check(value) for check, value in zip(checks, values, strict=True)])

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return (self._compiled or self.compile())(*args, **kwargs)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Make an entry point. Another kernel can call it too, if it returns a number or nothing."""
    return Kernel(function)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Make a small helper that only kernels call. Its code is copied into each call."""
    return cast(
        "Callable[P, R]",
        numba.njit(forceinline=True, pipeline_class=HelperCompiler, **_HELPER_OPTIONS)(function),
    )


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Make a large helper that only kernels call. It is compiled once for each set of argument types."""
    # Left unsaid, `forceinline` would be inherited from the first caller.
    dispatcher = numba.njit(forceinline=False, pipeline_class=HelperCompiler, **_HELPER_OPTIONS)(function)
    ignore_literals(dispatcher)
    return cast("Callable[P, R]", dispatcher)


def uncounted(function: Callable[P, R]) -> Callable[P, R]:
    """Make a subroutine that allocates no array, and so is spared the counting of references."""
    dispatcher = numba.njit(forceinline=False, _nrt=False, pipeline_class=HelperCompiler, **_HELPER_OPTIONS)(
        function
    )
    ignore_literals(dispatcher)
    return cast("Callable[P, R]", dispatcher)


def shared(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call a plain function, which Python goes on calling with nothing compiled."""
    return cast("Callable[P, R]", register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@inlined
def angle_of(z: complex) -> float:
    return math.atan2(z.imag, z.real)
