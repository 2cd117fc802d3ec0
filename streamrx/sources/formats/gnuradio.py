"""GNU Radio's metadata: the files of its File Meta Sink, and the tags in its ZeroMQ messages.

Such a file is segments of samples, each with a header before it or in a .hdr file. A header is a dictionary,
and then one of extras. `strt` is their length together, and `bytes` the segment's.

Headers and tags are serialised polymorphic types (PMTs), with the keys of gr-uhd. A PMT is a type byte, then
big-endian data. A damaged one raises `struct.error` or `LookupError`.
"""

import struct
from collections.abc import Generator, Iterator
from fractions import Fraction
from threading import Event
from typing import Any, NamedTuple

from streamrx.errors import InputError
from streamrx.sources.base import Source, Stamp
from streamrx.sources.clock import Clocked
from streamrx.sources.facts import frequency, nanoseconds_of
from streamrx.sources.feeds import ByteBlock, Extent, Feed, FileFeed, StreamFeed
from streamrx.sources.formats.headed import damaged_header
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SAMPLE_TYPES
from streamrx.sources.stored import Stored, no_samples_in, reading
from streamrx.stages.limits import MAX_ANTENNAS

_TYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 3: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
_MAIN_BYTES, _MAX_HEADER_BYTES = 149, 1 << 16
_SIGNATURE_BYTES = 10
"""A header's first key, with its framing."""
_MAX_DETACHED_BYTES = 64 << 20
_SIMPLE_RATIO = 64

MESSAGE_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then version 1
MESSAGE_HEADER, _OFFSET = struct.Struct("<3xQQ"), struct.Struct("<Q")
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_TRUE, _FALSE, _SYMBOL, _NIL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0, 1, 2, 6, 7, 8, 9, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64
_RADIO_KEYS = "rx_time", "rx_rate", "rx_freq"

Tags = dict[str, Any]


def is_header(head: bytes) -> bool:
    return _header_at(head, 0) is not None


def open_meta_file(stored: Stored, options: SourceOptions) -> Source:
    head = stored.read(0, _MAX_HEADER_BYTES)
    if stored.suffix != ".hdr":
        return _source(_Segments(FileFeed(stored), head), head, options)
    data = stored.needed_beside(stored.stem)
    source = _source(FileFeed(data, _detached_extents(stored, data.size)), head, options)
    source.paths = data.path, stored.path
    return source


def open_meta_stream(feed: StreamFeed, options: SourceOptions) -> Source:
    head = feed.peek(_MAIN_BYTES)
    return _source(_Segments(feed, head), head, options)


def _source(feed: Feed, head: bytes, options: SourceOptions) -> Source:
    header = _header_at(head, 0) or {}
    stated = _TYPES.get(header.get("type"))  # type: ignore[arg-type]
    if not (sample_type := options.sample_type or SAMPLE_TYPES.get(stated or "")):
        raise damaged_header(feed.name, "it states no sample type that can be read")
    antennas = _samples_an_item(header) if stated else 1
    if not options.channels and antennas not in range(1, MAX_ANTENNAS + 1):
        antennas = 1  # Half a sample, or a block of them
    source = RawSource(feed, sample_type, options.channels or int(antennas))
    if not options.channels and antennas > 1:
        source.note(f"Reading the vectors of {feed.name} as {antennas:g} antennas; --channels overrides.")
    options.note_overrides(source, feed.name, stated, None)
    options.settle_rate_if_stated(source, feed.name, stamp_of(header, Stamp()).sample_rate)
    return Clocked(source, feed.name, options)


def _samples_an_item(header: Tags) -> float:
    """`size` counts the bytes of an item, which is a whole vector, and may be I or Q alone."""
    size, sample_type = header.get("size"), SAMPLE_TYPES.get(_TYPES.get(header.get("type"), ""))  # type: ignore[arg-type]
    return size / sample_type.size if sample_type and isinstance(size, int) and size > 0 else 1


