"""Bytes from a ZeroMQ PUSH, PUB or REP socket, such as GNU Radio's sinks."""

import re
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from itertools import pairwise
from threading import Event

import zmq

from streamrx.errors import InputError
from streamrx.sources.backlog import Backlog, Filler, Piece
from streamrx.sources.base import POLL_SECONDS, Source, Stamp
from streamrx.sources.clock import Clocked
from streamrx.sources.feeds import BLOCK_BYTES, ByteBlock, Feed, Gatherer
from streamrx.sources.formats.gnuradio import TaggedMessage, split_header, stamp_of
from streamrx.sources.formats.raw import open_raw
from streamrx.sources.live.zeromq_draining import Drain, can_drain
from streamrx.sources.options import SourceOptions

MAX_MESSAGE_BYTES = 64 << 20
_QUEUED_MESSAGES: dict[int, int] = {zmq.PULL: 256, zmq.DEALER: 256, zmq.SUB: 1 << 14}
"""A PUB sink drops what we cannot queue, so that queue must outlast a stall of our thread."""
_KINDS = {"pull": zmq.PULL, "sub": zmq.SUB, "req": zmq.DEALER}
"""Unlike REQ, a DEALER may ask again when a sender has been restarted."""
_REQUEST = b"", struct.pack("<I", 1 << 17)
"""To a REP sink: the most items that it should send."""
_ASK_AGAIN_SECONDS = 2.0


def open_zeromq(address: str, options: SourceOptions) -> Source:
    if options.container:
        raise InputError(f"A ZeroMQ address carries bare samples, not {options.container}.")
    return Clocked(open_raw(ZeroMqFeed(address, options), options), address, options)


