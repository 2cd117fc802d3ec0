"""Bytes from a ZeroMQ PUSH or PUB socket, such as GNU Radio's sinks."""

import re
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from threading import Condition, Event, Thread

import zmq

from streamrx.errors import InputError
from streamrx.sources.base import POLL_SECONDS
from streamrx.sources.feeds import BLOCK_BYTES, ByteBlock, Feed
from streamrx.sources.live.gnuradio_tags import split_header
from streamrx.sources.options import SourceOptions

BUFFER_BYTES = 64 << 20
MAX_MESSAGE_BYTES = 64 << 20
_QUEUED_MESSAGES = 256
_MESSAGE_OVERHEAD = 128
_KINDS = {"pull": zmq.PULL, "sub": zmq.SUB}


class _Backlog:
    """Blocks on their way from the socket's thread. When it is full, the oldest make way or the new wait."""

    def __init__(self) -> None:
        self._blocks: deque[ByteBlock] = deque()
        self._size = self._lost = 0
        self._changed = Condition()

    def wait_for_room(self) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._size < 4 * BLOCK_BYTES, POLL_SECONDS)

    def put(self, block: ByteBlock) -> None:
        with self._changed:
            while self._blocks and self._size + len(block.data) > BUFFER_BYTES:
                oldest = self._pop()
                self._lost += oldest.lost + len(oldest.data)
            self._blocks.append(block)
            self._size += len(block.data) + _MESSAGE_OVERHEAD
            self._changed.notify_all()

    def take(self) -> ByteBlock:
        """All that is there up to the next gap, as one block; an empty one if nothing comes for a while."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._blocks, POLL_SECONDS):
                return ByteBlock(b"")
            first = self._pop()
            parts, size = [first.data], len(first.data)
            while self._blocks and not self._blocks[0].lost and size < BLOCK_BYTES:
                parts.append(self._pop().data)
                size += len(parts[-1])
            lost, self._lost = self._lost + first.lost, 0
            self._changed.notify_all()
        return ByteBlock(b"".join(parts), lost)

    def _pop(self) -> ByteBlock:
        block = self._blocks.popleft()
        self._size -= len(block.data) + _MESSAGE_OVERHEAD
        return block


class ZeroMqFeed(Feed):
    """It connects when reading begins. `can_wait` is settled before the first bytes are yielded."""

    def __init__(self, address: str, options: SourceOptions) -> None:
        self.name = address
        self.can_wait = options.socket != "sub"
        self._kinds = list(_KINDS.values()) if options.socket == "auto" else [_KINDS[options.socket]]
        self._idle_timeout = options.idle_timeout
        self._failure: Exception | None = None
        self._tagged: bool | None = None
        self._previous: tuple[int, int] | None = None
        self._item_bytes = 0
        form = re.fullmatch(r"ipc://.+|tcp://[^*\s]+:([0-9]{1,5})", address)
        if not form or not 0 < int(form[1] or 1) < 65536:
            raise InputError(
                f"Cannot connect to {address}. Give the sender's address as tcp://HOST:PORT or ipc://PATH, "
                "and let the sender bind."
            )

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        backlog, done = _Backlog(), Event()
        thread = Thread(target=self._receive, args=(backlog, done), name="zeromq-source", daemon=True)
        thread.start()
        try:
            last_arrival = time.monotonic()
            while not stop.is_set():
                block = backlog.take()
                if not block.data and self._failure:
                    raise self._failure
                if (
                    not block.data
                    and self._idle_timeout
                    and time.monotonic() - last_arrival > self._idle_timeout
                ):
                    break
                yield block
                if block.data:
                    last_arrival = time.monotonic()
        finally:
            done.set()
            thread.join()

    def _receive(self, backlog: _Backlog, done: Event) -> None:
        try:
            with zmq.Context() as context, ExitStack() as stack:
                # The handshake lets only the matching kind of socket through, so try them all.
                sockets = [stack.enter_context(self._connect(context, kind)) for kind in self._kinds]
                while not (ready := zmq.select(sockets, [], [], POLL_SECONDS)[0]):
                    if done.is_set():
                        return
                socket = ready[0]
                for other in sockets:
                    if other is not socket:
                        other.close()
                self.can_wait = socket.type == zmq.PULL
                while not done.is_set():
                    if (not self.can_wait or backlog.wait_for_room()) and socket.poll(
                        int(POLL_SECONDS * 1e3)
                    ):
                        backlog.put(self._block(socket.recv_multipart()[-1]))  # a key may come first
        except zmq.ZMQError as error:
            self._failure = InputError(f"Cannot connect to {self.name}: {error}. Check the address.")
        except Exception as error:
            self._failure = error

    def _connect(self, context: "zmq.Context[zmq.Socket[bytes]]", kind: int) -> "zmq.Socket[bytes]":
        socket = context.socket(kind)
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, _QUEUED_MESSAGES, MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in self.name
        if kind == zmq.SUB:
            socket.subscribe(b"")
        try:
            socket.connect(self.name)
        except zmq.ZMQError:
            socket.close()
            raise
        return socket

    def _block(self, message: bytes) -> ByteBlock:
        split = None if self._tagged is False else split_header(message)
        if self._tagged is None and message:
            self._tagged = split is not None
            if not (self._tagged or self.can_wait):
                self.notes += (f"{self.name} passes no tags, so samples that its sender drops go uncounted.",)
        if not self._tagged:
            return ByteBlock(message)
        if split is None:
            # The next sound header shows how much this was.
            self.notes = (f"{self.name} sent a damaged tag header; its samples count as lost.",)
            return ByteBlock(b"")
        return ByteBlock(split[1], self._bytes_missing_before(split[0], len(split[1])))

    def _bytes_missing_before(self, first_item: int, size: int) -> int:
        previous, self._previous = self._previous, (first_item, size)
        if previous is None or (items := first_item - previous[0]) <= 0:
            return 0  # the first message, of this run of the flowgraph
        # Offsets count items, which may be vectors of samples. Their size shows wherever nothing is lost.
        if previous[1] % items == 0:
            self._item_bytes = max(self._item_bytes, previous[1] // items)
        missing = items * (self._item_bytes or 8) - previous[1]
        return missing if 0 < missing < 1 << 48 else 0
