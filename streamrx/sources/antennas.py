"""Several sources side by side, as the antennas of one receiver."""

import queue
from collections.abc import Iterator, Sequence
from threading import Event, Thread

import numpy as np
from numpy.typing import NDArray

from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES, POLL_SECONDS, Chunk, Samples, Source, Stamp, blank
from streamrx.sources.scale import Scale
from streamrx.stages.limits import MAX_ANTENNAS

_READ_AHEAD_CHUNKS = 64
_LEAST_FACTOR = 2.0**-40
"""An antenna so far under another adds nothing to their level, and must not vanish in a float32."""


class _Member:
    """One source's samples, on a time line that includes its losses."""

    def __init__(self, antennas: int, chunks: Iterator[Chunk]) -> None:
        self._chunks = chunks
        self.samples = np.empty((antennas, 0), np.complex64)
        self.position = 0
        self.ended = False
        self.stamp: Stamp | None = None
        """Of its next sample."""

    def fill(self) -> None:
        while not (self.ended or self.samples.shape[1]):
            if chunk := next(self._chunks, None):
                self.samples, self.position = chunk.samples, self.position + chunk.lost
                self.stamp = chunk.stamp
            else:
                self.ended = True

    def take(self, position: int, count: int) -> NDArray[np.complex64]:
        if self.ended or self.position > position:
            return blank(len(self.samples), count)
        taken, self.samples = self.samples[:, :count], self.samples[:, count:]
        self.position += count
        return taken


class AntennaSet(Source):
    """It lasts as long as its longest member. An antenna is silent where only it has no samples."""

    def __init__(self, members: Sequence[Source]) -> None:
        self._members, self._needed_from = members, 0
        self.antennas = sum(member.antennas for member in members)
        self.paths = tuple(path for member in members for path in member.paths)
        if self.antennas > MAX_ANTENNAS:
            raise InputError(
                f"The inputs make {self.antennas} antennas, of {MAX_ANTENNAS} at most. Several inputs are "
                "the antennas of one recording: decode separate recordings one at a time."
            )
        self.centre_hz, self.epoch_ns = members[0].centre_hz, members[0].epoch_ns
        self.live = any(member.live for member in members)
        self.is_radio = any(member.is_radio for member in members)
        self._follow_members()
        totals = [member.total_samples for member in members if member.total_samples is not None]
        if len(totals) == len(members):
            self.total_samples = max(totals)
        if all(spans := [member.span or 0 for member in members]):
            self.span = max(spans)
        if len(set(totals)) > 1:
            self.note(
                f"The inputs, read as antennas of one recording, differ in length ({min(totals)} to "
                f"{max(totals)} samples): the shorter ones count as silent after their end."
            )

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        members = [
            _Member(source.antennas, _read_ahead(source, stop) if self.live else source.chunks(stop))
            for source in self._members
        ]
        position = 0
        while not stop.is_set():
            for member in members:
                member.fill()
            self._follow_members()
            if not (going := [member for member in members if not member.ended]):
                return
            first = min(member.position for member in going)
            ends = (m.position + (m.samples.shape[1] if m.position == first else 0) for m in going)
            unneeded = max(self._needed_from - first, 0)
            count = min(min(ends) - first, unneeded or CHUNK_SAMPLES)
            stamp = None
            if members[0].position == first:  # The first antenna speaks for all.
                stamp, members[0].stamp = members[0].stamp, None
            taken = [member.take(first, count) for member in members]
            samples = blank(self.antennas, count) if unneeded else self._at_one_scale(taken)
            yield Chunk(samples, first - position, stamp=stamp)
            position = first + count

    @property
    def notes(self) -> tuple[str, ...]:
        theirs = (text for member in self._members for text in member.notes)
        return *dict.fromkeys(theirs), *super().notes

    def seek(self, position: int) -> None:
        self._needed_from = position
        for member in self._members:
            member.seek(position)

    def backlog(self) -> int:
        """Only what all antennas have can be read."""
        return min(member.backlog() for member in self._members)

    def close(self) -> None:
        for member in self._members:
            member.close()

    def likelier_format(self) -> str | None:
        return self._members[0].likelier_format()

    def _at_one_scale(self, taken: list[Samples]) -> Samples:
        """The members' samples. Their types may differ, and a level is a mean over all antennas."""
        scales = [member.scale for member in self._members]
        share, units = max(scale.share for scale in scales), list[float]()
        for n, scale in enumerate(scales):
            if (factor := max(scale.share / share, _LEAST_FACTOR)) != 1:
                taken[n] = (taken[n].copy().view(np.float32) * np.float32(factor)).view(np.complex64)
            units += [scale.units[0] / factor] * len(taken[n])
        self._scale = Scale(tuple(units), share)
        return np.ascontiguousarray(np.concatenate(taken))

    def _follow_members(self) -> None:
        stating = [member for member in self._members if member.states_rate]
        if len(rates := {member.sample_rate for member in stating or self._members}) > 1:
            listed = " and ".join(f"{rate:.9g}" for rate in sorted(rates))
            raise InputError(f"The antennas' sample rates differ: {listed} Hz. Give the true one as --rate.")
        self.sample_rate, self.states_rate = rates.pop(), bool(stating)
        self.can_wait = all(member.can_wait for member in self._members)


def _read_ahead(source: Source, stop: Event) -> Iterator[Chunk]:
    """Read in a thread from now on: a recorder that is blocked on one pipe never writes to the next."""
    ready: queue.Queue[Chunk | Exception | None] = queue.Queue(_READ_AHEAD_CHUNKS)
    done = Event()

    def offer(item: Chunk | Exception | None) -> None:
        while not (done.is_set() or stop.is_set()):
            try:
                return ready.put(item, timeout=POLL_SECONDS)
            except queue.Full:
                continue
        return None

    def read() -> None:
        try:
            for chunk in source.chunks(stop):
                offer(chunk)
                if done.is_set():
                    return
            offer(None)
        except Exception as error:
            offer(error)

    def received() -> Iterator[Chunk]:
        try:
            while not stop.is_set():
                try:
                    item = ready.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    continue
                if isinstance(item, Exception):
                    raise item
                if item is None:
                    return
                yield item
        finally:
            done.set()

    Thread(target=read, name="read-ahead", daemon=True).start()
    return received()
