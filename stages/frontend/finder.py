"""The frames of one radio: samples at 20 MS/s in, bursts out.

Every candidate of the search becomes a task, a generator that yields the stream position it waits
for. Tasks resume in the order of those positions and read nothing beyond them, so neither what they
compute nor how they meet depends on where a chunk ends. A valid header gets a reader, which keeps up
with the stream.
"""

import heapq
import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.agreement.judge import Agreement, Discord
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.nulling.standing import StandingNuller
from streamrx.stages.frontend.ofdm.frame_reader import FrameReader
from streamrx.stages.frontend.ofdm.header import Reading, read_preamble, read_signal_fields
from streamrx.stages.frontend.search import detection, dsss, timing
from streamrx.stages.frontend.search.detection import BLOCK, Candidate
from streamrx.stages.frontend.statistics import Statistics

Task = Generator[int, None, None]

_SAME_PREAMBLE = 100
_HT_SHORT_TRAINING = range(440, 620)
"""Where, after its start, a mixed-format frame is periodic a second time."""
_MISPLACED = 8 * BLOCK
"""How far a candidate may lie from its frame's start."""
_UNSEEN = timing.LOOKAHEAD + _MISPLACED
"""A frame that began so many samples ago may have no place yet."""


@dataclass(slots=True)
class _Place:
    """A preamble's place in the output, where frames stand in the order in which they began."""

    start: int
    reader: FrameReader | None = None
    void: bool = False
    """Whether its signal fields were not valid."""


