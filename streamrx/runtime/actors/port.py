"""An actor's end of its links: messages in and out, checked, delayed if so asked, and recorded."""

import random
import time
from array import array
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from streamrx.config.delays import Delay, total_delay
from streamrx.stages.turbo.job import Post, Work
from streamrx.stages.turbo.links import STREAMS, MessageError, Notice
from streamrx.stages.turbo.stage import Stage, Step
from streamrx.stages.turbo.wire import Bytes, head_of, is_streamed
from streamrx.timing.recorder import ABSENT, NO_WORK, Recorder, labels_of
from streamrx.transport.codec import CodecError
from streamrx.transport.links import DelayLine, Inbox, Outlet, Payload
from streamrx.wiring.placement import actors_of, in_replica, receivers_of, replica_of, role_of
from streamrx.wiring.protocol import Data, Probe, Rejections, data_codec

_now = time.monotonic_ns
# A flood of messages must not keep an actor from its work, nor its process from the others.
MOST_AT_ONCE = 256

Accept = Callable[[Bytes | Notice], None]


class SharedCodec:
    """An opening comes to every actor of a process, one after another, and is read only once."""

    def __init__(self) -> None:
        self._codec = data_codec()
        self.encode, self.kinds = self._codec.encode, self._codec.kinds
        self._latest: tuple[Bytes, tuple[Data, int, int]] | None = None

    def decode(self, data: Bytes) -> tuple[Data, int, int]:
        if not (self._latest and self._latest[0] == data):
            self._latest = data, self._codec.decode(data)
        return self._latest[1]


class Surroundings(NamedTuple):
    """What the ports of one process share."""

    iterations: int
    replicas: int
    delays: Sequence[Delay]
    recorder: Recorder | None
    rejections: Rejections
    on_probe: Callable[[], None]
    codec: SharedCodec


class Port:
    def __init__(self, name: str, inbox: Inbox, shared: Surroundings) -> None:
        iterations, replicas, delays, recorder, self._rejections, self._on_probe, self._codec = shared
        self.name, self.inbox = name, inbox
        self.works_done = array("q", [0])
        """A count that a kernel can raise too."""
        self.is_working = False
        self.delay_lines: list[DelayLine] = []
        actors = actors_of(iterations, replicas)
        self.number, self._replica = actors.index(name), replica_of(name)
        self._senders = {
            n: actor for n, actor in enumerate(actors) if name in receivers_of(actor, iterations, replicas)
        }
        self._generation = 0
        self._probed = dict.fromkeys(self._senders, -1)
        self.recorder = recorder
        self._slowdown = total_delay(delays, role_of(name), None)
        self._is_slowed = any(self._slowdown)
        self._outlets: dict[str, Outlet] = {}
        self._delayed: dict[str, Callable[[Payload], None]] = {}
        for receiver in receivers_of(name, iterations, replicas):
            if any(delay := total_delay(delays, role_of(name), role_of(receiver))):
                self.delay_lines.append(DelayLine(partial(self._send, receiver), *delay))
                self._delayed[receiver] = self.delay_lines[-1].send

    @property
    def progress(self) -> int:
        return self.works_done[0]

    def _send(self, receiver: str, data: Payload) -> None:
        if not self._outlets[receiver].send(data):
            self.note_broken(receiver)

    def note_broken(self, receiver: str) -> None:
        self._rejections.add(f"the link from {self.name} to {receiver} was broken")

    def rewire(self, outlets: dict[str, Outlet], generation: int) -> None:
        for outlet in self._outlets.values():
            outlet.close()
        self._outlets, self._generation = outlets, generation
        for outlet in outlets.values():
            outlet.send(self._codec.encode(Probe(generation), self.number))

    def direct_outlet(self, role: str) -> Outlet | None:
        """The link to the actor with that role, if there is one, and nothing is to hold up its messages."""
        receiver = in_replica(role, self._replica)
        return None if self._is_slowed or receiver in self._delayed else self._outlets.get(receiver)

    @property
    def is_wired(self) -> bool:
        """Whether every link into this actor has brought the probe of its latest wiring."""
        return not self.unheard(self._generation)

    def unheard(self, generation: int) -> list[str]:
        """The links into this actor whose probe has not come."""
        return [
            f"{self._senders[n]} to {self.name}" for n, seen in self._probed.items() if seen != generation
        ]

    def take_turn(self, stage: Stage) -> bool:
        """Take what has come, do one piece of work, and send its results. Says whether there may be more."""
        is_empty, start = self.collect(stage.accept), _now()
        if step := stage.step(start):
            self.finish_step(start, step)
        return bool(step) or not is_empty

    def collect(self, accept: Accept) -> bool:
        """Hand the waiting messages to `accept`, and say whether the inbox is now empty."""
        for _ in range(MOST_AT_ONCE):
            taken = _now()
            if (data := self.inbox.receive_nowait()) is None:
                return True
            self.examine(data, accept, taken)
        return False

    def examine(self, data: bytes, accept: Accept, taken: int) -> None:
        """Hand over one message, which was taken from the inbox at that time, or count it as rejected."""
        message: Bytes | Data
        kind: type
        try:
            if is_streamed(data):
                head = head_of(data)
                message, kind, sender, labels = data, STREAMS[head.link].message, head.sender, labels_of(head)
            else:
                message, sender, cause = self._codec.decode(data)
                kind = type(message)
                labels = sender, cause, self._codec.kinds[kind], getattr(message, "batch", ABSENT), ABSENT
        except (CodecError, MessageError) as error:
            self._rejections.add(f"at {self.name}: {error}")
            return
        try:
            if sender not in self._senders:
                raise MessageError("there is no such link")
            if isinstance(message, Probe):
                self._probed[sender] = message.generation
                self._on_probe()
                return
            accept(message)
        except MessageError as error:
            origin = self._senders.get(sender, f"actor {sender}")
            self._rejections.add(f"{kind.__name__} from {origin} to {self.name}: {error}")
            return
        if self.recorder:
            self.recorder.receipts.extend((self.number, *labels, len(data), taken, _now()))

    def finish_step(self, start: int, step: Step) -> None:
        self.finish_work(start, step.job.latest_work(), step.posts, self._replica)

    def finish_work(
        self, start: int, work: Work = NO_WORK, posts: Sequence[Post] = (), replica: int = 0
    ) -> None:
        """Send the messages of a piece of work that began at `start` to that replica, and record it."""
        if self._is_slowed:
            _stay_busy(self._slowdown[0] + random.randint(0, self._slowdown[1]))
        computed = _now()
        for roles, message in posts:
            data = self._codec.encode(message, self.number, start) if isinstance(message, tuple) else message
            for role in roles:
                receiver = in_replica(role, replica) if replica else role
                if delayed := self._delayed.get(receiver):
                    delayed(data)
                else:
                    self._send(receiver, data)
        self.works_done[0] += work is not NO_WORK
        if self.recorder:
            self.recorder.works.extend((self.number, *work, start, computed, _now()))


def _stay_busy(duration_ns: int) -> None:
    """As a slower kernel would, hold up the whole process. A sleep overshoots, so its end is polled."""
    due = _now() + duration_ns
    time.sleep(max(duration_ns - 200_000, 0) / 1e9)
    while _now() < due:
        pass
