"""The streaming front end: samples at 20 MS/s in, bursts out.

Every candidate of the search becomes a task, a generator that yields the stream position it waits
for. Tasks resume in the order of those positions and read nothing beyond them, so neither what they
compute nor how they meet depends on where a chunk ends.
"""

import heapq
import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamrx.stages.burst import Burst
from streamrx.stages.dot11.modes import MAX_ANTENNAS
from streamrx.stages.dot11.ofdm import SAMPLE_RATE
from streamrx.stages.frontend import detection, dsss, timing
from streamrx.stages.frontend.announcement import Announcement, read_announcement
from streamrx.stages.frontend.detection import BLOCK, Candidate
from streamrx.stages.frontend.fourier import Tuning
from streamrx.stages.frontend.history import MARGIN, PIECE, History
from streamrx.stages.frontend.payload import PayloadReader
from streamrx.stages.frontend.screening import Screen
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.simd.kernel import Complexes

Task = Generator[int, None, None]

_SAME_PREAMBLE = 100
_HT_SHORT_TRAINING = range(440, 620)
"""Where, after its start, a mixed-format frame is periodic a second time."""
_HEARD_SNR = 0.1


@dataclass(slots=True)
class _Frame:
    """A frame from its long training on. Frames leave in the order in which they began."""

    start: int
    task: Task | None = None
    announcement: Announcement | None = None
    reader: PayloadReader | None = None
    cut_by: str | None = None
    done: bool = False
    burst: Burst | None = None


