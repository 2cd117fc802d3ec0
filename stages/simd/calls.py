"""Calls out of a kernel: to another kernel, or back to Python.

Such a call goes through a *slot*, so that each kernel is compiled and cached once, apart from its callers.
A slot is two words: the machine code's address, or 0, and the Python object whose `compile` sets that.
"""

import ctypes
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, typing
from numba.core.imputils import lower_builtin, lower_constant
from numba.extending import models, register_model

WORD = ir.IntType(64)
TABLE, OWNER, FIRST_FIELD = range(3)
"""The words of a struct: the address of its methods' slots, its Python object, and then its fields."""

Slot = ctypes.c_int64 * 2


def new_slot(symbol: str, loader: object) -> Any:
    """Machine code finds it by its `symbol`. The `loader` must live for ever."""
    slot = Slot(0, id(loader))
    binding.add_symbol(symbol, ctypes.addressof(slot))
    return slot


class Callee(types.Callable):  # type: ignore[misc]
    """What a kernel can call. Its value is the struct whose method it is, if any.

    Args:
        target: A kernel's symbol, or a method's place in its table, or the name of a method in Python.
        signature: Without the struct.
    """

    def __init__(self, target: str | int, signature: Any, is_python: bool = False) -> None:
        self.target, self.signature, self.is_python = target, signature, is_python
        super().__init__(f"Callee({target}, {signature}, {is_python})")

    def get_call_type(self, context: Any, given: Any, named: Any) -> Any:
        wanted = self.signature.args
        fits = len(given) == len(wanted) and all(map(context.can_convert, given, wanted))
        return typing.signature(self.signature.return_type, *wanted, recvr=self) if fits else None

    def get_call_signatures(self) -> Any:
        return [self.signature], False

    def get_impl_key(self, signature: Any) -> Any:
        return Callee


@register_model(Callee)
class Words(models.PrimitiveModel):  # type: ignore[misc]
    """A pointer to a struct."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


def word_at(builder: Any, words: Any, place: int) -> Any:
    return builder.gep(words, [WORD(place)])


def followed(builder: Any, words: Any, place: int) -> Any:
    """The words that one of these words points to."""
    return builder.inttoptr(builder.load(word_at(builder, words, place)), WORD.as_pointer())


def _no_struct(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return WORD.as_pointer()(None)


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    callee, result = signature.args[0], signature.return_type
    if callee.is_python:
        owner = followed(builder, values[0], OWNER)
        answer = _call_python(context, builder, owner, callee.target, signature.args[1:], values[1:])
        return context.get_dummy_value() if result == types.none else answer
    kinds = signature.args
    if isinstance(callee.target, int):
        slot = followed(builder, followed(builder, values[0], TABLE), callee.target)
    else:
        declared = builder.module.globals.get(callee.target)
        slot = declared or ir.GlobalVariable(builder.module, WORD, callee.target)
        kinds, values = kinds[1:], values[1:]
    with builder.if_then(builder.icmp_unsigned("==", builder.load(slot), WORD(0)), likely=False):
        _call_python(context, builder, followed(builder, slot, 1), "compile", (), ())
    prototype = context.call_conv.get_function_type(result, kinds)
    function = builder.inttoptr(builder.load(slot), prototype.as_pointer())
    status, answer = context.call_conv.call_function(builder, function, result, kinds, values)
    with builder.if_then(status.is_error, likely=False):
        context.call_conv.return_status_propagate(builder, status)
    return answer


def _call_python(context: Any, builder: Any, owner: Any, method: str, kinds: Any, values: Any) -> Any:
    """Its result if that is an integer. What it raises leaves every kernel on the way, as it is."""
    api = context.get_python_api(builder)
    lock = api.gil_ensure()
    arguments = []
    for kind, value in zip(kinds, values, strict=True):
        context.nrt.incref(builder, kind, value)
        arguments.append(api.from_native_value(kind, value, context.get_env_manager(builder)))
    result = api.call_method(builder.bitcast(owner, api.pyobj), method, arguments)
    for argument in arguments:
        api.decref(argument)
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        api.gil_release(lock)
        context.call_conv.return_exc(builder)
    answer = cgutils.alloca_once_value(builder, WORD(0))
    if kinds:
        with builder.if_then(builder.icmp_unsigned("!=", result, api.borrow_none())):
            builder.store(api.long_as_longlong(result), answer)
    api.decref(result)
    api.gil_release(lock)
    return builder.load(answer)


lower_constant(Callee)(_no_struct)
lower_builtin(Callee, Callee, types.VarArg(types.Any))(_call)
