"""An actor's end of its links: messages in and out, checked, delayed if so asked, and recorded."""

import random
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from streamrx.config.delays import Delay, total_delay
from streamrx.stages.turbo.links import MessageError
from streamrx.stages.turbo.stage import Work
from streamrx.timing.recorder import Recorder, labels_of, place_of
from streamrx.transport.codec import CodecError
from streamrx.transport.links import DelayLine, Inbox, Outlet, Payload, payload_of
from streamrx.wiring.placement import actors_of, in_replica, receivers_of, replica_of, role_of
from streamrx.wiring.protocol import Probe, Rejections, data_codec

_now = time.monotonic_ns
# A flood of messages must not keep an actor from its work, nor its process from the others.
_MOST_AT_ONCE = 256


class Surroundings(NamedTuple):
    """What the ports of one process share."""

    iterations: int
    replicas: int
    delays: Sequence[Delay]
    recorder: Recorder | None
    rejections: Rejections
    on_probe: Callable[[], None]


class _Route(NamedTuple):
    """The links to one message's receivers."""

    sends: list[Callable[[Payload], None]]
    is_near: bool
    """Whether all of them end in this process."""


class Port:
    def __init__(self, name: str, inbox: Inbox, shared: Surroundings) -> None:
        iterations, replicas, delays, recorder, self._rejections, self._on_probe = shared
        self.name, self.inbox = name, inbox
        self.progress = 0
        """Pieces of work done."""
        self.is_working = False
        self.delay_lines: list[DelayLine] = []
        actors = actors_of(iterations, replicas)
        self._number, self._replica = actors.index(name), replica_of(name)
        self._senders = {
            n: actor for n, actor in enumerate(actors) if name in receivers_of(actor, iterations, replicas)
        }
        self._probed = dict.fromkeys(self._senders, -1)
        self._recorder = recorder
        self._codec = data_codec()
        self._slowdown = total_delay(delays, role_of(name), None)
        self._is_slowed = any(self._slowdown)
        self._outlets: dict[str, Outlet] = {}
        self._routes: dict[tuple[tuple[str, ...], int], _Route] = {}
        self._sends: dict[str, Callable[[Payload], None]] = {}
        for receiver in receivers_of(name, iterations, replicas):
            self._sends[receiver] = partial(self._send, receiver)
            if any(delay := total_delay(delays, role_of(name), role_of(receiver))):
                self.delay_lines.append(DelayLine(self._sends[receiver], *delay))
                self._sends[receiver] = self.delay_lines[-1].send

    def _send(self, receiver: str, data: Payload) -> None:
        if not self._outlets[receiver].send(data):
            self._rejections.add(f"the link from {self.name} to {receiver} was broken")

    def rewire(self, outlets: dict[str, Outlet], generation: int) -> None:
        for outlet in self._outlets.values():
            outlet.close()
        self._outlets, self._routes = outlets, {}
        for outlet in outlets.values():
            outlet.send(self._codec.encode(Probe(generation), self._number))

    def unheard(self, generation: int) -> list[str]:
        """The links into this actor whose probe has not come."""
        return [
            f"{self._senders[n]} to {self.name}" for n, seen in self._probed.items() if seen != generation
        ]

    def collect(self, accept: Callable[..., None]) -> bool:
        """Hand the waiting messages to `accept`, and say whether the inbox is now empty."""
        receive, recorder = self.inbox.receive_nowait, self._recorder
        for _ in range(_MOST_AT_ONCE):
            taken = _now() if recorder else 0
            if (data := receive()) is None:
                return True
            try:
                message, sender, cause = self._codec.decode(data)
            except CodecError as error:
                self._rejections.add(f"at {self.name}: {error}")
                continue
            try:
                if sender not in self._senders:
                    raise MessageError("there is no such link")
                if isinstance(message, Probe):
                    self._probed[sender] = message.generation
                    self._on_probe()
                    continue
                accept(message)
            except MessageError as error:
                origin = self._senders.get(sender, f"actor {sender}")
                self._rejections.add(f"{type(message).__name__} from {origin} to {self.name}: {error}")
                continue
            if recorder:
                kind, place = self._codec.kinds[type(message)], place_of(message)
                size = sum(map(len, data)) if isinstance(data, list) else len(data)
                row = [self._number, sender, cause, kind, message.batch, place, size, taken, _now()]
                recorder.receipts.fromlist(row)
        return False

    def finish_work(self, start: int, work: Work | None = None, replica: int | None = None) -> None:
        """Send the messages of a piece of work that began at `start`, and record it.

        Only the front end has work that belongs to no batch, and only it chooses a `replica`.
        """
        if self._is_slowed:
            _stay_busy(self._slowdown[0] + random.randint(0, self._slowdown[1]))
        computed, replica = _now(), self._replica if replica is None else replica
        if work:
            self.progress += 1
            for roles, message in work.posts:
                sends, is_near = self._routes.get((roles, replica)) or self._route(roles, replica)
                parts, size = self._codec.parts(message, self._number, start)
                data = payload_of(parts, size, len(sends), is_near)
                for send in sends:
                    send(data)
        if self._recorder:
            self._recorder.works.fromlist([self._number, *labels_of(work), start, computed, _now()])

    def _route(self, roles: tuple[str, ...], replica: int) -> _Route:
        receivers = [in_replica(role, replica) for role in roles]
        is_near = all(self._outlets[receiver].is_near for receiver in receivers)
        route = self._routes[roles, replica] = _Route([self._sends[each] for each in receivers], is_near)
        return route


def _stay_busy(duration_ns: int) -> None:
    """As a slower kernel would, hold up the whole process. A sleep overshoots, so its end is polled."""
    due = _now() + duration_ns
    time.sleep(max(duration_ns - 200_000, 0) / 1e9)
    while _now() < due:
        pass
