"""The frames that wait for the pipeline, and which of them go in together.

The front end's second half: it sends waiting frames into the pipeline as credits allow.
"""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import trio

from streamrx.runtime.actors.port import Port
from streamrx.runtime.ledger import MAX_BYTES, Entry
from streamrx.stages.numbering import SINK
from streamrx.stages.phy.ppdu import FrameFormat, Header
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import BatchFeed
from streamrx.stages.turbo.messages import Array, Credit, MessageError
from streamrx.stages.turbo.stage import MAX_OPEN_BATCHES
from streamrx.timing.replay import RecordedTicks
from streamrx.timing.wall import TraceLog
from streamrx.transport.links import sleep_until_ns
from streamrx.wiring.protocol import Data

# Long and wide frames get fewer lanes. These count symbols of 20 MHz, on all lanes.
_MAX_SYMBOLS = 1 << 15
"""As if all frames were the longest: the estimator spends time on a lane whose frame has ended."""
_MAX_SHARED_SYMBOLS = 1 << 13
"""As if all were the shortest. The last decoder holds at least these at once, at twice the tones' size."""
_MAX_TAPPED_SYMBOLS = 256
# So that the estimate for a pair of symbols, eight antennas and four streams fits one message.
_MAX_CELLS = 1 << 14


class _BatchKind(NamedTuple):
    format: FrameFormat
    is_tapped: bool
    timing: Hashable
    """What else sets the ticks, or the modelled times."""


