"""Named tuples as msgpack, with every field checked against its annotation on the way in.

On the wire a message is the msgpack array [bulk, [kind, sender, cause, *fields]], where `kind` is its
class's place in the codec. A numpy array's field is [element type, shape]. Its little-endian bytes lie in
the binary `bulk`, in order, each array at a multiple of eight bytes from the start of the message.
Because the bulk comes first, a receiver can use the arrays where they lie.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from operator import itemgetter
from types import NoneType, UnionType
from typing import Any, Generic, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
from numpy.typing import NDArray

M = TypeVar("M", bound=tuple[Any, ...])

MAX_MESSAGE_BYTES = 16 << 20
MAX_ITEMS = 1024
_ELEMENTS = dict(enumerate(map(np.dtype, ("<f4", "<c8", "u1", "<i4", "<i8"))))
_ELEMENT_CODES = {element: code for code, element in _ELEMENTS.items()}
_INTEGER_LIMIT = 1 << 62
_INTEGER_FLOOR = -_INTEGER_LIMIT
_ALIGNMENT = 8
_MAX_AXES = 32
# msgpack for "two items, the first a binary of this length", and that binary's first two bytes.
_HEAD = struct.Struct(">2sI2x")
_MARK, _HEAD_PADDING = b"\x92\xc6", 2
_BULK_START = _HEAD.size - _HEAD_PADDING
_FIRST_FIELD = 3
_unpack, _array = msgpack.unpackb, np.ndarray


class CodecError(ValueError):
    """Bytes that are not one of the codec's messages, or a message that cannot be sent."""


@dataclass(frozen=True, slots=True, eq=False)
class _FieldPlaces:
    """Where a kind's fields are, in [kind, sender, cause, *fields]."""

    kind: Any
    code: int
    size: int
    integers: Callable[[Sequence[Any]], tuple[Any, ...]]
    arrays: dict[int, bool]
    """Each with whether it may be None."""
    forms: Callable[[Sequence[Any]], tuple[Any, ...]]
    """Picks those arrays' fields."""
    others: tuple[tuple[int, Callable[[Any], Any]], ...]
    """Each with its reader."""


class _Slot(NamedTuple):
    """An array in the bulk."""

    place: int
    shape: tuple[int, ...]
    element: np.dtype[Any]
    start: int


class Codec(Generic[M]):
    """For one thread. Fields may be int, float, bool, str, bytes, tuples of these, arrays, or None."""

    def __init__(self, kinds: Sequence[type[M]]) -> None:
        self.kinds = {kind: code for code, kind in enumerate(kinds)}
        self._by_code = {code: _layout_of(kind, code) for kind, code in self.kinds.items()}
        self._by_kind = {layout.kind: layout for layout in self._by_code.values()}
        self._pack: Callable[[object], bytes] = msgpack.Packer(default=_plain_number).pack

    def encode(self, message: M, sender: int = 0, cause: int = 0) -> bytes:
        """`sender` and `cause` are for the caller's use: who sent it, and in answer to what."""
        layout = self._by_kind[kind := type(message)]
        fields: list[Any] = [layout.code, sender, cause, *message]
        parts: list[Any] = [b""]
        length = _HEAD_PADDING
        try:
            for place in layout.arrays:
                if (array := fields[place]) is not None:
                    fields[place] = _ELEMENT_CODES[array.dtype], array.shape
                    size = array.nbytes
                    padding = -size % _ALIGNMENT
                    parts.append(array.tobytes() + bytes(padding) if padding else np.ascontiguousarray(array))
                    length += size + padding
            parts.append(packed := self._pack(fields))
        except (AttributeError, KeyError, TypeError) as error:
            raise CodecError(f"a {kind.__name__} has a field of the wrong type: {error}") from None
        if _HEAD.size + length + len(packed) > MAX_MESSAGE_BYTES:  # A receiver would hang up on it.
            raise CodecError(f"a {kind.__name__} message is over {MAX_MESSAGE_BYTES >> 20} MiB")
        parts[0] = _HEAD.pack(_MARK, length)
        return b"".join(parts)

    def decode(self, data: bytes | memoryview) -> tuple[M, int, int]:
        """The message, its sender and its cause. Its arrays are views of `data`."""
        try:
            mark, length = _HEAD.unpack_from(data)
            packed = data[_BULK_START + length :]
            unpacked = _unpack(packed, use_list=False, max_array_len=MAX_ITEMS, max_map_len=0, max_ext_len=0)
            layout = self._by_code[unpacked[0]]
            if mark != _MARK or type(unpacked) is not tuple or len(unpacked) != layout.size:
                raise ValueError(f"it does not have the fields of a {layout.kind.__name__}")
            for number in layout.integers(unpacked):
                if type(number) is not int or not _INTEGER_FLOOR < number < _INTEGER_LIMIT:
                    raise TypeError("not an integer in range")
            fields, slots = [*unpacked], _slots_of(layout, layout.forms(unpacked), length)
            for place, read in layout.others:
                fields[place] = read(fields[place])
            for place, shape, element, start in slots:
                array: NDArray[Any] = _array(shape, element, data, start)
                fields[place] = array if type(data) is bytes or array.flags.aligned else array.copy()
            return tuple.__new__(layout.kind, fields[_FIRST_FIELD:]), fields[1], fields[2]
        except Exception as error:  # msgpack names no closed set of exceptions
            raise CodecError(f"not a valid message ({type(error).__name__}: {error!s:.100})") from None


