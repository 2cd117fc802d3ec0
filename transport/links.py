"""ZeroMQ sockets under trio.

Sends never block, because a graph with a cycle could deadlock: whoever uses these links bounds the work
in flight with credits. A message sent down a broken link is lost.
"""

import random
import time
from array import array
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import trio
import zmq
import zmq.backend

Payload = bytes | memoryview
ANNOUNCED, MAY_HAVE_FAR, AWAITED = range(3)
"""An inbox's signals: the messages in its near pipe, whether its far socket is not known to be empty, and a
bit for each sender that it is waiting for. A kernel need not wake it for any other's message."""
ANYONE = -1

_NO_WAIT = int(zmq.DONTWAIT)
# The backend's methods skip the keyword handling of pyzmq's own, which costs as much as the call.
_send: Callable[..., Any] = zmq.backend.Socket.send
_receive: Callable[..., bytes] = zmq.backend.Socket.recv
_current_task, _reschedule = trio.lowlevel.current_task, trio.lowlevel.reschedule
_wait_task_rescheduled = trio.lowlevel.wait_task_rescheduled


class Inbox:
    """The receiving end of any number of links, for one task.

    All senders in its own thread share one `inproc` pipe, and announce each message. It never finds that
    pipe empty, so ZeroMQ need never wake it, and such a message costs no call to the kernel.
    """

    def __init__(self, near: zmq.Socket[bytes], far: zmq.Socket[bytes] | None) -> None:
        """`far` is for other processes, and needs `watch` to be running."""
        self._near, self._far = near, far
        self.sockets = int(near.underlying), int(far.underlying) if far else 0
        self.signals = array("q", [0, far is not None, ANYONE])
        """These two are for a kernel that receives in the place of `receive_nowait`."""
        self.sleeper: trio.lowlevel.Task | None = None
        self._watcher = trio.lowlevel.ParkingLot()
        self._abort = self._stop_waiting

    def receive_nowait(self) -> bytes | None:
        if self.signals[ANNOUNCED]:
            self.signals[ANNOUNCED] -= 1
            return _receive(self._near, _NO_WAIT)
        if self.signals[MAY_HAVE_FAR]:
            try:
                return _receive(self._far, _NO_WAIT)
            except zmq.Again:
                self.signals[MAY_HAVE_FAR] = False
                self.keep_watch()
        return None

    def keep_watch(self) -> None:
        """Call it when the far socket may have been found empty."""
        if self._watcher and not self.signals[MAY_HAVE_FAR]:
            self._watcher.unpark()

    def wait(self) -> Awaitable[None]:
        """After it has been found empty, wait until it may not be. Await the result at once."""
        if self.signals[ANNOUNCED] or self.signals[MAY_HAVE_FAR]:
            return trio.lowlevel.checkpoint()
        self.sleeper = _current_task()
        return _wait_task_rescheduled(self._abort)

    def wake(self) -> None:
        if task := self.sleeper:
            self.sleeper = None
            _reschedule(task)

    async def watch(self) -> None:
        """ZeroMQ's descriptor signals a change, and so means nothing until the socket has been drained."""
        assert self._far
        while True:
            if self.signals[MAY_HAVE_FAR]:
                await self._watcher.park()
            await trio.lowlevel.wait_readable(self._far.fileno())
            self.signals[MAY_HAVE_FAR] = True
            self.wake()

    def _stop_waiting(self, _: object) -> trio.lowlevel.Abort:
        self.sleeper = None
        return trio.lowlevel.Abort.SUCCEEDED


class Outlet:
    """The sending end of one link. With a `neighbour`, the socket is that inbox's own."""

    def __init__(self, socket: zmq.Socket[bytes], neighbour: Inbox | None) -> None:
        self._socket, self.neighbour = socket, neighbour
        self.addresses = int(socket.underlying), neighbour.signals.buffer_info()[0] if neighbour else 0
        """For a kernel that sends in the place of `send`: the socket, and any neighbour's signals."""

    def send(self, data: Payload) -> bool:
        """False if the link is known to be broken."""
        try:
            _send(self._socket, data, _NO_WAIT)
        except zmq.Again:
            return False
        if inbox := self.neighbour:
            inbox.signals[ANNOUNCED] += 1
            inbox.wake()
        return True

    def close(self) -> None:
        if not self.neighbour:
            self._socket.close()


class DelayLine:
    """Holds each message for `delay_ns` plus a uniform draw below `jitter_ns`, and keeps their order."""

    def __init__(self, send: Callable[[Payload], object], delay_ns: int, jitter_ns: int) -> None:
        self._send = send
        self._draw = partial(random.Random().randint, delay_ns, delay_ns + jitter_ns)
        self._held: deque[tuple[int, Payload]] = deque()
        self._sleeper = trio.lowlevel.ParkingLot()

    def send(self, data: Payload) -> None:
        self._held.append((time.monotonic_ns() + self._draw(), bytes(data)))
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
