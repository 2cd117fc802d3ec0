"""The front end's first half: from a source's chunks to tasks in the ledger."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import trio

from streamrx.runtime.actors.port import Port
from streamrx.runtime.attempts import Task
from streamrx.runtime.dispatcher import Dispatcher
from streamrx.runtime.ledger import Ledger
from streamrx.runtime.reader import Arrival, Reader
from streamrx.runtime.timetable import Timetable
from streamrx.sources.base import Chunk, Source
from streamrx.stages.burst import Burst
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.measure import Wants
from streamrx.stages.reasons import Cause, Reason

_QUIET_SECONDS = 0.05
_GATHERING_SECONDS = 0.2
"""Of a recording. No frame waits for longer than that for others to share its batch."""
# A shed frame leaves only a small note, so the ledger may hold many more of them.
_SHEDDING_ALLOWANCE = 16


class IntakeChoices(NamedTuple):
    wants: Wants
    cuts_through: bool
    """Whether a frame may enter the pipeline while it is still arriving."""
    times_symbols: bool


class Intake:
    def __init__(
        self, source: Source, acquire: Callable[[], Acquisition], ledger: Ledger, choices: IntakeChoices
    ) -> None:
        self.samples = self._lost = 0
        self.reader = Reader(source)
        self._source, self._acquire, self._ledger, self._choices = source, acquire, ledger, choices
        self._is_following = False
        """Whether the next burst has been offered to the pipeline already."""
        self._prepare()

    def _prepare(self) -> None:
        """Again, if a stream corrects its rate with its first samples."""
        self._sample_rate, self.acquisition = self._source.sample_rate, self._acquire()
        self._timetable = Timetable(self._source, self.acquisition.bandwidth_mhz)

    async def run(self, port: Port, dispatcher: Dispatcher) -> None:
        """Read the source to its end. The `dispatcher` is told how long frames may wait for others."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.reader.run)
            arrivals: list[Arrival] | None = None
            while arrivals != []:
                with trio.move_on_after(_QUIET_SECONDS if arrivals else math.inf):
                    arrivals = None
                    arrivals = await self.reader.take()
                if arrivals is None:
                    dispatcher.gather(math.inf)
                    if self._source.live:  # The frames that the resampler holds must not wait for more.
                        await self._admit(self.acquisition.pause(), dispatcher)
                for arrival in arrivals or ():
                    await self._wait_for_room(dispatcher, 1 if self._source.can_wait else _SHEDDING_ALLOWANCE)
                    await self._take_chunk(*arrival, port, dispatcher)
                if self._choices.cuts_through:
                    self._follow_arriving(dispatcher)
        await self._admit(self.acquisition.finish(), dispatcher)
        dispatcher.gather(math.inf)
        self._ledger.close()

    async def _wait_for_room(self, dispatcher: Dispatcher, allowance: int = 1) -> None:
        await dispatcher.wait_for_room(allowance, is_patient=not self._source.live)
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
        if not self._is_following and (self.reader.has_backlog or ledger.is_full()):
            return
        if (arriving := self.acquisition.arriving()) and len(arriving.burst.observations) == 1:
            task = Task(ledger.found, arriving.burst, 0, self._choices.wants.of_frame(ledger.found))
            if next(each for each in ledger.attempts if each.takes(task)) is dispatcher:
                self._is_following = True
                dispatcher.follow(task, arriving.symbols)

    async def _admit(self, bursts: list[Burst], dispatcher: Dispatcher) -> bool:
        """Returns whether it had to wait for room, as the details of one chunk's frames can make it."""
        ledger, has_waited = self._ledger, False
        for burst in bursts:
            if not self._is_following and ledger.is_full():
                if not self._source.can_wait and burst.observations:
                    burst = burst.without_observations(Reason.of(Cause.BEHIND))
                elif self._source.can_wait and self._choices.wants.of_frame(ledger.found).details:
                    await self._wait_for_room(dispatcher)
                    has_waited = True
            self._enter(burst)
            if self._is_following:
                self._is_following = False
                dispatcher.follow(None)
        return has_waited

    def _enter(self, burst: Burst) -> None:
        """A burst that is not decoded gives one frame, and any other one for each user."""
        ledger, timetable, choices = self._ledger, self._timetable, self._choices
        due_ns, stamp = timetable.end_of(burst), timetable.stamps.at(burst.start)
        for place in range(len(burst.observations) or 1):
            symbols_due_ns = (
                timetable.symbols_of(burst, place) if choices.times_symbols and burst.observations else None
            )
            wants = choices.wants.of_frame(ledger.found)
            ledger.enter(Task(ledger.found, burst, place, wants, due_ns, symbols_due_ns), stamp)
