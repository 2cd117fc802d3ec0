"""The caller's part: it conditions a recording, cuts it into segments that overlap, and places their frames.

The conditioner learns a radio's faults over a long time, so the whole stream passes through one.

Each segment answers for the frames that start in its own part. It begins earlier, for the front end to
settle and to hear a trigger that its first frame answers, and goes on for as long as the longest frame can
last. Positions count conditioned samples, and a gap in the input counts as one.
"""

import io
import math
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event
from typing import BinaryIO, NamedTuple

import numpy as np

from streamrx.config.input import Baseband, checked_bandwidth
from streamrx.errors import InputError, RunError
from streamrx.files.writing import writing
from streamrx.frame import Frame
from streamrx.runtime.levels import rescaled, rescaled_headers
from streamrx.runtime.session import conditioner_for
from streamrx.runtime.timetable import Stamps, stamped
from streamrx.sources.base import Chunk, Source
from streamrx.sources.scale import Scales
from streamrx.stages.arrays import Complexes
from streamrx.stages.frontend.statistics import Statistics
from streamrx.stages.measure import placed_incidents
from streamrx.stages.phy.dsss import LONGEST_DSSS
from streamrx.stages.phy.ofdm import LONGEST_ANNOUNCED, LONGEST_FRAME, SAMPLE_RATE

