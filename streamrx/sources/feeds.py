"""Where bytes come from: stretches of a file, a pipe, or a file that is still growing."""

import os
import select
import stat
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import NamedTuple

from streamrx.errors import InputError
from streamrx.sources.base import POLL_SECONDS, Source

BLOCK_BYTES = 1 << 20
STANDARD_INPUT = Path("/dev/stdin")
_EXCERPT_PIECES, _PIECE_BYTES = 16, 1 << 14


class ByteBlock(NamedTuple):
    data: bytes
    lost: int = 0
    """Bytes missing just before these."""


class Extent(NamedTuple):
    offset: int
    size: int
    lost: int = 0
    """Bytes that the recorder missed just before these."""


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn the system's complaints about an input into ours."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or name}: {error.strerror or error}.") from None


class Feed(ABC):
    name: str
    paths: tuple[Path, ...] = ()
    size: int | None = None
    """In bytes; None for a live feed."""
    can_wait = True
    notes: tuple[str, ...] = ()

    @abstractmethod
    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        """Yield the bytes. A live feed yields an empty block whenever it has waited in vain for a while."""

    def excerpt(self) -> bytes:
        """Pieces from all over the feed that start on multiples of 16 bytes; nothing for a live feed."""
        return b""

    def close(self) -> None:  # noqa: B027
        """Release what opening took."""


class FileFeed(Feed):
    """Stretches of a finished file, by default all of it."""

    size: int

    def __init__(self, path: Path, extents: Sequence[Extent] | None = None) -> None:
        self.name, self.paths = str(path), (path,)
        with reading(path), path.open("rb") as file:
            self.extents = [Extent(0, file.seek(0, os.SEEK_END))] if extents is None else extents
        self.size = sum(extent.size for extent in self.extents)

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        with reading(self.name), self.paths[0].open("rb") as file:
            for offset, left, lost in self.extents:
                file.seek(offset)
                while left and not stop.is_set():
                    if not (data := file.read(min(left, BLOCK_BYTES))):
                        raise InputError(f"{self.name} shrank while it was read. Decode a copy of it.")
                    yield ByteBlock(data, lost)
                    left, lost = left - len(data), 0

    def excerpt(self) -> bytes:
        offset, size, _ = max(self.extents, key=lambda extent: extent.size, default=Extent(0, 0))
        step = max(size // _EXCERPT_PIECES // 16 * 16, _PIECE_BYTES)
        with reading(self.name), self.paths[0].open("rb") as file:
            return b"".join(
                os.pread(file.fileno(), min(_PIECE_BYTES, size - start), offset + start)
                for start in range(0, size, step)
            )


class StreamFeed(Feed):
    """A pipe or device until its writer closes it, or a growing file; either until it has been idle."""

    def __init__(self, path: Path, *, follow: bool = False, idle_timeout: float | None = None) -> None:
        self.name = "standard input" if path == STANDARD_INPUT else str(path)
        self.paths = (path,)
        self._idle_timeout = idle_timeout
        self._head = b""
        self._ended = False
        with reading(self.name):
            # Without O_NONBLOCK, opening a FIFO would wait for its writer beyond the reach of `stop`.
            opened = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            self._file = os.fdopen(opened, "rb", buffering=0)
        if self._file.isatty():
            self.close()
            raise InputError(f"{self.name} is a terminal. Pipe samples into it, or name a file.")
        self._follow = follow and stat.S_ISREG(os.fstat(opened).st_mode)
        self._poller = select.poll()
        self._poller.register(opened, select.POLLIN)
        self._last_arrival = time.monotonic()

    def peek(self, size: int) -> bytes:
        """Wait for the first `size` bytes, or as many as ever come. They stay in the feed."""
        while len(self._head) < size and not self._ended:
            self._head += self._read()
        return self._head[:size]

    def skip(self, size: int) -> None:
        """Drop bytes that `peek` has returned."""
        self._head = self._head[size:]

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        try:
            yield ByteBlock(self._head)
            self._last_arrival = time.monotonic()
            while not (self._ended or stop.is_set()):
                yield ByteBlock(self._read())
        finally:
            self.close()

    def close(self) -> None:
        self._file.close()

    def _read(self) -> bytes:
        with reading(self.name):
            data = self._file.read(BLOCK_BYTES) if self._poller.poll(POLL_SECONDS * 1e3) else None
            if data == b"" and self._follow:
                if os.fstat(self._file.fileno()).st_size < self._file.tell():
                    raise InputError(f"{self.name} shrank: its recorder began anew. Run decode again.")
                time.sleep(POLL_SECONDS)
            elif data == b"":
                self._ended = True
        if data:
            self._last_arrival = time.monotonic()
        elif self._idle_timeout and time.monotonic() - self._last_arrival > self._idle_timeout:
            self._ended = True
        return data or b""


class FedSource(Source):
    """A source that parses the bytes of a feed."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self.paths, self.live, self.can_wait = feed.paths, feed.size is None, feed.can_wait

    def close(self) -> None:
        self.feed.close()
