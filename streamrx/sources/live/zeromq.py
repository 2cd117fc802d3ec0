"""Bytes from a ZeroMQ PUSH, PUB or REP socket, such as GNU Radio's sinks."""

import re
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import pairwise
from threading import Event

import zmq

from streamrx.errors import InputError
from streamrx.sources.base import POLL_SECONDS, Source, Stamp
from streamrx.sources.clock import Clocked
from streamrx.sources.feeds import ByteBlock
from streamrx.sources.formats.gnuradio import TaggedMessage, split_header, stamp_of
from streamrx.sources.formats.raw import open_raw
from streamrx.sources.live.backlog import Backlog, ThreadedFeed
from streamrx.sources.options import SourceOptions

MAX_MESSAGE_BYTES = 64 << 20
_QUEUED_MESSAGES = 256
_KINDS = {"pull": zmq.PULL, "sub": zmq.SUB, "req": zmq.DEALER}
"""Unlike REQ, a DEALER may ask again when a sender has been restarted."""
_REQUEST = b"", struct.pack("<I", 1 << 17)
"""To a REP sink: the most items that it should send."""
_ASK_AGAIN_SECONDS = 2.0


def open_zeromq(address: str, options: SourceOptions) -> Source:
    if options.container:
        raise InputError(f"A ZeroMQ address carries bare samples, not {options.container}.")
    return Clocked(open_raw(ZeroMqFeed(address, options), options), address, options)


class ZeroMqFeed(ThreadedFeed):
    """It connects when reading begins. `can_wait` is settled before the first bytes are yielded."""

    def __init__(self, address: str, options: SourceOptions) -> None:
        super().__init__(address, options.idle_timeout)
        self.can_wait = options.socket != "sub"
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

    def _receive(self, backlog: Backlog, done: Event) -> None:
        try:
            with zmq.Context() as context, ExitStack() as stack:
                # The handshake lets only the matching kind of socket through, so try them all.
                sockets = [stack.enter_context(self._connect(context, kind)) for kind in self._kinds]
                while not done.is_set():
                    if (not self.can_wait or backlog.wait_for_room()) and (socket := self._ready(sockets)):
                        for other in set(sockets) - {socket}:
                            other.close()
                        sockets, self.can_wait = [socket], socket.type != zmq.SUB
                        for block in self._blocks(socket.recv_multipart()[-1]):  # a key may come first
                            backlog.put(block)
                        self._next_request = 0.0
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {self.name}: {error}. Check the address.") from None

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
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, _QUEUED_MESSAGES, MAX_MESSAGE_BYTES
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