class FrameFinder:
    """For `antennas` that are taken to share an oscillator and a start, from the stream's `position` on.

    `elsewhere` counts the receiver's other antennas. Once `discord` is set, it finds no further frames.
    """

    def __init__(self, antennas: int, position: int = 0, elsewhere: int = 0) -> None:
        self._history, self._elsewhere = History(antennas), elsewhere
        self.counters = Statistics()
        self.best_snrs = [0.0] * antennas
        self.agreement = Agreement(antennas) if antennas > 1 else None
        self.discord: Discord | None = None
        self.parted_at = position
        """How far the stream had come when the discord showed."""
        self._waiting: list[tuple[int, int, Task]] = []
        self._being_viewed: list[int] = []
        self._queue: deque[_Place] = deque()
        self._untold: deque[_Place] | None = None
        self._break: tuple[int, str] | None = None
        self.restart(position)

    @classmethod
    def for_subchannel(cls, antennas: int) -> Self:
        """One that never parts its antennas, and hands out its frames through `opened`."""
        new = cls(antennas)
        new.agreement, new._untold = None, deque()
        return new

    @classmethod
    def taking_over(cls, rows: list[tuple["FrameFinder", int]], since: int, until: int, total: int) -> Self:
        """For these rows of other finders, of `total` antennas, and for the frames that start from `since`.

        It has had the samples before `until`, and hands out its frames through `opened`.
        """
        first = max(finder.first for finder, _ in rows)
        position = max(first, since - MARGIN // 2 - (since - first) % (4 * BLOCK))
        new = cls(len(rows), position, total - len(rows))
        new.counters = replace(rows[0][0].counters)
        new.best_snrs = [finder.best_snrs[row] for finder, row in rows]
        new._since, new._untold = since, deque()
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
        return max(self._last_header + _SAME_PREAMBLE, self.first)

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
        if self.discord:
            return self._since
        return math.inf if self._break else max(min(self._history.end - _UNSEEN, waiting), self._since)

    @property
    def resumption(self) -> int:
        """From where on frames are left to a finder that takes over."""
        return self._since if self.discord else max(self.end - _UNSEEN, self._last_header + _SAME_PREAMBLE)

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

    def break_off(self, why: str) -> list[Burst]:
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
        self._history.restart(position)
        self._nuller = StandingNuller(self._history)
        # Searching the zeros before the stream finds a frame that lacks its first samples.
        self._searched = position - 4 * BLOCK
        self._now = position
        """The furthest position that a task has waited for."""
        self._break = None
        self._last_preamble = self._last_burst = self._last_header = self._since = position - MARGIN
        self._latest: FrameReader | None = None

    def _extend(self, count: int) -> int:
        oldest = self._searched - MARGIN
        if self._queue:
            oldest = min(oldest, self._queue[0].start)
        if self.discord:
            oldest = min(oldest, self._since)
        return self._history.extend(count, oldest)

    def _advance(self, until: float) -> list[Burst]:
        history = self._history
        for candidate in self._nuller.advance():
            self._resume(self._receive(candidate), 2 * candidate.position + 1)
        blocks = (history.end - detection.LOOKAHEAD - self._searched) // BLOCK + 1
        if blocks > 0:
            for candidate in detection.search(history, self._searched, blocks):
                task = self._receive(candidate) if candidate.periodicity else self._identify(candidate)
                self._resume(task, 2 * candidate.position + (candidate.periodicity > 0))
            self._searched += blocks * BLOCK
        while self._waiting and self._waiting[0][0] <= until:
            position, rank, task = heapq.heappop(self._waiting)
            self._now = max(self._now, position)
            self._resume(task, rank)
        for reader in self._open_readers():
            reader.advance(history.end)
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

    def _resume(self, task: Task, rank: int) -> None:
        """Run a task until it waits. Its rank, which no other has, settles ties."""
        if (position := next(task, None)) is not None:
            heapq.heappush(self._waiting, (position, rank, task))

    def _receive(self, candidate: Candidate) -> Task:
        """A candidate's way through long training and signal fields."""
        yield candidate.position + timing.LOOKAHEAD
        if self.discord:
            return
        self._being_viewed.append(candidate.position)
        view = yield from self._nuller.best_view(candidate)
        self._being_viewed.remove(candidate.position)
        if not view or self.discord:
            return
        unfiltered, (history, candidate) = candidate, view
        is_faint = history is self._history and candidate.periodicity < 0.7
        if is_faint and candidate.position - self._last_header in _HT_SHORT_TRAINING:
            return
        # A filter's outputs are not antennas.
        agreement = self.agreement if history is self._history else None
        if self.agreement and not agreement and candidate.position >= self._since:
            # At the very start of a stream, a filter can come from the frame itself.
            is_jammed = candidate.position - self.first > _UNSEEN
            clearer = max(candidate, unfiltered, key=lambda each: each.periodicity)
            discord = self.agreement.after_failure(
                self._history, clearer, is_filtered=True, is_jammed=is_jammed
            )
            if self._part(discord, candidate.position):
                return
        tuning = timing.lock(history, candidate)
        if tuning is timing.Miss.SWAPPED and self._count_burst(candidate.position):
            self.counters.swapped_preambles += 1
        if isinstance(tuning, timing.Miss):
            if agreement and tuning is timing.Miss.NO_PREAMBLE and candidate.position >= self._since:
                self._part(agreement.after_failure(history, candidate), candidate.position)
            return
        if tuning.start < self._since or tuning.start - self._last_preamble < 2 * BLOCK:
            return
        self._last_preamble = tuning.start
        place = _Place(tuning.start)
        self._queue.append(place)
        if self._untold is not None:
            self._untold.append(place)
        reading, is_counted = None, False
        preamble = yield from read_preamble(history, tuning)
        if agreement and preamble and not place.void:
            self._part(agreement.by_training(history, candidate, preamble), place.start)
        if preamble and not place.void:
            is_counted = not self.discord and self._count_burst(tuning.start)
            self.counters.preambles += is_counted
            reading = yield from read_signal_fields(history, preamble, self._elsewhere)
        if agreement and not (place.void or self.discord):
            if reading:
                discord = agreement.by_header(reading.fit, self._previous_frame)
            else:
                discord = agreement.after_failure(history, candidate)
            if self._part(discord, place.start) and place.void:  # Those who take over count it.
                self.counters.preambles -= is_counted
                self.counters.bursts -= is_counted
        if reading and not place.void and tuning.start - self._last_header >= _SAME_PREAMBLE:
            if history is self._history:
                self.best_snrs = list(map(max, self.best_snrs, reading.snrs))
            else:
                self.counters.filtered += 1
            self._nuller.expect(tuning.start, reading.fields)
            self._admit(place, reader := FrameReader(history, reading))
            if agreement:
                yield from self._probe(agreement, reader, reading)
        else:
            place.void = True

    def _probe(self, agreement: Agreement, reader: FrameReader, reading: Reading) -> Task:
        """What a frame's data field shows comes too late for that frame, but not for the next."""
        if reading.fields.header and (probe := agreement.probe_for(reading.fields.header)):
            yield (position := reading.tuning.start + int(probe.ends[-1, -1]))
            if not (self._break or self.discord):
                reader.advance(position)
                if not reader.burst:
                    self._part(agreement.by_data_field(self._history, reading, probe), position - _UNSEEN)

    def _previous_frame(self) -> Arriving | None:
        if self._latest:
            self._latest.advance(min(self._now, self.end))
        return self._latest.arriving() if self._latest else None

    def _part(self, discord: Discord | None, start: int) -> bool:
        """If the antennas disagree on the frame that starts about there, leave it and all later ones."""
        if not discord or self.discord:
            return False
        self.discord, self.parted_at = discord, min(self._now, self.end)
        self._since = max(start - _MISPLACED, self._last_header + _SAME_PREAMBLE, self._since)
        for place in self._queue:
            place.void |= place.start >= self._since and not place.reader
        return True

    def _admit(self, place: _Place, reader: FrameReader) -> None:
        """Take a valid header, and tell the frames that were still going on."""
        self.counters.headers += 1
        self._last_header = place.start
        for earlier in self._open_readers():
            earlier.meet(reader, place.start, self._now)
        place.reader = self._latest = reader
        if self._break:
            reader.cut(*self._break)

    def _identify(self, candidate: Candidate) -> Task:
        """Count a rise in energy that no preamble accounts for, and see whether it is 802.11b."""
        first = candidate.position + 2 * BLOCK
        yield candidate.position + timing.LOOKAHEAD + 8 * BLOCK
        if self.discord or candidate.position < self._since:
            return
        if self.agreement and abs(candidate.position - self._last_burst) >= 2 * _SAME_PREAMBLE:
            self._part(self.agreement.after_failure(self._history, candidate), candidate.position)
        if not self.discord and self._count_burst(candidate.position):
            yield first + dsss.SAMPLES
            at = first - self._history.origin
            self.counters.dsss_bursts += dsss.is_dsss(self._history.samples[:, at : at + dsss.SAMPLES])

    def _count_burst(self, position: int) -> bool:
        """False for one that has been counted."""
        if abs(position - self._last_burst) < 2 * _SAME_PREAMBLE:
            return False
        self._last_burst = position
        self.counters.bursts += 1
        return True
