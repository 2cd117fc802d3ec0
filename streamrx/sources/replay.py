"""A recording, played by the wall clock."""

import time
from collections.abc import Iterator
from threading import Event

import numpy as np

from streamrx.errors import InputError
from streamrx.sources.backlog import Backlog, Piece
from streamrx.sources.base import CHUNK_SAMPLES, POLL_SECONDS, Chunk, Source
from streamrx.sources.wrapper import Wrapper

_CHUNK_SECONDS, _LEAST_CHUNK_SAMPLES = 0.005, 80


class Paced(Wrapper):
    """Yields each chunk when it is due at `speed` times the true rate, counted from the first one's reading.

    It keeps its timetable however late the receiver is, and loses nothing. A part is played from its start.
    """

    def __init__(self, inner: Source, speed: float, period: int | None = None) -> None:
        """A chunk also ends at every multiple of `period`, so that frames which end there need not wait."""
        if not 1e-6 <= speed <= 1e6:
            raise InputError(f"--replay is a fraction of the true rate, such as 1 or 0.1, not {speed:g}.")
        super().__init__(inner)
        self.live, self.can_wait = True, False
        self._pace = inner.sample_rate * speed
        self._step = min(max(round(self._pace * _CHUNK_SECONDS), _LEAST_CHUNK_SAMPLES), CHUNK_SAMPLES)
        self._period = period or 1 << 62
        self._given: tuple[int, int] | None = None
        """While it is read: how many samples have been yielded or lost, and when the last was due."""

    def backlog(self) -> int:
        if not (given := self._given):
            return 0
        position, due_ns = given
        overdue = self._overdue(due_ns)
        return overdue if self.total_samples is None else min(overdue, max(self.total_samples - position, 0))

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        position = 0
        try:
            for chunk in self._timetabled(stop):
                due_ns = chunk.due_ns or 0
                if stop.wait(min(max(due_ns - time.monotonic_ns(), 0) / 1e9, 1e6)):
                    return
                position += chunk.lost + chunk.samples.shape[1]
                self._given = position, due_ns
                yield chunk
        finally:
            self._given = None

    def _overdue(self, due_ns: int) -> int:
        """How many samples have come due since then."""
        return max(round((time.monotonic_ns() - due_ns) * self._pace / 1e9), 0)

    def _timetabled(self, stop: Event) -> Iterator[Chunk]:
        began_ns = position = 0
        for chunk in super().chunks(stop):
            began_ns = began_ns or time.monotonic_ns()
            rest, lost, stamp = chunk.samples, chunk.lost, chunk.stamp
            position, origin = position + lost, max(self.part.starts.start, 0)
            while rest.shape[1]:
                count = min(self._step, self._period - position % self._period, rest.shape[1])
                samples, rest, position = rest[:, :count], rest[:, count:], position + count
                if not samples.flags.c_contiguous or 8 * count < chunk.samples.shape[1]:
                    samples = samples.copy()  # A small view would keep all of the chunk in memory.
                due_ns = began_ns + round(max(position - origin, 0) / self._pace * 1e9)
                yield Chunk(samples, lost, due_ns, 1e9 / self._pace, stamp)
                lost, stamp = 0, None


class Replayed(Paced):
    """As a radio would give it: what is overdue by more than a radio's backlog holds is lost."""

    def __init__(self, inner: Source, speed: float) -> None:
        super().__init__(inner, speed)
        self._backlog: Backlog[Chunk] = Backlog(self.antennas * np.dtype(np.complex64).itemsize)

    def backlog(self) -> int:
        return min(super().backlog(), self._backlog.capacity)

    def _timetabled(self, stop: Event) -> Iterator[Chunk]:
        chunks, backlog = super()._timetabled(stop), self._backlog
        failure: InputError | None = None
        read_due_ns = time.monotonic_ns()
        while True:
            # Samples are as well off in the file as in the backlog, until that would be overflowing.
            deadline = time.monotonic() + POLL_SECONDS
            while not backlog.length or (
                backlog.length + self._overdue(read_due_ns) > backlog.capacity and time.monotonic() < deadline
            ):
                try:
                    chunk = next(chunks, None)
                except InputError as error:
                    chunk, failure = None, error
                if not chunk:
                    break
                backlog.put(Piece(chunk, chunk.samples.shape[1], chunk.lost, chunk.stamp))
                read_due_ns = chunk.due_ns or 0
            if not backlog.length:
                break
            ((chunk, _, lost, stamp),) = backlog.take()
            yield Chunk(chunk.samples, lost, chunk.due_ns, chunk.sample_ns, stamp)
        if failure:
            raise failure
