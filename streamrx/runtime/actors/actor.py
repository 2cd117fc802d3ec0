"""The one loop that binds a stage to its links and times it."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import trio

from streamrx.errors import RunError
from streamrx.runtime.protocol import Data, Probe, data_codec
from streamrx.runtime.tracing.recorder import ABSENT, Recorder, place_of
from streamrx.config.runtime import Delay, total_delay
from streamrx.stages.pipeline.graph import FRONT_END, SINK, destinations, turbo_actors
from streamrx.stages.pipeline.messages import MessageError
from streamrx.stages.pipeline.stage import Stage
from streamrx.transport.codec import CodecError
from streamrx.transport.links import DelayLine, Inbox, Outlet

_now = time.monotonic_ns
# A flood of messages must not keep an actor from its work, nor its process from the others.
_MOST_AT_ONCE = 256


@cache
def all_actors(iterations: int) -> tuple[str, ...]:
    """On the wire and in records, an actor is its place here."""
    return (FRONT_END, *turbo_actors(iterations), SINK)


class Port:
    """An actor's inbox and outlets."""

    def __init__(
        self, name: str, iterations: int, inbox: Inbox, delays: Sequence[Delay], recorder: Recorder | None
    ) -> None:
        self.name, self.inbox = name, inbox
        self.progress = 0
        """Pieces of work done."""
        self.rejected = 0
        """Messages that were ill-formed, or did not fit."""
        self.on_probe: Callable[[], None] = lambda: None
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
        self._delayed: dict[str, Callable[[bytes], None]] = {}
        for receiver in destinations(name, iterations):
            if any(delay := total_delay(delays, name, receiver)):
                self._delay_link(receiver, *delay)

    def _delay_link(self, receiver: str, fixed_ns: int, jitter_ns: int) -> None:
        line = DelayLine(lambda data: self._outlets[receiver].send(data), fixed_ns, jitter_ns)
        self.delay_lines.append(line)
        self._delayed[receiver] = line.send

    def rewire(self, outlets: dict[str, Outlet], generation: int) -> None:
        for outlet in self._outlets.values():
            outlet.close()
        self._outlets = outlets
        self._sends = {receiver: outlet.send for receiver, outlet in outlets.items()} | self._delayed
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
                if sender not in self._senders:
                    raise MessageError("there is no such link")
                if isinstance(message, Probe):
                    self._probed[sender] = message.generation
                    self.on_probe()
                    continue
                accept(message)
            except (CodecError, MessageError):
                self.rejected += 1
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


async def run_actor(port: Port, stage: Stage, ready: trio.Event) -> None:
    """Take what has come, do one piece of work, send its results, and let the other actors have a turn."""
    await ready.wait()
    try:
        while True:
            is_empty = port.collect(stage.accept)
            start = _now()
            if work := stage.step():
                labels = work.tick, work.symbol, work.estimate, work.feedback
                port.finish_work(start, work.posts, work.opening.batch, *labels)
            if work or not is_empty:
                await trio.lowlevel.checkpoint()
            else:
                await port.inbox.wait()
    except Exception as error:
        raise RunError(f"{port.name} failed: {describe(error)}") from error


def describe(error: BaseException) -> str:
    """An exception and the line that raised it, in one line."""
    import traceback

    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {' '.join(str(error).split()):.300} ({place.filename}, line {place.lineno})"
    )


def _stay_busy(duration_ns: int) -> None:
    """As a slower kernel would, hold up the whole process. A sleep overshoots, so its end is polled."""
    due = _now() + duration_ns
    time.sleep(max(duration_ns - 200_000, 0) / 1e9)
    while _now() < due:
        pass