class WaitingRoom:
    """A queue for each kind of frame. Frames of a kind can share a batch, of at most `lanes`."""

    def __init__(self, design: Design, lanes: int) -> None:
        self._design, self._lanes = design, lanes
        self._queues: dict[_BatchKind, deque[tuple[Entry, Header]]] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, entry: Entry, header: Header, is_tapped: bool) -> None:
        design, format = self._design, header.format
        if design.shares_lengths(format) and not is_tapped:
            timing: Hashable = format.code.look_ahead_in(header.symbols // format.symbols_at_once)
        else:
            timing = header.symbols, header.short_gi and design.costs is not None
        self._queues.setdefault(_BatchKind(format, is_tapped, timing), deque()).append((entry, header))

    @property
    def has_full_batch(self) -> bool:
        return any(map(self._is_full, self._queues))

    def take(self, due_before: float) -> list[Entry]:
        """The oldest frame and those that go with it, the longest first.

        A batch that is not full goes only if it has a frame that starts before the sample `due_before`.
        """
        kinds = [
            kind
            for kind, queue in self._queues.items()
            if queue[0][0].burst.start < due_before or self._is_full(kind)
        ]
        if not kinds:
            return []
        kind = min(kinds, key=lambda each: self._queues[each][0][0].index)
        queue = self._queues[kind]
        taken = [queue.popleft() for _ in range(self._fitting(kind))]
        if not queue:
            del self._queues[kind]
        return [entry for entry, _ in sorted(taken, key=lambda each: -each[1].symbols)]

    def _is_full(self, kind: _BatchKind) -> bool:
        return (count := self._fitting(kind)) == self._lanes or count < len(self._queues[kind])

    def _fitting(self, kind: _BatchKind) -> int:
        """How many from the head of its queue make a batch: at least one."""
        format, lengths, size = kind.format, [], 0
        for entry, header in islice(self._queues[kind], min(self._lanes, _MAX_CELLS // format.tones)):
            lengths.append(header.symbols * format.subchannels)
            size += entry.bytes
            if len(lengths) > 1 and (
                size > MAX_BYTES
                or len(lengths) * max(lengths) > (_MAX_TAPPED_SYMBOLS if kind.is_tapped else _MAX_SYMBOLS)
                or len(lengths) * min(lengths) > _MAX_SHARED_SYMBOLS
            ):
                return len(lengths) - 1
        return len(lengths)


_ENOUGH_FRAMES = 64
"""To keep the front end's own process busy. It never waits for a link, so more would only take memory."""


@dataclass(frozen=True)
class Pacing:
    design: Design
    lanes: int
    replicas: int
    credits: int
    """The most batches in a replica at once."""
    has_local_replica: bool
    """Whether the first replica is wholly in the front end's process."""
    symbol_ns: int
    """The symbol clock's period; 0 for none."""
    wants_details: Callable[[int], bool]
    recorded: RecordedTicks | None
    wants_csi: bool


class _Flight(NamedTuple):
    batch: Batch
    arriving: Entry | None = None
    """The frame, if it was sent alone before its last sample had come."""
    replica: int = 0
    """The one that it was last sent to."""

    @property
    def ready(self) -> float:
        """How many symbols can be sent."""
        if self.arriving is None or self.arriving.ready is None:
            return math.inf
        return self.arriving.ready // self.batch.format.symbols_at_once


class Dispatcher:
    """Whole frames share lanes. When none is waiting, a frame that is still arriving goes in by itself."""

    def __init__(self, port: Port, pacing: Pacing, log: TraceLog | None) -> None:
        self.completed = 0
        self._port, self._pacing, self._log = port, pacing, log
        self._waiting = WaitingRoom(pacing.design, pacing.lanes)
        self._due_before = math.inf
        self._is_cramped: Callable[[], bool] = lambda: False
        self._arriving: Entry | None = None
        self._is_arriving_sent = False
        self._flying: dict[int, _Flight] = {}
        self._again: deque[_Flight] = deque()
        # A random first number keeps a stray message of another run from being taken for one of ours.
        self._number = secrets.randbits(31)
        self._open = False
        self._next_symbol_ns = 0
        self._sleeper = trio.lowlevel.ParkingLot()
        self._supplier = trio.lowlevel.ParkingLot()

    @property
    def expects_progress(self) -> bool:
        """Whether the pipeline holds a batch that is not just waiting for the input."""
        return any(flight.ready == math.inf for flight in self._flying.values())

    def offer_arriving(self, entry: Entry) -> None:
        """Call this again whenever more of its symbols are ready."""
        self._arriving = entry
        self._sleeper.unpark()

    def take_whole(self, entry: Entry) -> None:
        """Every frame comes here in the end, also one that was arriving or needs no decoding."""
        is_sent, self._arriving, self._is_arriving_sent = self._is_arriving_sent, None, False
        if (header := entry.burst.header) and not entry.frame:
            if self._log:
                self._log.note_frame(entry.index, entry.burst.start, entry.burst.snr_db, entry.symbols_due_ns)
            if not is_sent:
                self._waiting.add(entry, header, self._pacing.wants_details(entry.index))
        self._sleeper.unpark()

    def gather(self, since: float) -> None:
        """More are coming at once, so frames that start from this sample on may wait for a full batch."""
        self._due_before = since
        self._sleeper.unpark()

    def stop_gathering(self) -> None:
        self.gather(math.inf)

    def gather_while_busy(self, is_cramped: Callable[[], bool]) -> None:
        """While no more frames fit in memory, a replica with nothing to do takes a batch that is not full.

        A busy one does not: it will soon make room, and a few long frames cost nearly as much as many.
        """
        self._is_cramped = is_cramped
        self._sleeper.unpark()

    async def wait_until_short(self) -> None:
        """Until no full batch is waiting. Frames that are found sooner would only take up memory."""
        while self._waiting.has_full_batch:
            await self._supplier.park()

    def hold(self) -> None:
        """The pipeline is broken: what is in it is lost, and nothing more goes in."""
        self._open = False
        self._again.extendleft(reversed(self._flying.values()))
        self._flying.clear()

    def resend(self) -> None:
        """The pipeline is whole."""
        self._open = True
        self._sleeper.unpark()

    async def collect_credits(self) -> None:
        while True:
            is_empty = self._port.collect(self._take_credit)
            await (self._port.inbox.wait() if is_empty else trio.lowlevel.checkpoint())

    def _take_credit(self, message: Data) -> None:
        if type(message) is not Credit:
            raise MessageError("the front end takes only credits")
        if self._flying.pop(message.batch, None):
            self.completed += 1
            self._sleeper.unpark()

    async def run(self) -> None:
        while True:
            start = time.monotonic_ns()
            if (replica := self._replica_with_credit()) is None or not (flight := self._next_flight()):
                await self._sleeper.park()
                continue
            await self._send(flight, replica, start)
            await trio.lowlevel.checkpoint()

    def _replica_with_credit(self) -> int | None:
        """The one with least to do. The first shares its process with the front end, and so comes last."""
        if not self._open or self._number - min(self._flying, default=self._number) >= MAX_OPEN_BATCHES:
            return None
        held: list[list[int]] = [[] for _ in range(self._pacing.replicas)]
        for flight in self._flying.values():
            held[flight.replica].append(len(flight.batch.frames))
        able = [replica for replica, batches in enumerate(held) if len(batches) < self._pacing.credits]
        if self._pacing.has_local_replica and 0 in able and sum(held[0]) > _ENOUGH_FRAMES:
            able.remove(0)
        return min(reversed(able), key=lambda replica: len(held[replica]), default=None)

    def _next_flight(self) -> _Flight | None:
        if self._again:
            return self._again.popleft()
        if self._waiting:
            entries = self._waiting.take(math.inf if self._is_in_a_hurry() else self._due_before)
            self._supplier.unpark()
            return _Flight(self._batch_of(entries)) if entries else None
        if not (entry := self._arriving) or self._is_arriving_sent:
            return None
        self._is_arriving_sent = True
        return _Flight(self._batch_of([entry]), entry)

    def _is_in_a_hurry(self) -> bool:
        """Also for the very first frames, so that a user soon sees something."""
        busy = {flight.replica for flight in self._flying.values()}
        return not (self.completed or busy) or (len(busy) < self._pacing.replicas and self._is_cramped())

    def _batch_of(self, entries: list[Entry]) -> Batch:
        return Batch(
            tuple(entry.index for entry in entries),
            tuple(entry.burst.header for entry in entries if entry.burst.header),
            [entry.burst.observation for entry in entries if entry.burst.observation],
            self._pacing.wants_details(entries[0].index),
            self._recorded_ticks(entries[0]),
            self._pacing.wants_csi,
        )

    def _recorded_ticks(self, entry: Entry) -> Array | None:
        recorded, burst = self._pacing.recorded, entry.burst
        if not (recorded and burst.header):
            return None
        symbols = burst.header.symbols // burst.header.format.symbols_at_once
        return recorded.of(entry.index, burst.start, burst.end, burst.snr_db, symbols)

    async def _send(self, flight: _Flight, replica: int, start: int) -> None:
        batch, number = flight.batch, self._number
        period = self._pacing.symbol_ns * batch.format.symbols_at_once
        self._number += 1
        self._flying[number] = flight._replace(replica=replica)
        if self._log:
            self._log.note_batch(number, batch.frames, batch.format.symbols_at_once)
        feed = BatchFeed(self._pacing.design, batch, number, min(self._flying))
        self._port.finish_work(start, feed.opening(SINK), replica)
        self._next_symbol_ns = max(self._next_symbol_ns, time.monotonic_ns())
        works = feed.symbols()
        for symbol in range(feed.plan.symbols):
            while symbol >= flight.ready and number in self._flying:
                await self._sleeper.park()
                self._next_symbol_ns = max(self._next_symbol_ns, time.monotonic_ns())
            if period:
                await sleep_until_ns(self._next_symbol_ns)
                self._next_symbol_ns += period
            if number not in self._flying:
                return
            self._port.finish_work(time.monotonic_ns(), next(works), replica)
