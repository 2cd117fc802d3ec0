"""The buffer of a source whose sender may not wait, and the thread that fills it."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from threading import Condition, Event, Thread
from typing import Generic, NamedTuple, TypeVar

from streamrx.sources.base import POLL_SECONDS, Stamp

BUFFER_BYTES = 64 << 20
_WAITING_BYTES = 4 << 20
"""What is taken ahead from a sender that can wait."""
_PIECE_OVERHEAD = 256
_LEAST_STRETCH = 1 / 8
"""Of the buffer: 26 ms of two antennas' complex64 at 20 MS/s, or about five of the longest frames."""

T = TypeVar("T")


class Piece(NamedTuple, Generic[T]):
    content: T
    length: int
    """In the backlog's unit: bytes, or samples."""
    lost: int = 0
    """Missing just before it, in that unit."""
    stamp: Stamp | None = None


class Backlog(Generic[T]):
    """A queue that never makes its writer wait, unless that asks to `wait_for_room`.

    When it is full it sheds its older half at once, so that a slow reader gets long unbroken stretches, which
    hold whole frames. However slow the reader is, no stretch is cut before it has a least length.
    """

    def __init__(self, unit_bytes: int = 1) -> None:
        self.length = 0
        """Of all that waits. Any thread may read it."""
        self.capacity = BUFFER_BYTES // unit_bytes
        self.writer_waits = False
        """Whether it asks for room before each piece. Nothing is then shed, however large a piece is."""
        self._unit_bytes = unit_bytes
        self._pieces: deque[Piece[T]] = deque()
        self._stretch = 0
        """What has been taken since the last gap."""
        self._changed = Condition()

    def wait_for_room(self) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._bytes < _WAITING_BYTES, POLL_SECONDS)

    def put(self, piece: Piece[T]) -> None:
        with self._changed:
            self._pieces.append(piece)
            self.length += piece.length
            if self._bytes > BUFFER_BYTES and not self.writer_waits:
                self._shed()
            self._changed.notify_all()

    def take(self, joined: int = 0) -> list[Piece[T]]:
        """The oldest piece, or none if nothing comes soon.

        Up to a length of `joined`, those that follow it with no gap and no stamp come too.
        """
        with self._changed:
            if not self._changed.wait_for(lambda: self._pieces, POLL_SECONDS):
                return []
            pieces, before = self._pieces, self.length
            taken = [self._pop()]
            while pieces and not (pieces[0].lost or pieces[0].stamp) and before - self.length < joined:
                taken.append(self._pop())
            self._stretch = (0 if taken[0].lost else self._stretch) + before - self.length
            self._changed.notify_all()
        return taken

    @property
    def _bytes(self) -> int:
        return self.length * self._unit_bytes + len(self._pieces) * _PIECE_OVERHEAD

    def _pop(self) -> Piece[T]:
        self.length -= self._pieces[0].length
        return self._pieces.popleft()

    def _shed(self) -> None:
        pieces, stretch = self._pieces, self._stretch
        spared: list[Piece[T]] = []
        while len(pieces) > 1 and not pieces[0].lost and stretch < _LEAST_STRETCH * self.capacity:
            stretch += pieces[0].length + _PIECE_OVERHEAD // self._unit_bytes
            spared.append(pieces.popleft())
        lost, stamp = 0, None
        while len(pieces) > 1 and self._bytes > BUFFER_BYTES // 2:
            oldest = self._pop()
            lost += oldest.lost + oldest.length
            if oldest.stamp:  # Its frequency and its rate still hold.
                stamp = oldest.stamp._replace(time_ns=None)
        pieces[0] = pieces[0]._replace(lost=pieces[0].lost + lost, stamp=pieces[0].stamp or stamp)
        pieces.extendleft(reversed(spared))


class Filler(Generic[T]):
    """A thread that fills a backlog from when reading begins. What it raises is raised after its pieces."""

    def __init__(
        self, fill: Callable[[Event], None], backlog: Backlog[T], idle_timeout: float | None
    ) -> None:
        """`fill` goes on until its event is set."""
        self._fill, self._backlog, self._idle_timeout = fill, backlog, idle_timeout
        self._failure: Exception | None = None
        self._done, self._last_arrival = Event(), 0.0
        self._thread = Thread(target=self._run, name="live-source", daemon=True)

    def taken(self, stop: Event, joined: int = 0) -> Iterator[list[Piece[T]]]:
        """What `Backlog.take` gives, time after time."""
        self._thread.start()
        self.note_arrival()
        while not stop.is_set():
            failure, pieces = self._failure, self._backlog.take(joined)
            if not pieces:
                if failure:
                    raise failure
                if self._idle_timeout and time.monotonic() - self._last_arrival > self._idle_timeout:
                    return
            yield pieces
            if any(piece.length for piece in pieces):
                self.note_arrival()

    def note_arrival(self) -> None:
        """The input is not idle, even if what came is not in the backlog yet."""
        self._last_arrival = time.monotonic()

    def close(self) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        try:
            self._fill(self._done)
        except Exception as error:
            self._failure = error
