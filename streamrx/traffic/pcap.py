"""The records of a pcap or pcapng file, which may be gzipped.

dpkt knows the headers and blocks. Its own readers drop each record's true length and interface, and round
its time to a float, so the file is walked here.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from io import BufferedIOBase
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from dpkt import UnpackError, pcap, pcapng

from streamrx.errors import InputError

BARE, RADIOTAP = 105, 127
"""Link types."""
_LONGEST_BLOCK = 1 << 24
_SECTION, _GZIP, _LITTLE_ENDIAN = b"\n\r\r\n", b"\x1f\x8b", b"\x4d\x3c\x2b\x1a"
_IN_NANOSECONDS = pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO
_BLOCKS = {
    pcapng.PCAPNG_BT_IDB: (pcapng.InterfaceDescriptionBlock, pcapng.InterfaceDescriptionBlockLE),
    pcapng.PCAPNG_BT_EPB: (pcapng.EnhancedPacketBlock, pcapng.EnhancedPacketBlockLE),
    pcapng.PCAPNG_BT_PB: (pcapng.PacketBlock, pcapng.PacketBlockLE),
}
_BEFORE_PACKET, _BEFORE_SIMPLE_PACKET = 28, 12


class Record(NamedTuple):
    number: int
    """From 1, as Wireshark counts."""
    link_type: int
    data: bytes
    time_ns: int | None = None
    lost: int = 0
    """The bytes that were not captured."""


class DamagedError(Exception):
    """The file cannot be read beyond the last record."""


class _Interface(NamedTuple):
    link_type: int
    snap_length: int
    tick_ns: Fraction
    offset_ns: int


def records_of(path: Path) -> Iterator[Record]:
    """Raises `InputError` for what is no capture, and `DamagedError` where one breaks off."""
    try:
        if path.name == "-" or (path.exists() and not path.is_file()):
            raise InputError(
                f"--from reads {path} more than once, so it must be a file: save the capture first"
            )
        with path.open("rb") as stored:
            file = gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(_GZIP) else stored
            if (magic := file.read(4)) == _SECTION:
                yield from _pcapng_records(file)
            elif int.from_bytes(magic) in pcap.MAGIC_TO_PKT_HDR:
                yield from _pcap_records(file, magic)
            else:
                raise InputError(f"{path} is neither a pcap nor a pcapng file: convert it with editcap")
    except EOFError:
        raise DamagedError("the file ends in the middle of it") from None
    except (UnpackError, UnicodeError, struct.error, zlib.error, gzip.BadGzipFile):
        raise DamagedError("the file is damaged from there on") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _read(file: BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= _LONGEST_BLOCK:
        raise UnpackError
    if len(data := file.read(size)) < size:
        raise EOFError
    return data


def _pcap_records(file: BufferedIOBase, magic: bytes) -> Iterator[Record]:
    heading = pcap.MAGIC_TO_PKT_HDR[int.from_bytes(magic)]
    opening = pcap.FileHdr if magic[0] == 0xA1 else pcap.LEFileHdr
    link_type = opening(magic + _read(file, opening.__hdr_len__ - len(magic))).linktype & 0xFFFF
    tick_ns = 1 if int.from_bytes(magic) in _IN_NANOSECONDS else 1000
    for number in count(1):
        if not (first := file.read(1)):
            return
        head = heading(first + _read(file, heading.__hdr_len__ - 1))
        time_ns = head.tv_sec * 10**9 + head.tv_usec * tick_ns
        yield Record(number, link_type, _read(file, head.caplen), time_ns, max(head.len - head.caplen, 0))


def _pcapng_records(file: BufferedIOBase) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    numbers, first, order = count(1), _SECTION, "<"
    while first:
        block = first + _read(file, 12 - len(first))
        if block.startswith(_SECTION):
            interfaces, order = [], "<" if block[8:] == _LITTLE_ENDIAN else ">"
        kind, size = struct.unpack_from(f"{order}II", block)
        block += _read(file, size - len(block))
        if block[-4:] != block[4:8]:
            raise UnpackError
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface_of(_BLOCKS[kind][order == "<"](block), order))
        elif kind in _BLOCKS:
            (head := _BLOCKS[kind][order == "<"]()).unpack_hdr(block)
            if head.iface_id >= len(interfaces) or _BEFORE_PACKET + head.caplen > size - 4:
                raise UnpackError
            link_type, _, tick_ns, offset_ns = interfaces[head.iface_id]
            time_ns = offset_ns + round((head.ts_high << 32 | head.ts_low) * tick_ns)
            data = block[_BEFORE_PACKET:][: head.caplen]
            yield Record(next(numbers), link_type, data, time_ns, max(head.pkt_len - head.caplen, 0))
        elif kind == pcapng.PCAPNG_BT_SPB:
            if not interfaces:
                raise UnpackError
            (length,) = struct.unpack_from(f"{order}I", block, 8)
            data = block[_BEFORE_SIMPLE_PACKET:-4][: min(length, interfaces[0].snap_length or length)]
            yield Record(next(numbers), interfaces[0].link_type, data, lost=length - len(data))
        first = file.read(1)


def _interface_of(block: Any, order: str) -> _Interface:
    options = {option.code: option.data for option in block.opts}
    (resolution,) = struct.unpack("B", options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06"))
    (offset,) = struct.unpack(f"{order}q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    return _Interface(block.linktype, block.snaplen, Fraction(10**9, ticks), offset * 10**9)
