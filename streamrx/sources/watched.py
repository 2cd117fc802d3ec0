"""A source that remembers what the outputs need to know about its samples."""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from fractions import Fraction
from threading import Event
from typing import NamedTuple

from streamrx.sources.base import Chunk, Samples, Source, Stamp
from streamrx.sources.wrapper import Wrapper


class Segment(NamedTuple):
    """A run of samples with no gap and no new stamp in it."""

    stored_index: int
    """Of its first sample, among those that were there."""
    position: int
    """The same, with the lost ones."""
    stamp: Stamp


class Watched(Wrapper):
    """Remembers times and, if `map_gaps`, the segments. `after_chunk` sees the samples as they pass."""

    def __init__(
        self,
        inner: Source,
        after_chunk: Callable[[Samples], None] = lambda _: None,
        *,
        map_gaps: bool = False,
    ) -> None:
        super().__init__(inner)
        self.samples_read = self._position = self._clock_ns = 0
        self.segments = [Segment(0, 0, Stamp(self.epoch_ns, self.centre_hz))]
        self._after_chunk, self._map_gaps = after_chunk, map_gaps
        self._stop = Event()

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        self._stop = stop
        for chunk in super().chunks(stop):
            if not self.samples_read:
                self._clock_ns = time.time_ns() if self.live else 0
            self._position += chunk.lost
            if self.epoch_ns is None and chunk.stamp and chunk.stamp.time_ns is not None:
                self.epoch_ns = chunk.stamp.time_ns - self._nanoseconds(self._position)
            if self._map_gaps and (chunk.lost or chunk.stamp):
                self._begin_segment(chunk.stamp or Stamp(centre_hz=self.segments[-1].stamp.centre_hz))
            self.samples_read += chunk.samples.shape[1]
            self._position += chunk.samples.shape[1]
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

    def _nanoseconds(self, samples: int) -> int:
        return round(samples * 10**9 / Fraction(self.sample_rate))

    def _begin_segment(self, stamp: Stamp) -> None:
        segment = Segment(self.samples_read, self._position, stamp)
        if self.segments[-1].stored_index == self.samples_read:
            self.segments[-1] = segment
        else:
            self.segments.append(segment)
