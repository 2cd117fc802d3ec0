"""Feeds that a thread of their own fills, because their sender may not wait."""

import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from threading import Condition, Event, Thread

from streamrx.sources.base import POLL_SECONDS, Stamp
from streamrx.sources.feeds import BLOCK_BYTES, ByteBlock, Feed

BUFFER_BYTES = 64 << 20
_BLOCK_OVERHEAD = 128


class Backlog:
    """A queue from a feed's thread to its reader. When it is full, the oldest blocks count as lost.

    A thread whose sender can wait avoids that with `wait_for_room`.
    """

    def __init__(self) -> None:
        self._blocks: deque[ByteBlock] = deque()
        self._size = self._lost = 0
        self._dropped_stamp: Stamp | None = None
        self._changed = Condition()

    @property
    def size(self) -> int:
        """In bytes."""
        with self._changed:
            return self._size - _BLOCK_OVERHEAD * len(self._blocks)

    def wait_for_room(self) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._size < 4 * BLOCK_BYTES, POLL_SECONDS)

    def put(self, block: ByteBlock) -> None:
        with self._changed:
            while self._blocks and self._size + len(block.data) > BUFFER_BYTES:
                oldest = self._pop()
                self._lost += oldest.lost + len(oldest.data)
                if oldest.stamp:  # Its frequency and its rate still hold.
                    self._dropped_stamp = oldest.stamp._replace(time_ns=None)
            self._blocks.append(block)
            self._size += len(block.data) + _BLOCK_OVERHEAD
            self._changed.notify_all()

    def take(self) -> ByteBlock:
        """All that is there up to the next gap or stamp, as one block; an empty one if nothing comes soon."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._blocks, POLL_SECONDS):
                return ByteBlock(b"")
            first = self._pop()
            parts, size = [first.data], len(first.data)
            while self._blocks and not (self._blocks[0].lost or self._blocks[0].stamp) and size < BLOCK_BYTES:
                parts.append(self._pop().data)
                size += len(parts[-1])
            lost, stamp = self._lost + first.lost, first.stamp or self._dropped_stamp
            self._lost, self._dropped_stamp = 0, None
            self._changed.notify_all()
        return ByteBlock(b"".join(parts), lost, stamp)

    def _pop(self) -> ByteBlock:
        block = self._blocks.popleft()
        self._size -= len(block.data) + _BLOCK_OVERHEAD
        return block


class ThreadedFeed(Feed):
    """Its thread starts when reading begins. What that raises is raised after the last of its blocks."""

    live = True

    def __init__(self, name: str, idle_timeout: float | None) -> None:
        self.name, self._idle_timeout = name, idle_timeout
        self._failure: Exception | None = None
        self._done, self._backlog = Event(), Backlog()
        self._thread: Thread | None = None

    @abstractmethod
    def _receive(self, backlog: Backlog, done: Event) -> None:
        """Fill the backlog until `done` is set."""

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        backlog = self._backlog
        self._thread = Thread(target=self._run, args=(backlog,), name="live-source", daemon=True)
        self._thread.start()
        try:
            last_arrival = time.monotonic()
            while not stop.is_set():
                failure, block = self._failure, backlog.take()
                if block == ByteBlock(b""):
                    if failure:
                        raise failure
                    if self._idle_timeout and time.monotonic() - last_arrival > self._idle_timeout:
                        break
                yield block
                if block.data:
                    last_arrival = time.monotonic()
        finally:
            self.close()

    def backlog(self) -> int:
        return self._backlog.size

    def close(self) -> None:
        self._done.set()
        if self._thread:
            self._thread.join()

    def _run(self, backlog: Backlog) -> None:
        try:
            self._receive(backlog, self._done)
        except Exception as error:
            self._failure = error
