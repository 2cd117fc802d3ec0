"""`--start` and `--duration`: a part of an input, with margins that let its frames be read whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from threading import Event

import numpy as np

from streamrx.errors import InputError
from streamrx.sources.base import Chunk, Part, Samples, Source, Stamp, Stretch
from streamrx.sources.wrapper import Wrapper
from streamrx.stages.limits import EVERYWHERE

_LEAD_MS = 10
"""For the front end to settle, and to hear a trigger that the first frame answers."""
_TAIL_MS = 50
"""The longest frames last 33 ms in 802.11b, and 40 ms in a channel of 5 MHz."""


class Trimmed(Wrapper):
    """Its first chunk has all that was skipped as `lost`, so positions count from the very beginning."""

    def __init__(self, inner: Source, start: float, duration: float | None) -> None:
        """In seconds."""
        super().__init__(inner)
        self._start, self._end = start, None if duration is None else start + duration
        self.part, self.total_samples, self.span = Part(), None, None
        self._stamp, self._stamped_at = Stamp(inner.epoch_ns, inner.centre_hz), 0
        self._find_edges()
        if (span := inner.span) is not None and start and span <= self.part.starts.start:
            raise self._beyond_the_end(span)
        until = "on" if self._end is None else f"to {self._end:.9g} s"
        self.note(f"Decoding the frames that begin from {start:.9g} s {until}.")

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        part, end, has_begun = self.part, 0, False
        if not self.inner.live:
            self.inner.seek(self._first)
        for chunk in super().chunks(stop):
            if not end:
                self._find_edges()  # A stream may state its rate only now.
            position, end = end + chunk.lost, end + chunk.lost + chunk.samples.shape[1]
            if not has_begun:
                self._pass(Stretch(chunk.lost, max(min(self._first, end) - position, 0), chunk.stamp))
                if end <= self._first:
                    continue
                has_begun, stamp = True, self._stamp_at(part.skipped)
                chunk = Chunk(chunk.samples[:, part.skipped - position :], part.skipped, stamp=stamp)
                position = part.skipped
            yield from self._pieces(chunk, position)
            if end >= self._last or part.is_over:
                return
        if self._start and end <= part.starts.start and not stop.is_set():
            raise self._beyond_the_end(end)

    def expected_samples(self) -> int | None:
        starts, whole = self.part.starts, self.inner.span or self.inner.expected_samples()
        if not whole:
            return None if self._end is None or self.inner.live else starts.stop - max(starts.start, 0)
        return self.part.within(0, whole) or None

    def other_readings(self, position: int) -> Iterator[tuple[str, Samples]]:
        lost = sum(each.lost for each in self.part.before)
        return super().other_readings(position + max(self.part.starts.start - lost, 0))

    def _find_edges(self) -> None:
        rate = self.sample_rate
        # From a whole millisecond on, a resampler has the phases that it would have had without the cut.
        self._first = round(max(math.floor(self._start * 1000) - _LEAD_MS, 0) * rate / 1000)
        since = round(self._start * rate) if self._start else EVERYWHERE.start
        until = EVERYWHERE.stop if self._end is None else round(self._end * rate)
        self.part.starts, self._last = range(since, until), until + round(_TAIL_MS * rate / 1000)

    def _pass(self, stretch: Stretch) -> None:
        part = self.part
        part.skipped += stretch.lost
        if stamp := stretch.stamp:
            time_ns = self._stamp_at(part.skipped).time_ns if stamp.time_ns is None else stamp.time_ns
            self._stamp, self._stamped_at = stamp._replace(time_ns=time_ns), part.skipped
        part.skipped += stretch.length
        if part.before and not (stretch.lost or stamp):
            earlier = part.before.pop()
            stretch = earlier._replace(length=earlier.length + stretch.length)
        part.before.append(stretch)

    def _stamp_at(self, position: int) -> Stamp:
        return self._stamp.after(position - self._stamped_at, float(self.sample_rate))

    def _pieces(self, chunk: Chunk, position: int) -> Iterator[Chunk]:
        """None lies across an edge of the part. A gap that ends beyond the tail keeps a sample after it."""
        length = min(chunk.samples.shape[1], max(self._last - position, 1))
        edges = self.part.starts.start - position, self.part.starts.stop - position
        first = 0
        for end in sorted({length, *(edge for edge in edges if 0 < edge < length)}):
            samples = np.ascontiguousarray(chunk.samples[:, first:end])
            yield Chunk(samples) if first else replace(chunk, samples=samples)
            first = end

    def _beyond_the_end(self, samples: int) -> InputError:
        return InputError(
            f"--start {self._start:.9g}s is beyond the input, which ends at "
            f"{samples / self.sample_rate:.9g} s. Give an earlier time."
        )
