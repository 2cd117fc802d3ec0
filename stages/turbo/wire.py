"""The bytes of a streamed message, which a kernel reads and writes where they lie.

It is the msgpack array [batch, link, sender, cause, tick, symbol, bulk]. Every integer takes the
form of 64 bits, and the binary `bulk` that of 32, so the head has one size. The bulk has four bytes of
padding, and then the link's arrays in order, little-endian, each filled up to a multiple of four bytes.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamrx.stages import simd
from streamrx.stages.arrays import Indices
from streamrx.stages.turbo.links import STREAMS, Array, MessageError, NumberFormat, Sizes, Streamed

Bytes = bytes | memoryview


class Head(NamedTuple):
    batch: int
    link: int
    """Its place in `STREAMS`."""
    sender: int
    """Its place among the run's actors."""
    cause: int
    """When the work that sent it began, for a trace."""
    tick: int
    """Of that work."""
    symbol: int
    """The one that it is about."""


BATCH, LINK, SENDER, CAUSE, TICK, SYMBOL, _INTEGERS = range(len(Head._fields) + 1)
_ARRAY, _INTEGER, _BINARY = 0x90 + _INTEGERS + 1, 0xD3, 0xC6
_HEAD = struct.Struct(f">B{'Bq' * _INTEGERS}BI4x")
_BINARY_AT = 1 + 9 * _INTEGERS
_BULK_AT, HEAD_BYTES = _BINARY_AT + 5, _HEAD.size
_MARKS = _ARRAY, *[_INTEGER] * _INTEGERS, _BINARY

batch_in = struct.Struct(">2xq").unpack_from
"""The first integer alone, in a tuple. Nothing is checked but the length."""

LONGEST, SHORTEST = 4, 5
"""The columns of `offsets_of` after the arrays: the size with all optional arrays, and with none. They
are the last, and a message may end before any of them."""


@lru_cache(maxsize=64)
def offsets_of(one_lane: Sizes, llr: NumberFormat, lanes: int) -> Indices:
    """By link, and by a message's lanes up to so many: where each of its class's arrays starts."""
    bits, optional = np.zeros((len(STREAMS), 1, LONGEST), np.int64), np.zeros(len(STREAMS), np.intp)
    for number, link in enumerate(STREAMS):
        optional[number] = LONGEST
        for place, name in enumerate(link.message._fields):
            if port := link.ports.get(name):
                bits[number, 0, place] = port.bits(one_lane, llr)
                optional[number] = min(optional[number], place) if port.is_optional else LONGEST
    sizes = -(-bits * np.arange(lanes + 1)[:, None] // 32) * 4
    starts = HEAD_BYTES + np.pad(sizes, ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
    return np.dstack([starts, starts[range(len(STREAMS)), :, optional]]).astype(np.int32)


@simd.shared
def is_a_size(size: int, starts: Indices) -> bool:
    """Whether a message with this row of `offsets_of` may have it."""
    is_an_end = False
    for start in starts:
        is_an_end |= start == size
    return bool(is_an_end and size >= starts[SHORTEST])


def is_streamed(data: Bytes) -> bool:
    return len(data) > 0 and data[0] == _ARRAY


def head_of(data: Bytes) -> Head:
    if len(data) >= HEAD_BYTES:
        items = _HEAD.unpack_from(data)
        head, is_marked = Head._make(items[2:-1:2]), (items[0], *items[1::2]) == _MARKS
        if is_marked and items[-1] == len(data) - _BULK_AT and 0 <= head.link < len(STREAMS):
            return head
    raise MessageError("it has no valid head")


def packed(head: Head, arrays: Iterable[Array | None]) -> bytes:
    """The arrays must be of whole words."""
    given = [np.ascontiguousarray(array) for array in arrays if array is not None]
    batch, link, sender, cause, tick, symbol = head
    size, i = HEAD_BYTES - _BULK_AT + sum([array.nbytes for array in given]), _INTEGER
    start = _HEAD.pack(_ARRAY, i, batch, i, link, i, sender, i, cause, i, tick, i, symbol, _BINARY, size)
    return b"".join([start, *given])  # type: ignore[list-item, unused-ignore]


def unpacked(data: Bytes, link: int, sizes: Sizes, llr: NumberFormat, starts: Indices) -> Streamed:
    """Views of its arrays. `starts` are its row of `offsets_of`."""
    spec, given = STREAMS[link], starts.tolist()
    if not is_a_size(len(data), starts):
        raise MessageError(f"it has {len(data)} bytes, where {given[SHORTEST]} are due")
    arrays: list[Array | None] = [None] * len(spec.message._fields)
    for place, element, shape, _ in spec.layout(sizes, llr):
        if given[place] < len(data):
            arrays[place] = np.ndarray(shape, element, data, given[place])
    return spec.message._make(arrays)  # type: ignore[return-value]


# A kernel knows a message by its address.


@simd.inlined
def _number_at(address: int, size: int) -> int:
    octets, value = simd.array_at(address, (size,), np.uint8), np.int64(0)
    for place in range(size):
        value = value << 8 | np.int64(octets[place])
    return int(value)


@simd.inlined
def _put_number(address: int, mark: int, size: int, value: int) -> None:
    octets = simd.array_at(address, (1 + size,), np.uint8)
    octets[0] = mark
    for place in range(size):
        octets[size - place] = value >> 8 * place


@simd.inlined
def field(message: int, place: int) -> int:
    """One of its `Head`."""
    return _number_at(message + 2 + 9 * place, 8)


@simd.inlined
def size_of(message: int) -> int:
    return _BULK_AT + _number_at(message + _BINARY_AT + 1, 4)


@simd.inlined
def has_head(message: int, size: int) -> bool:
    if size < HEAD_BYTES:
        return False
    octets = simd.array_at(message, (HEAD_BYTES,), np.uint8)
    is_marked = octets[0] == _ARRAY and octets[_BINARY_AT] == _BINARY
    for place in range(_INTEGERS):
        is_marked &= octets[1 + 9 * place] == _INTEGER
    return bool(is_marked and size_of(message) == size)


@simd.inlined
def write_head(message: int, head: tuple[int, ...], size: int) -> None:
    _put_number(message, _ARRAY, 0, 0)
    for place in range(_INTEGERS):
        _put_number(message + 1 + 9 * place, _INTEGER, 8, head[place])
    _put_number(message + _BINARY_AT, _BINARY, 4, size - _BULK_AT)
    _put_number(message + _BULK_AT, 0, HEAD_BYTES - _BULK_AT - 1, 0)
