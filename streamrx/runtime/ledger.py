"""The frames that have been found and not yet delivered. They enter as bursts, and leave as frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import trio

from streamrx.frame import Frame
from streamrx.runtime.actors.sink import details_bytes
from streamrx.runtime.attempts import Attempt, Prospect, Task
from streamrx.runtime.decided import DecidedFrames
from streamrx.runtime.levels import rescaled
from streamrx.runtime.timetable import stamped
from streamrx.sources.base import Stamp
from streamrx.sources.scale import AS_GIVEN, Scale

if TYPE_CHECKING:
    from streamrx.stages.chip.runs import ModelledRun

MAX_FRAMES = 2048
MAX_BYTES = 16 << 20
"""For each replica."""
MAX_DETAILS_BYTES = 32 << 20
_VECTORS_TO_DETAILS = 10


class Delivery(NamedTuple):
    """One frame, or several in a row that the block pass has decoded."""

    frames: Sequence[Frame] | DecidedFrames
    due_ns: Sequence[int]
    """For each frame, as in `Task`; or only for the first, if the run is not traced."""
    modelled: "ModelledRun | None" = None


@dataclass(slots=True)
class _Open:
    task: Task
    stamp: Stamp
    scale: Scale
    untried: Iterator[Attempt]
    attempt: Attempt | None = None
    """The one that has it now."""
    modelled: "ModelledRun | None" = None


class Ledger:
    """It takes each user through the `attempts`, and gives the frames back in order of arrival.

    It also bounds their number and their memory. A frame's tones are let go once it is settled.
    """

    def __init__(self, replicas: int, iterations: int) -> None:
        self.attempts: Sequence[Attempt] = ()
        self.found = 0
        """How many frames have entered, and so the next one's index."""
        self.given_up = 0
        """Frames that `expire` has settled."""
        self._replicas, self._iterations = replicas, iterations
        self._open: dict[int, _Open] = {}
        self._settled: dict[int, Delivery] = {}
        self._delivered = 0
        self._bytes, self._details_bytes = _Account(), _Account()
        self._is_closed = False
        self._watchers = trio.lowlevel.ParkingLot()

    def is_full(self, allowance: float = 1, besides: int | None = None) -> bool:
        """With `besides`, that frame's own bytes do not count."""
        return (
            self.found - self._delivered >= allowance * MAX_FRAMES
            or self._bytes.total(besides) >= allowance * self._replicas * MAX_BYTES
            or self._details_bytes.total(besides) >= allowance * MAX_DETAILS_BYTES
        )

    def is_open(self, index: int) -> bool:
        return index in self._open

    def oldest_with(self, attempt: Attempt) -> Task | None:
        """The task that holds up all later frames, if this attempt has it."""
        oldest = next(iter(self._open.values()), None)
        return oldest.task if oldest and oldest.attempt is attempt else None

    async def changed(self) -> None:
        """Wait until a frame has moved on."""
        await self._watchers.park()

    def enter(self, task: Task, stamp: Stamp, scale: Scale = AS_GIVEN) -> None:
        """For the next index, once the frame's last sample has come."""
        self.found += 1
        self._open[task.index] = _Open(task, stamp, scale, iter(self.attempts))
        if not task.burst.observations:
            self._settle(task.frame())
            return
        lane = task.lane
        self._bytes.hold(task.index, lane.observation.received.nbytes)
        if task.wants.is_tapped:
            size = details_bytes(lane, self._iterations) * (_VECTORS_TO_DETAILS if task.wants.vectors else 1)
            self._details_bytes.hold(task.index, size)
        if lane.user.reason or not (lane.user.length and self._pass_on(self._open[task.index])):
            self._settle(task.frame(**task.trained()))

    def enter_decided(self, frames: DecidedFrames, due_ns: Sequence[int], size: int) -> None:
        """For the next indices. They get no attempt, and hold on to `size` bytes."""
        self._settled[self.found] = Delivery(frames, due_ns)
        self._bytes.hold(self.found, size)
        self.found += len(frames)
        self._watchers.unpark_all()

    def report(
        self, frame: Frame, modelled: "ModelledRun | None" = None, prospect: Prospect | None = None
    ) -> None:
        """An attempt's `Report`."""
        if not (entry := self._open.get(frame.index)):
            return
        entry.modelled = modelled or entry.modelled
        if frame.status != "ok":
            entry.task = replace(entry.task, earlier=frame, prospect=prospect or entry.task.prospect)
            if self._pass_on(entry):
                self._watchers.unpark_all()
                return
        self._settle(frame)

    def expire(self, time_ns: int) -> None:
        """Settle, as they stand, the frames that hold up one that was due by then."""
        for index, entry in list(self._open.items()):
            if index + 1 == self.found or self._due_of(index + 1) > time_ns:
                return
            if entry.attempt and entry.task.earlier:
                entry.attempt.withdraw(entry.task)
                self.given_up += 1
                self._settle(entry.task.earlier)

    def remains(self) -> list[Frame]:
        """Of a run that was broken off: every frame that is not delivered, if any attempt has decoded it."""
        for entry in list(self._open.values()):
            if entry.task.earlier:
                self._settle(entry.task.earlier)
        return [frame for index in sorted(self._settled) for frame in self._settled.pop(index).frames]

    def close(self) -> None:
        """No more frames will be found."""
        self._is_closed = True
        self._watchers.unpark_all()

    async def take_settled(self) -> list[Delivery]:
        """The next frames in order, as many as are finished; none only at the end of the stream."""
        while self._delivered not in self._settled and not (
            self._is_closed and self._delivered == self.found
        ):
            await self.changed()
        taken = []
        while delivery := self._settled.pop(self._delivered, None):
            taken.append(delivery)
            self._bytes.release(self._delivered)
            self._details_bytes.release(self._delivered)
            self._delivered += len(delivery.frames)
        self._watchers.unpark_all()
        return taken

    def _due_of(self, index: int) -> int:
        return self._open[index].task.due_ns if index in self._open else self._settled[index].due_ns[0]

    def _pass_on(self, entry: _Open) -> bool:
        """To the next attempt that takes it, if there is one."""
        attempt = entry.attempt = next((each for each in entry.untried if each.takes(entry.task)), None)
        if attempt:
            attempt.begin(entry.task)
        return attempt is not None

    def _settle(self, frame: Frame) -> None:
        entry = self._open.pop(frame.index)
        self._settled[frame.index] = Delivery(
            [rescaled(stamped(frame, entry.stamp), entry.scale)], [entry.task.due_ns], entry.modelled
        )
        csi = frame.csi.channel.nbytes + frame.csi.variance.nbytes if frame.csi else 0
        self._bytes.hold(frame.index, 2 * len(frame.psdu) + csi)
        self._watchers.unpark_all()


class _Account:
    """Bytes, by frame."""

    def __init__(self) -> None:
        self._total = 0
        self._held: dict[int, int] = {}

    def total(self, besides: int | None) -> int:
        return self._total if besides is None else self._total - self._held.get(besides, 0)

    def hold(self, index: int, size: int) -> None:
        """In place of what that frame held before."""
        self._total += size - self._held.get(index, 0)
        self._held[index] = size

    def release(self, index: int) -> None:
        self._total -= self._held.pop(index, 0)
