"""An actor's end of its links: messages in and out, checked, delayed if so asked, and recorded."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from streamrx.config.delays import Delay, total_delay
from streamrx.runtime.protocol import Data, Probe, data_codec
from streamrx.runtime.rejections import Rejections
from streamrx.runtime.tracing.recorder import ABSENT, Recorder, place_of
from streamrx.stages.pipeline.messages import MessageError
from streamrx.stages.schedule import all_actors, destinations
from streamrx.transport.codec import CodecError
from streamrx.transport.links import DelayLine, Inbox, Outlet

_now = time.monotonic_ns
# A flood of messages must not keep an actor from its work, nor its process from the others.
_MOST_AT_ONCE = 256


class Surroundings(NamedTuple):
    """What the ports of one process share."""

    iterations: int
    delays: Sequence[Delay]
    recorder: Recorder | None
    rejections: Rejections
    on_probe: Callable[[], None]


class Port:
    def __init__(self, name: str, inbox: Inbox, shared: Surroundings) -> None:
        iterations, delays, recorder, self._rejections, self._on_probe = shared
        self.name, self.inbox = name, inbox
        self.progress = 0
        """Pieces of work done."""
        self.is_working = False
        self.delay_lines: list[DelayLine] = []
        actors = all_actors(iterations)
        self._number = actors.index(name)
        self._senders = {
            n: actor for n, actor in enumerate(actors) if name in destinations(actor, iterations)
        }
        self._probed = dict.fromkeys(self._senders, -1)
        self._recorder = recorder
        self._codec = data_codec()
        self._slowdown = total_delay(delays, name, None)
        self._outlets: dict[str, Outlet] = {}
        self._sends: dict[str, Callable[[bytes], None]] = {}
        for receiver in destinations(name, iterations):
            self._sends[receiver] = partial(self._send, receiver)
            if any(delay := total_delay(delays, name, receiver)):
                self.delay_lines.append(DelayLine(self._sends[receiver], *delay))
                self._sends[receiver] = self.delay_lines[-1].send

    def _send(self, receiver: str, data: bytes) -> None:
        if not self._outlets[receiver].send(data):
            self._rejections.add(f"the link from {self.name} to {receiver} was broken")

    def rewire(self, outlets: dict[str, Outlet], generation: int) -> None:
        for outlet in self._outlets.values():
            outlet.close()
        self._outlets = outlets
        for outlet in outlets.values():
            outlet.send(self._codec.encode(Probe(generation), self._number))

    def unheard(self, generation: int) -> list[str]:
        """The links into this actor whose probe has not come."""
        return [
            f"{self._senders[n]} to {self.name}" for n, seen in self._probed.items() if seen != generation
        ]

    def collect(self, accept: Callable[..., None]) -> bool:
        """Hand the waiting messages to `accept`, and say whether the inbox is now empty."""
        for _ in range(_MOST_AT_ONCE):
            taken = _now()
            data = self.inbox.receive_nowait()
            if data is None:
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
            if self._recorder:
                kind, place = self._codec.kinds[type(message)], place_of(message)
                row = [self._number, sender, cause, kind, message.batch, place, len(data), taken, _now()]
                self._recorder.receipts.fromlist(row)
        return False

    def finish_work(
        self,
        start: int,
        posts: Iterable[tuple[tuple[str, ...], Data]] = (),
        batch: int = ABSENT,
        tick: int | None = None,
        symbol: int | None = None,
        estimate: int | None = None,
        feedback: int | None = None,
    ) -> None:
        """Send the messages of a piece of work that began at `start`, and record it."""
        if any(self._slowdown):
            _stay_busy(self._slowdown[0] + random.randint(0, self._slowdown[1]))
        computed = _now()
        for receivers, message in posts:
            data = self._codec.encode(message, self._number, start)
            for receiver in receivers:
                self._sends[receiver](data)
        self.progress += batch != ABSENT
        if self._recorder:
            labels = [ABSENT if label is None else label for label in (tick, symbol, estimate, feedback)]
            self._recorder.works.fromlist([self._number, batch, *labels, start, computed, _now()])


def _stay_busy(duration_ns: int) -> None:
    """As a slower kernel would, hold up the whole process. A sleep overshoots, so its end is polled."""
    due = _now() + duration_ns
    time.sleep(max(duration_ns - 200_000, 0) / 1e9)
    while _now() < due:
        pass
