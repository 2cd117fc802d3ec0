"""The front end's first half: from a source's chunks to tasks in the ledger."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import trio

from streamrx.runtime.actors.port import Port
from streamrx.runtime.attempts import Task
from streamrx.runtime.budget import LONGEST_HOLD_NS, Budget
from streamrx.runtime.decided import DecidedFrames
from streamrx.runtime.dispatcher import Dispatcher
from streamrx.runtime.edges import Edges
from streamrx.runtime.ledger import Ledger
from streamrx.runtime.levels import rescaled_headers
from streamrx.runtime.preparation import Need, Preparation
from streamrx.runtime.reader import Arrival, Reader
from streamrx.runtime.timetable import Timetable
from streamrx.sources.base import Chunk, PartTally, Source
from streamrx.sources.scale import Scale, Scales
from streamrx.stages.burst import Burst
from streamrx.stages.first_pass.found import Found, Handed, Rows
from streamrx.stages.frontend.acquisition import Acquiring
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.measure import Wants
from streamrx.stages.phy.ppdu import Ppdu
from streamrx.stages.reasons import Cause, Reason

AnyAcquisition = Acquiring[Burst] | Acquiring[Found]

_QUIET_SECONDS, _GLANCE_SECONDS = 0.05, 0.01
_GATHERING_SECONDS = 0.2
"""Of a recording. No frame waits for longer than that for others to share its batch."""
# A shed frame leaves only a small note, so the ledger may hold many more of them.
_SHEDDING_ALLOWANCE = 16


class IntakeChoices(NamedTuple):
    wants: Wants
    cuts_through: bool
    """Whether a frame may enter the pipeline while it is still arriving."""
    is_triage: bool
    is_traced: bool
    times_symbols: bool


class Intake:
    """Under triage, `run` is the block pass's task. The full front end may be a second one."""

    def __init__(
        self, source: Source, acquire: Callable[[], AnyAcquisition], ledger: Ledger, choices: IntakeChoices
    ) -> None:
        self._tally, self._edges = PartTally(source.part), Edges(source.part)
        self.reader, self._scales = Reader(source), Scales()
        self.budget = Budget(source, self.reader, choices.is_triage)
        self._source, self._acquire, self._ledger, self._choices = source, acquire, ledger, choices
        self._is_following = False
        """Whether the next burst has been offered to the pipeline already."""
        self._unentered: deque[Burst | Found] = deque()
        """What `_admit` has not entered yet."""
        self._looker = trio.lowlevel.ParkingLot()
        self._prepare()

    @property
    def samples(self) -> int:
        """How many of the part that is decoded have been taken in."""
        return self._tally.samples

    @property
    def statistics(self) -> Statistics:
        seen = self._edges.own(self.acquisition.statistics, self._tally.samples, self._tally.lost)
        return replace(seen, failed_headers=rescaled_headers(seen.failed_headers, self._scales))

    def _prepare(self) -> None:
        """Again, if a stream corrects its rate with its first samples."""
        self._sample_rate, self.acquisition = self._source.sample_rate, self._acquire()
        self._timetable = Timetable(self._source, self.acquisition.bandwidth_mhz)

    async def run(self, port: Port, dispatcher: Dispatcher, preparation: Preparation) -> None:
        """Read the source to its end. The `dispatcher` is told how long frames may wait for others."""
        self._dispatcher, self._preparation = dispatcher, preparation
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.reader.run)
            nursery.start_soon(self._look_in_spare_time)
            arrivals: list[Arrival] | None = None
            while arrivals != []:
                with trio.move_on_after(_QUIET_SECONDS if arrivals else math.inf):
                    arrivals = None
                    arrivals = await self.reader.take()
                if arrivals is None:
                    self._dispatcher.gather(math.inf)
                    if self._source.live:  # The frames that the resampler holds must not wait for more.
                        await self._admit(self.acquisition.pause())
                        await self._look()
                for arrival in arrivals or ():
                    await self._wait_for_room(1 if self._source.can_wait else _SHEDDING_ALLOWANCE)
                    await self._take_chunk(*arrival, port)
                if self._choices.cuts_through:
                    self._follow_arriving()
                self.budget.review()
            nursery.cancel_scope.cancel()
        await self._admit(self.acquisition.finish())
        while self.acquisition.has_work:
            await self._step_of_look()
            await trio.lowlevel.checkpoint()
        self._dispatcher.gather(math.inf)
        self._ledger.close()

    async def keep_time(self) -> None:
        """End the retries that have held up later frames for too long. It runs until it is cancelled."""
        while True:
            await trio.sleep(_GLANCE_SECONDS)
            if self.budget.is_tight:
                overdue_ns = time.monotonic_ns() - LONGEST_HOLD_NS + round(_GLANCE_SECONDS * 1e9)
                position = self._timetable.position_at(overdue_ns)
                for found in self.acquisition.give_up(position, spares_doubts=not self.budget.is_spent):
                    self._enter(found)
                self._ledger.expire(overdue_ns)
                self._looker.unpark()
            self.budget.review()

    def break_off(self) -> None:
        """After `run` was cancelled: enter the frames that were only waiting for earlier ones."""
        for found in [*self._unentered, *self.acquisition.abandon()]:
            self._enter(found)

    async def _wait_for_room(self, allowance: int = 1) -> None:
        await self._dispatcher.wait_for_room(allowance, is_patient=not self._source.live)
        if not self._source.live:
            self._dispatcher.gather(self.acquisition.position - _GATHERING_SECONDS * self._sample_rate)

    async def _take_chunk(
        self,
        chunk: Chunk,
        read_ns: int,
        scale: Scale,
        port: Port,
    ) -> None:
        start = time.monotonic_ns()
        if not self._tally.position and self._source.sample_rate != self._sample_rate:
            self._prepare()
        self._timetable.add(chunk, read_ns, self.acquisition.oldest)
        self._scales.add(self._tally.position + chunk.lost, scale)
        found = [*self.acquisition.skip(chunk.lost)]
        while self._edges.has_crossed(self._tally.position + chunk.lost):
            self._edges.mark(self.acquisition.statistics)
        found += self.acquisition.push(chunk.samples)
        has_waited = await self._admit(found)
        await self._look()
        port.finish_work(time.monotonic_ns() if has_waited else start)
        self._tally.add(chunk)

    async def _look(self) -> None:
        """Have the full front end do what was put off: at once, unless that must wait for spare time."""
        while self.acquisition.has_work and not self.budget.is_tight:
            await self._step_of_look()
        self._looker.unpark()

    async def _look_in_spare_time(self) -> None:
        while True:
            while not (self.budget.is_tight and self.acquisition.has_work):
                await self._looker.park()
            await self.budget.spare_time(self.acquisition.margin)
            if self.acquisition.has_work:
                await self._step_of_look()

    async def _step_of_look(self) -> None:
        await self._preparation.meet(Need.LOOKS)
        await self._admit(self.acquisition.work(is_likeliest_first=self.budget.is_tight))

    def _follow_arriving(self) -> None:
        """A receiver that is behind its input gains nothing by this, and does better with whole frames."""
        ledger = self._ledger
        if not self._is_following and (self.reader.has_backlog or ledger.is_full()):
            return
        arriving = self.acquisition.arriving()
        if (
            arriving
            and arriving.burst.start in self._source.part.starts
            and _can_cut_through(arriving.burst.ppdu)
        ):
            task = Task(ledger.found, arriving.burst, 0, self._choices.wants.of_frame(ledger.found))
            if next(each for each in ledger.attempts if each.takes(task)) is self._dispatcher:
                self._is_following = True
                self._dispatcher.follow(task, arriving.symbols)

    async def _admit(self, found: Sequence[Burst | Found]) -> bool:
        """Returns whether it had to wait for room, as the details of one chunk's frames can make it."""
        ledger, has_waited = self._ledger, False
        self._unentered += found
        while self._unentered:
            if _needs_attempts(self._unentered[0]):
                await self._preparation.meet(Need.ATTEMPTS)
            wants_details = self._choices.wants.of_frame(ledger.found).is_tapped
            if wants_details and self._source.can_wait and not self._is_following and ledger.is_full():
                await self._wait_for_room()
                has_waited = True
            self._enter(self._unentered.popleft())
            if self._is_following:
                self._is_following = False
                self._dispatcher.follow(None)
        return has_waited

    def _enter(self, found: Burst | Found) -> None:
        if isinstance(found, Rows):
            self._enter_rows(self._edges.admitted(found))
            return
        burst, psdu = found if isinstance(found, Handed) else (found, b"")
        if self._edges.admits(burst.start):
            self._enter_burst(burst, psdu)

    def _enter_rows(self, rows: Rows) -> None:
        if ends := rows.table["end"][: None if self._choices.is_traced else 1].tolist():
            scale = self._scales.of_frame(rows.table["start"].item(-1))
            frames = DecidedFrames(self._ledger.found, rows, self._timetable.stamps.snapshot(), scale)
            size = len(rows.findings.data) * len(frames) // len(rows.findings.frames)
            self._ledger.enter_decided(frames, list(map(self._timetable.due_of, ends)), size)

    def _enter_burst(self, burst: Burst, psdu: bytes) -> None:
        """A burst that is not decoded gives one frame, and any other one for each user."""
        ledger, timetable, choices = self._ledger, self._timetable, self._choices
        if burst.observations and not (self._source.can_wait or self._is_following) and self._must_shed():
            burst = burst.without_observations(Reason.of(Cause.BEHIND))
        due_ns, stamp = timetable.due_of(burst.end), timetable.stamps.at(burst.start)
        for place in range(len(burst.observations) or 1):
            symbols_due_ns = (
                timetable.symbols_of(burst, place) if choices.times_symbols and burst.observations else None
            )
            task = Task(
                ledger.found, burst, place, choices.wants.of_frame(ledger.found), due_ns, symbols_due_ns
            )
            if burst.observations and len(psdu) == task.lane.user.length > 0:
                task = replace(task, earlier=task.frame(psdu))
            ledger.enter(task, stamp, self._scales.of_frame(burst.start))

    def _must_shed(self) -> bool:
        """Under triage a frame always gets its one pass: retries are given up to make room."""
        if self.budget.is_tight and not self._choices.wants.is_tapped and self._ledger.is_full():
            self._ledger.expire(time.monotonic_ns())
            return False
        return self._ledger.is_full()


def _needs_attempts(found: Burst | Found) -> bool:
    return not isinstance(found, Rows) and bool(
        (found.burst if isinstance(found, Handed) else found).observations
    )


def _can_cut_through(ppdu: Ppdu) -> bool:
    """Users are parted, and midambles are sent, only once a frame is whole."""
    return not (ppdu.phy.is_for_several(ppdu) or ppdu.users[0].format.midamble_period)
