"""Where bytes come from: extents of a file, a pipe, or a file that is still growing."""

import io
import os
import stat
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from threading import Event
from typing import IO, NamedTuple

from streamrx.errors import InputError
from streamrx.files.pipes import enlarge, wait_readable
from streamrx.sources.base import BLOCK_SECONDS, POLL_SECONDS, Source, Stamp
from streamrx.sources.stored import CUT_OFF, WINDOW_TOO_LARGE, Stored, reading

BLOCK_BYTES = 1 << 20
STANDARD_INPUT = Path("/dev/stdin")
_EXCERPT_PIECES, _PIECE_BYTES = 16, 1 << 14
_PACKED_EXCERPT_SPAN = 8 << 20
_GLIMPSE_BYTES = 1 << 10
ENDLESS = 1 << 62
SNIFFED_BYTES = 512
"""So many show what container a stream is."""


class ByteBlock(NamedTuple):
    data: bytes
    lost: int = 0
    """Bytes missing just before these."""
    stamp: Stamp | None = None
    unread: int = 0
    """Bytes that are not needed, in place of `data`."""


class Extent(NamedTuple):
    offset: int
    size: int
    lost: int = 0
    """Bytes that the recorder missed just before these."""
    stamp: Stamp | None = None


class Feed(ABC):
    name: str
    filename = ""
    """Its suffix may tell the sample type."""
    paths: tuple[Path, ...] = ()
    live = False
    size: int | None = None
    """In bytes, if that is known beforehand."""
    lost_bytes = 0
    """Those that are missing from a feed of known size."""
    needed_from = 0
    """As for `Source.seek`, in bytes."""
    can_wait = True
    notes: tuple[str, ...] = ()

    @abstractmethod
    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        """Yield the bytes. A live feed yields an empty block whenever it has waited in vain for a while."""

    def excerpt(self) -> bytes:
        """Pieces from all over the feed that start on multiples of 16 bytes; nothing for a live feed."""
        return b""

    def expected_size(self) -> int | None:
        """`size`, or what is good enough for a progress bar."""
        return self.size

    def backlog(self) -> int:
        """The bytes that have arrived, and wait in its own buffer."""
        return 0

    def close(self) -> None:  # noqa: B027
        """Release what opening took."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes += (text,)

    def _blocks_of(self, file: IO[bytes], extent: Extent, position: int, stop: Event) -> Iterator[ByteBlock]:
        """As far as the file has it. `position` is the extent's own, as `needed_from` counts."""
        offset, size, lost, stamp = extent
        if not size:
            yield ByteBlock(b"", lost, stamp)
        done = 0
        while done < size and not stop.is_set():
            unneeded = min(self.needed_from - position, size) - done
            if unneeded > 0 and not stamp:
                block = ByteBlock(b"", lost, unread=unneeded)
            else:
                # A stamp's time may show a gap, and so lower `needed_from`, before the rest is passed over.
                file.seek(offset + done)
                if not (data := file.read(min(size - done, _GLIMPSE_BYTES if unneeded > 0 else BLOCK_BYTES))):
                    return
                block = ByteBlock(data, lost, stamp)
            yield block
            done, lost, stamp = done + len(block.data) + block.unread, 0, None


