"""The frames of one radio: samples at 20 MS/s in, bursts out.

Every candidate of the search becomes a task, a generator that yields the stream position it waits
for. Tasks resume in the order of those positions and read nothing beyond them, so neither what they
compute nor how they meet depends on where a chunk ends.

A short training field's task passes through these states, each of which is one method:

    choose a view -> synchronise -> read the training -> read the signal fields -> open the frame

An open frame has a reader, which keeps up with the stream. A mere rise in energy is only counted.
Two objects are consulted on the way: a `StandingNuller` may offer a filtered view of the stream, and
a `Monitor` may find that the antennas do not belong together.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from streamrx.stages.arrays import Complexes, Counts
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.failed_headers import MOST_FAILED_HEADERS
from streamrx.stages.frontend.history import MARGIN, PIECE, History, Tuning
from streamrx.stages.frontend.level import preamble_dbfs
from streamrx.stages.frontend.nulling.standing import StandingNuller
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.ofdm.header import (
    Preamble,
    Reading,
    cut_short,
    read_preamble,
    read_signal_fields,
    unless_hindered,
)
from streamrx.stages.frontend.search import detection, timing
from streamrx.stages.frontend.search.detection import BLOCK, Candidate
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.frontend.triggers import PAUSES, answered, sound_mpdus
from streamrx.stages.limits import EVERYWHERE
from streamrx.stages.measure import LOWEST_SNR, FailedHeader, decibels
from streamrx.stages.phy.ppdu import Awaited, Ppdu
from streamrx.stages.reasons import Cause

Task = Generator[int, None, None]

SAME_PREAMBLE = 100
"""Frames that start closer than this are one."""
SAME_START = 64
"""How far apart two receivers may put one frame's start."""
_MISPLACED = 8 * BLOCK
"""How far a candidate may lie from its frame's start."""
UNSEEN = timing.LOOKAHEAD + _MISPLACED
"""A frame that began so many samples ago may have no place yet."""
_DROWNED_SNR, _STRONG_SNR, _SAME_GAIN = 0.5, 4.0, 1.5


class Mismatch(NamedTuple):
    """Why antennas cannot be read together."""

    sides: list[bool]
    """For each antenna, which of two groups it is in."""
    cause: Literal["offset", "lag", "absence", "other frame"]


class Earlier(NamedTuple):
    """The frame before a jump. Its later training must not pass for a frame of its own."""

    start: int
    end: int
    ppdu: Ppdu
    """One with the same preamble."""
    mpdus: Callable[[], Sequence[bytes]] = tuple
    """Gives those that are sound, since one may be a trigger."""


class Jump(NamedTuple):
    """To the samples of one frame, past others that the finder does not get to see."""

    position: int
    """Where the samples go on. Those well before `starts` are only the frame's background."""
    starts: range
    """Where the frame may start."""
    onsets: Counts
    """Those near the frame, from an `InterferenceWatch` that has seen the whole stream."""
    before: Earlier | None


class Probe(NamedTuple):
    """A check to be made once the stream has come to `position`."""

    position: int
    check: Callable[[], Mismatch | None]


class Monitor:
    """Is shown each step of a frame, and may answer that the antennas must be parted. This one never does."""

    def after_filtering(self, history: History, plain: Candidate, filtered: Candidate) -> Mismatch | None:
        """The frame will be read through a filter. None of its later steps is shown."""
        return None

    def after_training(self, history: History, candidate: Candidate, preamble: Preamble) -> Mismatch | None:
        return None

    def after_header(self, reading: Reading, previous: Callable[[], Arriving | None]) -> Mismatch | None:
        """`previous` gives the frame before this one."""
        return None

    def after_failure(self, history: History, candidate: Candidate) -> Mismatch | None:
        """A short training or a rise in energy led to no header."""
        return None

    def probe_for(self, history: History, reading: Reading) -> Probe | None:
        """What is to be checked in the data field of a frame that has been opened."""
        return None


UNMONITORED = Monitor()


class _View(NamedTuple):
    """The stream from which a candidate is read, and the candidate as it appears there."""

    history: History
    candidate: Candidate
    monitor: Monitor


@dataclass(slots=True)
class _Place:
    """A preamble's place in the output, where frames stand in the order in which they began."""

    start: int
    reader: FrameReader | None = None
    void: bool = False
    """Whether no frame will come of it: its fields were not valid, or it is left to other finders."""


