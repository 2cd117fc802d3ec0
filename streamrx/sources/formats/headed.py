"""The one path for files that are a header and then bare samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO, NamedTuple

from streamrx.errors import InputError
from streamrx.sources.antennas import AntennaSet
from streamrx.sources.base import Source
from streamrx.sources.feeds import Extent, Feed, FileFeed, StreamFeed
from streamrx.sources.formats.raw import RawSource
from streamrx.sources.options import SourceOptions
from streamrx.sources.sample_types import SampleType
from streamrx.sources.stored import HeaderError, Stored, no_samples_in
from streamrx.stages.limits import MAX_ANTENNAS

MAX_HEADER_BYTES = 16 << 20


class Statement(NamedTuple):
    """What a header says."""

    sample_type: SampleType | str | None
    """Text says why the samples cannot be read: "has ...". None leaves it to be inferred."""
    rate: float | None
    offset: int = 0
    size: int | None = None
    """In bytes; None for up to the end."""
    antennas: int = 1
    centre_hz: float | None = None
    epoch_ns: int | None = None
    data: Stored | None = None
    """Where the samples are, if not with the header."""
    note: str = ""
    planes: Sequence[Sequence[Extent]] = ()
    """If the samples are not in one run: the extents of each antenna, or of all together."""


def planes_of(offset: int, size: int, antennas: int) -> list[list[Extent]]:
    """For antennas that lie one after the other, and have so many bytes each."""
    return (
        [[Extent(offset + n * size, size)] for n in range(antennas)] if 1 < antennas <= MAX_ANTENNAS else []
    )


Parse = Callable[[Stored, SourceOptions], Statement]


class StreamHead(Stored):
    """A stream's first bytes, which are waited for when they are read."""

    def __init__(self, feed: StreamFeed) -> None:
        self.name, self.filename, self.path = feed.name, feed.filename, feed.paths[0]
        self._feed = feed

    def read(self, offset: int, size: int) -> bytes:
        return self._feed.peek(offset + size)[offset:] if offset + size <= MAX_HEADER_BYTES else b""

    def open(self) -> IO[bytes]:
        raise InputError(f"{self.name} cannot be streamed. Name the finished file.")

    @property
    def size(self) -> int:
        return 0

    def neighbour(self, filename: str) -> Stored | None:
        return None


def open_headed(parse: Parse, stored: Stored, options: SourceOptions) -> Source:
    return open_stated(parse(stored, options), stored, options)


def open_stated(stated: Statement, header: Stored, options: SourceOptions) -> Source:
    data = stated.data or header
    present = data.size - stated.offset
    size = present if stated.size is None else min(stated.size, present)
    if size <= 0 or stated.offset < 0:
        raise no_samples_in(data.name)
    planes = stated.planes or [[Extent(stated.offset, size)]]
    if len(planes) == 1:
        source = open_feed(FileFeed(data, _within(planes[0], data)), stated, header.name, options)
    elif options.channels not in (None, stated.antennas):
        raise InputError(
            f"{data.name} has {stated.antennas} antennas, one after the other. Leave out --channels."
        )
    else:
        each = stated._replace(antennas=1), header.name, replace(options, channels=None)
        source = AntennaSet([open_feed(FileFeed(data, _within(plane, data)), *each) for plane in planes])
    source.paths = tuple(dict.fromkeys((data.path, header.path)))
    if stated.size is not None and stated.size > present:
        source.note(f"{data.name} is cut off: reading the {present / stated.size:.0%} of it that is there.")
    return source


def _within(extents: Sequence[Extent], data: Stored) -> list[Extent]:
    if not (
        there := [
            each._replace(size=min(each.size, data.size - each.offset))
            for each in extents
            if each.offset < data.size
        ]
    ):
        raise InputError(f"{data.name} is cut off before the samples of its last antenna. Copy it again.")
    return there


def open_headed_stream(parse: Parse, feed: StreamFeed, options: SourceOptions) -> Source:
    """A stream's writer cannot know its length, so that is ignored."""
    stated = parse(StreamHead(feed), options)
    if not 0 <= stated.offset <= MAX_HEADER_BYTES:
        raise damaged_header(feed.name, "its samples would begin beyond 16 MiB")
    if stated.planes:
        raise InputError(f"{feed.name} cannot be streamed. Name the finished file.")
    feed.skip(stated.offset)
    return open_feed(feed, stated, feed.name, options)


def damaged_header(name: str, how: str) -> InputError:
    return HeaderError(f"The header of {name} is cut off or damaged: {how}", "Copy or record it again.")


def open_feed(feed: Feed, stated: Statement, name: str, options: SourceOptions) -> Source:
    sample_type = options.sample_type or stated.sample_type
    if isinstance(sample_type, str):
        raise InputError(f"{name} {sample_type}. Export I and Q, or give --format if the header is wrong.")
    antennas = options.channels or stated.antennas
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(
            f"{name} states {antennas} antennas, of 1 to {MAX_ANTENNAS}. "
            "Give --channels if the header is wrong."
        )
    source = RawSource(feed, sample_type, antennas)
    source.centre_hz, source.epoch_ns = stated.centre_hz, stated.epoch_ns
    options.note_overrides(source, name, getattr(stated.sample_type, "name", None), stated.antennas)
    options.settle_rate(source, name, stated.rate)
    if stated.note:
        source.note(stated.note)
    return source
