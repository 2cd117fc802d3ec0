"""The front end's second half: it sends waiting frames into the pipeline as credits allow."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import trio

from streamrx.runtime.actors.ledger import Entry
from streamrx.runtime.actors.port import Port
from streamrx.runtime.protocol import Data
from streamrx.runtime.tracing.replay import RecordedTicks
from streamrx.runtime.tracing.trace import TraceLog
from streamrx.stages.pipeline.batch import Batch, side_by_side
from streamrx.stages.pipeline.messages import Credit, MessageError
from streamrx.stages.pipeline.stage import MAX_OPEN_BATCHES
from streamrx.stages.schedule import SINK
from streamrx.transport.links import sleep_until_ns

# Long frames get fewer lanes, which bounds a batch's memory.
_MAX_SYMBOLS_A_BATCH = 4096
_MAX_TAPPED_SYMBOLS_A_BATCH = 256
# Wide formats get fewer too, so that the estimate for eight antennas and four streams fits one message.
_MAX_CELLS = 1 << 15


@dataclass(frozen=True)
class Pacing:
    iterations: int
    lanes: int
    credits: int
    """The most batches in the pipeline at once."""
    symbol_ns: int
    """The symbol clock's period; 0 for none."""
    wants_details: Callable[[int], bool]
    recorded: RecordedTicks | None


class Dispatcher:
    def __init__(self, port: Port, pacing: Pacing, log: TraceLog | None) -> None:
        self.completed = 0
        self._port, self._pacing, self._log = port, pacing, log
        self._waiting: dict[Any, deque[Entry]] = {}
        self._flying: dict[int, Batch] = {}
        self._again: deque[Batch] = deque()
        # A random first number keeps a stray message of another run from being taken for one of ours.
        self._number = secrets.randbits(31)
        self._open = False
        self._next_symbol_ns = 0
        self._sleeper = trio.lowlevel.ParkingLot()

    @property
    def in_flight(self) -> bool:
        return bool(self._flying)

    def enqueue(self, entry: Entry) -> None:
        header = entry.burst.header
        assert header
        kind = header.format, header.symbols, self._pacing.wants_details(entry.index)
        self._waiting.setdefault(kind, deque()).append(entry)
        self._sleeper.unpark()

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
            while not (self._has_credit() and (self._again or self._waiting)):
                await self._sleeper.park()
            start = time.monotonic_ns()
            await self._send(self._again.popleft() if self._again else self._next_batch(), start)
            await trio.lowlevel.checkpoint()

    def _has_credit(self) -> bool:
        span = self._number - min(self._flying, default=self._number)
        return self._open and len(self._flying) < self._pacing.credits and span < MAX_OPEN_BATCHES

    def _next_batch(self) -> Batch:
        """The oldest waiting frame, with as many of its kind as are waiting too."""
        kind, queue = min(self._waiting.items(), key=lambda item: item[1][0].index)
        format, symbols, tapped = kind
        budget = _MAX_TAPPED_SYMBOLS_A_BATCH if tapped else _MAX_SYMBOLS_A_BATCH
        lanes = min(len(queue), self._pacing.lanes, budget // symbols, _MAX_CELLS // format.tones)
        entries = [queue.popleft() for _ in range(lanes or 1)]
        if not queue:
            del self._waiting[kind]
        if self._log and not self._log.is_full:
            self._log.frames += [
                (each.index, each.burst.start, round(each.burst.snr_db, 2)) for each in entries
            ]
        recorded = self._pacing.recorded
        return Batch(
            tuple(entry.index for entry in entries),
            tuple(entry.burst.header for entry in entries if entry.burst.header),
            side_by_side([entry.burst.observation for entry in entries if entry.burst.observation]),
            tapped,
            recorded.of(entries[0].index, entries[0].burst) if recorded else None,
        )

    async def _send(self, batch: Batch, start: int) -> None:
        number, period = self._number, self._pacing.symbol_ns
        self._number += 1
        self._flying[number] = batch
        if self._log and not self._log.is_full:
            self._log.batches[number] = batch.frames
        opening = batch.opening_posts(number, min(self._flying), self._pacing.iterations, SINK)
        self._port.finish_work(start, opening, number, tick=-1)
        self._next_symbol_ns = max(self._next_symbol_ns, time.monotonic_ns())
        for symbol, post in enumerate(batch.symbol_posts(number, self._pacing.iterations)):
            if period:
                await sleep_until_ns(self._next_symbol_ns)
                self._next_symbol_ns += period
                if number not in self._flying:
                    return
            self._port.finish_work(time.monotonic_ns(), [post], number, tick=symbol, symbol=symbol)