class ZeroMqFeed(Feed):
    """It connects when reading begins. `can_wait` is settled before the first bytes are yielded."""

    live = True

    def __init__(self, address: str, options: SourceOptions) -> None:
        self.name, self.can_wait = address, options.socket != "sub"
        self._backlog: Backlog[bytes] = Backlog()
        self._filler = Filler(self._receive, self._backlog, options.idle_timeout)
        self._can_drain = False
        self._kinds = list(_KINDS.values()) if options.socket == "auto" else [_KINDS[options.socket]]
        self._tagged: bool | None = None
        self._previous: tuple[int, int] | None = None
        self._item_bytes = 0
        self._stamp = Stamp()
        self._next_request = 0.0
        form = re.fullmatch(r"ipc://.+|tcp://[^*\s]+:([0-9]{1,5})", address)
        if not form or not 0 < int(form[1] or 1) < 65536:
            raise InputError(
                f"Cannot connect to {address}. Give the sender's address as tcp://HOST:PORT or ipc://PATH, "
                "and let the sender bind."
            )

    def blocks(self, stop: Event) -> Iterator[ByteBlock]:
        self._can_drain = can_drain()
        try:
            for pieces in self._filler.taken(stop, joined=BLOCK_BYTES // 4):
                data = b"".join(piece.content for piece in pieces)
                yield ByteBlock(data, pieces[0].lost, pieces[0].stamp) if pieces else ByteBlock(b"")
        finally:
            self.close()

    def backlog(self) -> int:
        return self._backlog.length

    def close(self) -> None:
        self._filler.close()

    def _receive(self, done: Event) -> None:
        try:
            with zmq.Context() as context, ExitStack() as stack:
                # The handshake lets only the matching kind of socket through, so try them all.
                sockets = [stack.enter_context(self._connect(context, kind)) for kind in self._kinds]
                while not done.is_set():
                    if self._has_room() and (socket := self._ready(sockets)):
                        for other in set(sockets) - {socket}:
                            other.close()
                        sockets, self.can_wait = [socket], socket.type != zmq.SUB
                        self._backlog.writer_waits = self.can_wait
                        self._take_message(socket.recv_multipart()[-1])  # a key may come first
                        self._next_request = 0.0
                        if self._can_drain and socket.type != zmq.DEALER and self._is_layout_known:
                            self._drain(socket, done)
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {self.name}: {error}. Check the address.") from None

    @property
    def _is_layout_known(self) -> bool:
        return self._tagged is False or self._item_bytes > 0

    def _has_room(self) -> bool:
        return not self.can_wait or self._backlog.wait_for_room()

    def _drain(self, socket: "zmq.Socket[bytes]", done: Event) -> None:
        """From here on, take all the messages that wait at once."""
        gatherer, most_queued = Gatherer(), int(socket.rcvhwm)
        with closing(Drain(socket)) as drain:
            while not done.is_set():
                if not self._has_room():
                    continue
                first_item, size = self._previous or (0, 0)
                next_item = first_item + size // (self._item_bytes or 1)
                data, messages, unusual, is_dry = drain.take(next_item, self._item_bytes)
                if data:
                    self._backlog.put(Piece(data, len(data)))
                    self._previous = next_item, len(data)
                if unusual is not None:
                    self._take_message(unusual)
                gatherer.emptied(messages / most_queued if is_dry else 1)
                if is_dry and not messages:
                    socket.poll(round(1000 * POLL_SECONDS))
                gatherer.wait()

    def _take_message(self, message: bytes) -> None:
        for data, lost, stamp, _ in self._blocks(message):
            self._backlog.put(Piece(data, len(data), lost, stamp))

    def _ready(self, sockets: list["zmq.Socket[bytes]"]) -> "zmq.Socket[bytes] | None":
        """A socket that has a message, or None after a short wait. A REP sink is asked for one first."""
        for socket in sockets:
            if socket.type == zmq.DEALER and time.monotonic() >= self._next_request and not socket.poll(0):
                with suppress(zmq.Again):  # It is not connected.
                    socket.send_multipart(_REQUEST, zmq.DONTWAIT)
                    self._next_request = time.monotonic() + _ASK_AGAIN_SECONDS
        return next(iter(zmq.select(sockets, [], [], POLL_SECONDS)[0]), None)

    def _connect(self, context: "zmq.Context[zmq.Socket[bytes]]", kind: int) -> "zmq.Socket[bytes]":
        socket = context.socket(kind)
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, _QUEUED_MESSAGES[kind], MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in self.name
        socket.immediate = kind == zmq.DEALER
        if kind == zmq.SUB:
            socket.subscribe(b"")
        try:
            socket.connect(self.name)
        except zmq.ZMQError:
            socket.close()
            raise
        return socket

    def _blocks(self, message: bytes) -> Iterator[ByteBlock]:
        split = None if self._tagged is False else split_header(message)
        if self._tagged is None and message:
            self._tagged = split is not None
            if not (self._tagged or self.can_wait):
                self.note(f"{self.name} passes no tags, so samples that its sender drops go uncounted.")
        if not self._tagged:
            yield ByteBlock(message)
        elif split:
            yield from self._cut_at_tags(split)
        else:  # The next sound header shows how much this was.
            self.note(f"{self.name} sent a damaged tag header; its samples count as lost.")

    def _cut_at_tags(self, message: TaggedMessage) -> Iterator[ByteBlock]:
        first_item, items, tags = message
        lost = self._bytes_missing_before(first_item, len(items))
        tags_at = {(item - first_item) * (self._item_bytes or 8): each for item, each in tags.items()}
        cuts = sorted(place for place in tags_at if 0 < place < len(items))
        for start, end in pairwise([0, *cuts, len(items)]):
            if is_tagged := start in tags_at:
                self._stamp = stamp_of(tags_at[start], self._stamp)
            yield ByteBlock(items[start:end], 0 if start else lost, self._stamp if is_tagged else None)

    def _bytes_missing_before(self, first_item: int, size: int) -> int:
        previous, self._previous = self._previous, (first_item, size)
        if previous is None or (items := first_item - previous[0]) <= 0:
            return 0  # the first message, of this run of the flowgraph
        # Offsets count items, which may be vectors of samples. Their size shows wherever nothing is lost.
        if previous[1] % items == 0:
            self._item_bytes = max(self._item_bytes, previous[1] // items)
        missing = items * (self._item_bytes or 8) - previous[1]
        return missing if 0 < missing < 1 << 48 else 0
