"""The front end for antennas that disagree: each radio is read by itself, and frames are put together.

Times are in the samples of the reference radio, which is the first that has had a frame. Its frames always
come out. Lags, and which antennas make a radio, are reviewed only at set positions of the stream. In between,
a frame is put together once no radio can have anything more to say about it. So chunk ends change nothing.
"""

import math
from collections import deque

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.branches.agreement import Agreement, monitor_for
from streamrx.stages.frontend.branches.combining import CombinedFrame, Part, lacks_antennas
from streamrx.stages.frontend.branches.matching import DIFFERENT, SAME, WIDEST_TOLERANCE, LogEntry, tolerance
from streamrx.stages.frontend.branches.radio import Radio, Relation
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.failed_headers import first_of
from streamrx.stages.frontend.finder import FrameFinder
from streamrx.stages.frontend.statistics import COUNTERS, OddAntenna, Statistics
from streamrx.stages.limits import MAX_LAG
from streamrx.stages.measure import FailedHeader
from streamrx.stages.reasons import Cause

_EAGER_STEP, _STEP = 1024, 8192
"""Samples between reviews: soon after a parting, and later."""
_EAGER_FOR = 1 << 16
_PATIENCE = MAX_LAG + 4 * _STEP
"""How long a frame waits for another radio to hear it."""