class _Stamper:
    """Makes stamps of a file's headers, without the times that the sink has merely worked out.

    When a segment is full, the sink adds its items over their rate, times its relative rate, which
    the first header leaves out. Only a tag's time can show that samples were lost.
    """

    def __init__(self) -> None:
        self._stamp, self._has_radios_time = Stamp(), False

    def stamp(self, header: Tags, bytes_before: int) -> Stamp:
        """`bytes_before` are those of the segment that has ended."""
        earlier, self._stamp = self._stamp, stamp_of(header, self._stamp)
        size, time_ns = header.get("size"), self._stamp.time_ns
        if (
            earlier.time_ns is not None
            and time_ns
            and earlier.sample_rate
            and isinstance(size, int)
            and size > 0
        ):
            due_ns, elapsed_ns = bytes_before / size / earlier.sample_rate * 1e9, time_ns - earlier.time_ns
            ratio = Fraction(1)
            if due_ns and not self._has_radios_time:
                ratio = Fraction(elapsed_ns / due_ns).limit_denominator(_SIMPLE_RATIO)
            if (
                ratio > 0
                and abs(elapsed_ns - ratio * due_ns) <= 1 + 1e-9 * due_ns
                and ratio.numerator <= _SIMPLE_RATIO
            ):
                return self._stamp._replace(time_ns=None)
        self._has_radios_time |= bool(time_ns)
        return self._stamp


def _header_at(data: bytes, position: int) -> Tags | None:
    """The header there, with its extras if those are whole. None if there is no sound one."""
    try:
        header, end = _read_dictionary(data, position)
    except (struct.error, LookupError):
        return None
    length, size = header.get("strt"), header.get("bytes")
    if not (
        type(length) is type(size) is int and end - position <= length <= _MAX_HEADER_BYTES and size >= 0
    ):
        return None
    try:
        return _read_dictionary(data[end : position + length], 0)[0] | header
    except (struct.error, LookupError):
        return header


def _detached_extents(headers: Stored, size: int) -> list[Extent]:
    """The last segment goes on to the end, since a recorder that was killed has not entered its length."""
    if len(data := headers.read(0, _MAX_DETACHED_BYTES + 1)) > _MAX_DETACHED_BYTES:
        raise InputError(f"{headers.name} is over the limit of 64 MiB. Move it away, and give --rate.")
    extents: list[Extent] = []
    position, offset, stamper = 0, 0, _Stamper()
    while offset < size and (header := _header_at(data, position)):
        stamp = stamper.stamp(header, extents[-1].size if extents else 0)
        extents.append(Extent(offset, min(header["bytes"], size - offset), stamp=stamp))
        position, offset = position + header["strt"], offset + header["bytes"]
    if not extents:
        raise no_samples_in(f"The file beside {headers.name}")
    return [*extents[:-1], extents[-1]._replace(size=size - extents[-1].offset)]


class _Segments(Feed):
    """A feed less its headers, which become stamps.

    It finds each header by its first bytes, and not by the length of the segment before. The sink enters that
    only afterwards, so it is zero in a growing file, and in one whose recorder was killed.
    """

    def __init__(self, inner: Feed, head: bytes) -> None:
        self._inner, self._signature = inner, head[:_SIGNATURE_BYTES]
        self.name, self.filename, self.paths, self.live = inner.name, inner.filename, inner.paths, inner.live

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        held, stamper, count = b"", _Stamper(), 0
        stamp: Stamp | None = None
        inner = self._inner
        if self.needed_from and isinstance(inner, FileFeed) and not inner.stored.is_packed:
            offset, count = yield from self._leap(inner.stored, stamper, stop)
            inner = FileFeed(inner.stored, start=offset)
        for block in inner.blocks(stop):
            held, position = held + block.data, 0
            while True:
                found = held.find(self._signature, position)
                end = found if found >= 0 else max(len(held) - self._begun(held), position)
                yield ByteBlock(held[position:end], stamp=stamp)
                position, stamp, count = end, None, count + end - position
                header = _header_at(held, found) if found >= 0 else None
                if found >= 0 and not header and len(held) - found >= _MAX_HEADER_BYTES:
                    raise damaged_header(self.name, "it is that of a later segment")
                if not header or found + header["strt"] > len(held):
                    break
                position, stamp, count = found + header["strt"], stamper.stamp(header, count), 0
            held = held[position:]
        self.notes = inner.notes
        if len(held) < _SIGNATURE_BYTES:
            yield ByteBlock(held)
        elif not stop.is_set():
            self.note(f"{self.name} ends in a header that is cut off or damaged.")

    def expected_size(self) -> int | None:
        return self._inner.expected_size()

    def close(self) -> None:
        self._inner.close()

    def _leap(
        self, stored: Stored, stamper: _Stamper, stop: Event
    ) -> Generator[ByteBlock, None, tuple[int, int]]:
        """From header to header, while each leads to the next and its segment begins before what is needed.

        Returns the offset of the header that it came to, and the size of the segment before.
        """
        offset = position = size = 0
        with reading(self.name), stored.open() as file:
            header = _header_at(file.read(_MAX_HEADER_BYTES), 0)
            while header and position < self.needed_from and not stop.is_set():
                first = offset + header["strt"]
                file.seek(min(first + header["bytes"], stored.size))
                if not (following := _header_at(file.read(_MAX_HEADER_BYTES), 0)):
                    break
                stamp, size = stamper.stamp(header, size), header["bytes"]
                yield from self._blocks_of(file, Extent(first, size, stamp=stamp), position, stop)
                header, offset, position = following, first + size, position + size
        return offset, size

    def _begun(self, data: bytes) -> int:
        """How many of its last bytes could begin a header."""
        return next(n for n in reversed(range(_SIGNATURE_BYTES)) if data.endswith(self._signature[:n]))


