"""IQ in a WAV file: I on the left channel and Q on the right, a pair of channels an antenna."""

import os
import re
import struct
from collections.abc import Callable
from pathlib import Path

from streamrx.errors import InputError
from streamrx.sources.base import Source
from streamrx.sources.feeds import Extent, Feed, FileFeed, StreamFeed
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import sample_type_named
from streamrx.stages.limits import MAX_ANTENNAS

ReadAt = Callable[[int, int], bytes]
"""(offset, size) -> as many of those bytes as there are."""

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 8): "cu8",
    (_PCM, 16): "ci16",
    (_PCM, 32): "ci32",
    (_FLOAT, 32): "cf32",
    (_FLOAT, 64): "cf64",
}
_MAX_HEADER_BYTES = 16 << 20
_MAX_CHUNKS = 1000
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_ ]{4}")


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


class _WavHeader:
    def __init__(self, read: ReadAt, name: str) -> None:
        if not is_wav(read(0, 12)):
            raise InputError(f"{name} has no WAV header. Give its sample type as --format.")
        self.order = ">" if read(0, 4) == b"RIFX" else "<"
        chunks: dict[bytes, bytes] = {}
        position = 12
        for _ in range(_MAX_CHUNKS):
            if position > _MAX_HEADER_BYTES or len(head := read(position, 8)) < 8:
                break
            label, size = struct.unpack(f"{self.order}4sI", head)
            position += 8
            if label == b"data":
                self.data_offset, self.data_size = position, size
                self._interpret(chunks, name)
                return
            chunks[label] = read(position, min(size, 40))
            # Chunks are padded to an even length with a zero, which some writers leave out.
            position += size
            if size % 2 and position <= _MAX_HEADER_BYTES and read(position, 1) == b"\0":
                position += 1
        raise InputError(f"{name} has no data chunk: its WAV header is cut off or damaged.")

    def _interpret(self, chunks: dict[bytes, bytes], name: str) -> None:
        if len(layout := chunks.get(b"fmt ", b"")) < 16:
            raise InputError(f"{name} has no whole fmt chunk before its data: its WAV header is damaged.")
        self.coding, self.channels, self.rate, self.bits = struct.unpack_from(f"{self.order}HHI6xH", layout)
        if self.coding == _EXTENSIBLE and len(layout) >= 28:
            (self.coding,) = struct.unpack_from(f"{self.order}I", layout, 24)
        if self.data_size == 0xFFFFFFFF and len(sizes := chunks.get(b"ds64", b"")) >= 16:
            self.data_size = int.from_bytes(sizes[8:16], "little")
        # This field wraps above 4.29 GHz, so only the 2.4 GHz band can be believed.
        centre = int.from_bytes(chunks.get(b"auxi", b"")[32:36], "little")
        self.centre_hz = float(centre) if 2.4e9 <= centre <= 2.5e9 else None

    @property
    def sample_type(self) -> str | None:
        name = _TYPES.get((self.coding, -(-self.bits // 8) * 8))
        return name and sample_type_named(name + ("_be" if self.order == ">" else "_le")).name

    def ends_where_it_says(self, read: ReadAt, file_size: int) -> bool:
        """Whether only well-formed chunks follow the stated end of the samples."""
        position: int = self.data_offset + self.data_size
        for _ in range(_MAX_CHUNKS):
            if position + position % 2 >= file_size:
                break
            position += position % 2
            if len(head := read(position, 8)) < 8 or not _CHUNK_NAME.match(head):
                return False
            position += 8 + struct.unpack_from(f"{self.order}I", head, 4)[0]
        return position <= file_size <= position + 1


def open_wav_file(path: Path, options: SourceOptions) -> Source:
    with path.open("rb") as file:
        file_size = file.seek(0, os.SEEK_END)

        def read(offset: int, size: int) -> bytes:
            return os.pread(file.fileno(), size, offset)

        header = _WavHeader(read, str(path))
        truthful = header.ends_where_it_says(read, file_size)
    size = header.data_size if truthful else file_size - header.data_offset
    if not size:
        raise InputError(f"{path} holds no samples. Check the program that wrote it.")
    source = _source(FileFeed(path, [Extent(header.data_offset, size)]), header, options)
    if not truthful:
        source.note(f"{path} announces {header.data_size} bytes of samples but has {size}: reading those.")
    return source


def open_wav_stream(feed: StreamFeed, options: SourceOptions) -> Source:
    """A stream's writer cannot know its length, so that is ignored."""
    header = _WavHeader(lambda offset, size: feed.peek(offset + size)[offset:], feed.name)
    feed.skip(header.data_offset)
    return _source(feed, header, options)


def _source(feed: Feed, header: _WavHeader, options: SourceOptions) -> Source:
    if not (sample_type := options.sample_type or header.sample_type):
        raise InputError(
            f"{feed.name} has {header.bits}-bit samples in WAV coding {header.coding}. Convert it to 8-, "
            "16- or 32-bit integers or to floats, or give --format if the header is wrong."
        )
    if not options.channels and (header.channels % 2 or not 0 < header.channels <= 2 * MAX_ANTENNAS):
        raise InputError(
            f"{feed.name} has {header.channels} WAV channels, but IQ takes two an antenna, for 1 to 8 "
            "antennas. Give --channels if the header is wrong."
        )
    if isinstance(sample_type, str):
        sample_type = sample_type_named(sample_type)
    source = RawSource(feed, sample_type, options.channels or header.channels // 2)
    source.centre_hz = header.centre_hz
    options.note_overrides(source, feed.name, header.sample_type, header.channels // 2)
    options.settle_rate(source, feed.name, header.rate)
    return source
