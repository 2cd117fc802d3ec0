"""The pipeline as an attempt. This is the front end's second half: it sends batches as credits allow."""

import math
import secrets
import time
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import trio

from streamrx.runtime.actors.port import Port
from streamrx.runtime.actors.sink import Decoded, as_announced
from streamrx.runtime.attempts import Attempt, Task
from streamrx.runtime.budget import Budget
from streamrx.runtime.ledger import MAX_BYTES, Ledger
from streamrx.stages.burst import Lane
from streamrx.stages.heard import as_heard, heard_symbols
from streamrx.stages.measure import Wants
from streamrx.stages.numbering import SINK
from streamrx.stages.phy.format import FrameFormat
from streamrx.stages.turbo.batch import Batch
from streamrx.stages.turbo.design import Design
from streamrx.stages.turbo.ends import BatchFeed
from streamrx.stages.turbo.links import Credit, MessageError
from streamrx.stages.turbo.stage import MAX_OPEN_BATCHES
from streamrx.timing.replay import RecordedTicks
from streamrx.timing.wall import TraceLog
from streamrx.transport.links import sleep_until_ns

if TYPE_CHECKING:
    from streamrx.runtime.timekeeper import Timekeeper

# Long and wide frames get fewer lanes. These count symbols of 20 MHz, on all lanes.
_MAX_SYMBOLS = 1 << 15
"""As if all frames were the longest: the estimator spends time on a lane whose frame has ended."""
_MAX_SHARED_SYMBOLS = 1 << 13
"""As if all were the shortest. The last decoder holds at least these at once, at twice the tones' size."""
_MAX_TAPPED_SYMBOLS = 256
# So that the estimate for a pair of symbols, eight antennas and four streams fits one message.
_MAX_CELLS = 1 << 14
_ENOUGH_FRAMES = 16
"""To keep the front end's own process busy. It never waits for a link, so more would only take memory."""


class _BatchKind(NamedTuple):
    format: FrameFormat
    wants: Wants
    timing: Hashable
    """What else sets the ticks, or the estimates that modelled hardware would use."""


class _Waiting(NamedTuple):
    task: Task
    lane: Lane
    """The task's, as far as it was heard."""
    symbols: int
    """Of 20 MHz."""
    bytes: int