class FrontEnd:
    """Finds the frames in a stream of any scale, in constant memory."""

    def __init__(self, antennas: int) -> None:
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise ValueError(f"the front end takes 1 to {MAX_ANTENNAS} antennas, not {antennas}")
        self.antennas = antennas
        self._history = History(antennas)
        self._screen = Screen(antennas)
        self._counters = Statistics()
        self._heard = np.zeros(antennas)
        self._waiting: list[tuple[int, int, Task]] = []
        self._frames: deque[_Frame] = deque()
        self._restart(0)

    @property
    def statistics(self) -> Statistics:
        """A snapshot of the counters."""
        best = self._heard.max()
        deaf = np.flatnonzero((self._heard < _HEARD_SNR) & (best > 100 * _HEARD_SNR))
        statistics = replace(self._counters, dead_antennas=tuple(deaf.tolist()))
        self._screen.report(statistics)
        return statistics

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
        # Searching the zeros before the stream finds a frame that lacks its first samples.
        self._searched = position - 4 * BLOCK
        self._break: tuple[int, str] | None = None
        self._last_preamble = self._last_burst = self._last_header = position - MARGIN

    def _extend(self, count: int) -> int:
        oldest = self._searched - MARGIN
        if self._frames:
            oldest = min(oldest, self._frames[0].start)
        return self._history.extend(count, oldest)

    def _break_off(self, why: str, gap: int) -> list[Burst]:
        end = self._history.end
        self._break = end, why
        at = self._extend(detection.LOOKAHEAD)
        self._history.samples[:, at : at + MARGIN] = 0
        for frame in self._frames:
            self._cut(frame, end, why)
        bursts = self._advance(until=math.inf)
        self._restart(end + gap)
        return bursts

    def _advance(self, until: float) -> list[Burst]:
        history = self._history
        blocks = (history.end - detection.LOOKAHEAD - self._searched) // BLOCK + 1
        if blocks > 0:
            for candidate in detection.search(history, self._searched, blocks):
                task = self._receive(candidate) if candidate.periodicity else self._identify(candidate)
                self._resume(task, 3 * candidate.position + (candidate.periodicity > 0))
            self._searched += blocks * BLOCK
        while self._waiting and self._waiting[0][0] <= until:
            _, rank, task = heapq.heappop(self._waiting)
            self._resume(task, rank)
        bursts = []
        while self._frames and self._frames[0].done:
            if burst := self._frames.popleft().burst:
                bursts.append(burst)
        return bursts

    def _resume(self, task: Task, rank: int) -> None:
        """Run a task until it waits. Its rank, which no other has, settles ties."""
        if (position := next(task, None)) is not None:
            heapq.heappush(self._waiting, (position, rank, task))

    def _receive(self, candidate: Candidate) -> Task:
        """The life of a candidate: long training, signal fields, data field."""
        yield candidate.position + timing.LOOKAHEAD
        if candidate.position - self._last_header in _HT_SHORT_TRAINING and candidate.periodicity < 0.7:
            return
        tuning = timing.lock(self._history, candidate)
        if tuning is timing.Miss.SWAPPED and self._count_burst(candidate.position):
            self._counters.swapped_preambles += 1
        if isinstance(tuning, timing.Miss) or tuning.start - self._last_preamble < 32:
            return
        self._last_preamble = tuning.start
        self._counters.preambles += self._count_burst(tuning.start)
        frame = _Frame(tuning.start)
        self._frames.append(frame)
        announcement = yield from read_announcement(self._history, tuning)
        if announcement and tuning.start - self._last_header >= _SAME_PREAMBLE:
            self._admit(frame, tuning, announcement)
            frame.task = self._read_payload(frame, tuning, announcement)
            self._resume(frame.task, 3 * frame.start + 2)
        else:
            frame.done = True

    def _admit(self, frame: _Frame, tuning: Tuning, announcement: Announcement) -> None:
        """Count a valid header, and end the frames that it shows to be over or drowned."""
        self._counters.headers += 1
        self._last_header = frame.start
        np.maximum(self._heard, announcement.combiner.signal, out=self._heard)
        tuning.carrier += announcement.fit.carrier
        frame.announcement = announcement
        for earlier in self._frames:
            if earlier.announcement and not earlier.done and earlier.start < frame.start:
                snr = _snr(announcement)
                if snr > 2 or snr > _snr(earlier.announcement) / 2:
                    self._cut(earlier, frame.start, "another frame began")

    def _cut(self, frame: _Frame, position: int, why: str) -> None:
        """Finish a frame now, with the samples before `position`."""
        if frame.reader and not frame.done:
            frame.reader.cut(position)
            frame.cut_by = frame.cut_by or why
            while frame.task and not frame.done:
                next(frame.task, None)

    def _read_payload(self, frame: _Frame, tuning: Tuning, announcement: Announcement) -> Task:
        header, payload = announcement.header, None
        end = frame.start + announcement.samples
        fault: Literal["truncated", "unsupported"] | None = "unsupported"
        reason = announcement.reason
        if header:
            frame.reader = PayloadReader(self._history, tuning, header, announcement.fit)
            if self._break:
                frame.reader.cut(self._break[0])
                frame.cut_by = self._break[1]
            payload = yield from frame.reader.read()
            symbols = payload.symbols if payload else 0
            end = payload.end if payload else frame.start + header.mode.preamble_samples
            fault = reason = None
            if symbols < header.symbols:
                why = frame.cut_by if symbols == frame.reader.symbols_before_cut else "the signal stopped"
                fault, reason = "truncated", f"{why} after {symbols} of {header.symbols} data symbols"
        signal = announcement.combiner.signal
        snr = payload.snr if payload else float(signal.sum() / np.count_nonzero(tuning.gain))
        frame.done = True
        frame.burst = Burst(
            start=max(frame.start, self._history.first),
            end=min(end, self._break[0]) if self._break else end,
            signalled=announcement.signalled,
            snr_db=10 * math.log10(max(snr, 0.01)),
            cfo_hz=tuning.carrier * SAMPLE_RATE / (2 * math.pi),
            header=header if payload else None,
            observation=payload.observation if payload else None,
            fault=fault,
            reason=reason,
        )

    def _identify(self, candidate: Candidate) -> Task:
        """Count a rise in energy that no preamble accounts for, and see whether it is 802.11b."""
        first = candidate.position + 2 * BLOCK
        yield candidate.position + timing.LOOKAHEAD + 4 * BLOCK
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


def _snr(announcement: Announcement) -> float:
    return max(announcement.combiner.signal.tolist())
