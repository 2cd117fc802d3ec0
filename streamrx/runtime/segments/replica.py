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
from streamrx.runtime.intake import AnyAcquisition
from streamrx.runtime.segments.cutter import OFDM_TAIL, Segment, Stream
from streamrx.runtime.session import Session, has_block_pass
from streamrx.sources.base import Chunk, Source
from streamrx.stages.arrays import Complexes
from streamrx.stages.burst import Burst
from streamrx.stages.frontend.acquisition import Acquisition
from streamrx.stages.frontend.branches.agreement import Agreement
from streamrx.stages.frontend.conditioning.conditioner import Conditioned
from streamrx.stages.frontend.finder import SAME_START
from streamrx.stages.frontend.statistics import COUNTERS, Statistics
from streamrx.stages.limits import EVERYWHERE
from streamrx.stages.measure import Wants


class SegmentResult(NamedTuple):
    frames: list[Frame]
    """Their positions are those of the conditioned stream."""
    statistics: Statistics
    """Its counters are those of the segment's own part."""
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
        notes: list[str] = []
        part = self.own_part(self.segment.until)
        session = self.session(part, [self.segment], notes.append)
        return SegmentResult(list(session.frames()), session.statistics, notes, part.front_end.agreement)

    def own_part(self, until: float, earlier: Agreement | None = None) -> AnyAcquisition:
        """What finds the frames from the start of the segment's own part, and before `until`."""
        stream, segment = self.stream, self.segment
        part: AnyAcquisition
        if has_block_pass(stream.antennas, stream.bandwidth_mhz, self.runtime, self.wants):
            from streamrx.stages.first_pass.acquisition import BlockAcquisition

            part = BlockAcquisition(
                stream.antennas,
                stream.sample_rate,
                with_csi=self.wants.csi,
                rescue=self.receiver.rescue,
                conditioner_type=Conditioned,
                position=segment.first,
                own=_between(segment.since, until),
            )
        else:
            part = OwnPart(stream, segment, until)
        if earlier:
            part.front_end.agreement = earlier
        return part

    def session(
        self, part: AnyAcquisition, segments: Iterable[Segment], tell: Callable[[str], None]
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
        )


def _between(first: float, stop: float) -> range:
    return range(int(max(first, EVERYWHERE.start)), int(min(stop, EVERYWHERE.stop)))


class OwnPart(Acquisition):
    """The bursts and counts from the start of a segment's own part, and before `until`."""

    def __init__(self, stream: Stream, segment: Segment, until: float) -> None:
        super().__init__(
            stream.antennas,
            stream.sample_rate,
            bandwidth_mhz=stream.bandwidth_mhz,
            conditioner_type=Conditioned,
            own=_between(segment.since - segment.first, until - segment.first),
        )
        self.is_past = False
        """Whether all its bursts are out."""
        self._first, self._edges, self._slack = (
            segment.first,
            (segment.since, until),
            stream.scale * SAME_START,
        )
        self._at_edges: list[Statistics] = []
        self._kept([])

    @property
    def statistics(self) -> Statistics:
        seen = super().statistics
        failed = (each._replace(start=self._first + each.start) for each in seen.failed_headers)
        return replace(seen, failed_headers=tuple(failed))

    def _counted(self) -> Statistics:
        now = self.front_end.statistics
        before, after = (*self._at_edges, now, now)[:2]
        return replace(now, **{name: getattr(after, name) - getattr(before, name) for name in COUNTERS})

    def push(self, samples: Complexes) -> list[Burst]:
        return [] if self.is_past else self._kept(super().push(samples))

    def skip(self, count: int) -> list[Burst]:
        return [] if self.is_past else self._kept(super().skip(count))

    def finish(self) -> list[Burst]:
        return [] if self.is_past else self._kept(super().finish())

    def _kept(self, bursts: list[Burst]) -> list[Burst]:
        first, (since, until) = self._first, self._edges
        while len(self._at_edges) < sum(first + self.position >= edge for edge in self._edges):
            self._at_edges.append(self.front_end.statistics)
        moved = [burst.moved(lambda at: first + at) for burst in bursts]
        self.is_past = any(burst.start >= until + self._slack for burst in moved)
        return [burst for burst in moved if since - self._slack <= burst.start < until + self._slack]


class _Joined(Source):
    """Segments in a row, without their overlap, for as long as `part` needs them."""

    def __init__(self, stream: Stream, segments: Iterable[Segment], part: AnyAcquisition) -> None:
        self.antennas, self.sample_rate = stream.antennas, stream.sample_rate
        self._segments, self._part, self._ofdm_tail = segments, part, stream.scale * OFDM_TAIL

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        reached = -math.inf
        for segment in self._segments:
            for position, piece in segment.pieces(reached):
                is_past = isinstance(self._part, OwnPart) and self._part.is_past
                is_beyond = reached >= segment.until + self._ofdm_tail and not self._part.is_reading_dsss
                if stop.is_set() or is_past or is_beyond:
                    return
                yield Chunk(piece, lost=int(not piece.shape[1]))
                reached = position