class TaggedMessage(NamedTuple):
    first_item: int
    items: bytes
    tags: dict[int, Tags]
    """Only the radio's time, rate and frequency, by the index of their item."""


def split_header(message: bytes) -> TaggedMessage | None:
    """A message of a ZeroMQ sink that passes tags; None without a sound header."""
    if not message.startswith(MESSAGE_MAGIC):
        return None
    tags: dict[int, Tags] = {}
    try:
        first_item, count = MESSAGE_HEADER.unpack_from(message)
        position = MESSAGE_HEADER.size
        for _ in range(count):
            (item,) = _OFFSET.unpack_from(message, position)
            key, position = _read_pmt(message, position + _OFFSET.size)
            value, position = _read_pmt(message, position)
            position = _after_value(message, position)  # the tag's source
            if key in _RADIO_KEYS:
                tags.setdefault(item, {})[key] = value
    except (struct.error, LookupError):
        return None
    return TaggedMessage(first_item, message[position:], tags) if position <= len(message) else None


def _read_dictionary(data: bytes, position: int) -> tuple[Tags, int]:
    """The dictionary there, and the position after it. It is a linked list of (key, value) pairs."""
    entries: Tags = {}
    while data[position] != _NIL:
        if data[position] not in (_PAIR, _DICT) or data[position + 1] != _PAIR:
            raise LookupError("not a dictionary")
        key, position = _read_pmt(data, position + 2)
        entries[str(key)], position = _read_pmt(data, position)
    return entries, position + 1


def stamp_of(tags: Tags, before: Stamp) -> Stamp:
    """A frequency and a rate hold until the next. The time is that of the radio's own clock."""
    time, rate = tags.get("rx_time"), tags.get("rx_rate")
    return Stamp(
        nanoseconds_of(*time) if isinstance(time, tuple) else None,
        frequency(tags["rx_freq"]) if "rx_freq" in tags else before.centre_hz,
        float(rate) if isinstance(rate, int | float) and 0 < rate < 1e12 else before.sample_rate,
    )


def _read_pmt(data: bytes, position: int) -> tuple[Any, int]:
    """A symbol, a truth value, a number, two in a tuple, or else None; and the position after it."""
    kind, end = data[position], _after_value(data, position)
    if kind == _SYMBOL:
        return data[position + 3 : end].decode("latin-1"), end
    if kind in (_TRUE, _FALSE):
        return kind == _TRUE, end
    if kind == _TUPLE and struct.unpack_from(">I", data, position + 1) == (2,):
        pair = _number(data, position + 5), _number(data, _after_value(data, position + 5))
        return None if None in pair else pair, end
    return _number(data, position), end


def _number(data: bytes, position: int) -> float | None:
    layout = _NUMBERS.get(data[position])
    return struct.unpack_from(layout, data, position + 1)[0] if layout else None


def _after_value(data: bytes, position: int) -> int:
    count = 1
    while count:
        kind = data[position]
        position, count = position + 1, count - 1
        if kind == _SYMBOL:
            position += 2 + struct.unpack_from(">H", data, position)[0]
        elif kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            count += struct.unpack_from(">I", data, position)[0]
            position += 4
        elif kind == _UNIFORM_VECTOR:
            element, length, padding = struct.unpack_from(">BIB", data, position)
            position += 6 + padding + length * _ELEMENT_BYTES[element & 0x7F]
        else:
            position += _FIXED_BYTES[kind]
    return position