class FileFeed(Feed):
    """Extents of a finished file, by default all of it from `start` on."""

    def __init__(self, stored: Stored, extents: Sequence[Extent] | None = None, start: int = 0) -> None:
        self.stored, self.name, self.filename = stored, stored.name, stored.filename
        self.paths = (stored.path,)
        if extents is None and stored.is_packed:  # Learning its size would take as long as unpacking it.
            self.extents: Sequence[Extent] = [Extent(start, ENDLESS)]
        else:
            self.extents = [Extent(start, stored.size - start)] if extents is None else extents
            self.size = sum(extent.size for extent in self.extents)
            self.lost_bytes = sum(extent.lost for extent in self.extents)

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        stored, end = self.stored, 0
        with reading(self.name), stored.open() as file:
            for extent in self.extents:
                # Packed bytes all count as needed: seeking would unpack them too, out of the reach of `stop`.
                position = ENDLESS * 2 if stored.is_packed else end + extent.lost
                left, end = extent.size, position + extent.size
                for block in self._blocks_of(file, extent, position, stop):
                    left -= len(block.data) + block.unread
                    yield block
                if stop.is_set():
                    return
                if left and self.size is not None:
                    raise ended_early(stored)
        if stored.trouble == CUT_OFF:
            self.note(f"{self.name} is cut off: all that is there was read.")
        elif stored.trouble:
            raise ended_early(stored)

    def excerpt(self) -> bytes:
        offset, size, *_ = max(self.extents, key=lambda extent: extent.size, default=Extent(0, 0))
        with reading(self.name), self.stored.open() as opened:
            file = opened
            if self.stored.is_packed:  # Only its start, which is unpacked once.
                file.seek(offset)
                start_of_it = file.read(min(size, _PACKED_EXCERPT_SPAN))
                file, offset, size = io.BytesIO(start_of_it), 0, len(start_of_it)
            pieces = []
            for start in range(0, size, max(size // _EXCERPT_PIECES // 16 * 16, _PIECE_BYTES)):
                file.seek(offset + start)
                pieces.append(file.read(min(_PIECE_BYTES, size - start)))
        return b"".join(pieces)


class JoinedFeed(Feed):
    """Finished files in a row, each with the bytes that are missing before it."""

    def __init__(self, name: str, parts: Sequence[tuple[FileFeed, int]]) -> None:
        self.name, self._parts = name, parts
        self.paths = tuple(dict.fromkeys(path for feed, _ in parts for path in feed.paths))
        self.size = sum(feed.stored.size for feed, _ in parts)
        self.lost_bytes = sum(lost for _, lost in parts)

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        position = 0
        for feed, lost in self._parts:
            yield ByteBlock(b"", lost)
            feed.needed_from = self.needed_from - position - lost
            position += lost + feed.stored.size
            yield from feed.blocks(stop)
            self.notes += feed.notes

    def excerpt(self) -> bytes:
        return self._parts[0][0].excerpt()


def ended_early(stored: Stored) -> InputError:
    if stored.trouble == WINDOW_TOO_LARGE:
        return InputError(
            f"{stored.name} was compressed with zstd --long, and takes up to 2 GiB of memory to unpack. "
            "Pipe it in: zstd -dc --long=31 FILE | streamrx decode -"
        )
    if stored.trouble:
        return InputError(
            f"{stored.name} is damaged ({stored.trouble}), and was read up to there. Copy it again."
        )
    if stored.is_packed:
        return InputError(f"{stored.name} has less in it than it states. Copy it again.")
    return InputError(f"{stored.name} shrank while it was read. Decode a copy of it.")


class Gatherer:
    """Spaces the reads of a queue that is not ours, so that samples which pour in make blocks worth a chunk.

    What comes after a pause is read at once, and nothing waits longer than `BLOCK_SECONDS`.
    """

    def __init__(self) -> None:
        self._last = self._next = 0.0

    def wait(self) -> None:
        """Before a read."""
        if (seconds := self._next - time.monotonic()) > 0:
            time.sleep(seconds)

    def emptied(self, share: float) -> None:
        """After a read that found that share of the queue filled. The next should find half at most."""
        now = time.monotonic()
        if share:
            self._next = now + min(BLOCK_SECONDS, (now - self._last) / (2 * share)) * (share < 1)
        self._last = now


class StreamFeed(Feed):
    """A pipe or device until its writer closes it, or a growing file; either until it has been idle."""

    live = True

    def __init__(self, path: Path, *, follow: bool = False, idle_timeout: float | None = None) -> None:
        self.name = "standard input" if path == STANDARD_INPUT else str(path)
        self.filename, self.paths = path.name, (path,)
        self._idle_timeout = idle_timeout
        self._head, self._skipped = b"", 0
        self.check_start: Callable[[bytes], None] = lambda _: None
        """Is shown the first bytes as they come or are peeked at, and may refuse them."""
        self._ended = False
        with reading(self.name):
            # Without O_NONBLOCK, opening a FIFO would wait for its writer beyond the reach of `stop`.
            self._is_ours = path != STANDARD_INPUT
            opened = os.open(path, os.O_RDONLY | os.O_NONBLOCK) if self._is_ours else 0
            self._file = os.fdopen(opened, "rb", buffering=0, closefd=self._is_ours)
        if self._file.isatty():
            self.close()
            raise InputError(f"{self.name} is a terminal. Pipe samples into it, or name a file.")
        self._follow = follow and stat.S_ISREG(os.fstat(opened).st_mode)
        self._has_had_writer = not stat.S_ISFIFO(os.fstat(opened).st_mode)
        self._last_arrival = time.monotonic()
        self._gatherer, self._capacity = Gatherer(), enlarge(opened, BLOCK_BYTES)

    def peek(self, size: int) -> bytes:
        """Wait for the first `size` bytes, or as many as ever come. They stay in the feed."""
        while len(self._head) < size and not self._ended:
            self._head += self._read()
        self.check_start(head := self._head[:size])
        return head

    def skip(self, size: int) -> None:
        """Drop the first so many bytes, also if they have yet to come."""
        self._skipped = size

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        try:
            data, start, left = self._head, b"", self._skipped
            self._last_arrival = time.monotonic()
            while True:
                if data and len(start) < SNIFFED_BYTES:
                    self.check_start(start := start + data[:SNIFFED_BYTES])
                yield ByteBlock(data[left:])
                if self._ended or stop.is_set():
                    return
                left, data = max(left - len(data), 0), self._read()
        finally:
            self.close()

    def close(self) -> None:
        self._file.close()

    def _read(self) -> bytes:
        self._gatherer.wait()
        with reading(self.name):
            # Not every system reports that a FIFO's writer has gone, but a read that does not wait shows it.
            # Such a read gives None while there is a writer, and nothing both before and after one.
            is_ready = wait_readable(self._file.fileno(), POLL_SECONDS)
            data = self._file.read(BLOCK_BYTES) if is_ready or self._is_ours else None
            self._has_had_writer |= bool(is_ready) or data != b""
            if data == b"" and self._follow:
                if os.fstat(self._file.fileno()).st_size < self._file.tell():
                    raise InputError(f"{self.name} shrank: its recorder began anew. Run decode again.")
                time.sleep(POLL_SECONDS)
            elif data == b"" and self._has_had_writer:
                self._ended = True
        self._gatherer.emptied(len(data or b"") / self._capacity)
        if data:
            self._last_arrival = time.monotonic()
        elif self._idle_timeout and time.monotonic() - self._last_arrival > self._idle_timeout:
            self._ended = True
        return data or b""


class StreamExtents(Feed):
    """Extents of a stream, in order."""

    live = True

    def __init__(self, stream: StreamFeed, extents: Sequence[Extent]) -> None:
        self.name, self.filename, self.paths = stream.name, stream.filename, stream.paths
        self._stream, self._extents = stream, deque(extents)

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        extents, position = self._extents, 0
        for data, *_ in self._stream.blocks(stop):
            while extents and extents[0].offset < position + len(data):
                offset, size, lost, stamp = extents.popleft()
                piece = data[offset - position :][:size]
                yield ByteBlock(piece, lost, stamp)
                if len(piece) < size:
                    extents.appendleft(Extent(offset + len(piece), size - len(piece)))
            position += len(data)
            yield ByteBlock(b"")

    def close(self) -> None:
        self._stream.close()


class FedSource(Source):
    """A source that parses the bytes of a feed."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self.paths, self.live, self.can_wait = feed.paths, feed.live, feed.can_wait

    @property
    def notes(self) -> tuple[str, ...]:
        return *super().notes, *self.feed.notes

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        """The feed's blocks. Whether it can wait may show only with the first."""
        for block in self.feed.blocks(stop):
            self.can_wait = self.feed.can_wait
            yield block

    def close(self) -> None:
        self.feed.close()