OWN_SAMPLES = 1 << 22
"""In a segment's own part, on all antennas together; but the part is at least twice as long as the tail."""
# These count samples at 20 MS/s. A segment begins on the grid of the front end's search.
_GRID = 1 << 12
_LEAD = (LONGEST_ANNOUNCED // _GRID + 4) * _GRID
OFDM_TAIL = LONGEST_FRAME + _GRID
_TAIL = LONGEST_DSSS + _GRID
"""A replica reads beyond the first only for an 802.11b frame that goes on."""


@dataclass(eq=False)
class Segment:
    """Its pieces are `.npy` arrays (antennas, n), in a file or in memory. An empty one is a gap."""

    first: int
    since: float
    until: float = math.inf
    """The frames that start from `since` and before `until` are its own."""
    stored: Path | bytes = field(default=b"", repr=False)

    def pieces(self, since: float = 0) -> Iterator[tuple[int, Complexes]]:
        """Each with the position after it, but for those that end by `since`."""
        with self.stored.open("rb") if isinstance(self.stored, Path) else io.BytesIO(self.stored) as file:
            position, size = self.first, file.seek(0, io.SEEK_END)
            file.seek(0)
            while file.tell() < size:
                piece = np.load(file)
                position += piece.shape[1] or 1
                if position > since:
                    yield position, piece

    def discard(self) -> None:
        if isinstance(self.stored, Path):
            self.stored.unlink(missing_ok=True)


def _own_length(antennas: int, scale: int) -> int:
    grid = scale * _GRID
    return max(OWN_SAMPLES // antennas, 2 * scale * _TAIL) // grid * grid


class Cutter:
    """For a stream of `scale` x 20 MS/s. It keeps segments in `folder`, or else in memory."""

    def __init__(self, antennas: int, scale: int, folder: Path | None) -> None:
        self.position = 0
        self._antennas, self._folder = antennas, folder
        self._lead, self._grid, self._tail = scale * _LEAD, scale * _GRID, scale * _TAIL
        self._length = _own_length(antennas, scale)
        self._open: dict[Segment, BinaryIO] = {}
        self._begin(-math.inf)

    def push(self, samples: Complexes) -> Iterator[Segment]:
        """Take the next samples, and give the segments that they complete."""
        while samples.shape[1]:
            # No piece lies across the edge of an own part, or the beginning or end of a segment.
            marks = [self._next, *(at for each in self._open for at in (each.until, each.until + self._tail))]
            count = int(
                min(samples.shape[1], *(mark - self.position for mark in marks if mark > self.position))
            )
            yield from self._write(np.ascontiguousarray(samples[:, :count]))
            samples = samples[:, count:]

    def skip(self) -> Iterator[Segment]:
        """Note a gap. The front end's grid begins anew after it."""
        self._next += (self.position + 1 - self._next) % self._grid
        yield from self._write(np.empty((self._antennas, 0), np.complex64))

    def finish(self) -> Iterator[Segment]:
        while self._open:
            yield self._close(next(iter(self._open)))

    def close(self) -> None:
        for file in self._open.values():
            file.close()

    def _write(self, piece: Complexes) -> Iterator[Segment]:
        for file in self._open.values():
            np.save(file, piece)
        self.position += piece.shape[1] or 1
        if self.position == self._next:
            newest = next(reversed(self._open))
            newest.until = self.position + self._lead
            self._begin(newest.until)
        if self.position >= (oldest := next(iter(self._open))).until + self._tail:
            yield self._close(oldest)

    def _begin(self, since: float) -> None:
        segment = Segment(self.position, since)
        self._next = self.position + self._length
        if self._folder:
            segment.stored = self._folder / f"{self.position}.npy"
        self._open[segment] = segment.stored.open("wb") if isinstance(segment.stored, Path) else io.BytesIO()

    def _close(self, segment: Segment) -> Segment:
        with self._open.pop(segment) as file:
            if isinstance(file, io.BytesIO):
                segment.stored = file.getvalue()
        return segment


class Stream(NamedTuple):
    """What the conditioned samples are."""

    antennas: int
    sample_rate: float
    bandwidth_mhz: int
    scale: int
    """Samples for each of one subchannel."""


class CutRecording:
    def __init__(self, source: Source, band: Baseband) -> None:
        self.error: InputError | RunError | None = None
        """What ended the input early."""
        antennas, rate = source.antennas, source.sample_rate
        bandwidth_mhz = checked_bandwidth(antennas, rate, band.offset, band.bandwidth)
        self._conditioner = conditioner = conditioner_for(band)(
            antennas, rate, band.offset, band.swap_iq, bandwidth_mhz
        )
        scale = conditioner.scale
        self.stream = Stream(antennas, scale * SAMPLE_RATE / conditioner.slowness, bandwidth_mhz, scale)
        self._source, self._offset, self._stamps = source, band.offset, Stamps(source)
        self._scales = Scales()
        self._origins = [(0, 0)]
        """After each gap, the position in the conditioned stream and in the input."""
        self._position = self._lost = 0
        self.conditioned = 0
        """How many samples the conditioner has given."""

    @property
    def segment_samples(self) -> int:
        """The most of the input's that one segment answers for."""
        stream = self.stream
        return self.in_input(_own_length(stream.antennas, stream.scale) + stream.scale * (_LEAD + _GRID))

    def segments(self, folder: Path | None, meanwhile: Callable[[], None]) -> Generator[Segment, None, None]:
        """`meanwhile` is called with every chunk."""
        where = f"in {folder} (TMPDIR moves it, and --replicas 1 needs none)"
        with writing(where), closing(Cutter(self.stream.antennas, self.stream.scale, folder)) as cutter:
            for chunk in self._chunks():
                meanwhile()
                if chunk.lost:
                    yield from self._drain(cutter)
                    yield from cutter.skip()
                    self._position, self._lost = self._position + chunk.lost, self._lost + chunk.lost
                    self._origins.append((cutter.position, self._position))
                if chunk.stamp:
                    self._stamps.add(self._position, chunk.stamp)
                self._scales.add(self._position, self._source.scale)
                self._position += chunk.samples.shape[1]
                for piece in self._conditioner.push(chunk.samples):
                    self.conditioned += piece.shape[1]
                    yield from cutter.push(piece)
            yield from self._drain(cutter)
            yield from cutter.finish()

    def placed(self, frame: Frame, index: int) -> Frame:
        """A frame of the conditioned stream, in the input's terms."""
        place = self._placing(frame.start)
        start, end, incidents = place(frame.start), place(frame.end), placed_incidents(frame.incidents, place)
        offset_hz = frame.offset_hz + self._offset
        frame = replace(frame, index=index, start=start, end=end, incidents=incidents, offset_hz=offset_hz)
        self._stamps.forget_before(start - self._source.sample_rate)
        return rescaled(stamped(frame, self._stamps.at(start)), self._scales.of_frame(start))

    def in_input(self, samples: int) -> int:
        """So many conditioned samples, as the input's."""
        return round(samples * self._conditioner.ratio)

    def report(self, statistics: Statistics) -> None:
        statistics.lost = self._lost
        self._conditioner.report(statistics)
        failed = (
            each._replace(start=self._placing(each.start)(each.start)) for each in statistics.failed_headers
        )
        statistics.failed_headers = rescaled_headers(tuple(failed), self._scales)

    def _placing(self, start: int) -> Callable[[int], int]:
        """Gives the input's positions, for a frame with that start."""
        conditioned, given = self._origins[bisect_right(self._origins, (start, math.inf)) - 1]
        return lambda at: given + round((at - conditioned) * self._conditioner.ratio)

    def _chunks(self) -> Iterator[Chunk]:
        try:
            yield from self._source.chunks(Event())
        except (InputError, RunError) as error:
            self.error = error
        except OSError as error:
            self.error = RunError(f"cannot read the input: {error.strerror or error}")

    def _drain(self, cutter: Cutter) -> Iterator[Segment]:
        for rest in self._conditioner.drain():
            yield from cutter.push(rest)
