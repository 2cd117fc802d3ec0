"""A whole receiver, from the front end to the sink, for the frames of one segment."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import NamedTuple

from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.frame import Frame
from streamrx.runtime.segments.cutter import Segment, Stream
from streamrx.runtime.session import Session
from streamrx.sources.base import Chunk, Source
from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Burst
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.conditioning.conditioner import Conditioned
from streamrx.stages.frontend.statistics import COUNTERS, Statistics
from streamrx.stages.measure import Wants

SAME_START = 64
"""In samples of one subchannel. Two receivers may put a frame's start so far apart, so a frame that starts
that near a cut is taken by both."""


class SegmentResult(NamedTuple):
    frames: list[Frame]
    """Their positions are those of the conditioned stream."""
    statistics: Statistics
    """Its counters are those of the segment's own part."""
    triaged: set[int]
    """The indices of those that triage's one pass was enough for."""
    notes: list[str]
    """For the user."""
    agreement: Agreement | None


@dataclass(frozen=True, eq=False)
class SegmentTask:
    segment: Segment
    stream: Stream
    receiver: Receiver
    runtime: Runtime
    wants: Wants

    @property
    def label(self) -> str:
        return f"the samples from {max(self.segment.since, 0) / self.stream.sample_rate:.3f} s"

    def attempt(self) -> SegmentResult:
        triaged: set[int] = set()
        notes: list[str] = []
        part = OwnPart(self.stream, self.segment, self.segment.until)
        session = self.session(part, [self.segment], triaged, notes.append)
        return SegmentResult(list(session.frames()), session.statistics, triaged, notes, part.agreement)

    def session(
        self, part: "OwnPart", segments: Iterable[Segment], triaged: set[int], tell: Callable[[str], None]
    ) -> Session:
        """For the frames of `part`, which is read from this segment and any that follow it in `segments`."""
        return Session(
            _Joined(self.stream, segments, part),
            self.receiver,
            self.runtime,
            Baseband(),
            wants=self.wants,
            tell=tell,
            acquire=lambda: part,
            on_triaged=lambda frame: triaged.add(frame.index),
        )


class OwnPart(Acquisition):
    """The bursts and counts from the start of a segment's own part, and before `until`."""

    conditioner_type = Conditioned

    def __init__(
        self, stream: Stream, segment: Segment, until: float, earlier: Agreement | None = None
    ) -> None:
        super().__init__(stream.antennas, stream.sample_rate, bandwidth_mhz=stream.bandwidth_mhz)
        if earlier:
            self._front_end.agreement = earlier
        self.is_past = False
        """Whether all its bursts are out."""
        self._first, self._edges, self._slack = (
            segment.first,
            (segment.since, until),
            stream.scale * SAME_START,
        )
        self._at_edges: list[Statistics] = []
        self._own([])

    @property
    def agreement(self) -> Agreement | None:
        return self._front_end.agreement

    @property
    def statistics(self) -> Statistics:
        now = super().statistics
        before, after = (*self._at_edges, now, now)[:2]
        return replace(now, **{name: getattr(after, name) - getattr(before, name) for name in COUNTERS})

    def push(self, samples: Complexes) -> list[Burst]:
        return [] if self.is_past else self._own(super().push(samples))

    def skip(self, count: int) -> list[Burst]:
        return [] if self.is_past else self._own(super().skip(count))

    def finish(self) -> list[Burst]:
        return [] if self.is_past else self._own(super().finish())

    def _own(self, bursts: list[Burst]) -> list[Burst]:
        first, (since, until) = self._first, self._edges
        while len(self._at_edges) < sum(first + self._position >= edge for edge in self._edges):
            self._at_edges.append(super().statistics)
        moved = [replace(burst, start=first + burst.start, end=first + burst.end) for burst in bursts]
        self.is_past = any(burst.start >= until + self._slack for burst in moved)
        return [burst for burst in moved if since - self._slack <= burst.start < until + self._slack]


class _Joined(Source):
    """Segments in a row, without their overlap, for as long as `part` needs them."""

    def __init__(self, stream: Stream, segments: Iterable[Segment], part: OwnPart) -> None:
        self.antennas, self.sample_rate = stream.antennas, stream.sample_rate
        self._segments, self._part = segments, part

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        reached = -math.inf
        for segment in self._segments:
            for position, piece in segment.pieces(reached):
                if stop.is_set() or self._part.is_past:
                    return
                yield Chunk(piece, lost=int(not piece.shape[1]))
                reached = position
