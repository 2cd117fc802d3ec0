"""Named tuples as msgpack, with every field checked against its annotation on the way in.

On the wire a message is the msgpack array [bulk, [kind, sender, cause, *fields]], where `kind` is its
class's place in the codec. A numpy array's field is [element type, shape]. Its little-endian bytes lie in
the binary `bulk`, in order, each array at a multiple of eight bytes from the start of the message.
Because the bulk comes first, a receiver can use the arrays where they lie.
"""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Any, Generic, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
from numpy.typing import NDArray

M = TypeVar("M", bound=tuple[Any, ...])

MAX_MESSAGE_BYTES = 16 << 20
MAX_ITEMS = 1024
_ELEMENTS = dict(enumerate(map(np.dtype, ("<f4", "<c8", "u1", "<i4", "<i8"))))
_ELEMENT_CODES = {element: code for code, element in _ELEMENTS.items()}
_INTEGER_LIMIT = 1 << 62
_ALIGNMENT = 8
# msgpack for "two items, the first a binary of this length", and that binary's first two bytes.
_HEAD = struct.Struct(">2sI2x")
_MARK, _HEAD_PADDING = b"\x92\xc6", 2
_hints_of = cache(get_type_hints)  # Each actor has a codec, and resolving annotations is slow.


class CodecError(ValueError):
    """Bytes that are not one of the codec's messages."""


class Codec(Generic[M]):
    """For one thread. Fields may be int, float, bool, str, bytes, arrays, tuples of these, or None."""

    def __init__(self, kinds: Sequence[type[M]]) -> None:
        self.kinds = {kind: code for code, kind in enumerate(kinds)}
        self._readers = {
            code: (kind, [self._reader(hint) for hint in _hints_of(kind).values()])
            for kind, code in self.kinds.items()
        }
        self._pack: Callable[[object], bytes] = msgpack.Packer(default=self._write_array).pack
        self._pieces: list[Any] = []
        self._data: bytes | memoryview = b""
        self._position = 0

    def encode(self, message: M, sender: int = 0, cause: int = 0) -> bytes:
        """`sender` and `cause` are for the caller's use: who sent it, and in answer to what."""
        self._pieces, self._position = [], _HEAD_PADDING
        fields = self._pack((self.kinds[type(message)], sender, cause, *message))
        if _HEAD.size + self._position + len(fields) > MAX_MESSAGE_BYTES:  # A receiver would hang up on it.
            raise CodecError(f"a {type(message).__name__} message is over {MAX_MESSAGE_BYTES >> 20} MiB")
        return b"".join((_HEAD.pack(_MARK, self._position), *self._pieces, fields))

    def decode(self, data: bytes | memoryview) -> tuple[M, int, int]:
        """The message, its sender and its cause. Its arrays are views of `data`."""
        try:
            mark, length = _HEAD.unpack_from(data)
            end = _HEAD.size - _HEAD_PADDING + length
            code, sender, cause, *fields = msgpack.unpackb(
                data[end:], use_list=False, max_array_len=MAX_ITEMS, max_map_len=0, max_ext_len=0
            )
            kind, readers = self._readers[_integer(code)]
            self._data, self._position = data, _HEAD.size
            message = tuple.__new__(kind, [read(field) for read, field in zip(readers, fields, strict=True)])
            if mark != _MARK or self._position != end:
                raise ValueError("the arrays' shapes do not match their bytes")
            return message, _integer(sender), _integer(cause)
        except Exception as error:  # msgpack names no closed set of exceptions
            raise CodecError(f"not a valid message ({type(error).__name__}: {error!s:.100})") from None

    def _write_array(self, value: object) -> object:
        if not isinstance(value, np.ndarray):
            if isinstance(value, np.generic):
                return value.item()
            raise TypeError(f"a message cannot carry a {type(value).__name__}")
        self._pieces.append(np.ascontiguousarray(value))
        if padding := -value.nbytes % _ALIGNMENT:
            self._pieces.append(bytes(padding))
        self._position += value.nbytes + padding
        return _ELEMENT_CODES[value.dtype], value.shape

    def _read_array(self, value: Any) -> NDArray[Any]:
        code, shape = value
        array: NDArray[Any] = np.ndarray(shape, _ELEMENTS[code], self._data, self._position)
        self._position += array.nbytes + -array.nbytes % _ALIGNMENT
        return array if array.flags.aligned else array.copy()

    def _reader(self, hint: Any) -> Callable[[Any], Any]:
        """A function that returns a field as `hint` says it is, or raises."""
        if hint is int:
            return _integer
        if hint in (float, bool, str, bytes):
            return lambda value: _exactly(hint, value)
        if get_origin(hint) is tuple:
            item = self._reader(get_args(hint)[0])
            return lambda value: tuple(map(item, _exactly(tuple, value)))
        if get_origin(hint) in (Union, UnionType):
            (present,) = (self._reader(option) for option in get_args(hint) if option is not NoneType)
            return lambda value: None if value is None else present(value)
        if get_origin(hint) is get_origin(NDArray[Any]):
            return self._read_array
        raise TypeError(f"a message cannot carry {hint}")


def _integer(value: object) -> int:
    if type(value) is int and -_INTEGER_LIMIT < value < _INTEGER_LIMIT:
        return value
    raise TypeError("not an integer in range")


def _exactly(kind: type, value: object) -> Any:
    if type(value) is not kind:
        raise TypeError(f"not {kind.__name__}")
    return value
