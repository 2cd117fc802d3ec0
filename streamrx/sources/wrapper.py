"""Sources that add something to another: the user's tuning, or a memory of its times."""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from threading import Event
from typing import NamedTuple

from streamrx.sources.base import (
    Chunk,
    Dataset,
    PartTally,
    Samples,
    Source,
    Stamp,
    Stretch,
    nanoseconds,
)
from streamrx.sources.scale import Scale
from streamrx.stages.limits import EVERYWHERE


class Wrapper(Source):
    """A source that passes on another's samples, and all that is known about them."""

    def __init__(self, inner: Source) -> None:
        self.inner = inner
        self.antennas, self.total_samples, self.paths = inner.antennas, inner.total_samples, inner.paths
        self.live, self.is_radio, self.description = inner.live, inner.is_radio, inner.description
        self.span, self.part = inner.span, inner.part
        self.centre_hz, self.epoch_ns, self.is_tuning_given = (
            inner.centre_hz,
            inner.epoch_ns,
            inner.is_tuning_given,
        )
        self._follow_inner()

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        try:
            for chunk in self.inner.chunks(stop):
                self._follow_inner()
                yield chunk
        finally:
            self._follow_inner()

    @property
    def notes(self) -> tuple[str, ...]:
        return self.inner.notes

    @property
    def scale(self) -> Scale:
        return self.inner.scale

    def note(self, text: str) -> None:
        self.inner.note(text)

    def seek(self, position: int) -> None:
        self.inner.seek(position)

    def backlog(self) -> int:
        return self.inner.backlog()

    def close(self) -> None:
        self.inner.close()

    def expected_samples(self) -> int | None:
        return self.inner.expected_samples()

    def likelier_format(self) -> str | None:
        return self.inner.likelier_format()

    def other_readings(self, position: int) -> Iterator[tuple[str, Samples]]:
        return self.inner.other_readings(position)

    def dataset(self) -> Dataset | None:
        return self.inner.dataset()

    def _follow_inner(self) -> None:
        """What reading may change."""
        inner = self.inner
        self.sample_rate, self.states_rate = inner.sample_rate, inner.states_rate
        self.can_wait &= inner.can_wait


class Tuned(Wrapper):
    """With the frequency that the user gives, whatever the input says."""

    def __init__(self, inner: Source, centre_hz: float) -> None:
        super().__init__(inner)
        self.centre_hz, self.is_tuning_given = centre_hz, True

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        for chunk in super().chunks(stop):
            yield (
                replace(chunk, stamp=chunk.stamp._replace(centre_hz=self.centre_hz)) if chunk.stamp else chunk
            )


class Segment(NamedTuple):
    """A run of samples with no gap and no new stamp in it."""

    stored_index: int
    """Of its first sample, among those that were there."""
    position: int
    """The same, with the lost ones."""
    stamp: Stamp


class Watched(Wrapper):
    """Remembers times and, if `map_gaps`, the segments. `after_chunk` sees the samples of the part."""

    def __init__(
        self,
        inner: Source,
        after_chunk: Callable[[Samples], None] = lambda _: None,
        *,
        map_gaps: bool = False,
    ) -> None:
        super().__init__(inner)
        self._tally = PartTally(self.part)
        self._stored = self._position = self._clock_ns = 0
        self.segments = [Segment(0, 0, Stamp(self.epoch_ns, self.centre_hz))]
        self._after_chunk, self._map_gaps = after_chunk, map_gaps
        self._stop = Event()

    @property
    def samples_read(self) -> int:
        """Of the part that is decoded."""
        return self._tally.samples

    @property
    def samples_lost(self) -> int:
        return self._tally.lost

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        self._stop = stop
        for chunk in super().chunks(stop):
            stretch, earlier = Stretch(chunk.lost, chunk.samples.shape[1], chunk.stamp), self.samples_read
            self._follow(stretch if self._position else self._begin(stretch))
            self._tally.add(chunk)
            if self.samples_read > earlier:
                self._after_chunk(chunk.samples)
            yield chunk

    def times_of(self, position: int, stated_ns: int | None) -> tuple[int, int]:
        """When the input began, and how long after that a sample came, of which the time may be stated.

        An input that states no time begins at the clock's if it is live, and else at 0.
        """
        if stated_ns is None or self.epoch_ns is None:
            return self._clock_ns, self._nanoseconds(position)
        return self.epoch_ns, stated_ns - self.epoch_ns

    def end(self) -> None:
        """Stop reading, as if the input had ended."""
        self._stop.set()

    def stored_index(self, position: int) -> int:
        """A frame's `start` or `end` as an index into the samples that were there."""
        after = max(bisect_right(self.segments, position, key=lambda segment: segment.position), 1)
        index = self.segments[after - 1].stored_index + position - self.segments[after - 1].position
        return min(index, self.segments[after].stored_index) if after < len(self.segments) else index

    def leaves_out(self, index: int) -> bool:
        """Whether only a part is decoded, which lacks this stored sample or has not come to it."""
        starts = self.part.starts
        until = min(self.stored_index(starts.stop), self._stored)
        return starts != EVERYWHERE and not self.stored_index(starts.start) <= index < until

    def _begin(self, first: Stretch) -> Stretch:
        """Catch up with what was skipped, which the first chunk only sums up. Returns the rest of that."""
        self._clock_ns = time.time_ns() - self._nanoseconds(self.part.skipped) if self.live else 0
        for stretch in self.part.before:
            self._follow(stretch)
        lost = first.lost - self.part.skipped
        return Stretch(lost, first.length, first.stamp if lost or not self.part.before else None)

    def _follow(self, stretch: Stretch) -> None:
        lost, length, stamp = stretch
        self._position += lost
        if self.epoch_ns is None and stamp and stamp.time_ns is not None:
            self.epoch_ns = stamp.time_ns - self._nanoseconds(self._position)
        if self._map_gaps and (lost or stamp):
            self._begin_segment(stamp or Stamp(centre_hz=self.segments[-1].stamp.centre_hz))
        self._stored += length
        self._position += length

    def _nanoseconds(self, samples: int) -> int:
        return nanoseconds(samples, float(self.sample_rate))

    def _begin_segment(self, stamp: Stamp) -> None:
        segment = Segment(self._stored, self._position, stamp)
        if self.segments[-1].stored_index == self._stored:
            self.segments[-1] = segment
        else:
            self.segments.append(segment)
