"""ZeroMQ sockets under trio.

Sends never block, because a graph with a cycle could deadlock: whoever uses these links bounds the work
in flight with credits. A message sent down a broken link is lost.
"""

import random
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import trio
import zmq
import zmq.backend

_NO_WAIT = int(zmq.DONTWAIT)
_COPY_BELOW_BYTES = 16_384
# The backend's methods skip the keyword handling of pyzmq's own, which costs as much as the call.
_send: Callable[..., Any] = zmq.backend.Socket.send
_receive: Callable[..., Any] = zmq.backend.Socket.recv


class Inbox:
    """The receiving end of any number of links, for one task."""

    def __init__(self, socket: zmq.Socket[bytes], *, private: bool) -> None:
        self._socket = socket
        self._descriptor = socket.fileno()
        self._copy = True
        # Where every sender is in this thread, counting messages saves asking the kernel about them.
        self._private = private
        self._count = 0
        self._sleeper = trio.lowlevel.ParkingLot()

    def receive_nowait(self) -> bytes | memoryview | None:
        if self._private:
            if not self._count:
                return None
            self._count -= 1
        try:
            data: bytes | memoryview = (
                _receive(self._socket, _NO_WAIT)
                if self._copy
                else _receive(self._socket, _NO_WAIT, False).buffer.toreadonly()
            )
        except zmq.Again:
            return None
        self._copy = len(data) < _COPY_BELOW_BYTES
        return data

    async def wait(self) -> None:
        """After `receive_nowait` has returned None, wait until it may not."""
        if not self._private:
            await trio.lowlevel.wait_readable(self._descriptor)
        elif self._count:
            await trio.lowlevel.checkpoint()
        else:
            await self._sleeper.park()

    def ring(self) -> None:
        """Announce a message that was sent from this thread."""
        if self._private:
            self._count += 1
            if self._count == 1:
                self._sleeper.unpark()


class Outlet:
    """The sending end of one link."""

    def __init__(self, socket: zmq.Socket[bytes], neighbour: Inbox | None) -> None:
        self._socket = socket
        self._neighbour = neighbour

    def send(self, data: bytes) -> bool:
        """False if the link is known to be broken."""
        try:
            _send(self._socket, data, _NO_WAIT)
        except zmq.Again:
            return False
        if self._neighbour:
            self._neighbour.ring()
        return True

    def close(self) -> None:
        self._socket.close()


class DelayLine:
    """Holds each message for `delay_ns` plus a uniform draw below `jitter_ns`, and keeps their order."""

    def __init__(self, send: Callable[[bytes], object], delay_ns: int, jitter_ns: int) -> None:
        self._send = send
        self._draw = partial(random.Random().randint, delay_ns, delay_ns + jitter_ns)
        self._held: deque[tuple[int, bytes]] = deque()
        self._sleeper = trio.lowlevel.ParkingLot()

    def send(self, data: bytes) -> None:
        self._held.append((time.monotonic_ns() + self._draw(), data))
        self._sleeper.unpark()

    async def run(self) -> None:
        while True:
            if not self._held:
                await self._sleeper.park()
            due_ns, data = self._held.popleft()
            await sleep_until_ns(due_ns)
            self._send(data)


async def sleep_until_ns(due_ns: int) -> None:
    """On `time.monotonic_ns`. The kernel rounds trio's sleeps up to a millisecond, so the rest is polled."""
    while (left := due_ns - time.monotonic_ns()) > 0:
        await trio.sleep(max(left - 1_200_000, 0) / 1e9)


class Duplex:
    """A ROUTER, DEALER or REP socket. One task receives, and any task of its thread may send."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._waiting = trio.CancelScope()

    def send(self, *parts: bytes) -> None:
        """Drops the message if the peer is gone or far behind."""
        with suppress(zmq.Again):
            self._socket.send_multipart(parts, _NO_WAIT)
        # A send can swallow the wake-up that the receiving task is waiting for.
        self._waiting.cancel()

    async def receive(self) -> list[bytes]:
        await trio.lowlevel.checkpoint()
        while not int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN:
            with trio.CancelScope() as self._waiting:
                await trio.lowlevel.wait_readable(self._socket.fileno())
        return self._socket.recv_multipart(_NO_WAIT)
