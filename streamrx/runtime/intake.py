"""The front end's first half: from a source's chunks to entries in the ledger."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import trio

from streamrx.frame import Frame, frame_of
from streamrx.runtime.actors.port import Port
from streamrx.runtime.actors.sink import csi_of, details_bytes, sounding_details
from streamrx.runtime.dispatcher import Dispatcher
from streamrx.runtime.ledger import Entry, Ledger
from streamrx.runtime.reader import Arrival, Reader
from streamrx.runtime.timetable import Timetable
from streamrx.sources.base import Chunk, Source
from streamrx.stages.burst import Burst
from streamrx.stages.first_pass import decode_once
from streamrx.stages.frontend.acquisition import Acquisition

_QUIET_SECONDS = 0.05
_GATHERING_SECONDS = 0.2
"""Of a recording. No frame waits for longer than that for others to share its batch."""
# A shed frame leaves only a small note, so the ledger may hold many more of them.
_SHEDDING_ALLOWANCE = 16


class IntakeChoices(NamedTuple):
    wants_triage: Callable[[int], bool]
    """For the frame of this index, as is the next."""
    wants_details: Callable[[int], bool]
    cuts_through: bool
    """Whether a frame may enter the pipeline while it is still arriving."""
    times_symbols: bool
    iterations: int
    wants_csi: bool
    on_triaged: Callable[[Frame], None]
    """Gets each frame that one pass was enough for."""


class Intake:
    def __init__(
        self, source: Source, acquire: Callable[[], Acquisition], ledger: Ledger, choices: IntakeChoices
    ) -> None:
        self.samples = self._lost = 0
        self.reader = Reader(source)
        self._source, self._acquire, self._ledger, self._choices = source, acquire, ledger, choices
        self._arriving: Entry | None = None
        self._prepare()

    def _prepare(self) -> None:
        """Again, if a stream corrects its rate with its first samples."""
        self._sample_rate, self.acquisition = self._source.sample_rate, self._acquire()
        self._timetable = Timetable(self._source, self.acquisition.bandwidth_mhz)

    async def run(self, port: Port, dispatcher: Dispatcher) -> None:
        """Read the source to its end, giving `dispatcher` the frames that the pipeline must decode."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.reader.run)
            arrivals: list[Arrival] | None = None
            while arrivals != []:
                with trio.move_on_after(_QUIET_SECONDS if arrivals else math.inf):
                    arrivals = None
                    arrivals = await self.reader.take()
                if arrivals is None:
                    dispatcher.stop_gathering()
                    if self._source.live:  # The frames that the resampler holds must not wait for more.
                        await self._admit(self.acquisition.pause(), dispatcher)
                for arrival in arrivals or ():
                    await self._wait_for_room(dispatcher, 1 if self._source.can_wait else _SHEDDING_ALLOWANCE)
                    await self._take_chunk(*arrival, port, dispatcher)
                if self._choices.cuts_through:
                    self._follow_arriving(dispatcher)
        await self._admit(self.acquisition.finish(), dispatcher)
        dispatcher.stop_gathering()
        self._ledger.close()

    async def _wait_for_room(self, dispatcher: Dispatcher, allowance: int = 1) -> None:
        if not self._source.live:
            await dispatcher.wait_until_short()
        if self._ledger.is_full(allowance):
            dispatcher.gather_while_busy(partial(self._ledger.is_full, allowance))
            await self._ledger.wait_for_room(allowance)
        if not self._source.live:
            dispatcher.gather(self.samples + self._lost - _GATHERING_SECONDS * self._sample_rate)

    async def _take_chunk(self, chunk: Chunk, read_ns: int, port: Port, dispatcher: Dispatcher) -> None:
        start = time.monotonic_ns()
        if not self.samples and self._source.sample_rate != self._sample_rate:
            self._prepare()
        bursts = self.acquisition.skip(chunk.lost) if chunk.lost else []
        bursts += self.acquisition.push(chunk.samples)
        self._timetable.add(chunk, read_ns)
        has_waited = await self._admit(bursts, dispatcher)
        port.finish_work(time.monotonic_ns() if has_waited else start)
        self.samples += chunk.samples.shape[1]
        self._lost += chunk.lost

    def _follow_arriving(self, dispatcher: Dispatcher) -> None:
        """A receiver that is behind its input gains nothing by this, and does better with whole frames."""
        ledger = self._ledger
        if not self._arriving and (
            self.reader.has_backlog or ledger.is_full() or self._choices.wants_triage(ledger.found)
        ):
            return
        if arriving := self.acquisition.arriving():
            self._arriving = self._arriving or ledger.add(arriving.burst)
            self._arriving.ready = arriving.symbols
            dispatcher.offer_arriving(self._arriving)

    async def _admit(self, bursts: list[Burst], dispatcher: Dispatcher) -> bool:
        """Returns whether it had to wait for room, as the details of one chunk's frames can make it."""
        ledger, has_waited = self._ledger, False
        for burst in bursts:
            entry, self._arriving = self._arriving, None
            wants_details = self._choices.wants_details(entry.index if entry else ledger.found)
            if not entry and wants_details and self._source.can_wait and ledger.is_full():
                await self._wait_for_room(dispatcher)
                has_waited = True
            if not entry and burst.observation and not self._source.can_wait and ledger.is_full():
                reason = "the receiver was too far behind a source that cannot wait"
                burst = dataclasses.replace(
                    burst, header=None, observation=None, fault="dropped", reason=reason
                )
            entry = entry or ledger.add(burst)
            details = 0
            if wants_details and burst.header and burst.observation:
                details = details_bytes(burst.header.format, burst.observation, self._choices.iterations)
            ledger.complete(
                entry, burst, self._timetable.end_of(burst), self._timetable.stamps.at(burst.start), details
            )
            if frame := self._without_the_pipeline(entry):
                ledger.settle(entry, frame)
            elif self._choices.times_symbols:
                entry.symbols_due_ns = self._timetable.symbols_of(burst)
            dispatcher.take_whole(entry)
        return has_waited

    def _without_the_pipeline(self, entry: Entry) -> Frame | None:
        burst = entry.burst
        if not (burst.header and burst.observation):
            return frame_of(entry.index, burst)
        header, seen = burst.header, burst.observation
        if not header.symbols:
            is_wanted = self._choices.wants_details(entry.index)
            frame = frame_of(
                entry.index, burst, details=sounding_details(header.format, seen) if is_wanted else None
            )
        elif self._choices.wants_triage(entry.index):
            if (frame := frame_of(entry.index, burst, decode_once(header, seen))).status != "ok":
                return None
            self._choices.on_triaged(frame)
        else:
            return None
        if self._choices.wants_csi:
            return dataclasses.replace(frame, csi=csi_of(header.format, seen.channel, seen.channel_variance))
        return frame
