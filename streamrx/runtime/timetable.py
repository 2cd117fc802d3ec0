"""When each sample was taken, by the input's own word, and when it reached the receiver or was due to."""

from bisect import bisect_left
from collections import deque
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.frame import Frame
from streamrx.sources.base import Chunk, Source, Stamp
from streamrx.stages.burst import Burst
from streamrx.stages.phy.ofdm import LONGEST_FRAME, SAMPLE_RATE

_SHORT_TRAINING_SECONDS = 8e-6


class Stamps:
    """Positions count the input's samples, lost ones too."""

    def __init__(self, source: Source) -> None:
        self._sample_rate = float(source.sample_rate)
        self._stamps = deque([(0, Stamp(source.epoch_ns, source.centre_hz))])
        """Each with its position."""

    def add(self, position: int, stamp: Stamp) -> None:
        running_on = self._moved(*self._stamps[-1], position).time_ns
        self._stamps.append(
            (position, stamp._replace(time_ns=running_on) if stamp.time_ns is None else stamp)
        )

    def forget_before(self, position: float) -> None:
        while len(self._stamps) > 1 and self._stamps[1][0] < position:
            self._stamps.popleft()

    def snapshot(self) -> "Stamps | None":
        """As they are now. None if they say nothing."""
        if all(stamp.time_ns is None and stamp.centre_hz is None for _, stamp in self._stamps):
            return None
        snapshot = copy(self)
        snapshot._stamps = self._stamps.copy()
        return snapshot

    def at(self, start: int) -> Stamp:
        """For a frame's first sample. That may be put a little early, so a later one tells which holds."""
        inside = start + _SHORT_TRAINING_SECONDS * self._sample_rate
        stamps = tuple(self._stamps)  # Another thread may be adding to them.
        holding = next((each for each in reversed(stamps) if each[0] <= inside), stamps[0])
        return self._moved(*holding, start)

    def _moved(self, position: int, stamp: Stamp, to: int) -> Stamp:
        return stamp.after(to - position, self._sample_rate)


def time_and_frequency(stamp: Stamp, offset_hz: float) -> tuple[int | None, float | None]:
    """A frame's `time_ns` and `frequency_hz`."""
    return stamp.time_ns, stamp.centre_hz and stamp.centre_hz + offset_hz


def stamped(frame: Frame, stamp: Stamp) -> Frame:
    if stamp.time_ns is None and stamp.centre_hz is None:
        return frame
    time_ns, frequency_hz = time_and_frequency(stamp, frame.offset_hz)
    return replace(frame, time_ns=time_ns, frequency_hz=frequency_hz)


class _Mark(NamedTuple):
    position: int
    """One past a chunk's last sample."""
    due_ns: int
    sample_ns: float
    """Zero if the source has no pace, and the chunk came all at once."""


class Timetable:
    def __init__(self, source: Source, bandwidth_mhz: int) -> None:
        self._sample_rate = sample_rate = source.sample_rate
        self.stamps = Stamps(source)
        self._longest = LONGEST_FRAME * sample_rate / min(SAMPLE_RATE, 1e6 * bandwidth_mhz)
        self._marks = deque([_Mark(0, 0, 0.0)])

    def add(self, chunk: Chunk, read_ns: int, oldest: int) -> None:
        """No frame that is still to be asked about ends before the position `oldest`."""
        marks = self._marks
        # A frame may have to wait for the end of one that began before it.
        while marks[0].position < min(oldest, marks[-1].position) - 2 * self._longest:
            marks.popleft()
        self.stamps.forget_before(marks[0].position - 2 * self._longest)
        first = marks[-1].position + chunk.lost
        marks.append(_Mark(first + chunk.samples.shape[1], chunk.due_ns or read_ns, chunk.sample_ns))
        if chunk.stamp:
            self.stamps.add(first, chunk.stamp)

    def due_of(self, end: int) -> int:
        """For the sample before `end`."""
        marks = self._marks
        holding = min(bisect_left(marks, (end,)), len(marks) - 1)
        position, due_ns, sample_ns = marks[holding]
        return due_ns - round(max(position - end, 0) * sample_ns)

    def position_at(self, time_ns: int) -> int:
        """How far the stream had come by then, to within a chunk."""
        return next((mark.position for mark in reversed(self._marks) if mark.due_ns <= time_ns), -1)

    def symbols_of(self, burst: Burst, place: int) -> NDArray[np.int64]:
        """The times of `Lane.symbol_ends`, for the user in that `place`."""
        marks: list[_Mark] = []
        for mark in reversed(self._marks):
            if marks and mark.position < burst.start:
                break
            marks.append(mark)
        positions, due_ns, sample_ns = map(np.array, zip(*reversed(marks), strict=True))
        ends = burst.lanes[place].symbol_ends * (self._sample_rate / burst.ppdu.sample_rate)
        ends = np.minimum(burst.start + ends, min(burst.end, positions[-1]))
        chunks = positions.searchsorted(ends)
        return np.asarray(due_ns[chunks] - ((positions[chunks] - ends) * sample_ns[chunks]).astype(np.int64))
