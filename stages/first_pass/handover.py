"""The block pass and the full front end together: the first sees every sample, the second only what it must.

No look needs another, so they can wait for spare time, go in any order, or be given up. Results
come out in the order of the air all the same. If a look shows that the antennas do not belong together, the
full front end gets the rest of the stream.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, takewhile

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.first_pass.found import Found, Handed, Rows
from streamrx.stages.first_pass.look import Look, Stretch
from streamrx.stages.first_pass.sorting import Sorter
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.finder import SAME_START
from streamrx.stages.frontend.front_end import FrontEnd
from streamrx.stages.frontend.statistics import Shed, Statistics
from streamrx.stages.limits import EVERYWHERE
from streamrx.stages.measure import FailedHeader
from streamrx.stages.reasons import Cause

_MOST_KEPT = 1 << 21
"""Samples that are kept for looks, if those can be given up."""


@dataclass(eq=False, slots=True)
class _Slot:
    """In the output."""

    known_at: int
    """How far the stream had come when it was made."""
    found: list[Found] | None = None
    """None while it waits for a look."""


class HandOver:
    """Takes a `FrontEnd`'s place for one subchannel and one or two antennas.

    `push` runs only the block pass. The caller runs the looks with `work`, or ends them with `give_up`.

    The stream begins at `position`. In a segment of a recording, only the frames that start in its `own` part
    are counted, and only those in it or just beside it come out.
    """

    def __init__(
        self, antennas: int, with_csi: bool, rescue: bool, position: int = 0, own: range = EVERYWHERE
    ) -> None:
        self._sorter, self._front_end = (
            Sorter(antennas, with_csi, position, self._count_rise),
            FrontEnd(antennas),
        )
        self._own, self._wanted = own, range(own.start - SAME_START, own.stop + SAME_START)
        self._rescue = rescue
        self._slots: deque[_Slot] = deque()
        self._looks: dict[Look, _Slot] = {}
        """Those that are not finished, in the order of the air."""
        self._current: Look | None = None
        self._counted = 0
        """The frames that the block pass has found. The front end counts only what comes of suspects."""
        self._rises = 0
        self.shed = Shed()

    @property
    def statistics(self) -> Statistics:
        seen = self._front_end.statistics
        for name in ("bursts", "preambles", "headers"):
            setattr(seen, name, getattr(seen, name) + self._counted)
        seen.bursts += self._rises
        return seen

    @property
    def agreement(self) -> Agreement | None:
        return self._front_end.agreement

    @agreement.setter
    def agreement(self, earlier: Agreement) -> None:
        self._front_end.agreement = earlier

    @property
    def awaited(self) -> float:
        if self._front_end.is_parted:
            return self._front_end.awaited
        is_waiting = self._current and not self.has_work
        return min(self._sorter.awaited, self._front_end.awaited if is_waiting else math.inf)

    @property
    def oldest(self) -> float:
        """Where the earliest look begins that is not finished."""
        return next((look.jump.position for look in self._looks), math.inf)

    @property
    def settled(self) -> float:
        if self._front_end.is_parted:
            return self._front_end.settled
        return next((look.jump.starts.start - SAME_START for look in self._looks), self._sorter.settled)

    @property
    def has_work(self) -> bool:
        return self._current.can_go_on(self._front_end) if self._current else bool(self._looks)

    @property
    def margin(self) -> float:
        """That of the likeliest look, which may be waiting for the one that is under way."""
        return max((look.margin for look in self._looks), default=-math.inf)

    def arriving(self) -> Arriving | None:
        return None

    def failed_headers(self) -> list[FailedHeader]:
        return self._front_end.failed_headers()

    def push(self, samples: Complexes) -> list[Found]:
        """Take the next finite samples (antennas, n), which must not change afterwards."""
        if self._front_end.is_parted:
            return self._handed(self._front_end.push(samples))
        self._enter(self._sorter.push(samples))
        self._sorter.stretch.forget_before(min(self.oldest, self._sorter.oldest))
        return self._released()

    def revise(self, samples: Complexes, age: int) -> None:
        """The block pass has no use for it: it has had these few samples only as the end of a frame."""
        if self._front_end.is_parted:
            self._front_end.revise(samples, age)

    def skip(self, count: int) -> list[Found]:
        if self._front_end.is_parted:
            return self._handed(self._front_end.skip(count))
        self._enter(self._sorter.break_off(Cause.SAMPLES_LOST, count))
        return self._released()

    def finish(self) -> list[Found]:
        if self._front_end.is_parted:
            return self._handed(self._front_end.finish())
        self._enter(self._sorter.break_off(Cause.INPUT_ENDED, 0))
        return self._released()

    def work(self, is_likeliest_first: bool) -> list[Found]:
        """One step of a look. Call it only if it `has_work`."""
        if not (look := self._current):
            looks = iter(self._looks)
            look = self._current = (
                max(looks, key=lambda each: each.margin) if is_likeliest_first else next(looks)
            )
            self._front_end.jump(look.jump, is_counted=not look.row and look.jump.starts.stop in self._own)
        look.read_on(self._front_end)
        if self._front_end.is_parted:
            return self._part(look)
        if (found := look.result(self._front_end, self._rescue)) is not None:
            if look.row:
                self._counted += sum(
                    isinstance(each, Handed) and each.burst.start in self._own for each in found
                )
            self._settle(look, found)
        return self._released()

    def give_up(self, position: float, spares_doubts: bool, needed: float) -> list[Found]:
        """End the looks that hold up what was found before the stream had come to `position`.

        So do all for frames that start before `needed`. A look at a doubt is that frame's first pass, so the
        caller may want it spared.
        """
        overdue = {slot for slot, later in pairwise(self._slots) if later.known_at <= position}
        too_old = self._sorter.stretch.end - _MOST_KEPT
        for look, slot in list(self._looks.items()):
            is_overdue = slot in overdue or look.jump.starts.start - SAME_START < needed
            if (is_overdue and (look.row or not spares_doubts)) or look.jump.position < too_old:
                self._shed(look)
        return self._released()

    def abandon(self) -> list[Found]:
        """End all looks, as the run is over."""
        for look in list(self._looks):
            self._settle(look, [look.row] if look.row else [])
        return self._released()

    def _count_rise(self, position: int) -> None:
        self._rises += position in self._own

    def _enter(self, sorted_out: Iterable[Rows | Look]) -> None:
        for each in sorted_out:
            if isinstance(each, Rows):
                self._slots.append(_Slot(self._sorter.stretch.end, [each]))
            elif each.jump.starts.stop >= self._wanted.start and each.jump.starts.start < self._wanted.stop:
                self._slots.append(_Slot(self._sorter.stretch.end))
                self._looks[each] = self._slots[-1]

    def _settle(self, look: Look, found: list[Found]) -> None:
        self._looks.pop(look).found = found
        if look is self._current:
            self._current = None

    def _shed(self, look: Look) -> None:
        self.shed = Shed(self.shed.retries + look.is_retry, self.shed.bursts + (not look.row))
        self._settle(look, [look.row] if look.row else [])

    def _part(self, look: Look) -> list[Found]:
        """The antennas disagree, so all from this look on is read again, by the front end alone."""
        while self._slots.pop() is not self._looks[look]:
            pass
        for earlier in list(takewhile(lambda each: each is not look, self._looks)):
            self._shed(earlier)
        self._looks, self._current = {}, None
        front_end, bursts = self._front_end, look.bursts
        stretch: Stretch | None = look.stretch
        while stretch:
            if front_end.end < stretch.end:
                bursts += front_end.push(stretch.between(front_end.end, stretch.end))
            if following := stretch.following:
                gap = following.first - stretch.end
                bursts += front_end.skip(gap) if gap else front_end.finish()
            stretch.pieces.clear()
            stretch = following
        return self._released() + self._handed(bursts)

    def _handed(self, bursts: list[Burst]) -> list[Found]:
        return [Handed(burst) for burst in bursts if burst.start in self._wanted]

    def _released(self) -> list[Found]:
        """What no look holds back."""
        released: list[Found] = []
        while self._slots and (found := self._slots[0].found) is not None:
            self._slots.popleft()
            for each in found:
                if isinstance(each, Rows):
                    self._counted += len(each.starting_in(self._own).table)
                    if len((rows := each.starting_in(self._wanted)).table):
                        released.append(rows)
                elif each.burst.start in self._wanted:
                    released.append(each)
        return released
