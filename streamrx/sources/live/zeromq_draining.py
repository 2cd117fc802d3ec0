"""Joins the messages that wait at a ZeroMQ socket, in a loop that does not hold the interpreter's lock.

GNU Radio sends thousands of messages a second. pyzmq gives up the lock for each, and may wait 5 ms to get it
back. The kernel calls the library that pyzmq has loaded, and leaves every unusual message to Python.
"""

import ctypes
from typing import NamedTuple

import numpy as np
import zmq

from streamrx.sources.feeds import BLOCK_BYTES
from streamrx.sources.formats.gnuradio import MESSAGE_HEADER, MESSAGE_MAGIC
from streamrx.stages import simd
from streamrx.stages.arrays import Bits
from streamrx.stages.simd.foreign import call_for_int, call_for_word
from streamrx.transport.libzmq import DONT_WAIT, MESSAGE_WORDS, address_of, library

_FUNCTIONS = "zmq_msg_recv", "zmq_msg_more", "zmq_msg_data", "zmq_msg_size"
_HEADER_BYTES, _MAGIC, _MAGIC_BYTES = MESSAGE_HEADER.size, int.from_bytes(MESSAGE_MAGIC, "little"), 3
_FIRST_ITEM_AT, _TAGS_AT, _NUMBER_BYTES = 3, 11, 8
_LAST_ITEM = 1 << 62
_ROOM_BYTES = 4 * BLOCK_BYTES


class Drained(NamedTuple):
    data: bytes
    """The items of the ordinary messages, joined."""
    messages: int
    """How many those were."""
    unusual: bytes | None
    """The message after them, whole, if it has tags, follows a gap, is damaged or does not fit."""
    is_dry: bool
    """Whether no message is left waiting."""


def can_drain() -> bool:
    """If so, the kernel is now ready."""
    return bool(library() and _drain.compile())


class Drain:
    """For the thread that owns the socket."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        loaded = library()
        assert loaded
        self._library = loaded
        addresses = map(address_of, [*(getattr(loaded, name) for name in _FUNCTIONS), ctypes.memmove])
        self._message = (ctypes.c_int64 * MESSAGE_WORDS)()
        self._addresses = np.array([*addresses, socket.underlying, ctypes.addressof(self._message)], np.int64)
        self._joined = np.empty(_ROOM_BYTES, np.uint8)
        loaded.zmq_msg_init(self._message)

    def take(self, next_item: int = 0, item_bytes: int = 0) -> Drained:
        """About a block at most. With `item_bytes`, messages have GNU Radio's header, which is dropped."""
        size, messages, is_unusual = _drain(self._addresses, next_item % _LAST_ITEM, item_bytes, self._joined)
        unusual = None
        if is_unusual:
            library, message = self._library, self._message
            unusual = ctypes.string_at(library.zmq_msg_data(message), library.zmq_msg_size(message))
        return Drained(
            self._joined[:size].tobytes(), messages, unusual, not is_unusual and size < BLOCK_BYTES
        )

    def close(self) -> None:
        self._library.zmq_msg_close(self._message)


@simd.kernel
def _drain(
    addresses: simd.Counts1, next_item: int, item_bytes: int, joined: simd.OutBits1
) -> tuple[int, int, bool]:
    """Returns the bytes and the messages joined, and whether an unusual one is left in the `zmq_msg_t`."""
    receive, has_more, data_of, size_of, move, socket, message = addresses
    header = np.empty(_HEADER_BYTES, np.uint8)
    filled = messages = 0
    while filled < BLOCK_BYTES and call_for_int(receive, (message, socket, DONT_WAIT)) >= 0:
        if call_for_int(has_more, (message,)):  # A key comes first.
            continue
        data, size = call_for_word(data_of, (message,)), call_for_word(size_of, (message,))
        if item_bytes:
            if size < _HEADER_BYTES:
                return filled, messages, True
            call_for_word(move, (header.ctypes.data, data, _HEADER_BYTES))
            data, size = data + _HEADER_BYTES, size - _HEADER_BYTES
            if size % item_bytes or not _is_plain(header, next_item):
                return filled, messages, True
            next_item += size // item_bytes
        if size > len(joined) - filled:
            return filled, messages, True
        call_for_word(move, (joined[filled:].ctypes.data, data, size))
        filled, messages = filled + size, messages + 1
    return filled, messages, False


@simd.inlined
def _is_plain(header: Bits, first_item: int) -> bool:
    """Whether it is sound, names that item, and has no tag."""
    return (
        _little_endian(header, 0, _MAGIC_BYTES) == _MAGIC
        and _little_endian(header, _FIRST_ITEM_AT, _NUMBER_BYTES) == first_item
        and _little_endian(header, _TAGS_AT, _NUMBER_BYTES) == 0
    )


@simd.inlined
def _little_endian(data: Bits, start: int, size: int) -> int:
    number = 0
    for index in range(size):
        number |= int(np.int64(data[start + index])) << 8 * index
    return number