@cache  # Each actor has a codec, and resolving annotations is slow.
def _layout_of(kind: type, code: int) -> _FieldPlaces:
    integers, arrays, others = [*range(_FIRST_FIELD)], {}, []
    hints = get_type_hints(kind).values()
    for place, hint in enumerate(hints, _FIRST_FIELD):
        if hint is int:
            integers.append(place)
        elif get_origin(_if_present(hint)) is get_origin(NDArray[Any]):
            arrays[place] = _if_present(hint) is not hint
        else:
            others.append((place, _reader(hint)))
    size = _FIRST_FIELD + len(hints)
    return _FieldPlaces(kind, code, size, _picker(integers), arrays, _picker([*arrays]), tuple(others))


def _picker(places: list[int]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    return itemgetter(*places) if len(places) > 1 else lambda fields: tuple(fields[n] for n in places)


@lru_cache(maxsize=256)  # A batch's messages have the same few shapes.
def _slots_of(layout: _FieldPlaces, forms: tuple[Any, ...], length: int) -> tuple[_Slot, ...]:
    """From each array's [element type, shape] or None. Together they must fill a bulk of that `length`."""
    slots, start = [], _HEAD.size
    for (place, is_optional), form in zip(layout.arrays.items(), forms, strict=True):
        if form is not None or not is_optional:
            code, sizes = form
            shape, element = tuple(map(_integer, _exactly(tuple, sizes))), _ELEMENTS[code]
            if len(shape) > _MAX_AXES or min(shape, default=0) < 0:
                raise ValueError("no array has that shape")
            slots.append(_Slot(place, shape, element, start))
            start += -(-math.prod(shape) * element.itemsize // _ALIGNMENT) * _ALIGNMENT
    if start != _BULK_START + length:
        raise ValueError("the arrays' shapes do not match their bytes")
    return tuple(slots)


def _if_present(hint: Any) -> Any:
    """Without its `| None`."""
    if get_origin(hint) not in (Union, UnionType):
        return hint
    (present,) = (option for option in get_args(hint) if option is not NoneType)
    return present


def _reader(hint: Any) -> Callable[[Any], Any]:
    """A function that returns a field as `hint` says it is, or raises."""
    if hint is int:
        return _integer
    if hint in (float, bool, str, bytes):
        return lambda value: _exactly(hint, value)
    if get_origin(hint) is tuple:
        item = _reader(get_args(hint)[0])
        return lambda value: tuple(map(item, _exactly(tuple, value)))
    if _if_present(hint) is not hint:
        present = _reader(_if_present(hint))
        return lambda value: None if value is None else present(value)
    raise TypeError(f"a message cannot carry {hint}")


def _plain_number(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(f"a message cannot carry a {type(value).__name__} there")
    return value.item()


def _integer(value: object) -> int:
    if type(value) is int and _INTEGER_FLOOR < value < _INTEGER_LIMIT:
        return value
    raise TypeError("not an integer in range")


def _exactly(kind: type, value: object) -> Any:
    if type(value) is not kind:
        raise TypeError(f"not {kind.__name__}")
    return value
