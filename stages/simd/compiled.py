"""The `kernel` decorator: one fixed signature each, read from annotations, compiled once and cached.

Array annotations name the element and the number of axes: `Floats2` is a C-contiguous float32 matrix
that the kernel only reads, `OutFloats2` one that it writes. Indexing is unchecked, so callers vouch
for shapes.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from streamrx.stages.arrays import Bits, Complexes, Counts, Doubles, Floats, Indices, Phasors
from streamrx.stages.simd.cache import load_or_compile
from streamrx.stages.simd.numba_internals import ignore_literals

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

_SCALARS = {int: numba.int64, float: numba.float64, complex: numba.complex128, bool: numba.boolean}
_HELPER_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

KERNELS: list["Kernel[..., Any]"] = []
"""Every kernel of the modules imported so far."""


class Kernel(Generic[P, R]):
    """A numba function that compiles, or loads from the cache, on its first call."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.name = f"{function.__module__}.{function.__name__}"
        self.__doc__ = function.__doc__
        self.__wrapped__ = function
        self._compiled: Callable[P, R] | None = None
        KERNELS.append(self)

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def compile(self) -> Callable[P, R]:
        self.load(may_compile=True)
        assert self._compiled
        return self._compiled

    def load(self, may_compile: bool = False) -> bool:
        """From the cache. Returns whether it is now ready."""
        if self._compiled is None:
            hints = get_type_hints(self.__wrapped__, include_extras=True)
            hints.pop("return", None)
            signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
            dispatcher = numba.njit(nogil=True, error_model="numpy")(self.__wrapped__)
            if load_or_compile(dispatcher, signature, may_compile):
                dispatcher.disable_compile()
                self._compiled = dispatcher
        return self.is_compiled

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return (self._compiled or self.compile())(*args, **kwargs)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Make an entry point that Python calls."""
    return Kernel(function)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Make a small helper that only kernels call. Its code is copied into each call."""
    return cast("Callable[P, R]", numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Make a large helper that only kernels call. It is compiled once for each set of argument types."""
    # Left unsaid, `forceinline` would be inherited from the first caller.
    dispatcher = numba.njit(forceinline=False, **_HELPER_OPTIONS)(function)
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