class WaitingRoom:
    """A queue for each kind of user. Those of a kind can share a batch, of at most `lanes`."""

    def __init__(self, design: Design, lanes: int) -> None:
        self._design, self.lanes = design, lanes
        self._queues: dict[_BatchKind, deque[_Waiting]] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, task: Task, lane: Lane) -> None:
        design, format, symbols = self._design, lane.user.format, len(lane.observation.received)
        if design.shares_lengths(format) and not task.wants.is_tapped:
            timing: Hashable = format.code.look_ahead_in(lane.symbols)
        else:
            timing = (lane.ppdu.guard, lane.symbol_ends.tobytes()) if design.model else symbols
        # MU-MIMO leaves a user fewer rows than antennas, and a truncated frame has all its midambles.
        timing = timing, len(lane.observation.noise), len(format.midambles_in(lane.user.symbols))
        waiting = _Waiting(task, lane, symbols * format.breadth, lane.observation.received.nbytes)
        self._queues.setdefault(_BatchKind(format, task.wants, timing), deque()).append(waiting)

    def remove(self, index: int) -> None:
        """That frame, if it is here."""
        queues = {
            kind: deque(e for e in queue if e.task.index != index) for kind, queue in self._queues.items()
        }
        self._queues = {kind: queue for kind, queue in queues.items() if queue}

    @property
    def has_full_batch(self) -> bool:
        return any(map(self._is_full, self._queues))

    def take(self, due_before: float, is_likeliest_first: bool = False) -> list[_Waiting]:
        """The oldest frame, or the likeliest to gain, and those that go with it, the longest first.

        A batch that is not full goes only if it has a frame that starts before the sample `due_before`.
        """
        kinds = [
            kind
            for kind, queue in self._queues.items()
            if queue[0].task.burst.start < due_before or self._is_full(kind)
        ]
        if not kinds:
            return []
        kind = min(kinds, key=lambda each: self._queues[each][0].task.index)
        if is_likeliest_first:
            kind = max(kinds, key=lambda each: max(w.task.prospect.margin for w in self._queues[each]))
        queue = self._queues[kind]
        taken = [queue.popleft() for _ in range(self._fitting(kind))]
        if not queue:
            del self._queues[kind]
        return sorted(taken, key=lambda each: -each.symbols)

    def _is_full(self, kind: _BatchKind) -> bool:
        return (count := self._fitting(kind)) == self.lanes or count < len(self._queues[kind])

    def _fitting(self, kind: _BatchKind) -> int:
        """How many from the head of its queue make a batch: at least one."""
        count, size, longest, shortest = 0, 0, 0, math.inf
        most = _MAX_TAPPED_SYMBOLS if kind.wants.is_tapped else _MAX_SYMBOLS
        lanes = 1 if kind.wants.vectors else min(self.lanes, _MAX_CELLS // kind.format.tones)
        for waiting in islice(self._queues[kind], lanes):
            count, size = count + 1, size + waiting.bytes
            longest, shortest = max(longest, waiting.symbols), min(shortest, waiting.symbols)
            if count > 1 and (
                size > MAX_BYTES or count * longest > most or count * shortest > _MAX_SHARED_SYMBOLS
            ):
                return count - 1
        return count


@dataclass(frozen=True)
class Pacing:
    design: Design
    lanes: int
    lanes_of_a_long_trace: int
    """A trace holds so many pieces of work, and so more frames if more share each."""
    replicas: int
    credits: int
    """The most batches in a replica at once."""
    has_local_replica: bool
    """Whether the first replica is wholly in the front end's process."""
    symbol_ns: int
    """The symbol clock's period; 0 for none."""
    recorded: RecordedTicks | None
    timekeeper: "Timekeeper | None" = None


@dataclass(slots=True)
class _Arriving:
    """A frame whose last sample has not come."""

    task: Task
    ready: float
    """How many of the pipeline's symbols can be sent."""
    is_sent: bool = False
    is_whole: bool = False
    """Whether it has ended, and was not cut short."""


class _Flight(NamedTuple):
    batch: Batch
    arriving: _Arriving | None = None
    """The frame, if it was sent alone before its last sample had come."""
    replica: int = 0
    """The one that it was last sent to."""

    @property
    def ready(self) -> float:
        return self.arriving.ready if self.arriving else math.inf


class Dispatcher(Attempt):
    """Whole frames share lanes. When none is waiting, a frame that is still arriving goes in by itself."""

    def __init__(
        self, ledger: Ledger, port: Port, pacing: Pacing, budget: Budget, log: TraceLog | None
    ) -> None:
        super().__init__(ledger.report)
        self.completed = 0
        self._ledger, self._port, self._pacing, self._log = ledger, port, pacing, log
        self._budget = budget
        self._tasks: dict[int, Task] = {}
        """By index, those that it has yet to report on."""
        self._waiting = WaitingRoom(pacing.design, pacing.lanes)
        self._due_before = math.inf
        self._arriving: _Arriving | None = None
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
        """Whether the pipeline holds a batch that is not just waiting for the input, or for spare time."""
        held_up = 0 if self._budget.is_claimed else None  # Only the first replica has actors here.
        return any(each.ready == math.inf and each.replica != held_up for each in self._flying.values())

    def takes(self, task: Task) -> bool:
        return task.prospect.is_worth_iterating

    def withdraw(self, task: Task) -> None:
        """A batch that is under way runs to its end."""
        del self._tasks[task.index]
        self._waiting.remove(task.index)
        if self._pacing.timekeeper:
            self._pacing.timekeeper.forget(task.index)
            self._keep_time(self._pacing.timekeeper)

    def begin(self, task: Task) -> None:
        self._tasks[task.index] = task
        if self._log:
            self._log.note_frame(
                task.index, task.burst.start, task.burst.measured.snr_db, task.symbols_due_ns
            )
        lane, arriving = as_heard(task.lane), self._arriving
        is_flying = arriving and arriving.is_sent and arriving.task.index == task.index
        if arriving and is_flying and lane.symbols == arriving.task.lane.symbols:
            arriving.is_whole = True
        else:
            self._waiting.add(task, lane)
        self._sleeper.unpark()

    def take_decoded(self, decoded: Decoded) -> None:
        """From the sink. Only the first word on a frame counts."""
        if not (task := self._tasks.get(decoded.frame_index)):
            return
        frame = task.frame(
            decoded.psdu,
            details=decoded.details and as_announced(decoded.details, task.lane.user.symbols),
            csi=decoded.csi,
            vectors=decoded.vectors,
            saturations=decoded.saturations,
        )
        if timekeeper := self._pacing.timekeeper:
            timekeeper.hold(frame, decoded)
            self._keep_time(timekeeper)
        else:
            del self._tasks[task.index]
            self._report(frame)

    def _keep_time(self, timekeeper: "Timekeeper") -> None:
        """The chip takes frames in order, however they come back."""
        while (task := next(iter(self._tasks.values()), None)) and timekeeper.holds(task.index):
            if isinstance(result := timekeeper.time(task), Batch):
                self._again.append(_Flight(result))
                self._sleeper.unpark()
            else:
                del self._tasks[task.index]
                self._report(*result)

    def follow(self, task: Task | None, symbols: int = 0) -> None:
        """Offer the next frame while it arrives, whenever more `symbols` are there; None once it has ended.

        Its last symbol waits for that, so that its result cannot come before `begin`. So does a silence,
        until the signal is back. A frame that was cut short is abandoned, and `begin` sends what was heard.
        """
        if task:
            user, symbols = task.lane.user, heard_symbols(task.lane, symbols)
            self._arriving = self._arriving or _Arriving(task, 0)
            self._arriving.ready = min(symbols, user.symbols - 1) // user.format.symbols_at_once
        elif ended := self._arriving:
            ended.ready, self._arriving = math.inf, None
            if not ended.is_whole:
                self._flying = {n: each for n, each in self._flying.items() if each.arriving is not ended}
                self._again = deque(each for each in self._again if each.arriving is not ended)
        self._sleeper.unpark()

    def gather(self, since: float) -> None:
        """More are coming at once, so frames that start from this sample on may wait for a full batch."""
        self._due_before = since
        self._sleeper.unpark()

    async def wait_for_room(self, allowance: int, is_patient: bool) -> None:
        """Until the ledger has room, and for a patient caller also until no full batch is waiting.

        Frames that are found sooner than that would only take up memory.
        """
        while is_patient and self._waiting.has_full_batch:
            await self._supplier.park()
        while self._ledger.is_full(allowance):
            self._sleeper.unpark()
            await self._ledger.changed()

    def hold(self) -> None:
        """The pipeline is broken: what is in it is lost, and nothing more goes in."""
        self._open = False
        self._again.extendleft(reversed(self._flying.values()))
        self._flying.clear()

    def resend(self) -> None:
        """The pipeline is whole."""
        self._open = True
        self._sleeper.unpark()

    async def _collect_credits(self) -> None:
        while True:
            is_empty = self._port.collect(self._take_credit)
            await (self._port.inbox.wait() if is_empty else trio.lowlevel.checkpoint())

    def _take_credit(self, message: object) -> None:
        if type(message) is not Credit:
            raise MessageError("the front end takes only credits")
        if self._flying.pop(message.batch, None):
            self.completed += 1
            self._sleeper.unpark()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._collect_credits)
            await self._dispatch()

    async def _dispatch(self) -> None:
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
        # Under a tight budget, a frame that waits here can still be withdrawn.
        enough = 0 if self._budget.is_tight else _ENOUGH_FRAMES
        if self._pacing.has_local_replica and 0 in able and sum(held[0]) > enough:
            able.remove(0)
        return min(reversed(able), key=lambda replica: len(held[replica]), default=None)

    def _next_flight(self) -> _Flight | None:
        if self._again:
            return self._again.popleft()
        if self._waiting:
            due_before = math.inf if self._is_in_a_hurry() else self._due_before
            taken = self._waiting.take(due_before, self._budget.is_tight)
            self._supplier.unpark()
            tasks, lanes = [each.task for each in taken], [each.lane for each in taken]
            return _Flight(self._batch_of(tasks, lanes)) if taken else None
        if not (arriving := self._arriving) or arriving.is_sent:
            return None
        arriving.is_sent = True
        return _Flight(self._batch_of([arriving.task], [arriving.task.lane]), arriving)

    def _is_in_a_hurry(self) -> bool:
        """For the very first frames, so that a user soon sees something, and when memory is full of its own.

        Then a replica with nothing to do takes a batch that is not full. A busy one does not: it will soon
        make room, and a few long frames cost nearly as much as many.
        """
        busy, ledger = {flight.replica for flight in self._flying.values()}, self._ledger
        is_cramped = ledger.is_full() and ledger.oldest_with(self) is not None
        return not (self.completed or busy) or (len(busy) < self._pacing.replicas and is_cramped)

    def _batch_of(self, tasks: list[Task], lanes: list[Lane]) -> Batch:
        first, ticks = tasks[0], None
        if recorded := self._pacing.recorded:
            burst, symbols = first.burst, (lanes[0].symbols, first.lane.symbols)
            ticks = recorded.of(first.index, burst.start, burst.end, burst.measured.snr_db, symbols)
            if ticks is not None and ticks.shape[1] > lanes[0].symbols:
                lanes = [first.lane]  # Earlier releases ran a frame that was cut short to its announced end.
        batch = Batch(lanes, first.wants, tuple(task.index for task in tasks), ticks)
        return self._pacing.timekeeper.prepared(batch) if self._pacing.timekeeper else batch

    async def _send(self, flight: _Flight, replica: int, start: int) -> None:
        batch, number = flight.batch, self._number
        period = self._pacing.symbol_ns * batch.format.symbols_at_once
        self._number += 1
        self._flying[number] = flight._replace(replica=replica)
        if self._log:
            self._log.note_batch(number, batch.frames, batch.format.symbols_at_once)
            if self._log.is_long:
                self._waiting.lanes = self._pacing.lanes_of_a_long_trace
        feed = BatchFeed(self._pacing.design, batch, number, min(self._flying))
        self._port.finish_work(start, *feed.opening(start, SINK), replica)
        self._next_symbol_ns = max(self._next_symbol_ns, time.monotonic_ns())
        for symbol in range(feed.plan.symbols):
            while symbol >= flight.ready and number in self._flying:
                await self._sleeper.park()
                self._next_symbol_ns = max(self._next_symbol_ns, time.monotonic_ns())
            if period:
                await sleep_until_ns(self._next_symbol_ns)
                self._next_symbol_ns += period
            if self._budget.is_tight:
                await self._budget.spare_time()
            if number not in self._flying:
                return
            start = time.monotonic_ns()
            self._port.finish_work(start, *feed.next_symbol(start), replica)
