"""Named tuples as msgpack, with every field checked against its annotation on the way in.

On the wire a message is the array [kind, sender, cause, *fields], where `kind` is its class's place in
the codec. A numpy array is [element type, shape, little-endian bytes].
"""

import math
from collections.abc import Callable, Sequence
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


class CodecError(ValueError):
    """Bytes that are not one of the codec's messages."""


class Codec(Generic[M]):
    """For one thread. Fields may be int, float, bool, str, bytes, arrays, tuples of these, or None."""

    def __init__(self, kinds: Sequence[type[M]]) -> None:
        self.kinds = {kind: code for code, kind in enumerate(kinds)}
        self._readers = {
            code: (kind, [_reader(hint) for hint in get_type_hints(kind).values()])
            for kind, code in self.kinds.items()
        }
        self._pack: Callable[[object], bytes] = msgpack.Packer(default=_array_fields).pack

    def encode(self, message: M, sender: int = 0, cause: int = 0) -> bytes:
        """`sender` and `cause` are for the caller's use: who sent it, and in answer to what."""
        return self._pack((self.kinds[type(message)], sender, cause, *message))

    def decode(self, data: bytes | memoryview) -> tuple[M, int, int]:
        """The message, its sender and its cause. Its arrays are read-only."""
        try:
            code, sender, cause, *fields = msgpack.unpackb(
                data, use_list=False, max_array_len=MAX_ITEMS, max_map_len=0, max_ext_len=0
            )
            kind, readers = self._readers[_integer(code)]
            message = tuple.__new__(kind, [read(field) for read, field in zip(readers, fields, strict=True)])
            return message, _integer(sender), _integer(cause)
        except Exception as error:  # msgpack names no closed set of exceptions
            raise CodecError(f"not a valid message ({type(error).__name__}: {error!s:.100})") from None


def _array_fields(value: object) -> object:
    if isinstance(value, np.ndarray):
        return _ELEMENT_CODES[value.dtype], value.shape, np.ascontiguousarray(value).data
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message cannot carry a {type(value).__name__}")


def _integer(value: object) -> int:
    if type(value) is int and -_INTEGER_LIMIT < value < _INTEGER_LIMIT:
        return value
    raise TypeError("not an integer in range")


def _array(value: Any) -> NDArray[Any]:
    code, shape, data = value
    element = _ELEMENTS[code]
    if type(data) is not bytes or sum(shape) > MAX_MESSAGE_BYTES or min(shape) < 0:
        raise TypeError("not an array")
    if math.prod(shape) * element.itemsize != len(data):
        raise ValueError("an array's shape does not match its bytes")
    return np.ndarray(shape, element, data)


def _reader(hint: Any) -> Callable[[Any], Any]:
    """A function that returns a field as `hint` says it is, or raises."""
    if hint is int:
        return _integer
    if hint in (float, bool, str, bytes):
        return lambda value: _exactly(hint, value)
    if get_origin(hint) is tuple:
        item = _reader(get_args(hint)[0])
        return lambda value: tuple(map(item, _exactly(tuple, value)))
    if get_origin(hint) in (Union, UnionType):
        (present,) = (_reader(option) for option in get_args(hint) if option is not NoneType)
        return lambda value: None if value is None else present(value)
    if get_origin(hint) is get_origin(NDArray[Any]):
        return _array
    raise TypeError(f"a message cannot carry {hint}")


def _exactly(kind: type, value: object) -> Any:
    if type(value) is not kind:
        raise TypeError(f"not {kind.__name__}")
    return value
