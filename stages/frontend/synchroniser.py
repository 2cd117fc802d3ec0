"""The streaming front end: samples at 20 MS/s in, bursts out.

Every candidate of the search becomes a task, a generator that yields the stream position it waits
for. Tasks resume in the order of those positions and read nothing beyond them, so neither what they
compute nor how they meet depends on where a chunk ends. A valid header gets a reader, which keeps up
with the stream.
"""

import heapq
import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, replace

from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.frontend.conditioning.screening import Screen
from streamrx.stages.frontend.frame_reader import FrameReader
from streamrx.stages.frontend.header.reader import read_preamble, read_signal_fields
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.nulling.standing import StandingNuller
from streamrx.stages.frontend.preamble import detection, dsss, timing
from streamrx.stages.frontend.preamble.detection import BLOCK, Candidate
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.limits import MAX_ANTENNAS
from streamrx.stages.simd.kernel import Complexes

Task = Generator[int, None, None]

_SAME_PREAMBLE = 100
_HT_SHORT_TRAINING = range(440, 620)
"""Where, after its start, a mixed-format frame is periodic a second time."""
_DEAF_SNR = 0.1


@dataclass(slots=True)
class _Place:
    """A preamble's place in the output, where frames stand in the order in which they began."""

    start: int
    reader: FrameReader | None = None
    void: bool = False
    """Whether its signal fields were not valid."""


class FrontEnd:
    """Finds the frames in a stream of any scale, in constant memory."""

    def __init__(self, antennas: int) -> None:
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise ValueError(f"the front end takes 1 to {MAX_ANTENNAS} antennas, not {antennas}")
        self.antennas = antennas
        self._history = History(antennas)
        self._screen = Screen(antennas)
        self._counters = Statistics()
        self._heard = [0.0] * antennas
        self._waiting: list[tuple[int, int, Task]] = []
        self._queue: deque[_Place] = deque()
        self._restart(0)

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        deaf = (n for n, snr in enumerate(self._heard) if snr < _DEAF_SNR < max(self._heard) / 100)
        statistics = replace(self._counters, dead_antennas=tuple(deaf))
        self._screen.report(statistics)
        return statistics

    @property
    def awaited(self) -> float:
        """How many more samples a frame's data field is waiting for; infinity if none is."""
        positions = (reader.awaited for reader in self._open_readers())
        return min(positions, default=math.inf) - self._history.end

    def arriving(self) -> Arriving | None:
        """The next burst, if its training is in and its last symbol is not."""
        reader = self._queue[0].reader if self._queue else None
        return reader.arriving() if reader else None

    def push(self, samples: Complexes) -> list[Burst]:
        """Take the next samples (antennas, n), and return the bursts that they complete."""
        if samples.ndim != 2 or len(samples) != self.antennas:
            raise ValueError(f"samples must have the shape ({self.antennas}, n), not {samples.shape}")
        bursts = []
        for first in range(0, samples.shape[1], PIECE):
            piece = samples[:, first : first + PIECE]
            self._screen.copy(piece, self._history.samples, self._extend(piece.shape[1]))
            bursts += self._advance(until=self._history.end)
        return bursts

    def revise(self, samples: Complexes, age: int) -> None:
        """Replace finite samples, the first of them pushed `age` samples ago, by better ones.

        Bursts that are still to come see the new values.
        """
        at = self._history.end - age - self._history.origin
        forgotten = max(0, -at)
        self._history.samples[:, at + forgotten : max(0, at + samples.shape[1])] = samples[:, forgotten:]
        self._nuller.revise(self._history.end - age)

    def skip(self, count: int) -> list[Burst]:
        """Note that `count` samples were lost. A frame that runs into the gap is truncated."""
        if count < 0:
            raise ValueError(f"cannot skip {count} samples")
        self._counters.lost += count
        return self._break_off("samples were lost", count) if count else []

    def finish(self) -> list[Burst]:
        """End the stream, and return the bursts that were still open."""
        return self._break_off("the input ended", 0)

    def _restart(self, position: int) -> None:
        self._history.restart(position)
        self._nuller = StandingNuller(self._history)
        # Searching the zeros before the stream finds a frame that lacks its first samples.
        self._searched = position - 4 * BLOCK
        self._now = position
        """The furthest position that a task has waited for."""
        self._break: tuple[int, str] | None = None
        self._last_preamble = self._last_burst = self._last_header = position - MARGIN

    def _extend(self, count: int) -> int:
        oldest = self._searched - MARGIN
        if self._queue:
            oldest = min(oldest, self._queue[0].start)
        return self._history.extend(count, oldest)

    def _break_off(self, why: str, gap: int) -> list[Burst]:
        end = self._history.end
        self._break = end, why
        at = self._extend(detection.LOOKAHEAD)
        self._history.samples[:, at : at + MARGIN] = 0
        for reader in self._open_readers():
            reader.cut(end, why)
        bursts = self._advance(until=math.inf)
        self._restart(end + gap)
        return bursts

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
        if candidate.position - self._last_header in _HT_SHORT_TRAINING and candidate.periodicity < 0.7:
            return
        if not (view := (yield from self._nuller.best_view(candidate))):
            return
        history, candidate = view
        tuning = timing.lock(history, candidate)
        if tuning is timing.Miss.SWAPPED and self._count_burst(candidate.position):
            self._counters.swapped_preambles += 1
        if isinstance(tuning, timing.Miss) or tuning.start - self._last_preamble < 2 * BLOCK:
            return
        self._last_preamble = tuning.start
        place = _Place(tuning.start)
        self._queue.append(place)
        reading = None
        if preamble := (yield from read_preamble(history, tuning)):
            self._counters.preambles += self._count_burst(tuning.start)
            reading = yield from read_signal_fields(history, preamble)
        if reading and tuning.start - self._last_header >= _SAME_PREAMBLE:
            if history is self._history:  # A filter's outputs are not antennas.
                self._heard = list(map(max, self._heard, reading.snrs))
            self._nuller.expect(tuning.start, reading.fields.header)
            self._admit(place, FrameReader(history, reading))
        else:
            place.void = True

    def _admit(self, place: _Place, reader: FrameReader) -> None:
        """Take a valid header, and tell the frames that were still going on."""
        self._counters.headers += 1
        self._last_header = place.start
        for earlier in self._open_readers():
            earlier.meet(reader, place.start, self._now)
        place.reader = reader
        if self._break:
            reader.cut(*self._break)

    def _identify(self, candidate: Candidate) -> Task:
        """Count a rise in energy that no preamble accounts for, and see whether it is 802.11b."""
        first = candidate.position + 2 * BLOCK
        yield candidate.position + timing.LOOKAHEAD + 8 * BLOCK
        if self._count_burst(candidate.position):
            yield first + dsss.SAMPLES
            at = first - self._history.origin
            self._counters.dsss_bursts += dsss.is_dsss(self._history.samples[:, at : at + dsss.SAMPLES])

    def _count_burst(self, position: int) -> bool:
        """False for one that has been counted."""
        if abs(position - self._last_burst) < 2 * _SAME_PREAMBLE:
            return False
        self._last_burst = position
        self._counters.bursts += 1
        return True
