"""The header that GNU Radio's ZeroMQ sinks put before the samples when they pass tags."""

import struct

_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then version 1
_HEADER = struct.Struct("<3xQQ")
_OFFSET_BYTES = 8
# Serialised polymorphic types (PMTs): a type byte, then big-endian data.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64


def split_header(message: bytes) -> tuple[int, bytes] | None:
    """The index of the message's first item, and its items; None without a sound header."""
    if not message.startswith(_MAGIC):
        return None
    try:
        first_item, tags = _HEADER.unpack_from(message)
        position = _HEADER.size
        for _ in range(tags):
            position = _after_values(message, position + _OFFSET_BYTES, 3)  # key, value and source
    except (struct.error, LookupError):
        return None
    return (first_item, message[position:]) if position <= len(message) else None


def _after_values(message: bytes, position: int, count: int) -> int:
    while count:
        kind = message[position]
        position, count = position + 1, count - 1
        if kind == _SYMBOL:
            position += 2 + struct.unpack_from(">H", message, position)[0]
        elif kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            count += struct.unpack_from(">I", message, position)[0]
            position += 4
        elif kind == _UNIFORM_VECTOR:
            element, length, padding = struct.unpack_from(">BIB", message, position)
            position += 6 + padding + length * _ELEMENT_BYTES[element & 0x7F]
        else:
            position += _FIXED_BYTES[kind]
    return position
