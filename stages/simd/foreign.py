"""Calls from a kernel to a C function, for loops around a library that must not wait for the interpreter.

The function is given by its address, as an argument of the kernel, so that the kernel can be cached. Every
argument is an integer or an address, and is passed as 64 bits. Nothing is checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamrx.stages.simd.compiled import inlined

_WORD = ir.IntType(64)


def _caller(result: Any) -> Callable[[int, tuple[int, ...]], int]:
    def call(typing_context: Any, function: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, strict=True)
            words = [context.cast(builder, value, kind, types.int64) for value, kind in given]
            prototype = ir.FunctionType(context.get_value_type(result), [_WORD] * len(words))
            return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), words)

        return result(types.int64, arguments), generate

    caller: Callable[[int, tuple[int, ...]], int] = intrinsic(call)
    return caller


call_for_int = _caller(types.int32)
"""`call_for_int(function, (a, b))`, where the function returns an `int`."""
call_for_word = _caller(types.int64)
"""Likewise, where it returns an address or a `size_t`."""


@inlined
def now_ns(get_time: int, clock: int, timespec: Any) -> int:
    """By the C library's `clock_gettime`, which is at that address. `timespec` is room for two int64."""
    call_for_int(get_time, (clock, timespec.ctypes.data))
    return int(timespec[0] * 1_000_000_000 + timespec[1])
