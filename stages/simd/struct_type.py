"""A `Struct` as numba sees it: a pointer to words, with fields and methods. Also arrays at an address."""

import zlib
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import NativeValue, intrinsic, register_model, unbox

from streamrx.stages.simd.calls import WORD, Callee, Words, followed, word_at

# An array's field holds numpy's own object. Its C interface fixes these words, after Python's header.
_DATA = object.__basicsize__ // 8
_SHAPE = _DATA + 2

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class StructType(types.Type):  # type: ignore[misc]
    """Its name covers its whole layout, so a kernel's fingerprint does."""

    def __init__(self, label: str, fields: dict[str, tuple[int, Any]], methods: dict[str, Callee]) -> None:
        self.fields, self.methods = fields, methods
        super().__init__(f"{label}_{zlib.crc32(f'{fields} {methods}'.encode()):08x}")

    def __repr__(self) -> str:
        return str(self.name)


register_model(StructType)(Words)


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else struct.methods.get(name)


@infer_global(bool)
class _IsThere(AbstractTemplate):  # type: ignore[misc]
    def generic(self, operands: Any, keywords: Any) -> Any:
        return types.boolean(*operands) if operands and isinstance(operands[0], StructType) else None


def _size(context: Any, array: Any) -> Any:
    return WORD(context.get_abi_sizeof(context.get_data_type(array.dtype)))


def _array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """It counts no reference."""
    array, strides = context.make_array(kind)(context, builder), [_size(context, kind)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _get(context: Any, builder: Any, struct: StructType, words: Any, name: str) -> Any:
    if name in struct.methods:
        return words
    place, kind = struct.fields[name]
    if isinstance(kind, StructType):
        return followed(builder, words, place)
    if isinstance(kind, types.Array):
        array = followed(builder, words, place)
        lengths = followed(builder, array, _SHAPE)
        shape = [builder.load(word_at(builder, lengths, axis)) for axis in range(kind.ndim)]
        return _array(context, builder, kind, builder.load(word_at(builder, array, _DATA)), shape)
    word = builder.load(word_at(builder, words, place))
    if kind == types.boolean:
        return builder.icmp_unsigned("!=", word, WORD(0))
    return builder.bitcast(word, context.get_value_type(kind))


def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    place, kind = signature.args[0].fields[name]
    if kind not in (types.int64, types.float64, types.boolean):
        raise TypeError(f"only Python may replace {name}, since it must keep that alive")
    value = context.cast(builder, values[1], signature.args[1], kind)
    word = builder.zext(value, WORD) if kind == types.boolean else builder.bitcast(value, WORD)
    builder.store(word, word_at(builder, values[0], place))


def _is_there(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.is_not_null(builder, values[0])


def _from_address(struct: StructType, address: Any, call: Any) -> Any:
    return NativeValue(call.builder.inttoptr(call.pyapi.long_as_longlong(address), WORD.as_pointer()))


lower_getattr_generic(StructType)(_get)
lower_setattr_generic(StructType)(_set)
lower_builtin(bool, StructType)(_is_there)
unbox(StructType)(_from_address)


@_intrinsic
def array_at(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """The memory at that address. Nothing is checked, and nothing keeps it alive."""
    result = types.Array(dtype.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _array(context, builder, result, values[0], cgutils.unpack_tuple(builder, values[1]))

    return result(types.int64, types.UniTuple(types.int64, len(shape)), dtype), emit


@_intrinsic
def struct_at(typing: Any, address: Any, like: Any) -> Any:
    """The struct with that `address`, which must be of the class of the other. That one may be None."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], WORD.as_pointer())

    return like(types.int64, like), emit


@_intrinsic
def address_of(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, WORD)

    return types.int64(array), emit


@_intrinsic
def copy_into(typing: Any, target: Any, source: Any) -> Any:
    """As much of one contiguous array as fits, to the start of another. Any rest of that becomes zero."""
    if not (target.mutable and target.layout == source.layout == "C" and target.dtype == source.dtype):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, of = (
            context.make_array(kind)(context, builder, values[n]) for n, kind in enumerate(signature.args)
        )
        count = builder.select(builder.icmp_signed("<", to.nitems, of.nitems), to.nitems, of.nitems)
        size = _size(context, target)
        cgutils.raw_memmove(builder, to.data, of.data, count, size)
        rest = builder.mul(builder.sub(to.nitems, count), size)
        with builder.if_then(builder.icmp_signed(">", rest, WORD(0))):
            cgutils.memset(builder, builder.gep(to.data, [count]), rest, 0)
        return context.get_dummy_value()

    return types.none(target, source), emit