class _Tasks:
    """Those that wait for the stream."""

    def __init__(self) -> None:
        self.now = 0
        """The furthest position that a task has waited for."""
        self._waiting: list[tuple[int, int, int, Task]] = []
        self._turns = itertools.count()

    def run(self, task: Task, rank: int) -> None:
        """Until it waits. Its rank settles ties."""
        if (position := next(task, None)) is not None:
            heapq.heappush(self._waiting, (position, rank, next(self._turns), task))

    def resume_until(self, stop: float) -> None:
        while self._waiting and self._waiting[0][0] <= stop:
            position, rank, _, task = heapq.heappop(self._waiting)
            self.now = max(self.now, position)
            self.run(task, rank)


class FrameFinder:
    """For `antennas` that are taken to share an oscillator and a start, from the stream's `position` on.

    `elsewhere` counts the receiver's other antennas. A finder that `is_branch` is one of several, and hands
    out its frames through `opened`. Once its monitor has found a `mismatch`, it finds no further frames.
    """

    def __init__(
        self,
        antennas: int,
        monitor: Monitor = UNMONITORED,
        position: int = 0,
        elsewhere: int = 0,
        is_branch: bool = False,
    ) -> None:
        self._history, self._elsewhere = History(antennas), elsewhere
        self.counters = Statistics()
        self._failed: deque[FailedHeader] = deque(maxlen=MOST_FAILED_HEADERS)
        self.best_snrs = [0.0] * antennas
        self.monitor = monitor
        self.mismatch: Mismatch | None = None
        self.parted_at = position
        """How far the stream had come when the mismatch showed."""
        self._tasks = _Tasks()
        self._being_viewed: list[int] = []
        self._queue: deque[_Place] = deque()
        self._untold: deque[_Place] | None = deque() if is_branch else None
        self._break: tuple[int, Cause] | None = None
        self.restart(position)

    @classmethod
    def taking_over(
        cls, rows: list[tuple["FrameFinder", int]], monitor: Monitor, since: int, until: int, total: int
    ) -> Self:
        """A branch for these rows of other finders, of `total` antennas, and for the frames from `since` on.

        It has had the samples before `until`.
        """
        first = max(finder.first for finder, _ in rows)
        position = max(first, since - MARGIN // 2 - (since - first) % (4 * BLOCK))
        new = cls(len(rows), monitor, position, elsewhere=total - len(rows), is_branch=True)
        new.counters = replace(rows[0][0].counters)
        new.best_snrs = [finder.best_snrs[row] for finder, row in rows]
        new._since = since
        new.push(np.array([finder.samples_between(position, until)[row] for finder, row in rows]))
        return new

    @property
    def end(self) -> int:
        """How far the stream has come."""
        return self._break[0] if self._break else self._history.end

    @property
    def first(self) -> int:
        """Where the stream began, or resumed after a gap."""
        return self._history.first

    @property
    def quiet_since(self) -> int:
        """From where on it has had no frame."""
        return max(self._last_header + SAME_PREAMBLE, self.first)

    @property
    def is_idle(self) -> bool:
        return not self._queue

    @property
    def horizon(self) -> float:
        """No frame that `opened` has yet to give starts before this."""
        # Looking for a filter against an interferer can keep a candidate waiting longer than others.
        waiting = min(self._being_viewed, default=math.inf) - _MISPLACED
        if self._untold:
            return min(self._untold[0].start, waiting)
        if self.mismatch:
            return self._since
        return math.inf if self._break else max(min(self._history.end - UNSEEN, waiting), self._since)

    @property
    def settled(self) -> float:
        """No burst that is still to come starts before this."""
        return max(min([self.horizon, *(place.start for place in self._queue)]) - SAME_START, self.first)

    @property
    def resumption(self) -> int:
        """From where on frames are left to a finder that takes over."""
        return self._since if self.mismatch else max(self.end - UNSEEN, self._last_header + SAME_PREAMBLE)

    @property
    def awaited(self) -> float:
        """How many more samples a frame's data field is waiting for; infinity if none is."""
        positions = (reader.awaited for reader in self._open_readers())
        return min(positions, default=math.inf) - self._history.end

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        reader = self._queue[0].reader if self._queue else None
        return reader.arriving() if reader else None

    def opened(self, symbols: int) -> Iterator[FrameReader]:
        """In order and once each, the frames that have ended or have had so many data symbols read."""
        while self._untold:
            place = self._untold[0]
            if reader := place.reader:
                if not (reader.burst or reader.symbols >= symbols):
                    return
                yield reader
            elif not place.void:
                return
            self._untold.popleft()

    def failed_headers(self) -> list[FailedHeader]:
        """Those since the last call."""
        return [self._failed.popleft() for _ in range(len(self._failed))] if self._failed else []

    def samples_between(self, first: int, stop: int) -> Complexes:
        return self._history.samples[:, first - self._history.origin : stop - self._history.origin]

    def push(self, samples: Complexes, screen: Screen | None = None) -> list[Burst]:
        """Take the next samples (antennas, n), finite or for `screen` to make so. Returns what they end."""
        bursts = []
        for first in range(0, samples.shape[1], PIECE):
            piece = samples[:, first : first + PIECE]
            at = self._extend(piece.shape[1])
            if screen:
                screen.copy(piece, self._history.samples, at)
            else:
                self._history.samples[:, at : at + piece.shape[1]] = piece
            bursts += self._advance(until=self._history.end)
        return bursts

    def revise(self, samples: Complexes, age: int) -> None:
        """Replace samples, the first of them pushed `age` samples ago."""
        at = self._history.end - age - self._history.origin
        forgotten = max(0, -at)
        self._history.samples[:, at + forgotten : max(0, at + samples.shape[1])] = samples[:, forgotten:]
        self._nuller.revise(self._history.end - age)

    def break_off(self, why: Cause) -> list[Burst]:
        """End the frames that are open. Nothing can be pushed until `restart`."""
        if self._break:
            return []
        end = self._history.end
        self._break = end, why
        at = self._extend(detection.LOOKAHEAD)
        self._history.samples[:, at : at + MARGIN] = 0
        for reader in self._open_readers():
            reader.cut(end, why)
        return self._advance(until=math.inf)

    def restart(self, position: int) -> None:
        """Go on from there, with samples that do not join on to the earlier ones."""
        self._begin_at(position)
        self._nuller = StandingNuller(self._history)
        self._latest: FrameReader | None = None
        self._before: Earlier | None = None

    def jump(self, jump: Jump, is_counted: bool) -> None:
        """As `restart`, but what is open is dropped, and what has been learnt of the air is kept."""
        self._tasks, self._being_viewed = _Tasks(), []
        self._queue.clear()
        self._begin_at(jump.position)
        self._nuller.jump(jump.onsets)
        self._before = jump.before
        if before := jump.before:
            self._last_header = before.start
            self._nuller.expect(before.start, before.ppdu, before.end)
        self._latest = self._latest if self._latest and self._latest.burst else None
        self._since, self._counted = jump.starts.start, jump.starts if is_counted else range(0)
        self._searched += max(self._since - _MISPLACED - self._searched, 0) // BLOCK * BLOCK

    def is_past(self, position: int) -> bool:
        """Whether every frame that starts before `position` has ended."""
        has_searched = self._break is not None or self._history.end >= position + UNSEEN + SAME_PREAMBLE
        return has_searched and all(place.start >= position for place in self._queue)

    # Keeping up with the stream

    def _begin_at(self, position: int) -> None:
        self._history.restart(position)
        # Searching the zeros before the stream finds a frame that lacks its first samples.
        self._searched = position - 4 * BLOCK
        self._tasks.now = position
        self._break = None
        self._last_preamble = self._last_burst = self._last_header = position - MARGIN
        self._since = position - MARGIN
        """Its frames start from here on. After a mismatch, those of the finders that take over do."""
        self._counted = EVERYWHERE

    def _extend(self, count: int) -> int:
        oldest = self._searched - MARGIN
        if self._queue:
            oldest = min(oldest, self._queue[0].start)
        if self.mismatch:
            oldest = min(oldest, self._since)
        return self._history.extend(count, oldest)

    def _advance(self, until: float) -> list[Burst]:
        self._search()
        self._tasks.resume_until(until)
        for reader in self._open_readers():
            reader.advance(self._history.end)
        return self._ended()

    def _search(self) -> None:
        """Start a task for each candidate in the new samples."""
        for candidate in self._nuller.advance():
            self._tasks.run(self._receive(candidate), 2 * candidate.position + 1)
        blocks = (self._history.end - detection.LOOKAHEAD - self._searched) // BLOCK + 1
        if blocks > 0:
            for candidate in detection.search(self._history, self._searched, blocks):
                task = self._receive(candidate) if candidate.periodicity else self._count_rise(candidate)
                self._tasks.run(task, 2 * candidate.position + (candidate.periodicity > 0))
            self._searched += blocks * BLOCK

    def _ended(self) -> list[Burst]:
        """Take the bursts that no earlier place holds back."""
        bursts = []
        while self._queue:
            place = self._queue[0]
            if place.reader and place.reader.burst:
                bursts.append(place.reader.burst)
            elif not place.void:
                break
            self._queue.popleft()
        return bursts

    def _open_readers(self) -> list[FrameReader]:
        return [place.reader for place in self._queue if place.reader and not place.reader.burst]

    # The states of a candidate

    def _receive(self, candidate: Candidate) -> Task:
        """From a short training field to an open frame. Any state may be the last."""
        yield candidate.position + timing.LOOKAHEAD
        view = yield from self._choose_view(candidate)
        if not (view and (tuning := self._synchronise(view))):
            return
        place = self._reserve(tuning.start)
        preamble = yield from self._read_training(view, tuning, place)
        reading = (yield from self._read_signal_fields(view, preamble, place)) if preamble else None
        if not reading or place.start - self._last_header < SAME_PREAMBLE or self._is_drowned(view, reading):
            place.void = True
            return
        reader = self._open_frame(view, reading, place)
        if probe := view.monitor.probe_for(view.history, reading):
            yield from self._probe(probe, reader)

    def _choose_view(self, candidate: Candidate) -> Generator[int, None, _View | None]:
        """The antennas themselves, or a filter's outputs if the frame is cleaner there."""
        if self.mismatch:
            return None
        self._being_viewed.append(candidate.position)
        best = yield from self._nuller.best_view(candidate)
        self._being_viewed.remove(candidate.position)
        if not best or self.mismatch:
            return None
        history, there = best
        if history is self._history:
            is_known = detection.is_later_short_training(there, self._last_header)
            return None if is_known else _View(history, there, self.monitor)
        if there.position >= self._since:
            self._part(self.monitor.after_filtering(self._history, candidate, there), there.position)
        return None if self.mismatch else _View(history, there, UNMONITORED)  # Its rows are not antennas.

    def _synchronise(self, view: _View) -> Tuning | None:
        """The start and the carrier offset, if there is a preamble that no other task has."""
        history, candidate, monitor = view
        tuning = timing.lock(history, candidate)
        if isinstance(tuning, Tuning):
            is_new = tuning.start >= max(self._since, self._last_preamble + 2 * BLOCK)
            return tuning if is_new else None
        if tuning is timing.Miss.SWAPPED:
            self.counters.swapped_preambles += self._count_burst(candidate.position)
        elif candidate.position >= self._since:
            self._part(monitor.after_failure(history, candidate), candidate.position)
        return None

    def _reserve(self, start: int) -> _Place:
        self._last_preamble, place = start, _Place(start)
        self._queue.append(place)
        if self._untold is not None:
            self._untold.append(place)
        return place

    def _read_training(
        self, view: _View, tuning: Tuning, place: _Place
    ) -> Generator[int, None, Preamble | None]:
        history, candidate, monitor = view
        preamble = yield from read_preamble(history, tuning)
        if preamble and not place.void:
            self._part(monitor.after_training(history, candidate, preamble), place.start)
        elif not self.mismatch:
            self._part(monitor.after_failure(history, candidate), place.start)
        return None if place.void else preamble

    def _read_signal_fields(
        self, view: _View, preamble: Preamble, place: _Place
    ) -> Generator[int, None, Reading | None]:
        history, candidate, monitor = view
        is_counted = not self.mismatch and self._count_burst(place.start)
        self.counters.preambles += is_counted
        reading = yield from read_signal_fields(history, preamble, self._elsewhere)
        if reading and self._break and self._tasks.now > self.end and reading.is_repeated:
            reading = cut_short(reading, self._break[1], self.end - place.start)
        if reading and reading.ppdu.awaits is Awaited.TRIGGER and reading.ppdu.subchannels == 1:
            ppdu = answered(reading.ppdu, self._callers(place.start), [sum(reading.snrs)])
            antennas = int(np.count_nonzero(reading.tuning.gain)) + self._elsewhere
            reading = reading._replace(ppdu=unless_hindered(ppdu, reading.ppdu.announced, antennas))
        if not self.mismatch:
            if reading:
                self._part(monitor.after_header(reading, self._previous_frame), place.start)
            else:
                self._part(monitor.after_failure(history, candidate), place.start)
            if place.void:  # Those who take over count it.
                self.counters.preambles -= is_counted
                self.counters.bursts -= is_counted
        if is_counted and not (reading or place.void):
            snr = preamble.combiner.snrs.sum() / max(np.count_nonzero(preamble.tuning.gain), 1)
            level = preamble_dbfs(history, place.start)
            self._failed.append(
                FailedHeader(max(place.start, self.first), level, decibels(max(snr, LOWEST_SNR)))
            )
        return None if place.void else reading

    def _open_frame(self, view: _View, reading: Reading, place: _Place) -> FrameReader:
        """Give a valid header its reader, and tell the frames that were still going on."""
        self.counters.headers += place.start in self._counted
        if view.history is self._history:
            self.best_snrs = list(map(max, self.best_snrs, reading.snrs))
        else:
            self.counters.filtered += 1
        self._last_header = place.start
        self._nuller.expect(place.start, reading.ppdu, place.start + reading.ppdu.narrow_samples)
        reader = FrameReader(view.history, reading)
        for earlier in self._open_readers():
            earlier.meet(reader, place.start, self._tasks.now)
        if self._latest:
            reader.follow(self._latest)
        place.reader = self._latest = reader
        if self._break:
            reader.cut(*self._break)
        return reader

    def _probe(self, probe: Probe, reader: FrameReader) -> Task:
        """What a frame's data field shows comes too late for that frame, but not for the next."""
        yield probe.position
        if not (self._break or self.mismatch):
            reader.advance(probe.position)
            if not reader.burst:
                self._part(probe.check(), probe.position - UNSEEN)

    def _count_rise(self, candidate: Candidate) -> Task:
        """One in energy, that no preamble accounts for."""
        yield candidate.position + timing.LOOKAHEAD + 8 * BLOCK
        if self.mismatch or candidate.position < self._since or self._is_counted(candidate.position):
            return
        self._part(self.monitor.after_failure(self._history, candidate), candidate.position)
        if not self.mismatch:
            self._count_burst(candidate.position)

    # What the states share

    def _previous_frame(self) -> Arriving | None:
        if not self._latest:
            return None
        self._latest.advance(min(self._tasks.now, self.end))
        return self._latest.arriving()

    def _is_drowned(self, view: _View, reading: Reading) -> bool:
        """Whether a faint header is only a strong frame's data, which unlike noise all antennas share."""
        if not self._latest or view.history is not self._history or max(reading.snrs) > _DROWNED_SNR:
            return False
        ppdu, tuning, _, snrs, *_ = self._latest.reading
        is_inside = reading.tuning.start < tuning.start + ppdu.narrow_samples
        is_as_loud = bool((reading.tuning.gain <= _SAME_GAIN * tuning.gain).all())
        return is_inside and is_as_loud and max(snrs) > _STRONG_SNR

    def _callers(self, start: int) -> Iterator[Sequence[bytes]]:
        """The sound MPDUs of each frame that has ended just before."""
        if self._before and start - self._before.end in PAUSES:
            yield self._before.mpdus()
        self._previous_frame()
        for reader in [*(place.reader for place in self._queue), self._latest]:
            if reader and reader.burst and start - reader.burst.end in PAUSES:
                yield sound_mpdus(reader.burst)
                return

    def _part(self, mismatch: Mismatch | None, start: int) -> None:
        """If the antennas disagree on the frame that starts about there, leave it and all later ones."""
        if not mismatch or self.mismatch:
            return
        self.mismatch, self.parted_at = mismatch, min(self._tasks.now, self.end)
        self._since = max(start - _MISPLACED, self._last_header + SAME_PREAMBLE, self._since)
        for place in self._queue:
            place.void |= place.start >= self._since and not place.reader

    def _is_counted(self, position: int) -> bool:
        return abs(position - self._last_burst) < 2 * SAME_PREAMBLE

    def _count_burst(self, position: int) -> bool:
        """False for one that has been counted, or is not ours to count."""
        if self._is_counted(position) or position not in self._counted:
            return False
        self._last_burst = position
        self.counters.bursts += 1
        return True