class Aligner:
    """Takes over from a finder of all antennas, at the place where that found them to disagree."""

    def __init__(self, former: FrameFinder) -> None:
        self._antennas = len(former.best_snrs)
        self._former = former
        """It may still be reading earlier frames, which come out first."""
        self._reference = Radio(tuple(range(self._antennas)), former, former.quiet_since)
        self._radios = [self._reference]
        self._retired: list[tuple[FrameFinder, tuple[int, ...]]] = []
        self._frames: deque[CombinedFrame] = deque()
        self._unmeasured: deque[tuple[Relation, Part, Part]] = deque()
        """The reference's part and another radio's, until they have ended and show the offset."""
        self._reunions = 0
        self._failed = first_of(former.failed_headers())
        self.end = self._next_review = self._last_parting = former.parted_at
        self._floor: float = max(former.resumption, former.first)
        """No frame that the reference missed may start before this, nor from `_ceiling` on."""
        self._ceiling = math.inf
        self._stand_in: tuple[Radio, float] | None = None
        """An earlier reference, and the start of the last frame that it gave."""
        self._given_early: list[LogEntry] = []
        """Frames that a gap forced out before the first radio had had its time to hear them."""
        self._is_forced = False
        self._trusted: set[Radio] = set()
        """The radios whose frames need not wait, because the reference has fallen silent."""
        self._condemned = -math.inf
        """Frames before this that the reference missed, and that nothing vouches for, are dropped."""
        self._review()

    @property
    def best_snrs(self) -> list[float]:
        by_antenna = (zip(radio.antennas, radio.finder.best_snrs, strict=True) for radio in self._radios)
        return [snr for _, snr in sorted(pair for pairs in by_antenna for pair in pairs)]

    @property
    def counters(self) -> Statistics:
        """Radios count the same bursts, so each counter is the highest of theirs."""
        counters = Statistics(is_parted=True, odd_antennas=self._odd_antennas())
        for name in COUNTERS:
            setattr(counters, name, max(getattr(each.finder.counters, name) for each in self._radios))
        return counters

    @property
    def awaited(self) -> float:
        return min(finder.awaited for finder, _ in self._finders())

    @property
    def settled(self) -> float:
        """It promises nothing while a frame is being put together."""
        is_idle = self._former.is_idle and not self._frames
        earliest = min(radio.earliest - radio.next_lag for radio in self._radios) if is_idle else -math.inf
        return max(earliest - WIDEST_TOLERANCE, self._reference.finder.first)

    def arriving(self) -> Arriving | None:
        if not self._former.is_idle:
            return self._former.arriving()
        return self._frames[0].arriving() if self._frames else None

    def failed_headers(self) -> list[FailedHeader]:
        """The reference's, since the last call."""
        failed, self._failed = self._failed, ()
        return list(failed)

    def push(self, samples: Complexes, screen: Screen | None = None) -> list[Burst]:
        """Take the next samples (antennas, n), finite or for `screen` to make so. Returns what they end."""
        samples, bursts = screen.finite(samples) if screen else samples, []
        while samples.shape[1]:
            count = min(samples.shape[1], self._next_review - self.end)
            for finder, antennas in self._finders():
                # The former finder may have had these already.
                ended = finder.push(samples[list(antennas), finder.end - self.end : count])
                bursts += ended if finder is self._former else []
            samples, self.end = samples[:, count:], self.end + count
            self._assemble()
            if self.end == self._next_review:
                self._review()
            bursts += self._finished()
        return bursts

    def revise(self, samples: Complexes, age: int) -> None:
        for finder, antennas in self._finders():
            finder.revise(samples[list(antennas)], age)

    def break_off(self, why: Cause) -> list[Burst]:
        """End the frames that are open, and settle those that wait. Nothing can be pushed until `restart`."""
        bursts = self._former.break_off(why)
        self._ceiling = self.end
        while True:
            for finder, _ in self._finders():
                finder.break_off(why)
            self._assemble()
            if not self._part_radios():
                break
        first = self._radios[0]
        is_forced = not first.heard and self._reference is first
        if is_forced:
            parts = (part for radio in self._others() for part in radio.waiting if not lacks_antennas([part]))
            self._given_early += [part.entry for part in parts if part.burst and not part.burst.reason]
        self._review(is_final=True)
        self._is_forced = is_forced
        return bursts + self._finished()

    def restart(self, position: int) -> None:
        """All radios have lost the same samples, so their lags still hold."""
        for radio in self._radios:
            radio.restart(position)
        if self._is_forced:
            self._refer_to(self._radios[0])
        self._retired.clear()
        self.end = self._floor = position
        self._next_review, self._ceiling, self._condemned = position + _EAGER_STEP, math.inf, -math.inf

    def _finders(self) -> list[tuple[FrameFinder, tuple[int, ...]]]:
        return self._retired + [(radio.finder, radio.antennas) for radio in self._radios]

    def _note_failed(self) -> None:
        """Before a review can choose another reference."""
        for radio in self._radios:
            if (failed := radio.finder.failed_headers()) and radio is self._reference:
                self._failed = first_of(self._failed, failed)

    def _others(self) -> list[Radio]:
        return [radio for radio in self._radios if radio is not self._reference]

    def _odd_antennas(self) -> tuple[OddAntenna, ...]:
        odd, reference = [], self._reference.antennas[0]
        for radio in self._others():
            if radio.relation and radio.differs:
                hertz = radio.relation.hertz if radio.relation.has_offset else 0.0
                odd += [OddAntenna(n, reference, hertz, radio.lag, radio.is_aligned) for n in radio.antennas]
            elif radio.is_stranger and radio.hears_well and self._reference.hears_well:
                odd += [OddAntenna(n, reference, None, None, False) for n in radio.antennas]
        return tuple(sorted(odd, key=lambda each: each.antenna))

    # Putting frames together

    def _assemble(self) -> None:
        self._note_failed()
        for radio in self._radios:
            radio.collect()
        while self._assemble_next():
            pass

    def _assemble_next(self) -> bool:
        """Settle the earliest frame, if nothing more can be learned of it."""
        reference, first = self._reference, self._radios[0]
        aligned = [reference, *(radio for radio in self._others() if radio.is_aligned)]
        starts = {radio: radio.earliest - radio.next_lag for radio in aligned}
        start = min(starts.values())
        slack = max(tolerance(start - radio.last_shared) for radio in aligned[1:]) if aligned[1:] else 0
        radios = [radio for radio in aligned if starts[radio] <= start + slack]
        if not all(radio.waiting for radio in radios):
            return False
        if first is not reference and first.earliest <= start + WIDEST_TOLERANCE < math.inf:
            return False  # It is about to become the reference.

        lead, lag = radios[0], radios[0].next_lag
        is_wanted = self._is_wanted(lead, starts[lead])
        if is_wanted is None:
            return False
        parts = {lead: lead.waiting[0]}
        if is_wanted:
            parts |= {
                radio: radio.waiting[0] for radio in radios[1:] if _joins(parts[lead], radio.waiting[0])
            }
            if not self._add_unaligned(parts):
                return False
        for radio in radios:
            radio.waiting.popleft()
        for radio, part in list(parts.items())[1:]:
            if radio not in radios:
                radio.waiting.remove(part)
            elif lead is reference and radio.relation:
                radio.share(parts[lead].entry, part.entry)
                self._unmeasured.append((radio.relation, parts[lead], part))
        if is_wanted:
            offset = lead.relation.hertz if lead.relation else 0.0
            self._frames.append(CombinedFrame(list(parts.values()), self._antennas, lag, offset))
        if is_wanted or lead is reference:
            self._floor = max(self._floor, starts[lead] + WIDEST_TOLERANCE)
        if lead is reference:
            self._trusted.clear()
        return True

    def _is_wanted(self, lead: Radio, start: float) -> bool | None:
        """Whether the lead's next frame should come out, or None if it is too soon to say.

        A frame that the reference missed may be one that it has elsewhere, if a radio has lost samples.
        So it waits for a later frame to show that the lag still holds.
        """
        if lead is self._reference:
            if lead is not self._radios[0]:
                return start >= self._floor
            if self._given_early:
                verdicts = lead.waiting[0].entry.likeness_to(self._given_early).tolist()
                if SAME in verdicts:
                    del self._given_early[verdicts.index(SAME)]
                    return False
            radio, last = self._stand_in or (lead, 0)
            return not (radio.relation and start + radio.lag < last)
        if not self._floor <= start < self._ceiling:
            return False
        if start < lead.last_shared or lead in self._trusted:
            return True
        return False if start < self._condemned else None

    def _add_unaligned(self, parts: dict[Radio, Part]) -> bool:
        """Add the unaligned radios that have the frame at about the same place. False if it must wait."""
        lead = next(iter(parts.values()))
        unaligned = [radio for radio in self._others() if not radio.relation]
        for radio in unaligned:
            if radio.is_stranger:
                continue
            start = lead.entry.start
            near = (each for each in radio.waiting if abs(each.entry.start - start) <= WIDEST_TOLERANCE)
            if part := next(near, None):
                is_worth_a_guess = part is radio.waiting[0] and lacks_antennas(list(parts.values()))
                if _joins(lead, part, needs_proof=not is_worth_a_guess):
                    parts[radio] = part
            elif radio.finder.horizon <= start + WIDEST_TOLERANCE:
                return False
        is_helpless = lacks_antennas(list(parts.values()))
        return not (is_helpless and any(radio.is_awaited and radio not in parts for radio in unaligned))

    def _finished(self) -> list[Burst]:
        bursts = []
        while self._former.is_idle and self._frames and (burst := self._frames[0].burst()):
            self._frames.popleft()
            bursts.append(burst)
        return bursts

    # Reviews

    def _review(self, is_final: bool = False) -> None:
        self._retired = [(finder, antennas) for finder, antennas in self._retired if not finder.is_idle]
        while self._part_radios():
            self._assemble()
        expired = math.inf if is_final else self.end - _PATIENCE
        self._choose_reference(expired)
        self._given_early = [each for each in self._given_early if each.start > self.end - _PATIENCE]
        reference = self._reference
        for radio in self._others():
            radio.relate_to(reference, is_final)
            radio.is_awaited = radio.is_awaited and expired < max(radio.born, self._last_parting)
            if not radio.is_aligned:
                while radio.waiting and radio.earliest < (
                    math.inf if radio.relation else self.end - _PATIENCE
                ):
                    radio.waiting.popleft()
            elif (
                radio.waiting
                and radio.earliest - min(radio.lag, 0) < expired
                and not radio.unshared_by(reference)
            ):
                self._trusted.add(radio)
        self._condemned = expired - max(0, *(radio.lag for radio in self._radios if radio.is_aligned), 0)
        self._assemble()
        self._measure_offsets()
        if not is_final:
            self._reunite()
        self._next_review = self.end + (_EAGER_STEP if self.end - self._last_parting < _EAGER_FOR else _STEP)

    def _measure_offsets(self) -> None:
        while self._unmeasured:
            relation, theirs, own = self._unmeasured[0]
            if not (theirs.burst and own.burst):
                return
            relation.add_offset(own.burst.measured.cfo_hz - theirs.burst.measured.cfo_hz)
            self._unmeasured.popleft()

    def _choose_reference(self, expired: float) -> None:
        """The first radio gets time to hear a frame, in case it is late and not dead."""
        first, old = self._radios[0], self._reference
        heard = [radio for radio in self._radios if radio.heard]
        if first.heard or not heard:
            new = first
        else:
            new = old if old.heard or expired < heard[0].earliest else heard[0]
        if new is not old:
            self._stand_in = (old, self._floor) if old.heard else None
            self._refer_to(new)

    def _refer_to(self, reference: Radio) -> None:
        self._reference = reference
        self._trusted.clear()
        for radio in self._radios:
            radio.forget_reference()

    def _part_radios(self) -> bool:
        """Split each radio whose antennas disagree. Returns whether there was one."""
        parting = [r for r in self._radios if r.finder.mismatch and r.finder.horizon >= r.finder.resumption]
        for radio in parting:
            old, antennas, mismatch = radio.finder, radio.antennas, radio.finder.mismatch
            assert mismatch
            stay = [row for row, side in enumerate(mismatch.sides) if side == mismatch.sides[0]]
            leave = [row for row in range(len(antennas)) if row not in stay]
            radio.finder, finder = (
                self._take_over([(old, row) for row in rows], old.resumption) for rows in (stay, leave)
            )
            radio.antennas = tuple(antennas[row] for row in stay)
            new = Radio(tuple(antennas[row] for row in leave), finder, old.quiet_since, mismatch.cause)
            self._radios.append(new)
            # What was learned of it may have been true of the other antennas only.
            radio.log_anew(old.quiet_since)
            radio.heard = len(radio.waiting)
            for each in self._radios if radio is self._reference else [radio]:
                each.forget_reference()
                each.is_awaited = True
                self._trusted.discard(each)
            self._retired.append((old, antennas))
            self._last_parting = self.end
        self._radios.sort(key=lambda radio: radio.antennas)
        return bool(parting)

    def _reunite(self) -> None:
        """Antennas that only faded, or only seemed to differ, are better read together."""
        reference = self._reference
        for radio in self._others():
            # Oscillators whose phases wander apart have no mean offset, and would be parted again.
            needed = (4 if radio.cause == "absence" else 64) << min(self._reunions, 10)
            agrees = radio.relation and radio.relation.frames >= needed and not radio.differs
            pair = reference, radio
            if not agrees or any(
                each.waiting or each.finder.mismatch or not each.finder.is_idle for each in pair
            ):
                continue
            rows = {antenna: (each.finder, row) for each in pair for row, antenna in enumerate(each.antennas)}
            since = max(each.finder.resumption for each in pair)
            reference.antennas = tuple(sorted(rows))
            self._reunions += 1
            reference.finder = self._take_over([rows[antenna] for antenna in reference.antennas], since)
            assert isinstance(reference.finder.monitor, Agreement)
            reference.finder.monitor.is_proven = True
            self._radios.remove(radio)

    def _take_over(self, rows: list[tuple[FrameFinder, int]], since: int) -> FrameFinder:
        return FrameFinder.taking_over(rows, monitor_for(len(rows)), since, self.end, self._antennas)


def _joins(lead: Part, part: Part, needs_proof: bool = False) -> bool:
    if not (lead.observations and part.observations and lead.ppdu == part.ppdu):
        return False
    verdict = lead.entry.likeness_to([part.entry])[0]
    return bool(verdict == SAME if needs_proof else verdict != DIFFERENT)
